"""Steps that shrink a hitting-set problem and keep its first cheapest answer in file order."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, pairwise

import numpy as np
from scipy.sparse import csr_array

from .demands import Demand, Quota, unpacked
from .prices import Choice

# These only choose the quickest route.
_MANY, _DENSE, _WORTH_A_PASS = 2000, 40, 0.95


def simplified(demands: Collection[Demand], cost: list[int]) -> tuple[set[int], list[Demand]]:
    """The agents that must be chosen, and the demands that are left to meet."""
    quotas = [demand for demand in demands if isinstance(demand, Quota)]
    sets: Iterable[Iterable[int]]
    sets = plain = [demand for demand in demands if not isinstance(demand, Quota)]
    if len(plain) > _MANY and not quotas:
        sets = _thinned(plain, cost)
    reduction = _Reduction(sets, cost, frozenset().union(*(each.members for each in quotas)))
    while True:
        reduction.run()
        quotas = [reduction.narrowed(each) if each.least < 0 else each for each in quotas]
        if not reduction.shrunk_agents:
            left = map(frozenset, reduction.members.values())
            return reduction.chosen, [*left, *(each for each in quotas if each.members)]


def _thinned(sets: list[Choice], cost: list[int]) -> Iterator[list[int]]:
    """The steps of `_Reduction` on all sets at once, for as long as each pass removes much."""
    starts = np.cumsum([0, *map(len, sets)])
    agents = np.fromiter(chain.from_iterable(sets), np.int64, starts[-1])
    matrix = csr_array((np.ones(len(agents), np.int32), agents, starts), (len(sets), len(cost)))
    preferred = np.argsort(sorted(range(len(cost)), key=cost.__getitem__))
    before = math.inf
    while matrix.nnz < _WORTH_A_PASS * before:
        before, counts = matrix.nnz, np.bincount(matrix.indices, minlength=len(cost))
        sizes = np.diff(matrix.indptr).astype(np.int64)
        if counts @ counts + sizes @ sizes > _DENSE * before:
            break
        shared = (matrix.T @ matrix).tocoo()
        outdone = (shared.data == counts[shared.row]) & (
            preferred[shared.col] < preferred[shared.row]
        )
        matrix.data[np.isin(matrix.indices, shared.row[outdone], kind="table")] = 0
        matrix.eliminate_zeros()
        shared, sizes = (matrix @ matrix.T).tocoo(), np.diff(matrix.indptr)
        smaller = (shared.data < sizes[shared.col]) | (shared.row < shared.col)
        supersets = shared.col[(shared.data == sizes[shared.row]) & smaller]
        matrix = matrix[np.bincount(supersets, minlength=len(sizes)) == 0]
    members = matrix.indices.tolist()
    return (members[start:end] for start, end in pairwise(matrix.indptr.tolist()))


class _Reduction:
    def __init__(self, sets: Iterable[Iterable[int]], cost: list[int], kept: Choice) -> None:
        """The `kept` members are in quotas too, so none is dropped or stands in for another."""
        self.cost, self.kept = cost, kept
        self.members = dict(enumerate(map(set, sets)))
        self.sets_of: defaultdict[int, set[int]] = defaultdict(set)
        for number, members in self.members.items():
            for agent in members:
                self.sets_of[agent].add(number)
        self.shrunk_sets, self.shrunk_agents = set(self.members), set(self.sets_of)
        self.chosen: set[int] = set()

    def run(self) -> None:
        while self.shrunk_sets or self.shrunk_agents:
            numbers, self.shrunk_sets = self.shrunk_sets, set()
            for number in numbers:
                if number in self.members:
                    self._drop_supersets(number)
            agents, self.shrunk_agents = self.shrunk_agents, set()
            for agent in agents:
                if self.sets_of[agent] and agent not in self.kept:
                    self._drop_if_dominated(agent)

    def narrowed(self, limit: Quota) -> Quota:
        """The limit on helpers that are still wanted. If it allows all, they meet their sets."""
        wanted = frozenset(helper for helper in limit.members if self.sets_of[helper])
        if len(wanted) > -limit.least:
            return Quota(wanted, limit.least)
        self._drop(set().union(*(self.sets_of[helper] for helper in wanted)))
        return Quota(frozenset(), limit.least)

    def _drop_supersets(self, number: int) -> None:
        """Whatever meets this set meets those that contain it. A set of one leaves no choice."""
        members = self.members[number]
        supersets = set.intersection(*[self.sets_of[agent] for agent in members])
        if len(members) == 1 and self.kept.isdisjoint(members):
            self.chosen |= members
        else:
            supersets.remove(number)
        self._drop(supersets)

    def _drop(self, numbers: set[int]) -> None:
        for other in numbers:
            for agent in self.members.pop(other):
                self.sets_of[agent].remove(other)
                self.shrunk_agents.add(agent)

    def _drop_if_dominated(self, agent: int) -> None:
        """An agent is of no use if a cheaper one, or an equal earlier one, meets all its sets."""
        numbers, cost = self.sets_of[agent], self.cost
        rivals = set.intersection(*[self.members[number] for number in numbers])
        if len(rivals) > 1 and agent != min((cost[a], a) for a in rivals - self.kept)[1]:
            for number in numbers:
                self.members[number].remove(agent)
            self.shrunk_sets |= numbers
            numbers.clear()


def independent_parts(demands: Iterable[Demand]) -> list[frozenset[Demand]]:
    """Split the demands into groups that share no member."""
    unvisited: defaultdict[int, list[Demand]] = defaultdict(list)
    for demand in demands:
        for agent in unpacked(demand)[0]:
            unvisited[agent].append(demand)
    parts = []
    while unvisited:
        stack = unvisited.popitem()[1]
        part: set[Demand] = set()
        while stack:
            if (demand := stack.pop()) not in part:
                part.add(demand)
                for agent in unpacked(demand)[0]:
                    stack += unvisited.pop(agent, ())
        parts.append(frozenset(part))
    return parts
