"""Figures as SVG, in the look that all our pages share."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .figures.style import GREY, INK

_SIZE = 4.5, 3.0
"""Inches. Two stand side by side on paper, and one is legible on a phone."""
_MAP_SIZE = 7.0, 4.6
_STYLE = {
    "svg.fonttype": "none",
    "font.size": 10.2,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": "#e9ebee",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.labelsize": "small",
    "ytick.labelsize": "small",
    "savefig.dpi": 200,
}

Draw = Callable[[Axes], Axes]


@dataclass(frozen=True)
class Panel:
    name: str
    svg: str
    wide: bool


@contextmanager
def page_style(name: str, *, wide: bool = False) -> Iterator[None]:
    """Within this, figures are drawn and saved alike on every run. `name` keeps their ids apart."""
    own = {"svg.hashsalt": name, "font.size": 12.5} if wide else {"svg.hashsalt": name}
    with style.context(["default", _STYLE, own]), warnings.catch_warnings():
        # The text stays text, so the browser's fonts draw the letters that matplotlib's lack.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def as_svg(figure: Figure) -> str:
    svg = io.StringIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return svg.getvalue()


def panel(name: str, draw: Draw, *, wide: bool = False) -> Panel:
    with page_style(name, wide=wide):
        figure = Figure(_MAP_SIZE if wide else _SIZE, dpi=72)
        _fit(draw(figure.add_subplot()), figure)
        return Panel(name, _compact(as_svg(figure)), wide)


def _fit(ax: Axes, figure: Figure) -> None:
    """Margins, in points, for labels and legend. A layout engine would double the drawing time."""
    width, height = figure.bbox.size
    left = bottom = 1.0
    if ax.axison:
        ticks = ax.yaxis.get_major_formatter().format_ticks(list(ax.get_yticks()))
        left, bottom = max(27 + 5.4 * max(map(len, ticks), default=0), 46), 35
    legend = ax.get_legend()
    top = 4 + (legend.get_window_extent().height if legend else 0)
    figure.subplots_adjust(left / width, bottom / height, 1 - 14 / width, 1 - top / height)


def _compact(svg: str) -> str:
    """Fit to stand in a page beside others: no prologue, no clashing ids, no needless digits."""
    svg = re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :])
    return re.sub(
        r"<(?:path|use)\b[^>]*>",
        lambda tag: " ".join(re.sub(r"(\.\d\d)\d+", r"\1", tag[0]).split()),
        svg,
    )
