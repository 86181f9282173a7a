"""The one exception that means "the input is at fault"."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A model, file or option that cannot be used, with the place and the remedy."""

    def __init__(
        self,
        problem: str,
        *,
        field: str | None = None,
        remedy: str | None = None,
        file: str | None = None,
        line: int | None = None,
    ) -> None:
        super().__init__(problem)
        self.problem = problem
        self.field = field
        self.remedy = remedy
        self.file = file
        self.line = line

    def __str__(self) -> str:
        place = [self.file, f"line {self.line}" if self.line else None, self.field]
        where = ", ".join(part for part in place if part)
        sentences = " ".join(_sentence(part) for part in (self.problem, self.remedy) if part)
        return f"{where}: {sentences}" if where else sentences


def _sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else f"{text}."


def suggest(word: str, known: Iterable[str]) -> str:
    """A remedy for a mistyped name: the nearest known one, or else the first few."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from {listing(by_folded.values())}"


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names for a sentence; a long list ends with a count."""
    every = list(names)
    if len(every) <= most:
        return ", ".join(every) or "none"
    return f"{', '.join(every[:most])} and {len(every) - most:,} more"
