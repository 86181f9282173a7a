"""The one reader of time, for logs and traces."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median_low

from ..._errors import InputError
from ..tables import Row, Table
from .stamps import DAY, SECOND, evident_packing, has_date, is_count, packing, readings, unpacked

JITTER = 0.3
"""How far a time may lie from where it is due, in steps."""
_SECONDS = {
    word: seconds
    for words, seconds in [
        ("s sec secs second seconds", 1.0),
        ("ms msec msecs millis millisec millisecs millisecond milliseconds", 1e-3),
        ("us µs μs usec usecs µsec μsec micros microsec microsecs microsecond microseconds", 1e-6),
        ("ns nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds", 1e-9),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days", 86400.0),
        ("week weeks", 604800.0),
    ]
    for word in words.split()
}
_FORMS = {
    "ymd": r"yy\W?mm\W?dd",
    "dmy": r"dd\W?mm\W?yy|dd/mm",
    "mdy": r"mm\W?dd\W?yy|mm/dd",
    "hh:mm": r"h[:.]?m(m|in)|h:m",
    "mm:ss": r"m(in)?:s",
}
"""How a heading may state the form of its stamps."""
_FILLER = re.compile(
    r"|in|time|stamp|utc|local|of|since|from|start|boot|elapsed|milli|micro|nano|(yy|mm|dd|hh|ss)+"
)
_UNIX_FROM = 1e8
"""Three years: a larger number of seconds is a date."""
_UNIX_UNTIL = 1e11
"""The year 5138: a larger Unix time counts milli-, micro- or nanoseconds."""


def _unit(heading: str) -> float | None:
    """The last unit in a heading, less any such as that of "time of day"."""
    heading = re.sub(r"(?i)(of|since|from)[\W_]*(the[\W_]*)?(day|week|hour)", " ", heading)
    heading = re.sub(r"(?i)(milli|micro|nano)[\W_]?s", lambda m: f" {m[1].lower()}s", heading)
    heading = re.sub(r"(?<![a-z])([mnuµμ])S", r"\1s", heading)
    words = (word.lower() for word in reversed(re.findall(r"[A-Z]?[a-zµμ]+|[A-Z]+", heading)))
    units = (re.sub(r"^time(stamp)?(?=..)", "", word) for word in words)
    return next((_SECONDS[unit] for unit in units if unit in _SECONDS), None)


def _is_named(heading: str, *names: str) -> bool:
    """Whether it is one of these, with at most a unit or a form after it."""
    first, *rest = [*re.findall(r"[^\W_]+", heading.lower()), ""]
    return first in names and all(word in _SECONDS or _FILLER.fullmatch(word) for word in rest)


def is_time(heading: str) -> bool:
    heading = re.sub(r"(?i)^(time(?:stamp)?+)(?=[a-z]{2})", r"\1 ", heading)
    return _is_named(heading, "t", "time", "timestamp", "datetime", "seconds", "sec", "secs")


def is_hour(heading: str) -> bool:
    return _is_named(heading, "hour", "hours", "hr")


def is_date(heading: str) -> bool:
    return _is_named(heading, "date")


class Clock:
    """Seconds since the start. Dates, times of day and Unix times start at the first row.

    Every form that the stamps may have is followed until two of them disagree on the time that has
    passed. The `spacing` of the rows, in seconds, then decides, so that no later row is needed.
    """

    def __init__(
        self, table: Table, column: int, headings: Sequence[str], spacing: float | None = None
    ) -> None:
        self._table, self._column, self._headings = table, column, headings
        self._unit = _unit(headings[column]) or 1.0
        self._is_date = is_date(headings[column])
        self._origin: float | None = None
        dates = (n for n, heading in enumerate(headings) if n != column and is_date(heading))
        self._date = next(dates, None)
        said = " ".join(headings[n] for n in (self._date, column) if n is not None).lower()
        self._stated = [form for form, pattern in _FORMS.items() if re.search(pattern, said)]
        self._spacing = spacing * SECOND if spacing else 0.0
        self._last: dict[str, int] = {}
        self._elapsed = 0
        self._packing = packing(headings[column]) or (
            None if _unit(headings[column]) is None else ""
        )
        """How its digits are packed, if they are; None until the first row tells."""
        self._is_hour = is_hour(headings[column]) and self._date is not None
        self._counted: tuple[float, dict[str, int]] | None = None
        self._days = 0
        self.is_in_doubt = False
        """Its stamps are read as minutes and seconds, and could as well be times of day."""

    def stamp(self, row: Row) -> str:
        """The time as it is written, behind its date if that has a column of its own."""
        time = self._cell(row)
        if self._date is None or is_count(time) or has_date(time):
            return time
        joined = f"{row.cell(self._date)} {time}"
        return joined if time and has_date(joined) else time

    def _cell(self, row: Row) -> str:
        """With separators put back into digits that are packed, as in 20250131140500."""
        cell = row.cell(self._column)
        if self._packing is None and cell:
            self._packing = evident_packing(cell)
        return unpacked(cell, self._packing) if self._packing else cell

    def forms(self, row: Row) -> dict[str, int]:
        """The readings of a row's stamp, or the one that the heading states."""
        found = readings(self.stamp(row))
        return next(({form: found[form]} for form in self._stated if form in found), found)

    def seconds(self, row: Row) -> float:
        if self._is_date or self._packing or not is_count(self._cell(row)):
            return self._stamped(row)
        seconds = self._table.number(row, self._column, self._headings) * self._unit
        if not math.isfinite(seconds):
            raise self._no_time(row)
        if self._origin is None:
            while seconds > _UNIX_UNTIL:
                seconds, self._unit = seconds / 1000, self._unit / 1000
            self._origin = seconds if seconds > _UNIX_FROM or self._is_hour else 0.0
        return seconds - self._origin + self._whole_days(row, seconds)

    def _whole_days(self, row: Row, seconds: float) -> float:
        """What a column of dates adds to a count that starts again each day, in seconds."""
        if self._date is None:
            return 0
        today = readings(row.cell(self._date))
        before, then = self._counted or (seconds, today)
        passed = min(
            (today[k] - then[k] for k in today if today[k] > then.get(k, math.inf)), default=0
        )
        if seconds <= DAY / SECOND and (self._is_hour or seconds <= before or passed > DAY):
            self._days += passed
        self._counted = seconds, today
        return self._days / SECOND

    def survey(self, rows: Sequence[Row]) -> None:
        """Where all rows are at hand, keep the order of day and month that spaces them best."""
        orders = self.forms(rows[0])
        found = [self.forms(row) for row in rows] if len(orders) > 1 else []
        if found and "mm:ss" in orders:
            minutes = [forms.get("mm:ss", 0) for forms in found]
            if minutes != sorted(minutes):  # past midnight
                self._last = {"hh:mm": orders["hh:mm"]}
            else:
                self.is_in_doubt = 0 < orders["mm:ss"] < orders["hh:mm"] and max(minutes) < DAY / 60
        elif found:
            merits = {order: _evenness([forms.get(order) for forms in found]) for order in orders}
            best = max(merits.values())
            self._last = {order: orders[order] for order in orders if merits[order] == best}

    def _stamped(self, row: Row) -> float:
        now = self.forms(row)
        last = self._last or now
        passed = {form: now[form] - last[form] for form in now if form in last}
        if not passed:
            raise self._no_time(row)
        if -DAY < passed.get("hh:mm", 0) < -DAY // 2:
            passed["hh:mm"] += DAY  # Midnight.
        advance = self._settled(passed, row)
        self._last = {form: now[form] for form in passed if passed[form] == advance}
        self._spacing = self._spacing or advance
        self._elapsed += advance
        return self._elapsed / SECOND

    def _settled(self, passed: dict[str, int], row: Row) -> int:
        """The time since the last row. One that runs backwards is the caller's to refuse."""
        forwards = {time for time in passed.values() if time > 0}
        if len(forwards) < 2:
            return max(passed.values())
        soonest = (1 - JITTER) * self._spacing
        if "mm:ss" in passed:
            return passed["mm:ss" if passed["mm:ss"] >= soonest else "hh:mm"]
        fitting = [t for t in forwards if soonest <= t < (1 + JITTER) * self._spacing + DAY]
        if len(fitting) != 1:
            shorter, longer = (f"{time / DAY:.3g}" for time in sorted(forwards)[:2])
            raise self.error(
                row,
                f"is {shorter} or {longer} days after the row before, as day and month are read",
                "State their order in the heading, as in `time (dd/mm/yyyy)`, or write 2025-01-31",
            )
        return fitting[0]

    def _no_time(self, row: Row) -> InputError:
        problem = "is not a time" + " in the form of those before it" * bool(self._last)
        return self.error(row, problem, "Give seconds, or a timestamp such as 2025-01-31 14:05:00")

    def error(self, row: Row, problem: str, remedy: str) -> InputError:
        """An error about this row's stamp."""
        problem, field = f"{self.stamp(row)[:60]!r} {problem}", self._headings[self._column]
        return InputError(problem, line=row.line, field=f"column {field or 1}", remedy=remedy)


def _evenness(times: Sequence[int | None]) -> tuple[int, int, int]:
    """How many stamps can be read, how many follow in order, and how many at the usual spacing."""
    known = [time for time in times if time is not None]
    gaps = [later - earlier for earlier, later in pairwise(known) if later > earlier]
    usual = median_low(gaps or [0])
    return len(known), len(gaps), sum(abs(gap - usual) <= JITTER * usual for gap in gaps)
