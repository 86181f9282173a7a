"""Files named .mat: MATLAB's versions 4 to 7.3, its `-ascii` text, and Octave's text."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ..._errors import InputError
from .. import limits
from ..limits import check_limit
from . import mat5
from .delimited import open_csv
from .matlab_objects import state_space
from .variables import Container, Found, Loader, MatrixFile, not_numbers, with_checked_indices

_HDF5 = b"\x89HDF\r\n\x1a\n"
_NUMBERS_AS_TEXT = frozenset(b"0123456789+-.eEdD,;InfNa \t\r\n")


def open_mat(path: Path) -> MatrixFile:
    with path.open("rb") as stream:
        start = stream.read(520)
    if start.startswith((b"Octave-1-", _HDF5)):
        remedy = "In Octave, save it with `save -v7 plant.mat A B C`"
        raise InputError("this is not in MATLAB's format", remedy=remedy)
    if start and _NUMBERS_AS_TEXT.issuperset(re.sub(rb"(?m)^%.*", b"", start)):
        return open_csv(path)
    if start[512:] == _HDF5:
        import h5py

        with h5py.File(path, "r") as file:
            return MatrixFile.of(path, _hdf5_variables(path, file))
    if order := mat5.BYTE_ORDERS.get(start[mat5.HEADER_BYTES - 2 : mat5.HEADER_BYTES]):
        return MatrixFile.of(path, mat5.variables_of(path, order))
    return MatrixFile.of(path, _version_4(path))


def _version_4(path: Path) -> Found:
    from scipy.io import loadmat

    with warnings.catch_warnings(action="ignore"):
        stored = loadmat(str(path), spmatrix=False)
    return ((name, partial(with_checked_indices, value)) for name, value in stored.items())


def _hdf5_variables(path: Path, file: Any) -> Iterator[tuple[str, Loader | Container | None]]:
    for name, node in _members(file):
        is_struct = "MATLAB_sparse" not in node.attrs and isinstance(node, Mapping)
        if _matlab_class(node) == "ss":
            yield name, Container(partial(state_space, path, name))
        elif is_struct or _matlab_class(node) == "cell":
            yield name, Container(partial(_hdf5_variable, path, name))
        else:
            yield from _hdf5_node(path, node, name, 0)


def _hdf5_variable(path: Path, name: str) -> Found:
    import h5py

    with h5py.File(path, "r") as file:
        yield from _hdf5_node(path, file[name], name, 0)


def _matlab_class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", b"")
    return name.decode() if isinstance(name, bytes) else str(name)


def _members(group: Any) -> Iterator[tuple[str, Any]]:
    """A group's own children: links may lead out of the file."""
    import h5py

    for name in group:
        if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def _hdf5_members(path: Path, group: Any, key: str, depth: int) -> Found:
    for name, node in _members(group):
        if key and not _matlab_class(node) and getattr(node, "dtype", None) == np.object_:
            for number, reference in enumerate(_stored(node).ravel(), 1):
                yield from _hdf5_node(path, node.file[reference], f"{key}({number}).{name}", depth)
        else:
            yield from _hdf5_node(path, node, f"{key}.{name}" if key else name, depth)


def _hdf5_node(path: Path, node: Any, key: str, depth: int) -> Found:
    check_limit(depth, limits.NESTING, "levels of nesting")
    if "MATLAB_object_decode" in node.attrs:
        yield key, None
    elif _matlab_class(node) == "cell" and "MATLAB_empty" not in node.attrs:
        for number, reference in enumerate(_stored(node).ravel(), 1):
            yield from _hdf5_node(path, node.file[reference], f"{key}{{{number}}}", depth + 1)
    elif "MATLAB_sparse" not in node.attrs and isinstance(node, Mapping):  # a group
        yield from _hdf5_members(path, node, key, depth + 1)
    else:
        yield key, partial(_hdf5_matrix, path, node.name)


def _hdf5_matrix(path: Path, location: str) -> object:
    import h5py

    with h5py.File(path, "r") as file:
        node = file[location]
        if "MATLAB_sparse" in node.attrs:
            parts = {name: _stored(part) for name, part in _members(node)}
            starts = parts["jc"].astype(np.int64)
            rows = parts.get("ir", np.zeros(0)).astype(np.int64)
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            return with_checked_indices(
                csc_array((parts.get("data", np.zeros(0)), rows, starts), shape)
            )
        if node.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        if _matlab_class(node) == "char":
            return not_numbers()
        # HDF5 lists the dimensions of MATLAB's column-major arrays in reverse.
        return _stored(node).T


def _stored(dataset: Any) -> np.ndarray[Any, Any]:
    if dataset.external or dataset.is_virtual:
        raise InputError("its data lie in other files", remedy="Save it again from MATLAB")
    check_limit(dataset.size, limits.MATRIX_VALUES, "entries")
    check_limit(dataset.nbytes, limits.UNPACKED_BYTES, "unpacked bytes")
    values = np.asarray(dataset[()])
    return values["real"] + 1j * values["imag"] if values.dtype.names else values
