"""Tables of what a detector saw."""

from __future__ import annotations

from typing import TextIO

from .._model import Floats, Ints, Plant
from .log_columns import numbered_headings
from .log_writer import state_headings, write_table


def write_residuals(
    stream: TextIO,
    plant: Plant,
    steps: Ints,
    residuals: Floats,
    thresholds: Floats,
    *,
    header: bool,
) -> None:
    """Columns `<agent>.y1.residual`, …, then the same ending in `.threshold`."""
    names = numbered_headings(plant, "y") if header else []
    headings = [name + end for end in (".residual", ".threshold") for name in names]
    write_table(stream, plant, headings if header else None, steps, (residuals, thresholds))


def write_estimates(
    stream: TextIO, plant: Plant, steps: Ints, estimates: Floats, *, header: bool
) -> None:
    headings = state_headings(plant, [".estimate"]) if header else None
    write_table(stream, plant, headings, steps, (estimates,))
