"""The check of an agent's own input: if the secure sensors do not fit its command, it is attacked.

The observer's own thresholds do this. But a vehicle's allow for a standstill, which looks like full
braking, so a `CruiseCheck` holds it to narrower ones for as long as it is surely moving.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._linalg.peak_gain import PeakGainProblem, envelopes
from ..._linalg.tolerance import TINY
from ..._model import Floats, Ints
from ..filter import level_at
from ..problem import EstimationProblem
from ..subsystem import Subsystem
from .observer import EstimablePart, Observer

_FAINT = 1e-9
"""An input's lasting effect on an innovation is rounding, below this share of its first."""


@dataclass(frozen=True, eq=False)
class CruiseCheck:
    """Thresholds on one observer's innovations, which leave out the standstill of its vehicles."""

    observer: int
    speeds: Floats
    """Gives their speeds. Above the envelope `moving`, none can stop in the next step."""
    moving: Floats
    envelope: Floats
    after_a_stop: Floats
    """What to add to the `envelope`, by the steps since one may have stood still."""

    @classmethod
    def of(
        cls, problem: EstimationProblem, at: int, o: Observer, model: Subsystem, part: EstimablePart
    ) -> CruiseCheck | None:
        """None if it has no such vehicles, or does not estimate their speeds."""
        if not len(model.reacting):
            return None
        position, speed = np.flatnonzero(problem.reactions[model.states]).reshape(-1, 2).T
        if (speeds := part.seen.express(np.eye(len(model.A))[speed])) is None:
            return None
        reactions = problem.reactions[model.states]
        least = np.maximum(reactions[speed], reactions[position] / model.A[position, speed])
        cruising = replace(
            o, process=o.process * ~np.isin(range(o.process.shape[1]), model.reacting)
        )
        stopped = replace(o.error, G=0 * o.error.G, initial=o.reachable)
        rows = o.parity @ o.C @ o.A
        asked = (o.error, speeds), (cruising.error, rows), (stopped, rows)
        error, envelope, after = envelopes([PeakGainProblem(*each) for each in asked])
        return cls(
            at, speeds, error + least, envelope + cruising.fresh_noise() + o.random_noise(), after
        )

    def is_moving(self, step: int, estimate: Floats) -> bool:
        return bool((self.speeds @ estimate > level_at(self.moving, step)).all())

    def limit(self, step: int, last_stop: int | None) -> Floats:
        """On the innovation that follows this step."""
        limit = level_at(self.envelope, step)
        return limit if last_stop is None else limit + level_at(self.after_a_stop, step - last_stop)


def caught_share(observer: Observer, inputs: Ints, threshold: Floats) -> Floats:
    """By input: 1 over the least constant addition that is sure to pass a steady threshold.

    An addition a leaves the innovation g a, and noise can hide as much as the threshold again.
    """
    o = observer
    B = o.B @ (o.inputs[:, None] == inputs)
    error = np.linalg.solve(np.eye(len(o.A)) - o.error.F, o.update_matrix @ B)
    shift = np.abs(o.parity @ o.C @ (o.A @ error + B))
    shift[shift <= _FAINT * np.abs(o.C) @ np.abs(B)] = 0
    return np.asarray((shift / (2 * threshold[:, None] + TINY))[o.testable].max(axis=0, initial=0))
