"""Trees of dataclasses and arrays as strict JSON data and back, led by their type hints."""

from __future__ import annotations

import math
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numpy as np

from .._errors import InputError
from .._model import Floats, Ints, Sparse
from .._results import plain

_Kind = TypeVar("_Kind")
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}


def encode(value: Any) -> Any:
    if is_dataclass(value):
        return {field.name: encode(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, np.ndarray):
        return {"shape": list(value.shape), "values": list(map(_number, value.ravel().tolist()))}
    if hasattr(value, "tocoo"):
        cells = value.tocoo()
        return encode(
            {"shape": cells.shape, "rows": cells.row, "columns": cells.col, "values": cells.data}
        )
    if isinstance(value, dict):
        return {str(key): encode(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return list(map(encode, value))
    return _number(value) if isinstance(value, float) else plain(value)


def _number(value: float) -> float | str:
    return value if math.isfinite(value) else str(value)


def decode(kind: type[_Kind], data: object) -> _Kind:
    """Only the classes that the hints name are ever built, whatever the data say."""
    return cast("_Kind", _decode(kind, data, ""))


def _decode(hint: Any, data: Any, field: str) -> Any:
    try:
        if hint is Any:
            return data
        if hint in (Floats, Ints):
            return _array(data, hint)
        if hint is Sparse:
            rows, columns = (_array(data[key], Ints) for key in ("rows", "columns"))
            return Sparse((_array(data["values"], Floats), (rows, columns)), tuple(data["shape"]))
        if get_origin(hint) or is_dataclass(hint):
            return _composite(hint, data, field)
        return _scalar(hint, data)
    except InputError:
        raise
    except (TypeError, ValueError, KeyError, OverflowError):
        raise InputError("this value is of the wrong kind or size", field=field or None) from None


def _composite(hint: Any, data: Any, field: str) -> Any:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is UnionType:
        return _decode(next((p for p in parts if _is_meant(p, data)), parts[0]), data, field)
    if origin is tuple:
        items = enumerate(_scalar(list, data))
        return tuple(_decode(parts[0], item, f"{field}[{i}]") for i, item in items)
    if origin is dict:
        pairs = _scalar(dict, data).items()
        return {parts[0](key): _decode(parts[1], item, f"{field}.{key}") for key, item in pairs}
    if not _is_meant(hint, data):
        raise TypeError
    prefix = f"{field}." if field else ""
    return hint(**{key: _decode(h, data[key], prefix + key) for key, h in _hints(hint).items()})


def _is_meant(hint: Any, data: object) -> bool:
    """The members of a union need no tags, because their fields differ."""
    if is_dataclass(hint):
        return isinstance(data, dict) and data.keys() == {field.name for field in fields(hint)}
    return (hint is NoneType) == (data is None)


@cache
def _hints(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind)}


def _array(data: Any, hint: Any) -> Any:
    kind = float if hint == Floats else int
    values = [_scalar(kind, value) for value in data["values"]]
    return np.array(values, dtype=np.float64 if kind is float else np.int64).reshape(data["shape"])


def _scalar(kind: type, data: Any) -> Any:
    if type(data) is kind:
        return data
    if kind is float:
        return float(data) if type(data) is int else _NOT_FINITE[data]
    raise TypeError
