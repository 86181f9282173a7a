"""The search for small attacks among many agents: branch and bound that stays local."""

from __future__ import annotations

from collections import defaultdict

from .clock import Clock
from .echelon import Echelon, Row
from .haul import Haul, Readings
from .tolerance import Margin


class CircuitSearch:
    """Grows an attack from one falsified row.

    If other agents' rows add up to that row, they would expose the lie, so the attack must take
    one of them too. Disjoint sets of such checkers bound from below how many it must take.
    """

    def __init__(self, readings: Readings, margin: Margin) -> None:
        self.readings, self.margin = readings, margin
        self.owner = [agent for agent, rows in readings.items() for _ in rows]
        self.rows = [row for rows in readings.values() for row in rows]
        self.rows_at: defaultdict[int, list[int]] = defaultdict(list)
        for number, row in enumerate(self.rows):
            for column in row:
                self.rows_at[column].append(number)

    def search(self, size: int, cleared: set[int], haul: Haul, clock: Clock) -> bool:
        """Look for attacks on at most `size` agents, none of them `cleared`. True if any exists."""
        silent, found = set(cleared), False
        for seed in self.readings if haul.target is None else [haul.target]:
            if seed in silent:
                continue
            for row in self.readings[seed]:
                if attack := self._grow([row], {seed}, silent, size, clock):
                    haul.offer(attack)
                    if haul.smallest:
                        return True
                    found = True
                    break
            else:
                silent.add(seed)
        return found

    def _grow(
        self, lies: list[Row], attacked: set[int], silent: set[int], size: int, clock: Clock
    ) -> set[int] | None:
        """An attack that falsifies `lies[0]`, or None if none falsifies all of `lies`."""
        clock.check()
        checks: list[set[int]] = []
        spent = set(attacked)
        for lie in lies:
            while (checkers := self._checkers(lie, spent, silent)) is not None:
                checks.append(checkers)
                if not checkers or len(attacked) + len(checks) > size:
                    return None
                spent |= checkers
            if not checks:
                return attacked
        silent = set(silent)
        for agent in sorted(min(checks, key=len)):
            rows = self.readings[agent]
            more = [*lies, *rows] if len(rows) == 1 else lies
            if attack := self._grow(more, attacked | {agent}, silent, size, clock):
                return attack
            silent.add(agent)
        return None

    def _checkers(self, lie: Row, absent: set[int], silent: set[int]) -> set[int] | None:
        """Agents whose rows, with the silent ones', add up to `lie`. None if there are none."""
        echelon, rest = Echelon(self.margin), lie
        opened: set[int] = set()
        used: set[int] = set()
        while free := [column for column in rest if column >= 0]:
            # Only a row that reads this direction can help, and the smallest has fewest of them.
            column = min(free, key=lambda c: len(echelon.users[c]))
            fresh = {c for c in (column, *echelon.users[column]) if c >= 0} - opened
            if not fresh:
                return None
            opened |= fresh
            near = {i for c in fresh for i in self.rows_at[c] if self.owner[i] not in absent} - used
            used |= near
            for i in sorted(near, key=lambda i: (self.owner[i] not in silent, len(self.rows[i]))):
                if self.owner[i] in silent:
                    pivot = echelon.add(self.rows[i], relate_labels=True)
                else:
                    pivot = echelon.add({**self.rows[i], ~i: (1.0, 0.0)})
                if pivot in rest:
                    rest = echelon.reduce(rest)
                    if max(rest, default=-1) < 0:
                        break
        return {self.owner[~label] for label in rest}
