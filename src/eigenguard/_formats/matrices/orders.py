"""Puts the rows and columns of a matrix file in the model's order, where the file names them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence

from ..._errors import InputError, listing
from ..tables import folded


class Orders:
    """The orders in which a scenario lists its states, inputs and outputs."""

    def __init__(self) -> None:
        self._known: defaultdict[frozenset[str], set[tuple[str, ...]]] = defaultdict(set)

    def add(self, names: Iterable[str]) -> None:
        order = tuple(map(folded, names))
        if len(set(order)) == len(order) > 1:
            self._known[frozenset(order)].add(order)

    def positions(self, labels: Sequence[str], field: str) -> list[int] | None:
        """Where each of the model's names is among the labels; None unless they are those names."""
        given = tuple(map(folded, labels))
        orders = self._known.get(frozenset(given), set())
        if not orders or given in orders or len(set(given)) < len(given):
            return None
        if len(orders) > 1:
            raise InputError(
                f"agents list {listing(labels)} in different orders, and this file in yet another",
                field=field,
                remedy="Put the file in its agent's order",
            )
        return [given.index(name) for name in min(orders)]
