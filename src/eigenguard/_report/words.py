"""Phrases that the verdict, the advice and the page share."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._planning import Plan
from .._results import Result, counted
from .._security import SecurityIndex

_MOST_NAMED = 6


def who(names: Sequence[str]) -> str:
    """A few names in full, or else their number."""
    if not names:
        return "no agent"
    if len(names) > _MOST_NAMED:
        return counted(len(names), "agent")
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def index_text(result: Plan | SecurityIndex) -> str:
    """The index, or its bounds where the search stopped early."""
    if result.proven:
        return "infinite" if result.index == math.inf else f"{result.index:,}"
    if result.attack is None:
        return f"at least {result.index:,}"
    return f"between {result.index:,} and {len(result.attack.agents):,}"


def number(value: float | None) -> str:
    """Three significant digits, without an exponent where that reads better."""
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    text = f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"
    return text.replace("-", "−")


def sentences(result: Result) -> list[str]:
    return str(result).split("\n")
