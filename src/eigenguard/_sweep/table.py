"""The tidy table: one row a run."""

from __future__ import annotations

import csv
from collections.abc import Iterable
from typing import TextIO

from .._output import csv_cell
from .result import Group

FORMAT = 1


def write_table(stream: TextIO, groups: Iterable[Group]) -> None:
    rows = (
        {
            "format": FORMAT,
            **group.labels,
            "seed": seed,
            **group.plan,
            **vars(outcome),
            "note": " ".join(dict.fromkeys(filter(None, [outcome.note, group.protection.note]))),
        }
        for group in groups
        for seed, outcome in group.runs.items()
    )
    writer = csv.writer(stream, lineterminator="\n")
    for number, row in enumerate(rows):
        if not number:
            writer.writerow(row)
        writer.writerow(map(_cell, row.values()))


def _cell(value: object) -> str:
    if isinstance(value, str):
        return csv_cell(value)
    if isinstance(value, float):
        return f"{value:.10g}"
    return "" if value is None else str(value)
