"""Puts the rows and columns of a matrix file in the model's order, where the file names them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import product
from typing import Literal

from ..._errors import InputError, listing
from ..tables import folded
from .variables import Labels

Kind = Literal["states", "inputs", "outputs"]
_SQUARE = ("A", "E", "Q", "process_covariance", "measurement_covariance")
_AXES: dict[str, tuple[Kind | None, Kind | None]] = {
    **dict.fromkeys(["A", "E", "Q", "x0", "estimate0"], ("states", "states")),
    **dict.fromkeys(["process", "process_covariance"], ("states", "states")),
    **dict.fromkeys(["measurement", "measurement_covariance"], ("outputs", "outputs")),
    "B": ("states", "inputs"),
    "G": ("states", None),
    "C": ("outputs", "states"),
    "D": ("outputs", "inputs"),
    "H": ("outputs", None),
    "K": ("inputs", "states"),
    "known": (None, "states"),
}
"""What the rows and the columns stand for, by a scenario's key."""
_LETTERS = {"states": "x", "inputs": "u", "outputs": "y"}


def _bare(label: str) -> str:
    """Without a unit in brackets, the mark of a derivative or next value, case and spaces."""
    return re.sub(r"(?<=.)(dot|next|['+⁺])$", "", folded(re.sub(r"\s*[(\[].*$", "", label)))


_SPELLINGS: tuple[Callable[[str], str], ...] = (str, folded, _bare)


class Orders:
    """The names of the agents' signals, in the scenario's order."""

    def __init__(self) -> None:
        self.common_states: Sequence[str] = ()
        """Those of every agent, where all are alike."""
        self._names: dict[tuple[str, Kind], Sequence[str]] = {}
        self._prefixes: dict[str, str] = {}

    def add(self, agent: str, prefix: str, kind: Kind, names: Sequence[str] | None) -> None:
        """`prefix` begins the agent's fields. The plant as a whole is the agent ""."""
        self._prefixes[prefix] = agent
        if names:
            self._names[agent, kind] = names

    def positions(self, field: str, labels: tuple[Labels, Labels]) -> list[list[int] | None]:
        """For the rows and the columns: where each of the model's names is, unless none is."""
        if not any(each.candidates for each in labels):
            return [None, None]
        prefix = next((p for p in self._prefixes if p and field.startswith(f"{p}.")), "")
        own, path = self._prefixes.get(prefix, ""), field.removeprefix(prefix).strip(".").split(".")
        if (place := next((k for k, key in enumerate(path) if key in _AXES), None)) is None:
            return [None, None]
        key, block = path[place], ".".join(path[place + 1 :])
        # One axis may be that of a block by agent or, in these keys, span the whole plant.
        agents = [own, block or own] if key not in "BG" else [block or own, own]
        wide = [False, not block and key in ("C", "K", "known")]
        found = [
            _matched(given, self._known(agent, kind, spans or not agent), kind, field)
            if kind
            else None
            for given, agent, kind, spans in zip(labels, agents, _AXES[key], wide, strict=True)
        ]
        if key in _SQUARE and agents[0] == agents[1]:  # rows with no such names go with the columns
            return [found[0] or found[1], found[1] or found[0]]
        return found

    def _known(self, agent: str, kind: Kind, whole: bool) -> list[Sequence[str]]:
        """The ways to name the signals of an agent, or perhaps of the `whole` plant."""
        ways = [self._names.get((agent, kind), self.common_states if kind == "states" else ())]
        ways.append([f"{agent}.{name}" for name in ways[0]])
        if whole:
            every = [(a, n) for (a, k), names in self._names.items() if k == kind for n in names]
            ways += [[name for _, name in every], [f"{a}.{name}" for a, name in every]]
        return ways


def _matched(labels: Labels, ways: list[Sequence[str]], kind: Kind, field: str) -> list[int] | None:
    count = len(labels.candidates[0]) if labels.candidates else -1
    ways = [names for names in ways if len(names) == count]
    numbered = [f"{_LETTERS[kind]}{k + 1}" for k in range(count)]
    for names, candidate, spelt in product([*ways, numbered], labels.candidates, _SPELLINGS):
        place, wanted = {spelt(label): k for k, label in enumerate(candidate)}, [*map(spelt, names)]
        if len(place) == count and place.keys() == set(wanted):
            return [place[name] for name in wanted]
    if ways and labels.nearest:
        names, known = ways[0], set(map(folded, ways[0]))
        pairs = zip(labels.nearest, names, strict=True)
        if moved := [a for a, name in pairs if folded(a) in known and folded(a) != folded(name)]:
            raise InputError(
                f"the file has {listing(moved)} in another place than the model, and its other "
                "labels are not all the model's",
                field=field,
                remedy=f"Label them {listing(names)} in any order, or remove the labels",
            )
    return None
