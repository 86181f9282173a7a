"""How data can travel when the normal agents that relay them may be taken over.

A route on secure relays cannot fail. Otherwise k routes that share no normal relay survive k − 1
taken ones, and by Menger's theorem there are that many unless fewer normal agents part the ends.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .arrays import Ints, grouped
from .network import Network

Route = tuple[int, ...]
"""The agents on the way, with both ends."""


class Relays:
    """The routes of a network, for one secure set."""

    def __init__(self, network: Network, secure: Collection[int] | Ints) -> None:
        self._network, self._neighbours = network, network.neighbours
        self.secure = frozenset(map(int, secure))
        self._reach: dict[tuple[frozenset[int], float], frozenset[int]] = {}

    def secure_route(self, source: int, target: int) -> Route | None:
        """The shortest with no normal relay, if there is one."""
        if target in self._neighbours[source]:
            return source, target
        if self._touching(source).isdisjoint(self._touching(target)):
            return None
        towards, queue = {target: target}, [target]
        for agent in queue:
            for neighbour in self._neighbours[agent]:
                if neighbour not in towards and (neighbour in self.secure or neighbour == source):
                    towards[neighbour] = agent
                    queue.append(neighbour)
            if source in towards:
                break
        route = [source]
        while route[-1] != target:
            route.append(towards[route[-1]])
        return tuple(route)

    def disjoint_routes(self, source: int, target: int, most: int) -> list[Route]:
        """Up to `most` short ones that share no normal relay, by a maximum flow."""
        from scipy.sparse.csgraph import maximum_flow

        size, capacities = self._network.size, self._capacities.copy()
        capacities[source, size + source] = min(most, size)
        found = maximum_flow(capacities, source, target, method="edmonds_karp")
        flow, onward = found.flow.tocoo(), defaultdict[int, list[int]](list)
        links = (flow.data > 0) & (flow.row >= size) & (flow.row - size != flow.col)
        for tail, head, count in zip(
            flow.row[links], flow.col[links], flow.data[links], strict=True
        ):
            onward[int(tail) - size] += [int(head)] * count
        routes = []
        for _ in range(found.flow_value):
            route = [source]
            while route[-1] != target:
                step = onward[route[-1]].pop()
                route = route[: route.index(step) + 1] if step in route else [*route, step]
            routes.append(tuple(route))
        return routes

    def reach(self, agent: int, routes: float) -> frozenset[int]:
        """The secure agents that it hears through secure relays, or on so many disjoint routes."""
        if routes == 1:
            return self.secure.difference(self._network.cut_off(agent) if self._is_split else ())
        clusters = self._touching(agent)
        key = (frozenset(self._zones[1][agent]) if routes == 2 else clusters), routes
        if 2 < routes < math.inf:
            near = {self._cluster[a] for a in self.reach(agent, 2)} - clusters
            ends = ((cluster, self._clusters[cluster][0]) for cluster in near)
            linked = {
                c for c, a in ends if len(self.disjoint_routes(a, agent, int(routes))) >= routes
            }
            key = clusters | linked, math.inf
        if key not in self._reach:
            groups = self._zones[0] if routes == 2 else self._clusters
            self._reach[key] = self.secure.intersection(a for k in key[0] for a in groups[k])
        return self._reach[key]

    def surroundings(self, agent: int) -> set[int]:
        """The agents from which no one normal agent parts it. Securing others changes no route."""
        members, of_agent = self._zones
        return {other for zone in of_agent[agent] for other in members[zone]}

    def _touching(self, agent: int) -> frozenset[int]:
        near = (agent, *self._neighbours[agent])
        return frozenset(self._cluster[a] for a in near if a in self.secure)

    @cached_property
    def _is_split(self) -> bool:
        return bool(self._network.cut_off())

    @cached_property
    def _clusters(self) -> list[list[int]]:
        """The secure agents, in groups that their own links connect."""
        from scipy.sparse.csgraph import connected_components

        secure = np.array(sorted(self.secure), dtype=np.int64)
        label = connected_components(self._network.adjacency[secure][:, secure], directed=False)[1]
        return [secure[members].tolist() for members in grouped(label)]

    @cached_property
    def _cluster(self) -> dict[int, int]:
        return {agent: k for k, members in enumerate(self._clusters) for agent in members}

    @cached_property
    def _capacities(self) -> csr_array[np.int32, tuple[int, int]]:
        """Node a is where data reach agent a, and node `size` + a where they leave it."""
        size, links = self._network.size, self._network.adjacency.tocoo()
        agents = np.arange(size)
        through = np.where(np.isin(agents, list(self.secure)), size, 1)
        places: Any = np.append(agents, size + links.row), np.append(size + agents, links.col)
        values = np.append(through, np.full(links.nnz, size)).astype(np.int32)
        return csr_array((values, places), (2 * size, 2 * size))

    @cached_property
    def _zones(self) -> tuple[list[list[int]], list[list[int]]]:
        """The biconnected components, joined at secure agents; and those that hold each agent.

        This is Hopcroft and Tarjan's search: a subtree with no link above its parent begins one.
        """
        order, parent = self._depth_first()
        place = {agent: k for k, agent in enumerate(order)}
        low = {a: min(place[b] for b in (a, *self._neighbours[a])) for a in order}
        for agent in reversed(order):
            low[parent[agent]] = min(low[parent[agent]], low[agent])
        members: list[list[int]] = []
        of_agent: list[list[int]] = [[] for _ in order]
        for agent in order:
            above = parent[agent]
            if above == agent or (low[agent] >= place[above] and above not in self.secure):
                members.append([])
                zone, joining = len(members) - 1, {agent, above}
            else:
                zone, joining = of_agent[above][0], {agent}
            for member in joining:
                members[zone].append(member)
                of_agent[member].append(zone)
        return members, of_agent

    def _depth_first(self) -> tuple[list[int], dict[int, int]]:
        """The agents in the order of a search, and each one's parent. A root is its own."""
        parent: dict[int, int] = {}
        stack = [(root, root) for root in reversed(range(self._network.size))]
        while stack:
            agent, above = stack.pop()
            if agent not in parent:
                parent[agent] = above
                stack += [
                    (other, agent) for other in self._neighbours[agent] if other not in parent
                ]
        return list(parent), parent
