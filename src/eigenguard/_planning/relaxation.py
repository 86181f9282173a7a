"""A semidefinite lower bound on the cost of making a `BiasModel` accurate enough.

Let tᵢ be 1 if agent i stays normal, and 0 if it is secured. Take any bias, and weights on the holders
that sum to 1. Keeping the normal agents' parts of the bias shows that every accurate plan has

    2 bᵀt − tᵀK t ≤ 1 − the weighted variances with all secure,

where b and K sum uᵀa and aᵀM a by agent. Since tᵢ² = tᵢ, the left side equals
(2 b − e)ᵀt + tᵀ(diag e − K) t for any e. If diag e ⪰ K, that is convex, so its tangent is a linear
inequality for all accurate plans, and the cheapest way to meet it in fractions bounds the cost.

The rest only seeks a good bias, e and tangent. They come from the random plan of least mean cost
that is accurate against any one bias, of which only the first two moments count.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._model import Floats
from .bias_model import BiasModel

_RANK = 12
_LOG_ODDS = -7, 3
"""Of securing an agent. Near certainty, its part of the bias is ill determined."""
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class RandomPlan:
    """E tᵢtⱼ = E tᵢ E tⱼ (1 + Vᵢ · Vⱼ), for a `factor` V with a row for each agent."""

    factor: Floats
    weights: Floats
    """Models by holders."""

    @classmethod
    def start(cls, agents: int, models: int, holders: int) -> RandomPlan:
        factor = np.random.default_rng(0).normal(size=(agents, _RANK)) / math.sqrt(4 * _RANK)
        return cls(factor, np.ones((models, holders)) / (models * holders))

    @property
    def odds(self) -> Floats:
        """Of securing each agent."""
        return np.asarray((self.factor * self.factor).sum(axis=1))


@dataclass(frozen=True, eq=False)
class CostBound:
    """Every accurate plan costs at least `least`."""

    least: float
    reduced: Floats
    """By agent: what securing it adds to that if positive, and what leaving it adds if negative."""


def relax(
    models: Sequence[BiasModel], cost: Floats, money: float, plan: RandomPlan, steps: range
) -> tuple[CostBound, RandomPlan]:
    """The best bound for plans that satisfy all the `models`, and where the search for it ended.

    It takes a number of `steps` in that range: the fewest that show whether `money` is enough.
    """
    best, least_variances = CostBound(0, cost), np.array([model.variances for model in models])
    for step in range(1, steps.stop):
        factor, odds, weights = plan.factor, plan.odds, plan.weights
        normal, moments = 1 / (1 + odds), 1 + factor @ factor.T
        parts = (_worst_bias(m, moments, w) for m, w in zip(models, weights, strict=True))
        variances, linear, quadratic = map(np.array, zip(*parts, strict=True))
        linear, quadratic = linear.sum(axis=0) / normal, quadratic.sum(axis=0)
        pull = quadratic @ factor
        strength = np.sqrt((pull * pull).sum(axis=1)) + _TINY
        # At the optimum, each agent in doubt lowers the variance at the same rate for its cost.
        slope = strength / np.sqrt(odds) / normal**2
        doubt = odds * normal**2 * np.where(odds < 0.95 * math.exp(_LOG_ODDS[1]), 1, 1e-6)
        rate = slope @ doubt / (cost @ doubt)
        quadratic /= np.outer(normal, normal)
        worth, constant = _tangent(linear, quadratic, np.maximum(slope, rate * cost), normal)
        bound = _knapsack(worth, constant + (weights * least_variances).sum() - 1, cost)
        best = bound if bound.least > best.least else best
        if best.least > money:
            break

        excess = (weights * variances).sum() - 1
        scale = min(max(excess / (abs((pull * factor).sum()) + _TINY), -1.5), 1.5)
        length = np.log(odds) + np.log(slope / cost / rate).clip(-2, 2) + scale
        direction = factor / np.sqrt(odds)[:, None]
        direction += 0.8 * normal[:, None] ** 0.25 * (pull / strength[:, None] - direction)
        length = np.sqrt(np.exp(length.clip(*_LOG_ODDS)) / (direction * direction).sum(axis=1))
        weights = weights * (variances / variances.max()) ** 8 + 1e-3 / weights.size
        plan = RandomPlan(direction * length[:, None], weights / weights.sum())
        if step in steps and cost @ (1 - normal) + excess / rate < 0.99 * money:
            break
    return best, plan


def _worst_bias(
    model: BiasModel, moments: Floats, weights: Floats
) -> tuple[Floats, Floats, Floats]:
    """The holders' variances under the worst bias for a random plan, and that bias's b and K.

    Each agent's part of the bias is multiplied by the chance that it stays normal.
    """
    from scipy.linalg.lapack import dposv

    signals, bias = model.signals, model.effect
    if signals.total:  # should this fail, whatever it leaves is a bias too
        mean = model.gram * moments.repeat(signals.sizes, axis=0).repeat(signals.sizes, axis=1)
        _, bias, _ = dposv(mean.T, model.effect, lower=True, overwrite_a=True)
    shifts, weights = bias * model.effect, weights @ model.holders
    bias = bias * np.sqrt(weights)
    quadratic = model.by_agent(model.gram * (bias @ bias.T))
    variances = model.variances + model.holders @ shifts.sum(axis=0)
    return variances, signals.sums(shifts @ weights), quadratic


def _tangent(linear: Floats, quadratic: Floats, shape: Floats, at: Floats) -> tuple[Floats, float]:
    """w and a constant with 2 bᵀt − tᵀK t ≥ constant − wᵀ(1 − t) at every 0/1 point t.

    e is the least multiple of `shape` that is large enough.
    """
    unit = shape**-0.5
    diagonal = shape * np.linalg.eigvalsh(quadratic * np.outer(unit, unit))[-1]
    gradient = diagonal * at - quadratic @ at
    worth = 2 * linear - diagonal + 2 * gradient
    rounding = 1e-13 * (np.abs(linear).sum() + diagonal.sum())
    return worth, float(worth.sum() - at @ gradient - rounding)


def _knapsack(worth: Floats, needed: float, cost: Floats) -> CostBound:
    """The least cost of so much worth, by the dual of the linear program."""
    if not needed > 0:
        return CostBound(0, cost)
    order = np.argsort(-worth / cost)
    if (last := np.searchsorted(worth[order].clip(min=0).cumsum(), needed)) == len(order):
        return CostBound(math.inf, cost)
    price = cost[order[last]] / worth[order[last]]
    reduced = cost - price * worth
    return CostBound(float(price * needed + reduced.clip(max=0).sum()), reduced)
