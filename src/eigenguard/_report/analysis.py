"""The main job's searches, which share one time limit."""

from __future__ import annotations

import math
import time
from pathlib import Path

from .._model import Scenario
from .._planning import frontier, plan
from .._results import Progress
from .._security import security_index
from .assessment import Assessment

_LAST_CHANCE = 1.0
"""Seconds that each search still gets after an earlier one was cut short."""
_SIDE_SHARE = 0.1
"""Of the limit, for each search that the verdict does not rest on."""


def analyse(
    scenario: Scenario, report: Path, time_limit: float | None, progress: Progress
) -> Assessment:
    """The search that the verdict rests on goes first."""
    limit = math.inf if time_limit is None else time_limit
    deadline = time.monotonic() + limit

    def left(all_finished: bool) -> float:
        # A search that ends without a proof met the limit or Ctrl-C, and both apply to the rest.
        seconds = deadline - time.monotonic() if all_finished else 0
        return max(seconds, min(limit, _LAST_CHANCE))

    if scenario.secure is None:
        best = plan(scenario, time_limit=limit, progress=progress)
        current = security_index(scenario, time_limit=left(best.optimal), progress=progress)
    else:
        current = security_index(scenario, time_limit=limit, progress=progress)
        best = plan(scenario, time_limit=left(current.proven), progress=progress)
    finished = best.optimal and current.proven
    seconds = min(left(finished), _SIDE_SHARE * limit)
    tradeoff = frontier(scenario, time_limit=seconds, progress=progress)
    weak_points = None
    if current.proven and current.attack is not None:
        seconds = min(left(finished), seconds)
        weak_points = security_index(
            scenario, per_agent=True, time_limit=seconds, progress=progress
        )
    return Assessment(scenario, report, current, best, tradeoff, weak_points)
