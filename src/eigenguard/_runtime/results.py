"""What a run on real links came to, beyond what a simulation tells."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, get_args

from .._errors import listing
from .._results import Result, counted, plain
from .wire import CAUSES, Cause

Status = Literal["certified", "degraded", "recovering", "missed"]
"""An agent's health in a step, or that it did not finish the step in time."""

MEANING: Mapping[Status, str] = {
    "certified": "No data are missing, so what `certify` says of the design holds.",
    "degraded": "Data are missing, so it predicts and the certificate does not hold.",
    "recovering": "The data are back, but the certificate does not hold yet.",
    "missed": "It is silent or late, so the certificate does not hold.",
}


@dataclass(frozen=True, eq=False, repr=False)
class AgentRun(Result):
    """How one agent fared."""

    name: str
    health: Status
    """In the last step."""
    steps: Mapping[Status, int]
    dropped: Mapping[Cause, int]

    @classmethod
    def of(
        cls, name: str, health: Status, steps: Counter[Status], dropped: Sequence[int]
    ) -> AgentRun:
        by_status = {status: steps[status] for status in get_args(Status)}
        return cls(name, health, by_status, dict(zip(CAUSES, dropped, strict=True)))

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = plain(vars(self))
        return data

    def __str__(self) -> str:
        ending = f"{self.name} ended as {self.health}. {MEANING[self.health]}"
        return "\n".join([ending, f"Steps: {tally(self.steps)}.", *drops(self.dropped)])


def tally(counts: Mapping[Any, int]) -> str:
    parts = [f"{count:,} {what.replace('_', ' ')}" for what, count in counts.items() if count]
    return listing(parts, most=len(counts))


def drops(dropped: Mapping[Cause, int]) -> Iterator[str]:
    if any(dropped.values()):
        yield f"Dropped: {tally(dropped)}."


@dataclass(frozen=True, eq=False, repr=False)
class Runtime(Result):
    """The timing and the faults of a whole run, as the simulated plant saw them."""

    realtime: bool
    seconds: float
    """From the first step to the last."""
    missed_deadlines: int
    """Steps in which a command was not in time, or the plant itself was half a period late."""
    latency_ms: Mapping[Literal["median", "p99"], float]
    """From the measurements going out to the last awaited command coming in."""
    dropped: Mapping[Cause, int]
    """By the plant and all agents together."""
    agents: Mapping[str, AgentRun]

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = plain(vars(self))
        return data

    def __str__(self) -> str:
        return "\n".join([*self._sentences(), *drops(self.dropped)])

    def _sentences(self) -> Iterator[str]:
        pace = "real time" if self.realtime else "lock-step"
        yield (
            f"{counted(len(self.agents), 'agent')} ran in {pace} for {self.seconds:.3g} s with "
            f"{counted(self.missed_deadlines, 'missed deadline')}. A step took "
            f"{self.latency_ms['median']:.3g} ms (median), {self.latency_ms['p99']:.3g} ms (p99)."
        )
        runs = self.agents.values()
        lapses = {run.name: sum(run.steps.values()) - run.steps["certified"] for run in runs}
        if lapsed := [f"{name} in {counted(n, 'step')}" for name, n in lapses.items() if n]:
            yield f"Data were missing, so the certificate did not hold for {listing(lapsed)}."
        if ailing := [f"{run.name} ({run.health})" for run in runs if run.health != "certified"]:
            yield f"It did not hold at the end for {listing(ailing)}."
