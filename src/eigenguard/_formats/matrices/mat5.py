"""Finds the matrices in a .mat file of version 5 to 7 by their tags, without reading any.

SciPy reads a variable whole, and one odd text in it spoils the rest. So it is handed each wanted
matrix as a file of its own.
"""

from __future__ import annotations

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.sparse import issparse

from .. import limits
from ..limits import check_limit
from .matlab_objects import state_space
from .variables import Container, Found, Loader, not_numbers, with_checked_indices

HEADER_BYTES = 128
BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OLD_OBJECT, _OPAQUE = 1, 2, 3, 17
_NUMERIC = range(5, 16)
_PEEK = 4096
"""Enough bytes for a variable's class, size and name."""


@dataclass(frozen=True)
class _Array:
    """The bytes of one array after its tag, or the first of them."""

    data: memoryview
    order: str

    def parts(self) -> Iterator[tuple[memoryview, int]]:
        """Each element inside, with the position after it."""
        position = 0
        while position + 8 <= len(self.data):
            kind, length = struct.unpack_from(f"{self.order}II", self.data, position)
            start, length = (position + 4, kind >> 16) if kind >> 16 else (position + 8, length)
            position = start + length + -(start + length) % 8
            yield self.data[start : start + length], position

    @property
    def kind(self) -> int:
        return int(struct.unpack_from(f"{self.order}I", self.data, 8)[0]) & 0xFF

    def text(self, place: int) -> str:
        part = next(part for k, (part, _) in enumerate(self.parts()) if k == place)
        return bytes(part).decode(errors="replace")

    def numbers(self) -> object:
        from scipy.io import loadmat

        parts = self.parts()
        _, (_, named), (_, rest) = next(parts), next(parts), next(parts)
        name = struct.pack(f"{self.order}II", 1, 1) + b"x".ljust(8, b"\0")
        tag = struct.pack(f"{self.order}II", _MATRIX, named + len(name) + len(self.data) - rest)
        header = b"MATLAB 5.0".ljust(124) + struct.pack(f"{self.order}HH", 0x100, 0x4D49)
        file = io.BytesIO(b"".join([header, tag, self.data[:named], name, self.data[rest:]]))
        with warnings.catch_warnings(action="ignore"):
            value = loadmat(file, spmatrix=False)["x"]  # type: ignore[arg-type]
        return with_checked_indices(value) if issparse(value) else value

    def members(self, key: str, depth: int = 0) -> Found:
        check_limit(depth, limits.NESTING, "levels of nesting")
        if not self.data:
            yield key, lambda: np.zeros((0, 0))
        elif self.kind == _OPAQUE:
            yield key, None
        elif self.kind not in (_CELL, _STRUCT, _OLD_OBJECT):
            yield key, self.numbers if self.kind in _NUMERIC else not_numbers
        else:
            parts = (part for part, _ in self.parts())
            for inner, part in zip(self._keys(key, parts), parts, strict=True):
                yield from _Array(part, self.order).members(inner, depth + 1)

    def _keys(self, key: str, parts: Iterator[memoryview]) -> Iterator[str]:
        """Those of a cell's or struct's members, from the first of its `parts`."""
        _, size, _ = next(parts), next(parts), next(parts)
        count = math.prod(np.frombuffer(size, f"{self.order}i4").tolist())
        check_limit(count, limits.VARIABLES, "variables")
        if self.kind == _CELL:
            return (f"{key}{{{number + 1}}}" for number in range(count))
        if self.kind == _OLD_OBJECT:
            next(parts)
        (width,), packed = struct.unpack(f"{self.order}i", next(parts)), bytes(next(parts))
        names = [
            packed[k : k + width].partition(b"\0")[0] for k in range(0, len(packed), width or 1)
        ]
        records = (key if count == 1 else f"{key}({number + 1})" for number in range(count))
        return (f"{record}.{name.decode(errors='replace')}" for record in records for name in names)


def variables_of(path: Path, order: str) -> Iterator[tuple[str, Loader | Container | None]]:
    """The variables at the top level. A MATLAB object has no loader."""
    position, size = HEADER_BYTES, path.stat().st_size
    while position + 8 <= size:
        start, length = _array_at(path, position, order, _PEEK)
        if (after := position + 8 + length) > size:
            raise ValueError("it ends too early")
        whole = partial(_whole, path, position, order)
        if start.kind == _OPAQUE:
            name = start.text(1)
            yield (
                name,
                Container(partial(state_space, path, name)) if start.text(3) == "ss" else None,
            )
        elif not (name := start.text(2)):
            pass  # the data behind the objects
        elif start.kind in (_CELL, _STRUCT, _OLD_OBJECT):
            yield name, Container(partial(_members, whole, name))
        else:
            yield name, partial(_numbers, whole) if start.kind in _NUMERIC else not_numbers
        position = after


def _members(whole: partial[_Array], name: str) -> Found:
    return whole().members(name)


def _numbers(whole: partial[_Array]) -> object:
    return whole().numbers()


def _whole(path: Path, position: int, order: str) -> _Array:
    return _array_at(path, position, order, None)[0]


def _array_at(path: Path, position: int, order: str, most: int | None) -> tuple[_Array, int]:
    """A variable, or its first bytes, and how many it takes in the file."""
    with path.open("rb") as stream:
        stream.seek(position)
        kind, stored = struct.unpack(f"{order}II", stream.read(8))
        data = stream.read(min(stored, most or limits.FILE_BYTES))
    if kind == _COMPRESSED:
        unpacker = zlib.decompressobj()
        kind, length = struct.unpack(f"{order}II", unpacker.decompress(data, 8))
        wanted = most or (length + 1 if length <= limits.UNPACKED_BYTES else 1)
        data = unpacker.decompress(unpacker.unconsumed_tail, wanted)
        if most is None or not data:
            check_limit(length, limits.UNPACKED_BYTES, "unpacked bytes")
        if most is None and not unpacker.eof:  # which is where the checksum is tested
            raise ValueError("a variable's length is wrong")
    if kind != _MATRIX:
        raise ValueError("it holds something that is no variable")
    return _Array(memoryview(data), order), stored
