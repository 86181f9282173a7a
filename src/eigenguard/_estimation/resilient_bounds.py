"""How wrong a view of the resilient estimator can be while it still fits its bounds.

A view's estimate moves by z⁺ = A z + B u + L ν, and while it fits, |ν| ≤ θ whatever the attack.
On its honest rows H, ν_H = v − C_H (A e − w). Adding L′ times that identity, for the gain L′ of the
observer on H alone, leaves the attack out of the error's dynamics altogether:

    e⁺ = (I − L′ C_H)(A e − w) + L′ v + (L − L′ S_H) ν,    S_H picking the rows H.

That is a stable system driven by bounded signals. The bound is its worst case, over every view and
every set of attackers.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import combinations
from math import comb

import numpy as np

from .._errors import InputError
from .._model import Floats
from .._results import Progress
from .impulse import ROUGH, ErrorSystem, Question, worst_cases
from .resilient import MOST_CASES, MOST_VIEWS, Resilient
from .workshop import Piece, Sight


@dataclass(frozen=True, eq=False)
class AgentBounds:
    states: Floats
    norm: float
    attack: Floats
    """The largest attack on each of the agent's own rows that can go with this error."""

    def __or__(self, other: AgentBounds) -> AgentBounds:
        return AgentBounds(
            np.maximum(self.states, other.states),
            max(self.norm, other.norm),
            np.maximum(self.attack, other.attack),
        )


def corrected_bounds(estimator: Resilient, progress: Progress) -> list[AgentBounds]:
    """With at most `corrects` attackers, whichever view the agent believes."""
    for agent, around in enumerate(estimator.neighbourhoods):
        if around.cases(estimator.corrects) > MOST_CASES:
            fewer = max(n for n in range(estimator.corrects) if around.cases(n) <= MOST_CASES)
            raise InputError(
                f"the bound of {estimator.scenario.plant.names[agent]!r} takes "
                f"{around.cases(estimator.corrects):,} cases, and the limit is {MOST_CASES:,}",
                field="estimator.tolerate",
                remedy=f"Set `tolerate: {fewer}` to certify it",
            )
    bounds = []
    for agent, around in enumerate(estimator.neighbourhoods):
        progress("Bounding the error under attack", agent / len(estimator.banks))
        views = list(around.subsets(estimator.corrects))
        bounds.append(_worst(estimator, agent, views, estimator.corrects))
    return bounds


def unalarmed_bounds(estimator: Resilient, progress: Progress) -> list[AgentBounds] | None:
    """With at most `detects` attackers, as long as no alarm is raised; None if too many."""
    sizes = {len(around.suspects) for around in estimator.neighbourhoods}
    if any(comb(size, min(size, estimator.detects)) > MOST_VIEWS for size in sizes):
        return None
    bounds = []
    for agent in range(len(estimator.banks)):
        progress("Bounding the error without an alarm", agent / len(estimator.banks))
        bounds.append(_worst(estimator, agent, [()], estimator.detects))
    return bounds


def _worst(
    estimator: Resilient, agent: int, views: list[tuple[int, ...]], attackers: int
) -> AgentBounds:
    around, bank = estimator.neighbourhoods[agent], estimator.banks[agent]
    size = int(estimator.scenario.plant.states.sizes[agent])
    rows = len(estimator.workshop.own_rows(agent))
    limits = {o: envelope[-1] for o, envelope in zip(bank.observers, bank.innovations, strict=True)}
    without = cache(partial(around.sight, estimator.workshop, agent))
    worst = AgentBounds(np.zeros(size), 0.0, np.full(rows, 2 * bank.measurement_bound))
    for excluded in views:
        thresholds = {p: limits[estimator.workshop.observer_of(p)] for p in without(excluded) or ()}
        hidden = _residual_limit(estimator, agent, thresholds)[:rows] + bank.measurement_bound
        trusted = [suspect for suspect in around.suspects if suspect not in excluded]
        cases = []
        for attacked in combinations(trusted, min(attackers, len(trusted))):
            if size or agent in attacked:
                if (honest := without(tuple(sorted(excluded + attacked)))) is None:
                    return AgentBounds(np.full(size, np.inf), np.inf, np.full(rows, np.inf))
                own = agent in attacked
                cases.append((own, list(_questions(estimator, honest, thresholds, own))))
        answers = iter(worst_cases([q for _, questions in cases for q in questions], ROUGH))
        for own, questions in cases:
            attack = own * hidden
            for question, answer in zip(questions, answers, strict=False):
                if own:
                    attack += answer.rows[len(answer.rows) - rows :]
                if question.vectors:
                    worst |= AgentBounds(answer.rows[:size], float(answer.norms[0]), attack)
            worst |= AgentBounds(np.zeros(size), 0.0, attack)
    return worst


def _questions(
    estimator: Resilient, honest: Sight, thresholds: dict[Piece, Floats], with_outputs: bool
) -> Iterator[Question]:
    for part in honest:
        whole = next(piece for piece in thresholds if part.model.rows[0] in piece.model.rows)
        believed, auxiliary = (estimator.workshop.observer_of(piece) for piece in (whole, part))
        within = whole.seen.lift[np.searchsorted(believed.states, auxiliary.states)]
        drive = part.seen.project @ within @ believed.gain
        drive[:, np.searchsorted(believed.rows, auxiliary.rows)] -= auxiliary.gain
        error = auxiliary.error
        system = ErrorSystem(
            error.F,
            np.hstack([error.G, drive * thresholds[whole]]),
            error.groups + (1,) * len(believed.rows),
            error.initial[:, :0],
        )
        check = part.check if with_outputs else part.check[:0]
        if part.readout is not None:
            yield Question(system, np.vstack([part.readout, check]), (len(part.readout),))
        elif len(check):
            yield Question(system, check)


def _residual_limit(estimator: Resilient, agent: int, thresholds: dict[Piece, Floats]) -> Floats:
    """On y − C ẑ = (I − C L) ν, at the agent's own rows, for a view that uses them and fits."""
    own = estimator.banks[agent].rows
    limit = np.full(
        len(own), estimator.banks[agent].measurement_bound
    )  # for rows that read nothing
    for piece, threshold in thresholds.items():
        observer = estimator.workshop.observer_of(piece)
        left = np.abs(np.eye(len(observer.rows)) - observer.C @ observer.gain) @ threshold
        limit[np.isin(own, observer.rows)] = left[np.isin(observer.rows, own)]
    return limit
