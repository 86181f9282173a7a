"""Security questions answered by enumeration in exact arithmetic, with no eigenvalue in sight.

A set of agents can attack unseen if and only if the plant is unobservable without it. Every float
is taken at its exact value, so give this only matrices that were never rounded.
"""

import math
from fractions import Fraction
from functools import cache
from itertools import combinations

import numpy as np


def subsets(items):
    """By size, and then in order."""
    items = list(items)
    return (c for size in range(len(items) + 1) for c in combinations(items, size))


def whole(matrix):
    """A positive multiple of the matrix, in Python integers."""
    exact = [Fraction(x) for x in np.ravel(matrix).tolist()]
    scale = math.lcm(*(x.denominator for x in exact))
    return np.array([int(x * scale) for x in exact], dtype=object).reshape(np.shape(matrix))


def remainder(basis, row):
    for pivot, other in basis:
        if row[pivot]:
            row = row * other[pivot] - other * row[pivot]
            row = row // (math.gcd(*row) or 1)
    return row


class Oracle:
    """`sensors` holds each agent's matrix; `known` holds rows that no attacker can touch."""

    def __init__(self, a, sensors, known=()):
        self.a, self.size = whole(a), len(a)
        self.sensors = [[whole(row) for row in rows] for rows in sensors]
        self.known = [whole(row) for row in known]
        self.agents = range(len(sensors))
        self.span = cache(self._span)

    @classmethod
    def of(cls, scenario):
        plant = scenario.plant
        c = plant.C.toarray()
        known = () if plant.known is None else plant.known.toarray()
        return cls(plant.A.toarray(), [c[plant.outputs[i]] for i in range(len(plant))], known)

    def _span(self, agents):
        """An echelon basis of the rows C Aᵏ of these agents, who come as a sorted tuple."""
        basis = list(self.span(agents[:-1])) if agents else []
        for row in self.sensors[agents[-1]] if agents else self.known:
            while len(basis) < self.size and (row := remainder(basis, row)).any():
                basis.append((int(np.flatnonzero(row)[0]), row))
                row = row @ self.a
        return basis

    def without(self, attacked):
        return self.span(tuple(agent for agent in self.agents if agent not in attacked))

    def observable(self, agents):
        return len(self.span(tuple(sorted(agents)))) == self.size

    def attacks(self, secure=()):
        normal = (agent for agent in self.agents if agent not in secure)
        return (attack for attack in subsets(normal) if len(self.without(attack)) < self.size)

    def index(self, secure=()):
        if self.observable(secure):
            return math.inf
        return len(next(self.attacks(secure)))

    def index_of_agent(self, agent, secure=()):
        """The smallest attack that changes this agent's output."""
        for attack in self.attacks(secure):
            if any(remainder(self.without(attack), row).any() for row in self.sensors[agent]):
                return len(attack)
        return math.inf

    def undetermined(self, rows, secure=()):
        """The positions of the rows r for which the secure agents cannot tell r·x."""
        basis = self.span(tuple(sorted(secure)))
        return [k for k, row in enumerate(rows) if remainder(basis, whole(row)).any()]

    def frontier(self, extra, fixed=(), barred=()):
        """(extra cost, index, secure set) of each plan worth buying; ties go to the first."""
        free = [agent for agent in self.agents if agent not in (*fixed, *barred)]
        plans = [tuple(sorted((*fixed, *choice))) for choice in subsets(free)]
        priced = [(sum(extra[agent] for agent in plan), self.index(plan), plan) for plan in plans]
        points = []
        for point in sorted(priced, key=lambda point: (point[0], -point[1])):
            if not points or point[1] > points[-1][1]:
                points.append(point)
        return points
