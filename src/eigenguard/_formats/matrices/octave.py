"""The text in which Octave saves its variables by default."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.sparse import coo_array

from ..._errors import InputError
from .. import limits
from ..limits import check_limit
from .variables import Found

_NAME = re.compile(r"^[#%] name: (\S*)[ \t]*$", re.MULTILINE)
_TRAIT = re.compile(r"^[#%] *(\w+):? *(.*?)[ \t]*$", re.MULTILINE)
_DENSE = re.compile(r"(float |u?int\d+ |bool )?(matrix|scalar)|bool|null_matrix")


def is_octave_text(start: bytes) -> bool:
    """Whatever its encoding."""
    letters = re.sub(rb"[^ -~\n]", b"", start)
    return bool(re.match(rb"# Created by Octave|# name: .*\n# type: ", letters))


def variables_of(text: str) -> Found:
    _, *pieces = _NAME.split(text.replace("\r\n", "\n"))
    records = zip(pieces[::2], pieces[1::2], strict=True)
    for name, body in records:
        yield from _members(name, body, records, 0)


def _members(key: str, body: str, records: Iterator[tuple[str, str]], depth: int) -> Found:
    """A struct's or cell's members are the records that follow it."""
    check_limit(depth, limits.NESTING, "levels of nesting")
    traits = dict(_TRAIT.findall(body))
    kind = traits["type"].removeprefix("global ")
    is_object = kind == "class" or (kind == "function handle" and "length" in traits)
    if not (is_object or kind in ("cell", "scalar struct", "struct")):
        yield key, partial(_value, key, kind, traits, body)
        return
    count = math.prod(_shape(traits, _words(body))) if kind == "cell" else int(traits["length"])
    for number in range(count):
        name, inner = next(records)
        own = f"{key}{{{number + 1}}}" if kind == "cell" else f"{key}.{name}"
        found = list(_members(own, inner, records, depth + 1))
        yield from () if is_object else found
    if kind == "class":
        yield key, None


def _words(body: str) -> list[str]:
    return _TRAIT.sub("", body).split()


def _shape(traits: dict[str, str], words: list[str]) -> tuple[int, ...]:
    """Takes the sizes off the `words`, if that is where they are."""
    if "ndims" in traits:
        return tuple(int(words.pop(0)) for _ in range(int(traits["ndims"])))
    return int(traits.get("rows", 1)), int(traits.get("columns", 1))


def _value(key: str, kind: str, traits: dict[str, str], body: str) -> object:
    sparse = kind in ("sparse matrix", "sparse bool matrix")
    if not (sparse or kind.removeprefix("float ") == "diagonal matrix" or _DENSE.fullmatch(kind)):
        remedy = f"In Octave, make it a plain real matrix, as with `{key} = full({key} + 0)`"
        raise InputError(f"{key} is of the type {kind!r}, which is not read", remedy=remedy)
    shape = _shape(traits, words := _words(body))
    values = np.array(["nan" if word == "NA" else word for word in words], dtype=np.float64)
    if _DENSE.fullmatch(kind):
        return values.reshape(shape, order="F" if "ndims" in traits else "C")
    height, width = shape
    if not sparse:
        places = np.arange(len(values.reshape(min(shape))))
        return coo_array((values, (places, places)), (height, width))
    rows, columns, entries = values.reshape(int(traits["nnz"]), 3).T
    return coo_array((entries, (rows.astype(int) - 1, columns.astype(int) - 1)), (height, width))
