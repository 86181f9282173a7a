"""Steps that shrink a hitting-set problem and keep its first cheapest answer in file order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

from .prices import Choice

Sets = frozenset[Choice]


def reduced(sets: Iterable[Choice], cost: list[int]) -> tuple[set[int], Sets]:
    """The agents that must be chosen, and the sets that are left to meet."""
    return _Reduction(sets, cost).run()


class _Reduction:
    def __init__(self, sets: Iterable[Choice], cost: list[int]) -> None:
        self.cost = cost
        self.members = dict(enumerate(map(set, sets)))
        self.sets_of: defaultdict[int, set[int]] = defaultdict(set)
        for number, members in self.members.items():
            for agent in members:
                self.sets_of[agent].add(number)
        self.shrunk_sets, self.shrunk_agents = set(self.members), set(self.sets_of)
        self.chosen: set[int] = set()

    def run(self) -> tuple[set[int], Sets]:
        while self.shrunk_sets or self.shrunk_agents:
            numbers, self.shrunk_sets = self.shrunk_sets, set()
            for number in numbers:
                if number in self.members:
                    self._drop_supersets(number)
            agents, self.shrunk_agents = self.shrunk_agents, set()
            for agent in agents:
                if self.sets_of[agent]:
                    self._drop_if_dominated(agent)
        return self.chosen, frozenset(map(frozenset, self.members.values()))

    def _drop_supersets(self, number: int) -> None:
        """Whatever meets this set meets those that contain it. A set of one leaves no choice."""
        members = self.members[number]
        supersets = set.intersection(*[self.sets_of[agent] for agent in members])
        if len(members) == 1:
            self.chosen |= members
        else:
            supersets.remove(number)
        for other in supersets:
            for agent in self.members.pop(other):
                self.sets_of[agent].remove(other)
                self.shrunk_agents.add(agent)

    def _drop_if_dominated(self, agent: int) -> None:
        """An agent is of no use if a cheaper one, or an equal earlier one, meets all its sets."""
        numbers, cost = self.sets_of[agent], self.cost
        rivals = set.intersection(*[self.members[number] for number in numbers])
        if len(rivals) > 1 and min((cost[rival], rival) for rival in rivals)[1] != agent:
            for number in numbers:
                self.members[number].remove(agent)
            self.shrunk_sets |= numbers
            numbers.clear()


def independent_parts(sets: Sets) -> list[Sets]:
    """Split the sets into groups that share no agent."""
    unvisited: defaultdict[int, list[Choice]] = defaultdict(list)
    for members in sets:
        for agent in members:
            unvisited[agent].append(members)
    parts = []
    while unvisited:
        stack = unvisited.popitem()[1]
        part: set[Choice] = set()
        while stack:
            if (members := stack.pop()) not in part:
                part.add(members)
                for agent in members:
                    stack += unvisited.pop(agent, ())
        parts.append(frozenset(part))
    return parts
