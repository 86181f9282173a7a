"""The messages of a run, as bytes. Any change here needs a new `VERSION`."""

from __future__ import annotations

import struct
from collections import Counter
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple, get_args

import numpy as np

from .._estimation import Health, Reading, Verdict
from .._model import Floats

VERSION = 1
HEADER = struct.Struct("<BB16siqI")
"""Version, kind, run, sender, step and round."""
WELCOME = struct.Struct("<16sdd")
"""The agent's challenge, the period (infinite in lock-step) and the timeout."""
TOKEN_BYTES = 16
"""Of a run's identity, and of a challenge."""
PLANT = -1
"""The simulated plant's number among the agents'."""
FINISHED = 2**32 - 1
"""The round after a step's last."""

Place = tuple[int, int]
"""A step, and a round within it."""
BEFORE_THE_RUN: Place = (-1, FINISHED)

Cause = Literal[
    "unknown_key",
    "garbled",
    "disconnected",
    "impostor",
    "other_run",
    "malformed",
    "oversized",
    "repeated",
    "late",
    "overflow",
    "unsent",
]
CAUSES: tuple[Cause, ...] = get_args(Cause)
HEALTHS: tuple[Health, ...] = get_args(Health)


class Kind(IntEnum):
    DATA = 0
    """To a neighbour: one round of the estimator."""
    BEAT = 1
    """To anyone: I am alive, and have sent everything up to this place."""
    HELLO = 2
    """To the plant: a random challenge."""
    REPORT = 3
    """To the plant: the outcome of a step."""
    WELCOME = 4
    """From the plant: the answer to a challenge, which vouches for the run's identity."""
    TICK = 5
    """From the plant: y(k), then the input that it applied at k − 1."""
    STOP = 6


class Message(NamedTuple):
    kind: Kind
    run: bytes
    sender: int
    place: Place
    payload: bytes

    def packed(self) -> bytes:
        return HEADER.pack(VERSION, self.kind, self.run, self.sender, *self.place) + self.payload

    @classmethod
    def unpacked(cls, data: bytes) -> Message | None:
        if len(data) < HEADER.size:
            return None
        version, kind, run, sender, step, round = HEADER.unpack_from(data)
        if version != VERSION or kind > Kind.STOP:
            return None
        return cls(Kind(kind), run, sender, (step, round), data[HEADER.size :])


def doubles(*parts: Floats | list[float] | tuple[int, ...]) -> bytes:
    return np.concatenate(parts).astype("<f8", copy=False).tobytes()


@dataclass(frozen=True, eq=False)
class Report:
    """What an agent tells the simulated plant after each step."""

    command: Floats
    reading: Reading
    dropped: Counter[Cause]
    """Since its process started."""

    def packed(self) -> bytes:
        reading, verdict = self.reading, self.reading.verdict
        counts: list[float] = [HEALTHS.index(reading.health), verdict.alarm, verdict.overrun]
        counts += [len(verdict.accused), *(self.dropped[cause] for cause in CAUSES)]
        signals = self.command, reading.estimates, reading.residuals, reading.thresholds
        return doubles(*signals, counts, verdict.accused, verdict.contradicted)


@dataclass(frozen=True)
class ReportForm:
    """The sizes of one agent's reports, in a run of `agents`."""

    inputs: int
    states: int
    outputs: int
    agents: int

    @property
    def _signals(self) -> int:
        return self.inputs + self.states + 2 * self.outputs

    @property
    def largest(self) -> int:
        return 8 * (self._signals + 4 + len(CAUSES) + 2 * self.agents)

    def unpacked(self, payload: bytes) -> Report | None:
        if len(payload) % 8 or len(payload) < 8 * (self._signals + 4 + len(CAUSES)):
            return None
        values, finite = np.frombuffer(payload, "<f8"), self.inputs + self.states
        counts = values[self._signals :].tolist()
        if not (np.isfinite(values[:finite]).all() and all(0 <= n < 2**53 for n in counts)):
            return None
        health, alarm, overrun, accused, *rest = map(int, counts)
        named = tuple(rest[len(CAUSES) :])
        if health >= len(HEALTHS) or max(named, default=0) >= self.agents:
            return None
        verdict = Verdict(named[:accused], bool(alarm), bool(overrun), named[accused:])
        residuals, thresholds = values[finite : self._signals].reshape(2, -1)
        estimates = values[self.inputs : finite]
        return Report(
            values[: self.inputs],
            Reading(estimates, residuals, thresholds, verdict, HEALTHS[health]),
            Counter(dict(zip(CAUSES, rest, strict=False))),
        )
