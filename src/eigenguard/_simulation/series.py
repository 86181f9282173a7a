"""Signals over the steps of a run, and a sample of them in bounded memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Generic, Self, TypeVar

import numpy as np

from .._model import Ints, Mask

_MOST_ENTRIES = 4_000_000
_FEWEST_ROWS = 64
_THINNED_AT_ONCE = 4


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Arrays with one row for each of `steps`, and columns stacked by agent."""

    steps: Ints

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self.steps):,} rows of {', '.join(vars(self))}>"

    def rows(self, which: slice | Mask) -> Self:
        return type(self)(*(signal[which] for signal in vars(self).values()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


_Series = TypeVar("_Series", bound=Series)


class Sampler(Generic[_Series]):
    """Keeps all rows while they fit, then every second, fourth, … and always the last."""

    def __init__(self) -> None:
        self._parts: list[tuple[int, int, _Series]] = []
        """Each with the number of its first row, and the stride that it has."""
        self._seen, self._stride, self._thinned = 0, 1, 0

    def __bool__(self) -> bool:
        return bool(self._seen)

    def add(self, series: _Series) -> None:
        """Each call thins only a few older parts, so that none takes long."""
        if not len(series.steps):
            return
        self._parts.append(self._thin(self._seen, 1, series))
        self._seen += len(series.steps)
        self.last = series.rows(slice(-1, None))
        width = sum(signal.size for signal in vars(self.last).values())
        if self._seen // self._stride > max(_MOST_ENTRIES // width, 2 * _FEWEST_ROWS):
            self._stride, self._thinned = 2 * self._stride, 0
        for k in range(self._thinned, min(self._thinned + _THINNED_AT_ONCE, len(self._parts))):
            self._parts[k], self._thinned = self._thin(*self._parts[k]), k + 1

    def _thin(self, first: int, stride: int, part: _Series) -> tuple[int, int, _Series]:
        if stride < self._stride:  # a copy, so that the rows in between are freed
            kept = part.rows(slice(-first % self._stride // stride, None, self._stride // stride))
            part = type(part).joined([kept])
        return first + -first % self._stride, self._stride, part

    def sample(self) -> _Series:
        ending = [self.last] if (self._seen - 1) % self._stride else []
        return type(self.last).joined([*(self._thin(*part)[2] for part in self._parts), *ending])
