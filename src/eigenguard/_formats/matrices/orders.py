"""Puts the rows and columns of a matrix file in the model's order, where the file names them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Literal

from ..._errors import InputError, listing
from ..tables import folded

Kind = Literal["states", "inputs", "outputs"]
_AXES: dict[str, tuple[Kind | None, Kind | None]] = {
    **dict.fromkeys(["A", "E", "Q", "x0", "estimate0", "process_covariance"], ("states", "states")),
    **dict.fromkeys(["measurement", "measurement_covariance"], ("outputs", "outputs")),
    "process": ("states", "states"),
    "B": ("states", "inputs"),
    "G": ("states", None),
    "C": ("outputs", "states"),
    "D": ("outputs", "inputs"),
    "K": ("inputs", "states"),
    "known": (None, "states"),
}
"""What the rows and the columns stand for, by a scenario's key."""
_LETTERS = {"states": "x", "inputs": "u", "outputs": "y"}
_DECORATION = re.compile(r"^[#%\s]+|\s*[(\[].*$")


class Orders:
    """The names of the agents' signals, in the scenario's order."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, Kind], list[str]] = {}
        self._prefixes: dict[str, str] = {}

    def add(self, agent: str, prefix: str, kind: Kind, names: Sequence[str] | None) -> None:
        """`prefix` begins the agent's fields. The plant as a whole is the agent ""."""
        self._prefixes[prefix] = agent
        plain = [_DECORATION.sub("", name) for name in names or ()]
        if plain and sorted(plain) != sorted(_numbered(kind, len(plain))):
            self._names[agent, kind] = plain

    def positions(
        self, field: str, labels: tuple[Sequence[str], Sequence[str]]
    ) -> list[list[int] | None]:
        """For the rows and the columns: where each of the model's names is, unless none is."""
        prefix = next((p for p in self._prefixes if p and field.startswith(f"{p}.")), "")
        own, path = self._prefixes.get(prefix, ""), field.removeprefix(prefix).strip(".").split(".")
        place = next((k for k, key in enumerate(path) if key in _AXES), None)
        if place is None or not any(labels):
            return [None, None]
        kinds, block = _AXES[path[place]], ".".join(path[place + 1 :])
        other = 0 if path[place] in "BG" else 1  # the axis that a block by agent is about
        agents = [block if block and axis == other else own for axis in (0, 1)]
        found = [
            _matched(given, self._expected(agent, kind, len(given)), field) if kind else None
            for given, agent, kind in zip(labels, agents, kinds, strict=True)
        ]
        if kinds[0] == kinds[1] and agents[0] == agents[1]:  # rows such as `v_dot` go with columns
            return [found[0] or found[1], found[1] or found[0]]
        return found

    def _expected(self, agent: str, kind: Kind, count: int) -> list[list[str]]:
        """The ways to name so many signals: the agent's, the plant's, or else by number."""
        every = [(a, name) for (a, k), names in self._names.items() if k == kind for name in names]
        ways = [self._names.get((agent, kind), []), [name for _, name in every]]
        ways += [[f"{a}.{name}" for a, name in every], _numbered(kind, count)]
        fitting = [names for names in ways if len(names) == count]
        return fitting[:1] + fitting[2:] if len(ways[0]) == len(ways[1]) == count else fitting


def _numbered(kind: Kind, count: int) -> list[str]:
    return [f"{_LETTERS[kind]}{k + 1}" for k in range(count)]


def _matched(labels: Sequence[str], ways: list[list[str]], field: str) -> list[int] | None:
    plain = [_DECORATION.sub("", label) for label in labels]
    for names in ways:
        for given, wanted in (plain, names), ([*map(folded, plain)], [*map(folded, names)]):
            if given and len(set(given)) == len(given) and set(given) == set(wanted):
                place = {label: k for k, label in enumerate(given)}
                return [place[name] for name in wanted]
    for names in ways[:1]:
        known = set(names)
        if moved := [a for a, name in zip(plain, names, strict=True) if a in known and a != name]:
            raise InputError(
                f"the file has {listing(moved)} in another place than the model, and its other "
                "labels are not all the model's",
                field=field,
                remedy=f"Label them {listing(names)} in any order, or remove the labels",
            )
    return None
