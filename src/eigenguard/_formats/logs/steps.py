"""Which step each row of a log belongs to."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np

from ..._errors import InputError
from ..._model.settings import MAX_STEPS
from ..tables import Row, Table, folded
from .clock import JITTER, Clock, is_date, is_hour, is_time
from .stamps import has_date, is_count

_DRIFT = 1e-3
"""How much faster or slower than `step` a clock beside it may run."""
_ELAPSED = re.compile(r"(elapsed)?([mun]secs?|\w*seconds|millis|micros|ms|minutes|hours|days)")


def is_step(heading: str) -> bool:
    return folded(heading) == "step"


def may_be_signal(heading: str) -> bool:
    """`T` and `T_min` are as often temperatures as times."""
    return is_time(heading) and re.match(r"T(?![A-Za-z])", heading) is not None


def is_clock(heading: str) -> bool:
    """Whether the column says when, and so holds no signal."""
    return is_step(heading) or is_date(heading) or (is_time(heading) and not may_be_signal(heading))


def _tells_time(heading: str, cell: str) -> bool:
    """Whether a first column holds dates, under any heading, or is named by a unit of time."""
    return bool(_ELAPSED.fullmatch(folded(heading))) if is_count(cell) else has_date(cell)


class Steps:
    """Each row's step: from the `step` column, or else from the time, or else by counting rows."""

    def __init__(
        self,
        table: Table,
        headings: Sequence[str],
        first: Row,
        signals: Collection[int],
        dt: float | None,
    ) -> None:
        self._table, self._headings, self._dt = table, headings, dt
        free = [n for n in range(len(headings)) if n not in signals]
        self.counter = next((n for n in free if is_step(headings[n])), None)
        times = [n for n in free if is_time(headings[n])]
        times.sort(key=lambda n: may_be_signal(headings[n]))
        if not times and self.counter is None:
            dates = [n for n in free if is_date(headings[n])]
            times = [n for n in free if dates and is_hour(headings[n])] + dates
            times += [0] if 0 in free and _tells_time(headings[0], first.cell(0)) else []
        self.time = times[0] if times else None
        self.clock = Clock(table, times[0], headings, dt) if times else None
        self._check = _TimeCheck(self.clock, dt) if self.clock and dt else None
        self._previous = -1
        self._origin = self._phase = 0.0

    def of(self, row: Row) -> int:
        if self.counter is not None:
            step = self._counted(row, self.counter)
        elif self.clock:
            step = self._timed(row, self.clock)
        else:
            step = self._previous + 1 + row.empty_before if self._previous >= 0 else 0
        if step <= self._previous:
            raise InputError(
                f"step {step} follows step {self._previous}",
                line=row.line,
                remedy="Give each step once, in order of time, at the scenario's `dt`. Times that "
                "are not seconds need their unit, as in `time (days)`",
            )
        self._previous = step
        return step

    def _counted(self, row: Row, column: int) -> int:
        step = self._table.number(row, column, self._headings)
        if not (0 <= step <= MAX_STEPS and step.is_integer()):
            raise InputError(
                f"{row.cell(column)[:60]!r} is not a step of the run",
                line=row.line,
                field=f"column {self._headings[column]}",
                remedy=f"Give a whole number from 0 to {MAX_STEPS:,}",
            )
        if self._check:
            self._check.take(row, int(step))
        return int(step)

    def _timed(self, row: Row, clock: Clock) -> int:
        if not self._dt:
            remedy = "Add a `step` column to the log, or `dt` to the scenario"
            raise clock.error(row, "cannot be turned into a step without `dt`", remedy)
        steps = clock.seconds(row) / self._dt
        if self._previous < 0:
            if _is_whole(steps):
                self._phase = steps - round(steps)
            else:
                self._origin = steps  # The clock started before the log did, as at boot.
        for origin in (self._origin, self._origin + self._phase):
            if _is_whole(steps - origin):
                return round(steps - origin)
        remedy = f"Give times that are whole multiples of dt = {self._dt:g} s, or a `step` column"
        raise clock.error(row, "is not a step of the run", remedy)


def _is_whole(steps: float) -> bool:
    return -JITTER <= steps <= MAX_STEPS and abs(steps - round(steps)) <= JITTER


def usual_spacing(seconds: Sequence[float], steps: Sequence[int] | None = None) -> float | None:
    """The seconds in a step, in the fewest digits that keep pace with these times."""
    times = np.array(seconds) - seconds[0]
    gaps = np.diff(times)
    if not (gaps > 0).any():
        return None
    if steps is None:
        usual = np.quantile(gaps[gaps > 0], 0.5, method="lower")
        usual = gaps[np.abs(gaps - usual) <= usual / 2].mean()
        counts = np.append(0, np.cumsum(np.rint(gaps / usual)))
    else:
        counts = np.array(steps) - steps[0]
    if counts[-1] <= 0 or times[-1] <= 0:
        return None
    exact = float(times[-1] / counts[-1])
    scatter = min(2 * np.abs(times - exact * counts).max(), JITTER * exact) + 1e-9 * exact
    short = (float(f"{exact:.{digits}g}") for digits in range(1, 18))
    return next((dt for dt in short if abs(dt - exact) * counts[-1] <= scatter), exact)


class _TimeCheck:
    """Steps that belie their times would run the model at the wrong pace, and look like attacks."""

    def __init__(self, clock: Clock, dt: float) -> None:
        self._clock, self._dt = clock, dt
        self._first: tuple[int, float] | None = None
        self._last: tuple[int, float] | None = None
        self._too_coarse = False

    def take(self, row: Row, step: int) -> None:
        try:
            now = step, self._clock.seconds(row)
        except InputError:
            return  # The step is enough.
        first, last = self._first or now, self._last
        self._first, self._last = first, now
        if last and step <= last[0]:
            return  # Refused as out of order.
        self._too_coarse |= last is not None and now[1] == last[1]
        steps, seconds = step - first[0], now[1] - first[1]
        if not self._too_coarse and abs(seconds / self._dt - steps) > 1 + _DRIFT * steps:
            raise self._clock.error(
                row,
                f"puts step {step} {seconds:g} s after step {first[0]}, but "
                f"{steps * self._dt:g} s at dt = {self._dt:g} s",
                "Correct `dt`, give the unit as in `time (ms)`, or remove whichever of the two "
                "columns is wrong",
            )
