"""Collecting the agents' verdicts over a run into one answer: who is attacked, and since when."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import listing
from .._model import Floats, Ints, Plant
from .._results import Result, counted, plain, rounded_up
from .design import Design
from .filter import Verdict
from .resilient import Resilient


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """What was added to each of a flagged agent's sensors, to within the thresholds."""

    peak: Floats
    """The largest size, with its sign."""
    last: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Detection(Result):
    """No alarm is false as long as the model, the noise bounds and the `assumption` hold."""

    flagged: Mapping[str, int]
    """The attacked agents, each with the first step at which that was certain."""
    alarm: int | None
    """The first step at which some attack was certain, whether or not anyone could be named."""
    overrun: int | None
    """The first step at which more agents were attacked than the estimator can name or correct."""
    reconstructed: Mapping[str, Reconstruction]
    smallest_attack_caught: Mapping[str, Floats]
    """At the last step: twice its thresholds. For `resilient`, the certificate has these."""
    contradicted: Mapping[str, int]
    """Secure agents whose data broke the model, the noise bounds or the assumption."""
    checked: bool
    """False if this design has no thresholds."""
    tolerated: float
    """The names are right if no more than this many agents are attacked."""
    assumption: str

    def to_dict(self) -> dict[str, Any]:
        reconstructed = {name: vars(attack) for name, attack in self.reconstructed.items()}
        data: dict[str, Any] = plain({**vars(self), "reconstructed": reconstructed})
        return data

    def __str__(self) -> str:
        return "\n".join([*self.findings(), *self._fine_print()])

    def findings(self) -> Iterator[str]:
        if self.flagged:
            since = listing(f"{name} from step {step:,}" for name, step in self.flagged.items())
            yield f"Attack detected: {since}."
            if self.tolerated < math.inf:
                yield f"That assumes at most {counted(int(self.tolerated), 'attacked agent')}."
        elif self.overrun is not None:
            most = counted(int(self.tolerated), "attacked agent") if self.tolerated else "none"
            yield (
                f"Alarm from step {self.alarm:,}: an attack beyond this design, which corrects "
                f"{most}. It cannot tell who, and its bound is void."
            )
        elif self.alarm is not None:
            yield f"Alarm from step {self.alarm:,}: an attack, but the estimator cannot tell who."
        else:
            yield "No attack was detected." if self.checked else "This design detects no attacks."
        if self.contradicted:
            yield (
                f"From step {min(self.contradicted.values()):,}, the secure sensors of "
                f"{listing(self.contradicted)} did not fit the model and its noise bounds. "
                "Check both before you act on this verdict."
            )

    def _fine_print(self) -> Iterator[str]:
        for name, attack in list(self.reconstructed.items())[:8]:
            sizes = listing(f"{size:.4g}" for size in attack.peak)
            yield f"The attack on {name}, sensor by sensor, peaked at {sizes}."
        if self.smallest_attack_caught:
            size = max(sizes.max() for sizes in self.smallest_attack_caught.values())
            if size < math.inf:
                yield f"By the last step, any attack above {rounded_up(size):g} was sure to show."
        if self.checked:
            yield f"Assumed: {self.assumption}."


def sure_to_be_caught(plant: Plant, thresholds: Floats) -> dict[str, Floats]:
    """Noise can hide as much of an attack as it can fake."""
    sizes = plant.by_agent(plant.outputs, 2 * thresholds)
    return {name: size for name, size in sizes.items() if not np.isnan(size[0])}


class Findings:
    """Is told each step's verdicts and residuals, in order, and keeps a fixed amount of them."""

    def __init__(self, design: Design, assumption: str | None = None) -> None:
        self._design = design
        self._assumption = assumption or (
            "each initial estimate is off by no more than `initial_error`, or by default than its "
            "distance from x0"
        )
        estimator = design.estimator
        self._tolerated = estimator.corrects if isinstance(estimator, Resilient) else math.inf
        self._accused: dict[int, int] = {}
        self._contradicted: dict[int, int] = {}
        self._alarm: int | None = None
        self._overrun: int | None = None
        self._peak = np.zeros(design.scenario.plant.outputs.total)
        self._last, self._thresholds = np.full((2, len(self._peak)), np.nan)

    def note(self, step: int, verdict: Verdict) -> None:
        for agent in verdict.accused:
            self._accused.setdefault(agent, step)
        for agent in verdict.contradicted:
            self._contradicted.setdefault(agent, step)
        if verdict.alarm and self._alarm is None:
            self._alarm = step
        if (verdict.overrun or len(self._accused) > self._tolerated) and self._overrun is None:
            self._overrun = step

    def measure(self, residuals: Floats, thresholds: Floats) -> None:
        """One row for each step; call it after `note` for those steps."""
        rows: Ints = self._design.scenario.plant.outputs.entries(self._accused)
        seen = residuals[:, rows]
        telling = np.vstack(
            [self._peak[rows], np.where(np.abs(seen) > thresholds[:, rows], seen, 0)]
        )
        self._peak[rows] = telling[np.abs(telling).argmax(axis=0), np.arange(len(rows))]
        self._last[rows], self._thresholds = seen[-1], thresholds[-1]

    def discard_from(self, step: int) -> None:
        """The numbers of a run that has run away mean nothing."""
        self._accused = {agent: at for agent, at in self._accused.items() if at < step}
        self._contradicted = {agent: at for agent, at in self._contradicted.items() if at < step}
        self._alarm, self._overrun = (
            at if at is not None and at < step else None for at in (self._alarm, self._overrun)
        )

    def result(self) -> Detection:
        plant = self._design.scenario.plant
        # Beyond the tolerated number, colluding attackers can make an honest agent look guilty.
        named = sorted(self._accused) if self._overrun is None else []
        return Detection(
            flagged={plant.names[agent]: self._accused[agent] for agent in named},
            alarm=self._alarm,
            overrun=self._overrun,
            reconstructed={
                plant.names[agent]: Reconstruction(
                    self._peak[plant.outputs[agent]], self._last[plant.outputs[agent]]
                )
                for agent in named
            },
            smallest_attack_caught=sure_to_be_caught(plant, self._thresholds)
            if self._tolerated == math.inf
            else {},
            contradicted={plant.names[a]: step for a, step in sorted(self._contradicted.items())},
            checked=self._design.estimator.detects_attacks,
            tolerated=self._tolerated,
            assumption=self._assumption,
        )
