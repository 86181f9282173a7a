"""From nothing to the page, its figures and a summary."""

from __future__ import annotations

import os
from functools import partial

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from .. import __version__, _report
from .._jobs import write_summary
from .._output import OutputFolder
from .._report.panels import Panel, _panel
from .._results import Progress, silent
from .example import run_example
from .figures import FIGURES
from .planning import CURVE_SIZES, index_curve, planning_times
from .result import METHOD, Reproduction

_PAGE = "report.html"


def reproduce(out: str | os.PathLike[str], *, progress: Progress = silent) -> Reproduction:
    """Run the experiments of Shinohara, Johansson and Sandberg, and write `out`/report.html."""
    folder = OutputFolder(out)
    files = {name: f"figures/{name}.svg" for name in FIGURES}
    folder.check(_PAGE, "summary.json", *files.values())
    progress("Planning for every budget", None)
    curves = tuple(map(index_curve, CURVE_SIZES))
    found = Reproduction(
        curves, planning_times(progress), run_example(progress), folder.path / _PAGE
    )
    progress("Drawing", None)
    panels = {
        name: _panel(name, partial(draw, found), wide=False) for name, draw in FIGURES.items()
    }
    with folder:
        for name, panel in panels.items():
            folder.write(files[name], panel.svg)
        folder.write(_PAGE, _page(found, panels))
        write_summary(folder, found)
    return found


def _page(found: Reproduction, panels: dict[str, Panel]) -> str:
    loader = ChoiceLoader([PackageLoader(__package__), PackageLoader(_report.__name__)])
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    return templates.get_template("reproduction.html").render(
        found=found, panels=panels, method=METHOD, version=__version__
    )
