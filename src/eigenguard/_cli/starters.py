"""`example` and `schema`: what helps to write a scenario."""

import json
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .._output import write_file
from .terminal import say, write


def example(
    name: Annotated[str, Argument(metavar="NAME", help="platoon, resilient, factory or grid.")],
    out: Annotated[
        Path | None, Option(metavar="PATH", help="The file or folder to write to; - prints it.")
    ] = None,
) -> None:
    """Write a starter scenario into this folder."""
    from .._formats import example_file_name, example_text

    text, file = example_text(name), out or Path()
    if str(file) == "-":
        write(text)
        return
    if file.is_dir():
        file /= example_file_name(name)
    if not (file.is_file() and file.read_bytes() == text.encode()):
        write_file(file, text)
    say([f"Wrote {file}.", f"Next: eigenguard run {shlex.quote(str(file))}"])


def schema() -> None:
    """Print the JSON Schema of scenario files, for an editor to check them with."""
    from .._formats import json_schema

    write(json.dumps(json_schema(), indent=2) + "\n")
