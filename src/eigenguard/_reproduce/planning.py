"""The paper's experiments on protection: the index that a budget buys, and the time to find it."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._model import Floats
from .._planning import Method, Plan, plan
from .._results import Progress
from .._security import SecurityIndex, security_index
from .._systems import platoon

CURVE_SIZES = (5, 10, 15, 20)
TIMED_SIZES = (4, 6, 8, 10, 12, 14)
TIMED_METHODS: tuple[Method, ...] = ("brute-force", "greedy", "exact")
REPEATS = 10
NORMAL_COST, SECURE_COST = 1, 30
_PAPER_SEED_SIZE = 3


@dataclass(frozen=True)
class Curve:
    """One platoon's plans. The k-th budget is just enough to secure k vehicles."""

    vehicles: int
    budgets: tuple[int, ...]
    exact: tuple[Plan, ...]
    greedy: tuple[Plan, ...]
    alternating: SecurityIndex
    """Of the paper's plan: the last vehicle and every second one before it."""


@dataclass(frozen=True, eq=False)
class Timing:
    sizes: tuple[int, ...]
    seconds: Mapping[Method, Floats]
    """Processor time, with a row for each size and a column for each repeat."""


def index_curve(vehicles: int) -> Curve:
    scenario = platoon(vehicles, normal_cost=NORMAL_COST, secure_cost=SECURE_COST)
    extra = SECURE_COST - NORMAL_COST
    budgets = tuple(NORMAL_COST * vehicles + extra * count for count in range(vehicles + 1))
    return Curve(
        vehicles,
        budgets,
        exact=tuple(plan(scenario, budget=budget) for budget in budgets),
        greedy=tuple(
            plan(scenario, budget=budget, method="greedy", seed_size=_PAPER_SEED_SIZE)
            for budget in budgets
        ),
        alternating=security_index(scenario, scenario.plant.names[::-2]),
    )


def planning_times(progress: Progress) -> Timing:
    """The methods take turns, so that a busy machine slows them alike."""
    seconds = {method: np.zeros((len(TIMED_SIZES), REPEATS)) for method in TIMED_METHODS}
    for repeat in range(REPEATS):
        progress("Timing the planners", repeat / REPEATS)
        for row, vehicles in enumerate(TIMED_SIZES):
            for method in TIMED_METHODS:
                seconds[method][row, repeat] = _seconds(method, vehicles, seed=repeat)
    return Timing(TIMED_SIZES, seconds)


def _seconds(method: Method, vehicles: int, seed: int) -> float:
    scenario = platoon(vehicles, seed=seed)  # a new plant, whose modes are not yet cached
    seed_size = _PAPER_SEED_SIZE if method == "greedy" else None
    started = time.process_time()
    plan(scenario, budget=SECURE_COST * vehicles, method=method, seed_size=seed_size)
    return time.process_time() - started
