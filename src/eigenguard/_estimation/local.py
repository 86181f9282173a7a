"""`local`: each agent filters only the nearest secure sensors that reveal what it needs."""

from __future__ import annotations

from itertools import islice

import numpy as np

from .._model import Floats, Scenario
from .estimator import BankEstimator
from .workshop import Sight, Workshop

_WORTHWHILE_GAIN = 1.02
_MOST_WIDENINGS = 3
_ROOMY = 150
"""Beyond this many states, accuracy alone is no reason to widen a neighbourhood."""


def design_local(scenario: Scenario, secure: tuple[int, ...]) -> BankEstimator:
    everyone = range(len(scenario.plant))
    workshop = Workshop(scenario, usable=secure, checked=set(everyone) - set(secure))
    radius = scenario.estimator.radius or 1
    sights: list[dict[tuple[int, ...], Sight]] = [
        {(): _nearest(workshop, agent, radius)} for agent in everyone
    ]
    return BankEstimator(scenario, "local", (), workshop.banks(sights))


def _nearest(workshop: Workshop, agent: int, least_radius: int) -> Sight:
    """The smallest neighbourhood that will do, widened while that clearly lowers the error."""
    neighbourhoods = workshop.sensing.neighbourhoods(agent, workshop.wanted(agent), least_radius)
    for rows in neighbourhoods:
        sight = workshop.stable_sight(agent, rows, observable=False)
        if sight is not None:
            break
    else:
        raise workshop.too_faint(agent)
    for rows in islice(neighbourhoods, _MOST_WIDENINGS):
        if workshop.size(rows) > _ROOMY:
            break
        wider = workshop.stable_sight(agent, rows, observable=False)
        if wider is None:
            break
        if not (
            _deviations(workshop, sight) > _WORTHWHILE_GAIN * _deviations(workshop, wider)
        ).any():
            break
        sight = wider
    return sight


def _deviations(workshop: Workshop, sight: Sight) -> Floats:
    """Of the error in each of the agent's own states."""
    for piece in sight:
        if piece.readout is not None:
            root = piece.readout @ workshop.observer_of(piece).error_root
            return np.asarray(np.linalg.norm(root, axis=1))
    return np.zeros(0)
