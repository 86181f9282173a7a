"""What was found, in a few sentences under the verdict."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from .._security import tolerance_sentences
from .._simulation import Simulation
from .words import exactly_who, fragile_mark, index_text, number, sentences, who

if TYPE_CHECKING:
    from .assessment import Assessment


def findings(found: Assessment) -> Iterator[str]:
    yield from _security(found)
    if found.certificate:
        yield sentences(found.certificate, found.scenario)[0]
    if run := found.simulation:
        yield sentences(run, found.scenario)[0]
        yield from run.detection.findings()
        yield from run.notes
    if found.baseline:
        yield baseline_sentence(found.baseline)
    if found.stealthy:
        yield stealthy_sentence(found.stealthy)


def _security(found: Assessment) -> Iterator[str]:
    current, about = found.current, found.protection
    changed = current.secure != about.secure
    if current.attack and changed:
        doubt = fragile_mark(current.fragile)
        yield (
            f"As the system stands, its security index is {index_text(current)}{doubt}: "
            f"an attack on {who(current.attack.agents)} goes unseen."
        )
    if about.attack:
        smallest = f"{'With the plan, the' if changed else 'The'} smallest unseen attack"
        so_far = "" if about.proven else " found so far"
        yield f"{smallest}{so_far} takes {exactly_who(about.attack.agents)}."
    if not about.fragile:
        yield from tolerance_sentences(about.index)
    if about.index == 1 and about.proven:
        yield "Not even one attacked agent is sure to be noticed."


def baseline_sentence(baseline: Simulation) -> str:
    error = baseline.estimation_error.tail_mean
    if error == math.inf:
        return "On the same run the saturation filter, a baseline, diverges."
    growing = ", and growing" * baseline.diverged
    return (
        "On the same run the saturation filter, a baseline, has an estimation error of "
        f"{number(error)}{growing}."
    )


def stealthy_sentence(run: Simulation) -> str:
    attack = f"In a second run, the stealthy attack on {who(run.attacked)}"
    if run.detection.alarm is not None:
        return (
            f"{attack} raised an alarm at step {run.detection.alarm:,}, but only because the "
            "detector is told how far off its first estimate can be. Do not count on that."
        )
    errors = run.estimation_error.by_agent
    name = max(errors, key=errors.__getitem__)
    harm = f"the estimation error reached {number(errors[name])} (at {name})"
    return f"{attack} raised no alarm, and {'the loop diverged' if run.diverged else harm}."
