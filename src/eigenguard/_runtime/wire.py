"""The messages of a run, as bytes. Any change here needs a new `VERSION`."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple, get_args

import numpy as np

from .._estimators.filter import Diagnosis, FilterOutput, Health
from .._model import Floats

VERSION = 2
HEADER = struct.Struct("<BB16siqI")
"""Version, kind, run, sender, step and round."""
WELCOME = struct.Struct("<16sdd")
"""The agent's challenge, the period (infinite in lock-step) and the timeout."""
TOKEN_BYTES = 16
"""Of a run's identity, and of a challenge."""
ABORTED = b"aborted"
PLANT = -1
"""The simulated plant's number among the agents'."""
FINISHED = 2**32 - 1
"""The round after a step's last."""

Timestamp = tuple[int, int]
"""A step, and a round within it."""
BEFORE_THE_RUN: Timestamp = (-1, FINISHED)

Cause = Literal[
    "unknown_key",
    "disconnected",
    "impostor",
    "other_run",
    "malformed",
    "oversized",
    "repeated",
    "late",
    "overflow",
    "unsent",
    "forged",
    "withheld",
]
CAUSES: tuple[Cause, ...] = get_args(Cause)
HEALTHS: tuple[Health, ...] = get_args(Health)
_REPORT = struct.Struct(f"<B??xI{len(CAUSES)}Q")
"""Health, alarm, overrun, how many are accused, and the drops."""


class Kind(IntEnum):
    """What a message is for."""

    DATA = 0
    """To a neighbour: one round of the estimator."""
    BEAT = 1
    """To anyone: I am alive, and have sent everything up to this timestamp."""
    HELLO = 2
    """To the plant: a random challenge."""
    REPORT = 3
    """To the plant: the outcome of a step."""
    WELCOME = 4
    """From the plant: the answer to a challenge, which vouches for the run's identity."""
    TICK = 5
    """From the plant: y(k), the input that it was given at k − 1, and any lie to tell."""
    STOP = 6
    """From the plant: the run is over, or with the payload `ABORTED` was broken off."""


class Message(NamedTuple):
    """One datagram of a run: `HEADER`, then the payload."""

    kind: Kind
    run: bytes
    sender: int
    stamp: Timestamp
    payload: bytes

    def packed(self) -> bytes:
        return HEADER.pack(VERSION, self.kind, self.run, self.sender, *self.stamp) + self.payload

    @classmethod
    def unpacked(cls, data: bytes) -> Message | None:
        if len(data) < HEADER.size:
            return None
        version, kind, run, sender, step, round = HEADER.unpack_from(data)
        if version != VERSION or kind > Kind.STOP:
            return None
        return cls(Kind(kind), run, sender, (step, round), data[HEADER.size :])


def doubles(*parts: Floats) -> bytes:
    return np.concatenate(parts).astype("<f8", copy=False).tobytes()


@dataclass(frozen=True, eq=False)
class Report:
    """What an agent tells the simulated plant after each step."""

    command: Floats
    wanted: Floats
    output: FilterOutput
    dropped: Sequence[int]
    """For each of `CAUSES`, since its process started."""

    def packed(self) -> bytes:
        output, diagnosis = self.output, self.output.diagnosis
        flags = HEALTHS.index(output.health), diagnosis.alarm, diagnosis.overrun
        named = diagnosis.accused + diagnosis.contradicted
        return (
            _REPORT.pack(*flags, len(diagnosis.accused), *self.dropped)
            + doubles(
                self.command, self.wanted, output.estimates, output.residuals, output.thresholds
            )
            + struct.pack(f"<{len(named)}I", *named)
        )


class ReportForm:
    """The layout of the reports of an agent with these sizes, in a run of `agents`."""

    def __init__(self, inputs: int, states: int, outputs: int, agents: int) -> None:
        self._inputs, self._finite, self._agents = inputs, 2 * inputs + states, agents
        self._doubles = 2 * inputs + states + 2 * outputs
        self._smallest = _REPORT.size + 8 * self._doubles
        self.largest = self._smallest + 2 * 4 * agents

    def unpacked(self, payload: bytes) -> Report | None:
        count, rest = divmod(len(payload) - self._smallest, 4)
        if count < 0 or rest:
            return None
        health, alarm, overrun, accused, *dropped = _REPORT.unpack_from(payload)
        values = np.frombuffer(payload, "<f8", self._doubles, _REPORT.size)
        named = struct.unpack_from(f"<{count}I", payload, self._smallest)
        known = health < len(HEALTHS) and max(named, default=0) < self._agents
        if not (known and np.isfinite(values[: self._finite]).all()):
            return None
        diagnosis = Diagnosis(named[:accused], alarm, overrun, named[accused:])
        residuals, thresholds = values[self._finite :].reshape(2, -1)
        m = self._inputs
        command, wanted, estimates = values[:m], values[m : 2 * m], values[2 * m : self._finite]
        output = FilterOutput(estimates, residuals, thresholds, diagnosis, HEALTHS[health])
        return Report(command, wanted, output, dropped)
