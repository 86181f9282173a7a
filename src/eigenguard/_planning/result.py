"""A protection plan, assessed afresh and apart from the method that chose it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

from .._deadline import Deadline, OutOfTime
from .._errors import listing
from .._model import Scenario
from .._results import Result, counted, plain
from .._security import (
    Witness,
    bound_index,
    corrected,
    detected,
    fragile_sentences,
    index_sentence,
    tolerance_sentences,
)
from .prices import Choice, Prices, Solution, money
from .relaying import Relaying
from .ties import with_clearest_sensors

PlannerName = Literal["exact", "brute-force", "greedy"]
_OVERTIME = 1.0
_MOST_RELAYS = 8
"""For which a link is sought."""


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """Which agents to secure, what that costs, and what it achieves against one threat.

    Attributes
    ----------
    secure : tuple of str
        The agents to secure, with those that already are.
    cost : float
        Of all agents, the normal ones too.
    index : int or inf
        The security index with this plan or, unless `proven`, a lower bound on it.
    proven : bool
        The search for that index finished.
    optimal : bool
        No affordable plan has a higher index (up to the target), and none has this one for less.
    cost_lower_bound : float
        No plan reaches this index for less.
    index_upper_bound : int or inf
        No plan within the budget has a higher index.
    attack : Witness or None
        The smallest attack found that remains.
    coverage, full_coverage, uncovered : int
        How many eigenvector directions the secure agents determine, how many there are, and the
        difference. With arbitrary disturbances they are directions of the state.
    verified : bool
        A rank test by singular values agrees with the search.
    margin : float
        Roughly the tolerance up to which the verdict holds.
    fragile : bool
        The verdict rests on a borderline rank, or on digits that may be rounded.
    index_if_rounded : int or None
        The index if the entries are good only to their last printed digit, where that is lower.
    detects, corrects : int or inf
        On how many agents an attack is sure to be detected, and to be corrected.
    method : str
        The planning method.
    budget : float
        The budget that applied.
    target_index : int, inf or None
        The index that was asked for.
    meets_target : bool
        None was, or the plan reaches it.
    seed_size : int or None
        For `greedy`: the largest seeds that it completed.
    guarantee : float or None
        For `greedy`: the share of the best affordable gain in coverage that it is sure to reach.
    lasting : bool
        Only attacks that do not die out by themselves were counted.
    threat : str
        What the attacker gains by taking a normal agent.
    relays : tuple of str
        Under takeover: those in `secure` that are there only to pass data on.
    saving_links : mapping of str to tuple of str
        For such a relay, two agents whose linking would let it stay normal, if any were found.
    dependent : tuple of str
        Under takeover and with an infinite index: the agents whose data still have too few routes,
        because the budget, `unsecurable` or a missing link allows no better.

    Examples
    --------
    >>> import eigenguard as eg
    >>> best = eg.plan(eg.platoon(5), budget=60)
    >>> best.secure, best.index, best.optimal
    (('v5',), 2, True)
    """

    secure: tuple[str, ...]
    cost: float
    index: float
    proven: bool
    optimal: bool
    cost_lower_bound: float
    index_upper_bound: float
    attack: Witness | None
    coverage: int
    full_coverage: int
    verified: bool
    margin: float
    fragile: bool
    method: PlannerName
    budget: float
    target_index: float | None
    seed_size: int | None
    guarantee: float | None
    index_if_rounded: float | None = None
    lasting: bool = False
    threat: str = "sensors"
    relays: tuple[str, ...] = ()
    saving_links: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    dependent: tuple[str, ...] = ()

    @property
    def uncovered(self) -> int:
        """Proposition 2's metric: the directions missed, against a plan that gives infinity."""
        return self.full_coverage - self.coverage

    @property
    def detects(self) -> float:
        return detected(self.index)

    @property
    def corrects(self) -> float:
        return corrected(self.index)

    @property
    def meets_target(self) -> bool:
        return self.target_index is None or self.index >= self.target_index

    def to_dict(self) -> dict[str, Any]:
        keys = (*self.__dataclass_fields__, "uncovered", "detects", "corrects", "meets_target")
        return {key: plain(getattr(self, key)) for key in keys}

    def __str__(self) -> str:
        who = f"{counted(len(self.secure), 'agent')} ({listing(self.secure)})"
        budget = f" of a budget of {money(self.budget)}" if self.budget < math.inf else ""
        lines = [
            f"Secure {who if self.secure else 'no agent'} at a cost of {money(self.cost)}{budget}.",
            index_sentence(self.index, self._smallest_attack(), self.lasting, self.threat),
            *relay_sentences(self),
            *self._target_sentences(),
            *fragile_sentences(self.fragile, self.margin, self.index_if_rounded),
            self._quality_sentence(),
            f"Margin {self.margin:.1e}: the tolerance up to which this verdict is likely to hold.",
            *tolerance_sentences(self.index),
        ]
        if self.attack is not None:
            lines.append(str(self.attack))
        if self.uncovered:
            lines.append(f"Coverage: {self.coverage:,} of {self.full_coverage:,} directions.")
        return "\n".join(lines)

    def _smallest_attack(self) -> float:
        return self.index if self.attack is None else len(self.attack.agents)

    def _target_sentences(self) -> list[str]:
        if self.meets_target:
            return []
        if self.index < self.index_upper_bound:
            return [f"No affordable plan with index {self.target_index} was found in time."]
        limit = "the budget" if self.budget < math.inf else "the sensors that can be secured"
        return [f"Index {self.target_index} is out of reach with {limit}."]

    def _quality_sentence(self) -> str:
        if not self.verified:
            return "The second rank test could not confirm this plan. Do not rely on it."
        if self.optimal:
            return "This plan is proven optimal."
        if self.guarantee is not None:
            return (
                f"Greedy with seeds of {self.seed_size} is sure of {self.guarantee:.0%} of the "
                "best affordable coverage, but not of the highest index or the least cost."
            )
        higher = self.index < self.index_upper_bound and self.target_index is None
        return (
            f"Not proven optimal: this index costs at least {money(self.cost_lower_bound)}"
            f"{', and a higher one may be affordable' if higher else ''}."
        )


def relay_sentences(plan: Plan) -> Iterator[str]:
    if plan.relays:
        yield f"Secured only as relays: {listing(plan.relays)}."
    for relay, ends in plan.saving_links.items():
        yield f"A link between {' and '.join(ends)} would save securing {relay}."
    if plan.dependent:
        yield (
            f"The data of {listing(plan.dependent)} still pass normal relays on too few routes, "
            "and can be cut off. Add links, or secure those relays."
        )


def assessed(
    scenario: Scenario,
    prices: Prices,
    solution: Solution,
    method: PlannerName,
    budget: float,
    target: float | None,
    deadline: Deadline,
    relaying: Relaying | None,
    cost_of: Callable[[Choice], float] | None = None,
) -> Plan:
    """The plan for a solution: break its ties, find its index anew, and see what is proven."""
    choice, deadline = solution.choice, deadline.overtime(_OVERTIME)
    verdict = bound_index(scenario, prices.secure(choice), deadline, max(solution.reached, 1))
    if choice and verdict.lower > 1:
        choice = with_clearest_sensors(
            scenario, prices, cost_of or prices.cost, choice, verdict.lower, deadline.share(0.1)
        )
    relaying = relaying if verdict.lower == math.inf else None
    if relaying and choice != solution.choice and not relaying.is_met(choice):
        choice = solution.choice
    secure = prices.secure(choice)
    if choice != solution.choice:
        verdict = bound_index(scenario, secure, deadline.overtime(_OVERTIME), verdict.lower)
    attainable = 0 if verdict.upper == 0 else max(solution.attainable, verdict.lower)
    verified = verdict.confirmed and verdict.upper >= solution.reached
    highest = verdict.lower >= min(attainable, target or math.inf)
    return Plan(
        secure=scenario.plant.named(secure),
        cost=solution.cost,
        index=verdict.lower,
        proven=verdict.lower == verdict.upper,
        optimal=verified and highest and solution.cost <= solution.least_cost,
        cost_lower_bound=max(solution.least_cost, 0.0),
        index_upper_bound=attainable,
        attack=verdict.witness,
        coverage=verdict.coverage,
        full_coverage=verdict.full_coverage,
        verified=verified,
        margin=verdict.margin.value,
        fragile=verdict.margin.fragile or not verified,
        method=method,
        budget=budget,
        target_index=target,
        seed_size=solution.seed_size,
        guarantee=solution.guarantee,
        index_if_rounded=verdict.index_if_rounded,
        lasting=scenario.lasting,
        threat=scenario.threat,
        **(_about_links(scenario, relaying, choice, deadline.share(0.1)) if relaying else {}),
    )


def _about_links(
    scenario: Scenario, relaying: Relaying, choice: Choice, deadline: Deadline
) -> dict[str, Any]:
    plant, relays, links = scenario.plant, relaying.relays(choice), {}
    with suppress(OutOfTime):
        for relay in relays[:_MOST_RELAYS]:
            if link := relaying.saving_link(choice, relay, deadline):
                links[plant.names[relay]] = plant.named(link)
    dependent = plant.named(relaying.dependent(choice))
    return {"relays": plant.named(relays), "saving_links": links, "dependent": dependent}
