"""Algorithm 1: try every secure set."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import combinations

from .._errors import InputError
from .._security import AttackSearch, Clock, Hidden, OutOfTime, Pattern
from .outcome import Outcome
from .prices import Choice, Prices

MOST_AGENTS = 30


def brute_force(
    pattern: Pattern,
    prices: Prices,
    cost_of: Callable[[Choice], float],
    budget: float,
    target: float,
    clock: Clock,
) -> Outcome:
    """The cheapest affordable set that is fully secure; failing that, the best for its index."""
    count = len(prices.candidates)
    if count > MOST_AGENTS:
        raise InputError(
            f"brute force would try all 2^{count} sets of {count:,} agents",
            field="method",
            remedy=f"Use `exact`, or brute force on at most {MOST_AGENTS} agents",
        )

    def affordable(step: str) -> Iterator[tuple[Choice, float]]:
        subsets = (c for size in range(count + 1) for c in combinations(prices.candidates, size))
        for done, choice in enumerate(map(frozenset, subsets)):
            clock.check()
            clock.report(step, done / 2**count)
            if (cost := cost_of(choice)) <= budget:
                yield choice, cost

    def index_of(choice: Choice) -> float:
        found = AttackSearch(pattern, pattern.trusting(prices.secure(choice))).smallest(clock)
        if found.lower < found.upper:
            raise OutOfTime
        return min(found.lower, target)

    blind = bool(Hidden(pattern, pattern.trusting(list(range(pattern.agents)))))
    best: Choice = frozenset()
    index, least = 0.0, cost_of(best)
    try:
        if target == math.inf and not blind:
            for choice, cost in affordable("Looking for full protection"):
                better = index < math.inf or cost < least
                if better and not Hidden(pattern, pattern.trusting(prices.secure(choice))):
                    best, index, least = choice, math.inf, cost
        if index < math.inf:
            for choice, cost in affordable("Looking for the highest index"):
                reached = 0 if blind else index_of(choice)
                if (reached, -cost) > (index, -least):
                    best, index, least = choice, reached, cost
    except OutOfTime:
        return Outcome(best, least, -math.inf, index)
    return Outcome(best, least, least, index, math.inf if index >= target else index)
