"""The list of commands."""

from typing import Annotated

import typer

from .. import __version__
from . import analysis, deployment, estimation, main_job, reproduce, starters, sweep
from .terminal import write

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        write(f"eigenguard {__version__}\n")
        raise typer.Exit


@app.callback(epilog="To begin: eigenguard example platoon && eigenguard run platoon.yaml")
def eigenguard(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Security indices, protection plans and resilient estimation for networked linear systems."""


start = app.command(rich_help_panel="Start")
start(main_job.run)
start(starters.example)
start(starters.schema)

analyse = app.command(rich_help_panel="Analyse and plan")
analyse(analysis.index)
analyse(analysis.plan)
analyse(analysis.frontier)

estimate = app.command(rich_help_panel="Estimate and detect")
estimate(estimation.certify)
estimate(estimation.simulate)
estimate(estimation.detect)

deploy = app.command(rich_help_panel="Run as processes")
deploy(deployment.launch)
deploy(deployment.deploy)
deploy(deployment.agent)
deploy(deployment.plant)

study = app.command(rich_help_panel="Study")
study(sweep.sweep)
study(reproduce.reproduce)
