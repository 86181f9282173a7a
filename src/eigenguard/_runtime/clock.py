"""Clocks and timers that are fine enough for a control loop on every system.

Before Python 3.13, `time.time` and `time.monotonic` tick every 15.6 ms on Windows. So agents time
everything by `time.perf_counter`.
"""

from __future__ import annotations

import gc
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_TICK = 0.05


class WallClock:
    """`time.time`, with `time.perf_counter` filling in between its ticks."""

    def __init__(self) -> None:
        first = _next_tick()
        self._tick = min(max(_next_tick() - first, 0), _LONGEST_TICK)
        self._offset = time.time() - time.perf_counter()

    def offset(self) -> float:
        """The wall time less `time.perf_counter`. It follows any adjustment of the wall clock."""
        before, wall, after = time.perf_counter(), time.time(), time.perf_counter()
        self._offset = min(max(self._offset, wall - after), wall - before + self._tick)
        return self._offset


def _next_tick() -> float:
    start, give_up = time.time(), time.perf_counter() + _LONGEST_TICK
    while (wall := time.time()) == start and time.perf_counter() < give_up:
        pass
    return wall


@contextmanager
def short_pauses() -> Iterator[None]:
    """Keep a control loop from waiting long for the system's timer or the garbage collector.

    A full collection walks every object of every module, unless they are frozen.
    """
    was_frozen = gc.get_freeze_count()
    gc.freeze()
    try:
        with _fine_timers():
            yield
    finally:
        if not was_frozen:  # thawing is all or nothing, and would undo the caller's own
            gc.unfreeze()


@contextmanager
def _fine_timers() -> Iterator[None]:
    """Windows ends a wait only at a tick, unless a process asks for one each millisecond."""
    if sys.platform == "win32":
        from ctypes import windll

        windll.winmm.timeBeginPeriod(1)
        try:
            yield
        finally:
            windll.winmm.timeEndPeriod(1)
    else:
        yield
