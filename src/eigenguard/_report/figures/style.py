"""What the figures share: colours, axes, legends, and labels that stay text."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from ..._model import Floats, Ints, Plant
from ..._output import printable
from ..words import number

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072b2", "#d55e00", "#009e73", "#e69f00"
SERIES = (BLUE, VERMILION, GREEN, ORANGE, "#cc79a7", "#56b4e9")
INK, GREY, PALE = "#1f2430", "#7b828e", "#cdd1d8"

_LONGEST_LABEL = 22
_LEGEND_LETTERS = 54
_BUCKETS = 250


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def label(text: str) -> str:
    """A user's text, short enough for a figure and never read as mathtext or as a hidden label."""
    text = printable(text)
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL - 8]}…{text[-7:]}"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({label(unit)})" if unit else name


def legend(ax: Axes, handles: Sequence[Artist]) -> None:
    """Above the axes, where it hides no data, in as many columns as its labels leave room for."""
    lengths = [len(str(handle.get_label())) + 5 for handle in handles]
    columns = (
        len(lengths) if sum(lengths) <= _LEGEND_LETTERS else max(_LEGEND_LETTERS // max(lengths), 1)
    )
    ax.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        borderaxespad=0.2,
        borderpad=0.1,
        handlelength=1.3,
        handletextpad=0.4,
        columnspacing=0.9,
        labelspacing=0.3,
        fontsize="small",
    )


def plain_numbers(axis: Axis) -> None:
    """No offset or factor in the corner, where it would be missed or run into the legend."""
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.7g}".replace("-", "−")))


def time_axis(ax: Axes, plant: Plant, steps: Ints) -> Floats:
    ax.set_xlabel("time (s)" if plant.dt else "step")
    ax.margins(x=0)
    plain_numbers(ax.xaxis)
    plain_numbers(ax.yaxis)
    return np.asarray(steps * (plant.dt or 1), dtype=np.float64)


def log_axis(ax: Axes, anchor: float) -> None:
    """A logarithmic y axis with plain numbers, cut off well below the size `anchor`."""
    if not anchor > 0:
        return
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    low = max(low, anchor / 30)
    ax.set_ylim(min(low, high / 30), high)
    ax.yaxis.set_major_locator(LogLocator(numticks=7))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    ax.yaxis.set_minor_locator(NullLocator())


def thinned(times: Floats, values: Floats, dips: bool = True) -> tuple[Floats, Floats]:
    """Each short stretch's greatest value and, with `dips`, its least: no peak is lost."""
    width = -(-len(times) // _BUCKETS)
    if width <= 2:
        return times, values
    padded = np.pad(values, (0, -len(values) % width), constant_values=np.nan).reshape(-1, width)
    lows = np.where(np.isnan(padded), np.inf, padded).argmin(axis=1)
    highs = np.where(np.isnan(padded), -np.inf, padded).argmax(axis=1)
    starts = width * np.arange(len(padded))
    kept = np.unique(
        np.concatenate([[0, len(values) - 1], starts + highs, *[starts + lows] * dips])
    )
    return times[kept], values[kept]
