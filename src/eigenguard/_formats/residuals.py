"""Tables of what a detector saw."""

from __future__ import annotations

from typing import TextIO

from .._model import Floats, Ints, Plant
from .log_columns import numbered_headings
from .logs import _write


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
    _write(stream, plant, headings if header else None, steps, (residuals, thresholds))


def write_estimates(
    stream: TextIO, plant: Plant, steps: Ints, estimates: Floats, *, header: bool
) -> None:
    owners = enumerate(plant.states.owner.tolist() if header else [])
    headings = [
        f"{plant.names[agent]}.{plant.state_label(entry)}.estimate" for entry, agent in owners
    ]
    _write(stream, plant, headings if header else None, steps, (estimates,))
