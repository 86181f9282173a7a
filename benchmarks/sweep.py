"""A sweep on two workers against one, as whole commands. Needs two idle cores."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import harness

SCENARIO = Path(__file__).parents[1] / "examples" / "platoon.yaml"
GRID = ("--estimators", "consensus,local,saturation", "--attacks", "zero,ramp,replay")


def _compared(seeds: Sequence[int]) -> Iterator[Sequence[object]]:
    for count in seeds:
        seconds, tables = [], set()
        for workers in (1, 2):
            with tempfile.TemporaryDirectory() as out:
                flags = ("--seeds", count, "--workers", workers, "--out", out, "--json")
                run = harness.process(harness.EIGENGUARD, "sweep", SCENARIO, *GRID, *flags)
                seconds.append(run.seconds)
                tables.add(Path(out, "sweep.csv").read_bytes())
        one, two = seconds
        same = "yes" if len(tables) == 1 else "NO"
        yield (
            json.loads(run.stdout)["new_runs"],
            f"{one:.1f}",
            f"{two:.1f}",
            f"{one / two:.2f}",
            same,
        )


def workers() -> None:
    """Starting the cluster and drawing take the same time either way, as the short sweep shows."""
    header = ("Runs of 3,000 steps", "One worker (s)", "Two workers (s)", "Speed-up", "Same table")
    harness.table(header, _compared([1, 40]))


if __name__ == "__main__":
    harness.main({"workers": workers})
