"""The index of one secure set, with the attack that attains it and the margin behind it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._model import Ints, Mask, Scenario
from .clock import Clock
from .haul import AttackSet
from .hidden import Hidden, is_blind
from .pattern import Pattern, pattern_of
from .search import AttackSearch
from .tolerance import Margin
from .verify import rank_ratio
from .witness import Witness, worst_witness


@dataclass(frozen=True)
class Verdict:
    lower: float
    upper: float
    attacks: list[AttackSet]
    """The smallest ones found."""
    witness: Witness | None
    hidden: int
    """How many eigenvector directions the secure agents miss."""
    margin: Margin
    confirmed: bool = True
    """The rank test by singular values agrees."""


def judge(scenario: Scenario, secure: Ints, clock: Clock, at_least: float = 1) -> Verdict:
    """Theorem 1 first, then Proposition 1. `at_least` is a lower bound that is already proven."""
    pattern = pattern_of(scenario)
    trusted, margin = pattern.trusting(secure), pattern.margin()
    hidden = Hidden(pattern, trusted, margin)
    if not hidden:
        margin.keep(ratio := rank_ratio(pattern, trusted))
        return Verdict(math.inf, math.inf, [], None, 0, margin, ratio > 1)
    if is_blind(pattern, margin):
        return Verdict(0, 0, [], None, hidden.dimension, margin)

    found = AttackSearch(pattern, trusted, margin).smallest(clock, at_least)
    attacks = found.attacks or [tuple(np.flatnonzero(~trusted).tolist())]
    witness = worst_witness(scenario.plant, pattern, attacks)
    upper = len(attacks[0])
    if witness is None or (found.lower == upper != len(witness.agents)):
        margin.doubt()  # two eliminations in different orders disagree
    if witness is not None and len(witness.agents) < upper:
        upper = len(witness.agents)
        attacks = [tuple(scenario.plant.numbers(witness.agents).tolist())]
    lower = int(min(found.lower, upper))
    margin.keep(_weakest_reading(pattern, trusted, lower))
    spared = np.ones_like(trusted)
    taken = attacks[0] if witness is None else scenario.plant.numbers(witness.agents).tolist()
    spared[list(taken[: lower - 1])] = False
    margin.keep(ratio := rank_ratio(pattern, spared))
    return Verdict(lower, upper, attacks, witness, hidden.dimension, margin, ratio > 1)


def _weakest_reading(pattern: Pattern, trusted: Mask, index: int) -> float:
    """Each eigenvector needs a trusted reader or `index` others. How clear is the least clear?"""
    ratio = np.abs(pattern.value) / pattern.drift
    order = np.lexsort((-ratio, pattern.column))
    column, agent, ratio = pattern.column[order], pattern.agent[order], ratio[order]
    best = np.sort(np.unique(column * len(trusted) + agent, return_index=True)[1])
    column, agent, ratio = column[best], agent[best], ratio[best]
    place = np.arange(len(column)) - np.searchsorted(column, column)
    enough = trusted[agent] | (place >= index - 1)
    return float(ratio[enough][np.unique(column[enough], return_index=True)[1]].min())


def detected(index: float) -> float:
    """How many attacked agents are sure to be noticed (Corollary 1)."""
    return max(index - 1, 0)


def corrected(index: float) -> float:
    """How many attacked agents can be told from the honest ones."""
    return index if index == math.inf else detected(index) // 2
