"""Security with unknown inputs, in rational arithmetic: the recursion for V*, and Jury's test.

V₀ = ker C and V_{k+1} = ker C ∩ A⁻¹(V_k + im G). Give this only matrices that were never rounded.
"""

import math
from fractions import Fraction
from functools import cache

import numpy as np
from oracle import subsets


def rational(matrix):
    return np.array([[Fraction(x) for x in row] for row in matrix.tolist()], object).reshape(
        matrix.shape
    )


def kernel(matrix):
    """Columns that span the null space."""
    rows, pivots, width = matrix.copy(), [], matrix.shape[1]
    for column in range(width):
        below = [r for r in range(len(pivots), len(rows)) if rows[r, column]]
        if below:
            top = len(pivots)
            rows[[top, below[0]]] = rows[[below[0], top]]
            rows[top] = rows[top] / rows[top, column]
            for other in range(len(rows)):
                if other != top:
                    rows[other] = rows[other] - rows[other, column] * rows[top]
            pivots.append(column)
    free = [column for column in range(width) if column not in pivots]
    basis = rational(np.eye(width)[:, free])
    basis[pivots] = -rows[: len(pivots)][:, free]
    return basis


def dies_out(matrix):
    """Whether all eigenvalues lie strictly inside the unit circle, by the Schur-Cohn recursion."""
    identity = rational(np.eye(len(matrix)))
    power, coefficients = identity, [Fraction(1)]
    for k in range(1, len(matrix) + 1):  # Faddeev-LeVerrier
        power = matrix @ power
        coefficients.append(-np.trace(power) / k)
        power = power + coefficients[-1] * identity
    while len(coefficients) > 1:
        if abs(ratio := coefficients[-1] / coefficients[0]) >= 1:
            return False
        coefficients = [
            a - ratio * b for a, b in zip(coefficients, coefficients[::-1], strict=True)
        ][:-1]
    return True


class WeakOracle:
    """For a discrete-time scenario."""

    def __init__(self, scenario):
        plant, disturbances = scenario.plant, scenario.plant.disturbances
        self.a, self.c = rational(plant.A.toarray()), rational(plant.C.toarray())
        self.g = rational(disturbances.G.toarray()[:, disturbances.arbitrary])
        self.b, self.input_owner = rational(plant.B.toarray()), plant.inputs.owner
        if scenario.threat == "sensors":
            self.input_owner = np.full(plant.inputs.total, -1)
        self.owner, self.agents = plant.outputs.owner, range(len(plant))
        self.hides = cache(self._hides)

    def _hides(self, attacked, lasting):
        c = self.c[~np.isin(self.owner, attacked)]
        b, v = self.b[:, np.isin(self.input_owner, attacked)], kernel(c)
        g = np.hstack([self.g, b])
        if kernel(g).shape[1] > kernel(self.g).shape[1] + kernel(b).shape[1]:
            return True  # a disturbance can cancel an input
        while v.size:
            narrower = kernel(np.vstack([c, kernel(np.hstack([v, g]).T).T @ self.a]))
            if narrower.shape == v.shape:
                break
            v = narrower
        if not v.size or not lasting:
            return bool(v.size)
        size = v.shape[1]
        if kernel(np.hstack([v, g]))[:size].any():
            return True  # a disturbance moves the state freely within V*
        # A V = V Z + G F, and the zeros are the eigenvalues of Z.
        return not dies_out(kernel(np.hstack([v, g, -self.a @ v]))[:size, -size:])

    def index(self, secure=(), lasting=False):
        normal = [agent for agent in self.agents if agent not in secure]
        sizes = (len(attack) for attack in subsets(normal) if self.hides(attack, lasting))
        return next(sizes, math.inf)

    def least_cost(self, extra, lasting):
        plans = (p for p in subsets(self.agents) if self.index(p, lasting) == math.inf)
        return min((sum(extra[agent] for agent in plan) for plan in plans), default=None)
