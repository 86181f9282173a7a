"""Which figures a report has."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from .._simulation import Simulation
from . import figures
from .assessment import Assessment
from .svg import Draw, Panel, panel

_LARGE_MAP = 60
_MOST_STATES = 6


def panels(found: Assessment) -> list[Panel]:
    large = len(found.scenario.plant) > _LARGE_MAP
    return [
        *(panel(name, draw, wide=large) for name, draw in _maps(found)),
        *(panel(name, draw) for name, draw in _charts(found)),
    ]


def _maps(found: Assessment) -> Iterator[tuple[str, Draw]]:
    scenario, run = found.scenario, found.simulation
    if found.weak_points:
        yield "weak-points", partial(figures.weak_points, scenario, found.weak_points)
    else:
        yield "network", partial(figures.network, scenario, found.current)
    if found.plan.index and found.plan.secure != found.current.secure:
        yield "plan", partial(figures.network, scenario, found.plan)
    if run and run.attacked:
        yield "attacked", partial(figures.network, scenario, run)


def _charts(found: Assessment) -> Iterator[tuple[str, Draw]]:
    scenario, run, stealthy = found.scenario, found.simulation, found.stealthy
    if not found.current.unobservable_modes:
        yield "frontier", partial(figures.frontier, scenario, found.frontier)
    if run:
        errors = partial(
            figures.errors, scenario, run, certificate=found.certificate, baseline=found.baseline
        )
        names = list(figures.state_groups(scenario.plant, run))[:_MOST_STATES]
        for place, name in enumerate(names, 1):
            yield f"state-{place}", partial(figures.states, scenario, run, state=name)
        yield "estimation-error", errors
        if scenario.plant.inputs.total:
            yield "control-error", partial(errors, control=True)
    if run and _has_residuals(run):
        yield "residuals", partial(figures.residuals, scenario, run)
    if run and run.flagged:
        yield "sensor", partial(figures.sensor, scenario, run)
    if run and stealthy:
        # A run that was itself overwhelmed would make the stealthy attack look harmless.
        withstood = run if len(run.attacked) <= run.detection.tolerated else None
        yield "stealthy-error", partial(figures.errors, scenario, stealthy, baseline=withstood)
    if stealthy and _has_residuals(stealthy):
        yield "stealthy-residuals", partial(figures.residuals, scenario, stealthy)


def _has_residuals(run: Simulation) -> bool:
    return bool((run.trajectories.thresholds < float("inf")).any())
