"""Exact planning: the index is at least t if and only if the plan meets every smaller attack."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np

from .._security import AttackSearch, AttackSet, Clock, Hidden, OutOfTime, Pattern
from .cover import ORDERED_TIES, CoverSolver, greedy_cover, trimmed
from .coverage import CoverageModel
from .greedy import Greedy
from .outcome import Outcome
from .prices import Choice, Prices, money


class ExactPlanner:
    """Covers the attacks known so far, looks for attacks that survive, adds them, and repeats."""

    def __init__(self, pattern: Pattern, prices: Prices, clock: Clock) -> None:
        self.pattern, self.prices = pattern, prices
        self.everyone = frozenset(prices.candidates)
        self.solver = CoverSolver(prices.extra)
        self.known: set[AttackSet] = set()
        self.top, self.top_bound = math.inf, math.inf
        """Bounds on the index with every agent secure that can be."""
        if Hidden(pattern, pattern.trusting(prices.secure(self.everyone))):
            self.top = self.top_bound = 0
            if not Hidden(pattern, pattern.trusting(list(range(pattern.agents)))):
                found = self._search(self.everyone).smallest(clock.share(0.25))
                self.top, self.top_bound = found.lower, found.upper

    def nothing(self) -> Outcome:
        cost = self.prices.total(0)
        return Outcome(frozenset(), cost, cost, min(self.top, 1), self.top_bound)

    def plan(self, budget: float, target: float, clock: Clock) -> Outcome:
        """The highest index up to `target` that the budget buys, at the least cost."""
        goal = min(target, self.top)
        if goal <= 1:
            return self.nothing()
        surely_fits = self.prices.cost(self.everyone) <= budget
        best = self.cheapest(goal, budget, clock if surely_fits else clock.share(0.5))
        if best.least_cost < best.cost <= budget and clock.left:
            best = self.cheapest(goal, budget, clock, best.choice)
        if best.cost <= budget:
            return best

        best = self.nothing()
        while (best := self.with_index(best, clock)).reached < goal:
            better = self.cheapest(best.reached + 1, budget, clock)
            if better.least_cost > budget:
                return dataclasses.replace(best, attainable=best.reached)
            if better.cost > budget:
                break
            best = better
        return best

    def with_index(self, outcome: Outcome, clock: Clock) -> Outcome:
        """The cheapest way to one index may give a higher one."""
        found = self._search(outcome.choice).smallest(clock.share(0.5), outcome.reached)
        self.known.update(found.attacks)
        return dataclasses.replace(outcome, reached=found.lower)

    def cheapest(
        self, index: float, budget: float, clock: Clock, best: Choice | None = None
    ) -> Outcome:
        """The cheapest way to an index of at most `top`; `best` is a way that is already known.

        Gives up once that is sure to cost more than `budget`.
        """
        prices, lower = self.prices, 0
        best = self.everyone if best is None else best
        choice: Choice = frozenset()
        if index == math.inf and (basis := self._cheapest_basis) is not None:
            return Outcome(basis, prices.cost(basis), prices.cost(basis), index)
        try:
            while attacks := self._survivors(choice, index, clock):
                if choice:
                    best = min(
                        best, self._repaired(choice, attacks, index, clock), key=prices.order
                    )
                    if prices.spent(best) <= lower and len(self.everyone) > ORDERED_TIES:
                        break
                    span = f"{money(prices.total(lower))} to {money(prices.cost(best))}"
                    clock.report(f"Index {index} costs from {span}")
                    clock.check()
                cover = self.solver.solve(self._sets(self.known, index), clock)
                choice, lower = cover.choice, max(lower, cover.lower)
                if prices.total(lower) > budget:
                    break
            else:
                best = min(best, choice, key=prices.order)
        except OutOfTime:
            if self.top == math.inf and best == self.everyone:
                greedy = Greedy(self.pattern, prices)
                completed = (greedy.complete(seed, math.inf)[0] for seed in {(), tuple(choice)})
                best = min(completed, key=prices.order)
        return Outcome(best, prices.cost(best), prices.total(lower), index, self.top_bound)

    def _search(self, choice: Choice) -> AttackSearch:
        return AttackSearch(self.pattern, self.pattern.trusting(self.prices.secure(choice)))

    def _survivors(self, choice: Choice, index: float, clock: Clock) -> set[AttackSet]:
        attacks = self._search(choice).below(index, clock)
        self.known |= attacks
        return attacks

    def _sets(self, attacks: Iterable[AttackSet], index: float) -> set[Choice]:
        return {self.everyone.intersection(attack) for attack in attacks if len(attack) < index}

    def _repaired(
        self, choice: Choice, attacks: set[AttackSet], index: float, clock: Clock
    ) -> Choice:
        """Add to `choice` until it reaches the index. The attacks met on the way are kept."""
        extra = self.prices.extra
        while attacks:
            choice |= greedy_cover(self._sets(attacks, index), extra)
            attacks = self._survivors(choice, index, clock)
        with suppress(OutOfTime):
            lean = trimmed(choice, self._sets(self.known, index), extra)
            if lean != choice and not self._survivors(lean, index, clock):
                return lean
        return choice

    @cached_property
    def _cheapest_basis(self) -> Choice | None:
        """Where each agent has one row, they form a matroid, and cheapest first is optimal."""
        pattern, prices = self.pattern, self.prices
        if (
            np.bincount(pattern.owner, minlength=pattern.agents)[prices.candidates].max(initial=0)
            > 1
        ):
            return None
        coverage, basis = CoverageModel(pattern, prices.fixed).start(), []
        for agent in sorted(prices.candidates, key=prices.extra.__getitem__):
            if coverage.gain(agent):
                coverage.add(agent)
                basis.append(agent)
        return frozenset(basis)
