"""`reproduce`."""

import signal
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from . import options
from .terminal import progress_shown, show


def reproduce(
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for the page and its figures.")
    ] = Path("reproduction"),
    as_json: options.AsJson = False,
) -> None:
    """Draw the paper's result figures again, and set each of its claims against a measurement."""
    from .. import _reproduce

    # With the default handler, a search would take Ctrl-C to mean "your best so far", and go on.
    signal.signal(signal.SIGINT, partial(signal.default_int_handler))
    with progress_shown() as progress:
        found = _reproduce.reproduce(out, progress=progress)
    show(found, as_json)
