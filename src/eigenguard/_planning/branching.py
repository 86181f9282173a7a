"""Branch and bound for an accurate plan among a few dozen agents whose sensors all matter.

There a set that fails rules out few others, so the hitting-set problem learns slowly. Tangents to
the error, as a function of each agent's share of information, rule out whole branches.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from .._deadline import Deadline, OutOfTime
from .._model import Floats
from .accuracy import Accuracy
from .prices import Choice, Prices

MOST_AGENTS = 100
_TRIED = 3
_FIRST_REFINEMENTS = 60
_REFINEMENTS = 4
"""Of the relaxation, in one attempt to rule a branch out."""

_Tangent = tuple[Floats, float]


class Branching:
    """Improves on `best`, and raises the `lower` bound on its cost. `accepts` admits a plan."""

    def __init__(
        self, accuracy: Accuracy, prices: Prices, accepts: Callable[[Choice], bool], best: Choice
    ) -> None:
        self._accuracy, self._prices, self._accepts, self.best = accuracy, prices, accepts, best
        self.lower = 0
        self._step = math.gcd(*(prices.extra[agent] for agent in prices.candidates)) or 1
        self._cost = np.array([extra / self._step for extra in prices.extra])

    def run(self, deadline: Deadline) -> None:
        self._deadline = deadline
        free = frozenset(agent for agent in self._prices.candidates if not self._cost[agent])
        priced = sorted({*self._prices.candidates} - free)
        with suppress(OutOfTime):
            self._improve(self._greedy(free, priced), lambda agent: -self._cost[agent])
            shares = self._relax(free, priced)
            self._exchange(sorted(priced, key=lambda agent: -shares[agent]))
            self._visit(free, priced, [])
            deadline.check()  # for want of time, `accepts` may have said no
            self.lower = self._prices.spent(self.best)

    def _greedy(self, chosen: Choice, priced: list[int]) -> Choice:
        """A first plan: add whoever lowers the error fastest for the money, until it will do."""
        left = list(priced)
        while left and not self._accepts(chosen):
            self._deadline.check()
            shares = np.full(len(self._cost), 1e-6)
            shares[list(chosen)] = 1
            tangent = self._accuracy.tangent(shares)
            # The slope overrates a precise sensor, so the steepest few are tried in full.
            left.sort(key=lambda a: -tangent[0][a] / self._cost[a] if tangent else self._cost[a])
            error = partial(self._accuracy.error, deadline=self._deadline)
            before = min(error(chosen), 1e100)
            taken = max(left[:_TRIED], key=lambda a: (before - error(chosen | {a})) / self._cost[a])
            chosen |= {taken}
            left.remove(taken)
        return chosen if left else self.best

    def _relax(self, free: Choice, priced: list[int]) -> Floats:
        """Bound the cost as if agents were sold in shares, and return nearly the best shares."""
        shares, costs = np.zeros(len(self._cost)), self._cost[priced]
        shares[list(free)] = 1
        spread, money = np.maximum(shares, 0.5), float(costs.sum() / 2)
        for _ in range(_FIRST_REFINEMENTS * bool(priced)):
            self._deadline.check()
            if (tangent := self._accuracy.tangent(spread)) is None:
                break
            order = np.argsort(-tangent[0][priced] / costs)
            gains = np.append(0, tangent[0][priced][order].cumsum()) + tangent[0] @ shares
            least = np.interp(tangent[1], gains, np.append(0, costs[order].cumsum()))
            self.lower = max(self.lower, math.ceil(least - 1e-6) * self._step)
            money = (money + max(least, costs.min())) / 2
            spread = self._spread(shares, spread, priced, money, [tangent])
        return spread

    def _exchange(self, agents: list[int]) -> None:
        """Let one agent after another join the best plan, in case it makes dearer ones spare."""
        before = None
        while before != self.best:
            before = self.best
            for new in (agent for agent in agents if agent not in self.best):
                self._improve(self.best | {new}, lambda a, new=new: (a == new, -self._cost[a]))

    def _visit(self, chosen: Choice, allowed: list[int], tangents: list[_Tangent]) -> None:
        self._deadline.check()
        shares = np.zeros(len(self._cost))
        shares[list(chosen)] = 1
        here = self._accuracy.tangent(shares)
        if (here is None or here[0] @ shares >= here[1]) and self._accepts(chosen):
            self._improve(chosen, lambda agent: -self._cost[agent])
            return
        here = here or self._accuracy.tangent(np.maximum(shares, 1e-3))
        tangents = [*tangents[-2 * _REFINEMENTS :], *filter(None, [here])]
        allowed = sorted(allowed, key=lambda a: here[0][a] / self._cost[a] if here else -a)
        spread = shares
        while True:
            left = self._prices.spent(self.best) - self._prices.spent(chosen) - self._step
            if not (allowed := [a for a in allowed if self._prices.extra[a] <= left]):
                return
            money = left / self._step
            if any(self._rules_out(each, shares, allowed, money) for each in tangents):
                return
            # With room for one more agent only, its own visit is as quick as a relaxation.
            for _ in range(_REFINEMENTS * (2 * self._cost[allowed].min() <= money)):
                spread = self._spread(shares, spread, allowed, money, tangents)
                if (tangent := self._accuracy.tangent(spread)) is None:
                    break
                tangents.append(tangent)
                if self._rules_out(tangent, shares, allowed, money):
                    return
                if tangent[0] @ spread >= tangent[1]:
                    break
            self._visit(chosen | {allowed.pop()}, allowed, tangents)

    def _rules_out(
        self, tangent: _Tangent, shares: Floats, allowed: list[int], money: float
    ) -> bool:
        """Whether the inequality is out of reach, even if agents are sold in fractions."""
        weights, costs = tangent[0][allowed], self._cost[allowed]
        order = np.argsort(-weights / costs)
        bought = ((money - costs[order].cumsum()) / costs[order] + 1).clip(0, 1)
        most = min(weights[order] @ bought, weights.max() * (money // costs.min()))
        return bool(tangent[0] @ shares + most < tangent[1])

    def _spread(
        self,
        shares: Floats,
        last: Floats,
        allowed: list[int],
        money: float,
        tangents: list[_Tangent],
    ) -> Floats:
        """The money shared out among the allowed agents, shifted towards those that help most."""
        costs, part = self._cost[allowed], np.ones(len(allowed))
        if last is not shares and tangents:
            part = (last[allowed] + 1e-3) * tangents[-1][0][allowed] / costs + 1e-300
        for _ in range(4):
            part = np.minimum(part / (part @ costs) * money, 1)
        spread = shares.copy()
        spread[allowed] = part
        return spread

    def _improve(self, choice: Choice, order: Callable[..., Any]) -> None:
        """Take this plan, less the agents that it can spare in this order, if it is the best."""
        self.best = min(self.best, choice, key=self._prices.order)
        for agent in sorted(choice, key=order):
            self._deadline.check()
            if self._cost[agent] and self._accepts(choice - {agent}):
                choice -= {agent}
                self.best = min(self.best, choice, key=self._prices.order)
