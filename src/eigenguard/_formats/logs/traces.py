"""Speed traces in CSV files, such as drive cycles, for a reference to follow."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..._errors import InputError, listing, suggest
from ..._model import Floats
from ..._results import counted
from ..tables import Row, Table, folded, open_table, without_settings
from ..text import check_size, reading
from .clock import Clock, is_time

_UNITS = {
    "m/s": (1.0, r"(m|met(er|re)s?)/s(ec(ond)?)?(?! 2)|(cyc|speed)?mps(?! 2)|m s(?! 2)"),
    "cm/s": (0.01, r"cm/s"),
    "mm/s": (0.001, r"mm/s"),
    "km/h": (1 / 3.6, r"(km|kilomet(er|re)s?)/h(r|our)?|\w*(kmh|kph|kmph)|km h"),
    "mph": (0.44704, r"(mi|miles?)/h(r|our)?|(cyc|speed)?mph"),
    "ft/s": (0.3048, r"(ft|feet)/s(ec(ond)?)?|fps|ft s"),
    "knots": (1852 / 3600, r"knots?|kn|kts?"),
}
"""Each unit in m/s, and the whole words in which a heading may state it."""
_LONGEST_UNIT = len("[knots]")
_LATE_STEPS = 10


def metres_per_second(unit: str | None) -> float:
    return _UNITS[unit or "m/s"][0]


def read_trace_file(
    path: Path,
    time_column: str | None,
    value_column: str | None,
    unit: str | None,
    start: float | None,
    field: str,
    warnings: list[str],
) -> tuple[Floats, Floats]:
    """Seconds from the `start` and speeds in m/s. Whatever is None is told from the file."""
    with reading(path):
        check_size(path)
    with open_table(path) as table:
        headings, rows = _headings(without_settings(list(table.rows)))
        started = {n for n, cell in enumerate(rows[0].cells) if cell.strip()}
        filled = [n for n, heading in enumerate(headings) if n in started or not heading.isdigit()]
        time = _column(headings, time_column, _is_time, f"{field}.time_column", filled)
        filled = [n for n in filled if n != time]
        column = _column(headings, value_column, _is_speed, f"{field}.column", filled)
        unit = _unit(headings[column], unit, f"{field}.unit")
        clock = Clock(table, time, headings)
        times, values = _samples(table, rows, headings, clock, column)
    if clock.is_in_doubt:
        warnings.append(
            f"The times in {path.name} are read as minutes and seconds. The heading "
            "`time (hh:mm)` or `time (mm:ss)` says which they are."
        )
    if start is None and len(times) > 1 and times[0] > _LATE_STEPS * np.median(np.diff(times)):
        start = times[0]
        warnings.append(
            f"{path.name} starts at {start:g} s, so its time counts from its first row. "
            "To wait for it instead, give the trace `start: 0`."
        )
    present = ~np.isnan(values)
    if not present.all():
        count = counted(int((~present).sum()), "empty value")
        warnings.append(f"{path.name} has {count}; the trace is linear across them.")
    if unit is None:
        warnings.append(f"{path.name} states no known unit, so speeds are taken as m/s.")
    return times[present] - (start or 0), values[present] * metres_per_second(unit)


def _samples(
    table: Table, rows: Sequence[Row], headings: Sequence[str], clock: Clock, column: int
) -> tuple[Floats, Floats]:
    rows = [row for row in rows if not row.is_comment]
    clock.survey(rows)
    times: list[float] = []
    values: list[float] = []
    for row in rows:
        if row.width > len(headings):
            remedy = "Decimal commas need semicolons between cells"
            raise InputError("this row has too many cells", line=row.line, remedy=remedy)
        times.append(clock.seconds(row))
        values.append(table.number(row, column, headings))
        if len(times) > 1 and times[-1] <= times[-2]:
            remedy = "Give each time once, in order"
            raise InputError("the time does not increase", line=row.line, remedy=remedy)
        if math.isinf(values[-1]):
            remedy = "Give a number, or leave the cell empty"
            raise InputError("the value is infinite", line=row.line, remedy=remedy)
    if np.isnan(values).all():
        raise InputError(f"the column {headings[column]!r} is empty", remedy="Check `column`")
    return np.array(times), np.array(values)


def _headings(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Each column's heading, with the unit if a row of units follows; and the rows of data."""
    above: list[Row] = []
    for row in rows:
        if row.is_text:
            above.append(row)
            continue
        headers = [header for header in above if header.width >= max(2, row.width - 1)][-2:]
        if len(headers) == 2 and max(len(c.strip()) for c in headers[1].cells) > _LONGEST_UNIT:
            del headers[0]
        width = max(header.width for header in headers or [row])
        padded = [[*header.cells, *[""] * width] for header in headers]
        joined = [" ".join(cells[n].strip("#% ") for cells in padded).strip() for n in range(width)]
        return [heading or str(n + 1) for n, heading in enumerate(joined)], rows[len(above) :]
    raise InputError("there are no numbers", remedy="Give a column of times and one of speeds")


def _is_time(heading: str) -> bool:
    return is_time(heading) or (
        not _is_speed(heading) and bool(re.search("time|sec", folded(heading)))
    )


def _is_speed(heading: str) -> bool:
    return bool(re.search("speed|veloc|^v$", folded(heading)) or _stated_unit(heading))


def _stated_unit(heading: str) -> str | None:
    words = " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+|\d+|/", heading.replace("²", "2"))).lower()
    text = re.sub(r" (/|per) ", "/", words)
    stated = (unit for unit, (_, forms) in _UNITS.items() if re.search(rf"\b({forms})\b", text))
    return next(stated, None)


def _unit(heading: str, chosen: str | None, field: str) -> str | None:
    stated = _stated_unit(heading)
    if chosen and stated and chosen != stated:
        problem = f"the column {heading!r} is in {stated}, not {chosen}"
        raise InputError(problem, field=field, remedy="Remove `unit`, or correct the heading")
    return chosen or stated


def _column(
    headings: Sequence[str],
    chosen: str | None,
    fits: Callable[[str], bool],
    field: str,
    candidates: Sequence[int],
) -> int:
    """The chosen column, or the only one whose heading fits, or the first of a bare pair."""
    if chosen is not None:
        found = [n for n, heading in enumerate(headings) if folded(heading) == folded(chosen)]
        found = found or [n for n, h in enumerate(headings) if chosen in (str(n + 1), h.split()[0])]
        if not found:
            remedy = suggest(chosen, headings)
            raise InputError(f"there is no column {chosen!r}", field=field, remedy=remedy)
    else:
        found = [n for n in candidates if fits(headings[n])]
        if not found and len(candidates) == (2 if fits is _is_time else 1):
            found = [n for n in candidates if fits is _is_speed or not _is_speed(headings[n])][:1]
    if len(found) != 1:
        raise InputError(
            f"it is unclear which column to read among {listing(headings)}",
            field=field,
            remedy="Give its heading, or its number from 1",
        )
    return found[0]
