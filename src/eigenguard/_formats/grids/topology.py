"""From buses and connections as a file lists them to the electrical nodes of a `Grid`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._errors import InputError, listing
from ..._linalg.blocks import components
from ..._model import Floats, Ints, Mask
from ..._systems import MAX_AGENTS, Grid
from ..limits import check_limit

REFERENCE, ISOLATED = 3, 4
"""Bus types, as MATPOWER and PSS/E number them."""
_NEGLIGIBLE = 1e-9
"""A share of the median reactance. What is below it is a rounded zero, or as good as one."""


@dataclass(frozen=True)
class BusBranchModel:
    """What is in service. A closed switch is a branch with no reactance."""

    buses: Ints
    is_reference: Mask
    is_idle: Mask
    is_internal: Mask
    branches: Ints
    ends: Ints
    reactance: Floats

    def grid(self) -> tuple[Grid, list[str]]:
        """Buses with no reactance between them are one, under the first one's number."""
        check_limit(len(self.buses) + len(self.branches), MAX_AGENTS, "buses and branches")
        if len(unknown := self.branches[np.isnan(self.reactance)]):
            problem = f"branch {listing(map(str, unknown))} has no reactance"
            raise InputError(problem, remedy="Give it one, or take it out of service")
        with np.errstate(divide="ignore", over="ignore"):
            susceptance = 1 / self.reactance
        sizes = np.abs(self.reactance[self.reactance != 0])
        least = _NEGLIGIBLE * np.median(sizes) if len(sizes) else 0
        tied = np.isinf(susceptance) | (np.abs(self.reactance) < least)
        label = components(len(self.buses), *self.ends[tied].T)
        first = np.unique(label, return_index=True)[1]
        kept, node = np.unique(first[np.unique(label, return_inverse=True)[1]], return_inverse=True)
        ends = node[self.ends]
        carries = ~tied & ((ends[:, 0] != ends[:, 1]) | (self.ends[:, 0] == self.ends[:, 1]))
        grid = Grid(
            buses=self.buses[kept],
            is_reference=np.bincount(node, self.is_reference) > 0,
            is_idle=np.bincount(node, ~self.is_idle) == 0,
            internal=tuple(np.flatnonzero(np.bincount(node, ~self.is_internal) == 0).tolist()),
            branches=self.branches[carries],
            ends=ends[carries],
            susceptance=susceptance[carries],
        )
        moved = np.flatnonzero((self.buses != grid.buses[node]) & ~self.is_internal)
        joined = [f"{self.buses[bus]} to {grid.buses[node[bus]]}" for bus in moved]
        warning = f"Joined across closed switches or zero reactance: bus {listing(joined)}."
        return grid, [warning] if joined else []
