"""A filter's steps, held back for a while if data are late, and then taken in order.

A step with a gap is several times dearer than a complete one, and so are the many that recover from
it. In a fast loop that makes the agent late in turn. But most data that miss their round still
come, and a filter that has waited for them has no gap.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._estimators.filter import NO_ALARM, Diagnosis, Filter, FilterOutput
from .._estimators.routing import MessageLayout, unpack
from .._model import Floats
from .gathering import fill


class _HeldStep(NamedTuple):
    number: int
    known: list[float]
    awaited: list[MessageLayout]


class WaitingFilter:
    """Holds at most `patience` steps. Meanwhile its `state` is provisional, and has no bounds.

    `signals` gives the filter's u and y from all that a step has gathered.
    """

    def __init__(
        self, filter: Filter, signals: Callable[[list[float]], tuple[Floats, Floats]], patience: int
    ) -> None:
        self._filter, self._signals, self._patience = filter, signals, patience
        self._held = deque[_HeldStep]()
        self.state, self._input = filter.state, np.zeros(len(filter.inputs))
        self._may_wait, self._diagnosis = True, NO_ALARM
        self._unreported: list[Diagnosis] = []
        self._own_rows = len(filter.predictions(filter.state))

    def step(self, number: int, known: list[float], awaited: list[MessageLayout]) -> FilterOutput:
        """The outcome of a step for which these messages have not come.

        Its diagnosis includes those of the held steps that could be taken since the last call.
        """
        held = self._held
        if not (awaited or held or self._unreported):
            return self._take(known)
        held.append(_HeldStep(number, known, awaited))
        unpredicted = [held[-1]] if held[0].awaited else held  # each step taken resets `state`
        while held and not held[0].awaited:
            output = self._take_held()
        if held and len(held) <= self._patience and self._may_wait and self._predict(unpredicted):
            unchecked = np.full(self._own_rows, np.nan)
            estimates = self._filter.estimates(self.state)
            output = FilterOutput(estimates, unchecked, unchecked, self._diagnosis, "degraded")
        else:
            output = self._flush() or output
        # A name that was given before a secure sensor was contradicted may rest on that sensor.
        standing = [d for d in self._unreported if d.contradicted == output.diagnosis.contradicted]
        diagnosis, self._unreported = reduce(Diagnosis.joined, standing, output.diagnosis), []
        return replace(output, diagnosis=diagnosis)

    def take_late(self, number: int, round: int, sender: int, payload: bytes) -> None:
        """Take in a message. Links keep their order, so the sender's earlier ones are lost."""
        for step in self._held:
            for message in [m for m in step.awaited if m.neighbour == sender]:
                if (step.number, message.round) <= (number, round):
                    step.awaited.remove(message)
                is_it = (step.number, message.round) == (number, round)
                if is_it and (values := unpack(payload, len(message.slots))):
                    fill(step.known, message.slots, values)

    def skip_to(self, step: int, missed: int | None) -> None:
        """Jump over `missed` steps without data, or with None start afresh."""
        self._flush()
        if missed is None:
            self._filter.forget(step)
        else:
            self._filter.skip(step, missed)
        self._may_wait = False

    def _flush(self) -> FilterOutput | None:
        """Take the held steps with what has come, and give the outcome of the last."""
        output = None
        while self._held:
            output = self._take_held()
        return output

    def _take_held(self) -> FilterOutput:
        output = self._take(self._held.popleft().known)
        self._unreported.append(output.diagnosis)
        return output

    def _take(self, known: list[float]) -> FilterOutput:
        self._input, y = self._signals(known)
        output = self._filter.step(self._input, y)
        self.state, self._diagnosis = self._filter.state, output.diagnosis
        self._may_wait = output.is_bounded and output.health != "degraded"
        return output

    def _predict(self, steps: Iterable[_HeldStep]) -> bool:
        """Move `state` through these steps, with the last input for one that is missing."""
        for step in steps:
            u, y = self._signals(step.known)
            self._input = np.where(np.isnan(u), self._input, u)
            if (state := self._filter.provisional(self.state, self._input, y)) is None:
                return False
            self.state = state
        return True
