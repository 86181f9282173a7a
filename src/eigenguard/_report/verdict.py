"""The one sentence that a reader may act on. Doubt comes before good news."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from .._results import counted
from .words import index_text, who

if TYPE_CHECKING:
    from .assessment import Assessment

Level = Literal["full", "partial", "exposed", "unobservable", "uncertain", "unsafe"]


@dataclass(frozen=True)
class Verdict:
    level: Level
    headline: str


def verdict_on(found: Assessment) -> Verdict:
    security, fault = _security(found), _fault(found)
    if fault is None:
        return security
    level = "unsafe" if security.level in ("full", "partial") else security.level
    return Verdict(level, f"{fault} {security.headline}")


def _security(found: Assessment) -> Verdict:
    about = found.protection
    index = f"the security index {'of the plan ' * found.planned}"
    if not about.proven:
        return Verdict(
            "uncertain",
            f"Not settled: the search stopped early, and {index}is {index_text(about)}.",
        )
    if about.fragile:
        return Verdict(
            "uncertain",
            f"Not certain: {index}comes out as {index_text(about)}, but that is fragile.",
        )
    if about.index == 0:
        return Verdict(
            "unobservable", "The sensors cannot determine the state, even with no attack."
        )
    if about.index == math.inf:
        when = "Once you secure" if about.secure != found.current.secure else None
        lead = f"{when} {who(about.secure)}" if when else "As the system stands"
        return Verdict("full", f"{lead}, no attack can go unseen.")
    lead = "As the system stands"
    if found.planned:
        lead = f"Even with the best plan{'' if found.plan.optimal else ' found'}"
    attack = f"an attack on {counted(int(about.index), 'agent')} can go unseen"
    return Verdict("exposed" if about.index == 1 else "partial", f"{lead}, {attack}.")


def _fault(found: Assessment) -> str | None:
    """What is wrong with the closed loop, however well its sensors are protected."""
    certificate, run = found.certificate, found.simulation
    if certificate is None or run is None:
        return None
    if certificate.stable is False:
        return "The design is unstable."
    if run.diverged:
        return "The closed loop diverged."
    if run.smallest_gap and run.smallest_gap.collision:
        return "The run has a collision."
    if certificate.stable is None:
        return "This estimator comes with no guarantee."
    return None
