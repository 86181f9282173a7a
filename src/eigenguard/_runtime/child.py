"""An agent that `launch` started. Its standard input brings its bundle, then the addresses."""

from __future__ import annotations

import json
import math
import os
import sys
import threading
from contextlib import suppress

from .._results import silent
from .agent import agent_links, follow_plant
from .bundles import parse_bundle
from .members import AgentBundle


def _line() -> bytes:
    line = sys.stdin.buffer.readline()
    if not line.endswith(b"\n"):
        os._exit(1)
    return line


def _end_with_launcher() -> None:
    """The pipe closes however the launcher ends, even by SIGKILL."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def main() -> None:
    bundle = parse_bundle(AgentBundle, _line())
    with agent_links(bundle) as links:
        try:
            os.write(sys.stdout.fileno(), f"{links.address}\n".encode())
        except OSError:
            return
        links.dial({int(number): address for number, address in json.loads(_line()).items()})
        threading.Thread(target=_end_with_launcher, daemon=True).start()
        with suppress(ConnectionError):  # the launcher says why it broke off
            follow_plant(bundle, links, math.inf, silent)


if __name__ == "__main__":
    main()
