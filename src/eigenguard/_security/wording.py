"""Sentences that the index and the plans share."""

from __future__ import annotations

import math

from .._results import counted
from .verdict import corrected, detected


def index_sentence(lower: float, upper: float) -> str:
    if upper == 0:
        return "Security index 0: the sensors cannot determine the state even with no attack."
    if lower == math.inf:
        return "Security index infinite: no undetectable attack exists."
    if lower == upper:
        return f"Security index {lower}: an attack on {counted(int(lower), 'agent')} can go unseen."
    return f"Security index at least {lower} and at most {upper}: the search stopped early."


def tolerance_sentences(index: float) -> list[str]:
    if not 1 < index < math.inf:
        return []
    fixed = f"on up to {corrected(index)} corrected" if corrected(index) else "none corrected"
    agents = counted(int(detected(index)), "agent")
    return [f"Attacks on up to {agents} can be detected, and {fixed}."]


def fragile_sentences(fragile: bool, margin: float) -> list[str]:
    if not fragile:
        return []
    return [
        f"Fragile: this rests on a borderline rank (margin {margin:.1e}), so a slightly different "
        "model or tolerance may give another answer."
    ]
