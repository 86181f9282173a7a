"""Which figures a report has, and each of them as SVG."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._simulation import Simulation
from . import figures
from .assessment import Assessment
from .figures.style import GREY, INK

_SIZE = 4.5, 3.0
"""Inches. Two stand side by side on paper, and one is legible on a phone."""
_MAP_SIZE = 7.0, 4.6
_LARGE_MAP = 60
_MOST_STATES = 6
_NO_METADATA = dict.fromkeys(["Date", "Creator", "Format", "Type"])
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


def panels(found: Assessment) -> list[Panel]:
    large = len(found.scenario.plant) > _LARGE_MAP
    return [
        *(_panel(name, draw, large) for name, draw in _maps(found)),
        *(_panel(name, draw, False) for name, draw in _charts(found)),
    ]


def _maps(found: Assessment) -> Iterator[tuple[str, Draw]]:
    scenario, run = found.scenario, found.simulation
    if found.weak_points:
        yield "weak-points", partial(figures.weak_points, scenario, found.weak_points)
    else:
        yield "network", partial(figures.network, scenario, found.current)
    if found.plan.index and found.plan.secure != found.current.secure:
        yield "plan", partial(figures.network, scenario, found.plan)
    if run and run.attacked:
        yield "attacked", partial(figures.network, scenario, run)


def _charts(found: Assessment) -> Iterator[tuple[str, Draw]]:
    scenario, run, stealthy = found.scenario, found.simulation, found.stealthy
    if not found.current.unobservable_modes:
        yield "frontier", partial(figures.frontier, scenario, found.frontier)
    if run:
        errors = partial(
            figures.errors, scenario, run, certificate=found.certificate, baseline=found.baseline
        )
        names = list(figures.state_groups(scenario.plant, run))[:_MOST_STATES]
        for place, name in enumerate(names, 1):
            yield f"state-{place}", partial(figures.states, scenario, run, state=name)
        yield "estimation-error", errors
        if scenario.plant.inputs.total:
            yield "control-error", partial(errors, control=True)
    if run and _has_residuals(run):
        yield "residuals", partial(figures.residuals, scenario, run)
    if run and run.flagged:
        yield "sensor", partial(figures.sensor, scenario, run)
    if run and stealthy:
        # A run that was itself overwhelmed would make the stealthy attack look harmless.
        withstood = run if len(run.attacked) <= run.detection.tolerated else None
        yield "stealthy-error", partial(figures.errors, scenario, stealthy, baseline=withstood)
    if stealthy and _has_residuals(stealthy):
        yield "stealthy-residuals", partial(figures.residuals, scenario, stealthy)


def _has_residuals(run: Simulation) -> bool:
    return bool((run.trajectories.thresholds < float("inf")).any())


def _panel(name: str, draw: Draw, wide: bool) -> Panel:
    svg = io.StringIO()
    own = {"svg.hashsalt": name, "font.size": 12.5} if wide else {"svg.hashsalt": name}
    with style.context(["default", _STYLE, own]), warnings.catch_warnings():
        # The text stays text, so the browser's fonts draw the letters that matplotlib's lack.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(_MAP_SIZE if wide else _SIZE, dpi=72)
        _fit(draw(figure.add_subplot()), figure)
        figure.savefig(svg, format="svg", metadata=_NO_METADATA)
    return Panel(name, _compact(svg.getvalue()), wide)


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
