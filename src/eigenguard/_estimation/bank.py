"""The run-time step of `kalman`, `local` and `resilient`: a bank of observers on gathered data."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._model import Floats, Ints, Partition, Sparse, block_diagonal, times
from .._model.arrays import ranges
from .filter import QUIET, Filter, Health, Reading, Verdict, by_row, exceeding
from .observer import Observer
from .recovery import Recovery
from .thresholds import level_at, side_by_side, spare


@dataclass(frozen=True, eq=False)
class Term:
    """`matrix` times one observer's estimate, with an envelope on the error of each row."""

    observer: int
    """Its position in the agent's bank."""
    matrix: Floats
    envelope: Floats


@dataclass(frozen=True, eq=False)
class View:
    """An agent's picture of itself when it leaves out the sensors of the `excluded` agents."""

    excluded: tuple[int, ...]
    observer: int | None
    """Which observer estimates its state, through `readout`; None if it has no state."""
    readout: Floats
    checks: tuple[Term, ...]
    """Summed, these predict its own sensors."""
    observers: tuple[int, ...]
    """All that this view rests on."""


@dataclass(frozen=True, eq=False)
class Bank:
    """One agent's design. It believes the first view that the data have not refuted."""

    agent: int
    rows: Ints
    measurement_bound: float
    checked: bool
    suspicious: bool
    """Its observers use normal sensors too, so one that fails to fit is evidence of an attack."""
    observers: tuple[Observer, ...]
    innovations: tuple[Floats, ...]
    """For each observer, an envelope on y − C z̄, by the step before."""
    views: tuple[View, ...]


class BankFilter(Filter):
    """The banks of some agents; an observer that several hold is run once."""

    def __init__(self, banks: Sequence[Bank]) -> None:
        self._banks = banks
        self.linear = not banks[0].suspicious
        envelopes: dict[Observer, Floats] = {}
        for bank in {id(bank.observers): bank for bank in banks}.values():
            envelopes.update(zip(bank.observers, bank.innovations, strict=True))
        self._observers = observers = list(envelopes)
        self._position = {observer: position for position, observer in enumerate(observers)}
        self._states = Partition.of([len(o.A) for o in observers])
        self._inputs = Partition.of([len(o.inputs) for o in observers])
        self._rows = Partition.of([len(o.rows) for o in observers])
        self._A = block_diagonal([o.A for o in observers])
        self._B = block_diagonal([o.B for o in observers])
        self._C = block_diagonal([o.C for o in observers])
        self._gain = block_diagonal([o.gain for o in observers])
        self._innovations = side_by_side(list(envelopes.values()))
        self._deviation = np.concatenate([[], *(o.deviation for o in observers)])
        self._row_deviation = abs(self._C) @ self._deviation

        used, own = _joined([o.rows for o in observers]), _joined([bank.rows for bank in banks])
        self.inputs, self._input_of = np.unique(
            _joined([o.inputs for o in observers]), return_inverse=True
        )
        self.outputs = np.union1d(used, own)
        self._output_of, self._own = (np.searchsorted(self.outputs, rows) for rows in (used, own))
        counts = [len(bank.rows) for bank in banks]
        self._sensor_of_row = np.repeat([bank.agent for bank in banks], counts)
        self._noise = np.repeat(
            [b.measurement_bound if b.checked else np.nan for b in banks], counts
        )

        self.state = np.concatenate([[], *(o.start for o in observers)])
        self._step = 0
        self._last_input = np.zeros(len(self._input_of))
        self._recoveries: dict[int, Recovery] = {}
        self._refuted: set[Observer] = set()
        self._believed = [bank.views[0] for bank in banks]
        self._standing = QUIET
        self._read_from_believed()

    def _read_from_believed(self) -> None:
        readouts, checks, targets, envelopes = [], [], [], []
        self._terms_of: dict[int, list[tuple[slice, Term]]] = defaultdict(list)
        row = term_row = 0
        for bank, view in zip(self._banks, self._believed, strict=True):
            if view.observer is not None:
                readouts.append((self._position[bank.observers[view.observer]], view.readout))
            for term in view.checks:
                position = self._position[bank.observers[term.observer]]
                checks.append((position, term.matrix))
                targets.append(np.arange(row, row + len(bank.rows)))
                envelopes.append(term.envelope)
                self._terms_of[position].append((slice(term_row, term_row + len(bank.rows)), term))
                term_row += len(bank.rows)
            row += len(bank.rows)
        self._readout, terms = self._placed(readouts), self._placed(checks)
        self._sum = csr_array(
            (np.ones(term_row), (_joined(targets), np.arange(term_row))), shape=(row, term_row)
        )
        self._check = (self._sum @ terms).tocsr()
        self._envelope = side_by_side(envelopes)
        self._term_deviation = abs(terms) @ self._deviation
        self._observer_of_term = _joined([np.full(len(m), position) for position, m in checks])

    def _placed(self, matrices: Sequence[tuple[int, Floats]]) -> Sparse:
        """The matrices one below another, each in the columns of its observer."""
        packed = block_diagonal([matrix for _, matrix in matrices])
        observers = np.array([position for position, _ in matrices], dtype=np.int64)
        columns = ranges(self._states.offsets[observers], self._states.sizes[observers])
        shape = (packed.shape[0], self._states.total)
        return csr_array((packed.data, columns[packed.indices], packed.indptr), shape=shape)

    def advance(self, state: Floats, u: Floats, y: Floats) -> Floats:
        prior = times(self._A, state) + times(self._B, u[self._input_of])
        return prior + times(self._gain, y[self._output_of] - times(self._C, prior))

    def estimates(self, state: Floats) -> Floats:
        return times(self._readout, state)

    def predictions(self, state: Floats) -> Floats:
        return times(self._check, state)

    def thresholds(self, step: int | Ints, state: Floats) -> Floats:
        bounds = np.array(level_at(self._envelope, step))
        for position, recovery in self._recoveries.items():
            for rows, term in self._terms_of.get(position, ()):
                bounds[rows] = recovery.bound(term.matrix, bounds[rows])
        bounds += by_row(self._term_deviation, state) * self._spare(state)[self._observer_of_term]
        return times(self._sum, bounds) + by_row(self._noise, state)

    def _spare(self, state: Floats) -> Floats:
        sizes = np.abs(state) / by_row(self._deviation, state)
        return spare(np.maximum.reduceat(sizes, self._states.offsets[:-1]) if len(state) else sizes)

    @property
    def lost(self) -> bool:
        believed = zip(self._banks, self._believed, strict=True)
        own = (bank.observers[v.observer] for bank, v in believed if v.observer is not None)
        recoveries = (self._recoveries.get(self._position[observer]) for observer in own)
        return any(recovery and recovery.lost for recovery in recoveries)

    def forget(self, step: int) -> None:
        self._step = step
        for position in range(len(self._observers)):
            self._recovery(position).forget()

    def _recovery(self, position: int) -> Recovery:
        if position not in self._recoveries:
            self._recoveries[position] = Recovery(self._observers[position], self._step)
        return self._recoveries[position]

    def step(self, u: Floats, y: Floats) -> Reading:
        with np.errstate(over="ignore", invalid="ignore"):  # refuted observers may run away
            misfits, health = self._observe(u[self._input_of], y[self._output_of])
            if misfits and not self.linear:
                self._refute(misfits)
            thresholds = self.thresholds(self._step, self.state)
            residuals = y[self._own] - self.predictions(self.state) + 0 * self._noise
        verdict = self._standing
        if self.linear:
            verdict = exceeding(residuals, thresholds, self._sensor_of_row)
            if misfits:
                sensors = {s for position in misfits for s in self._observers[position].sensors}
                verdict = Verdict(verdict.accused, verdict.alarm, False, tuple(sorted(sensors)))
        return Reading(self.estimates(self.state), residuals, thresholds, verdict, health)

    def _observe(self, u: Floats, y: Floats) -> tuple[set[int], Health]:
        """Step every observer, and tell which were given data outside their bounds."""
        unknown, absent = np.isnan(u), np.isnan(y)
        self._last_input = np.where(unknown, self._last_input, u)
        prior = self._A @ self.state + self._B @ self._last_input
        innovation = y - self._C @ prior
        steady = level_at(self._innovations, self._step)
        limit = steady + self._row_deviation * self._spare(self.state)[self._rows.owner]
        outside = np.abs(innovation) > limit
        # The clip only ever acts on a refuted observer, and keeps huge values out of it.
        state = prior + self._gain @ np.clip(innovation, -limit, limit)

        misfits = set(self._rows.owner[outside].tolist()) - self._recoveries.keys()
        starved = {*self._inputs.owner[unknown].tolist(), *self._rows.owner[absent].tolist()}
        for position in starved | self._recoveries.keys():
            misfits.discard(position)
            z, inputs, rows = self._states[position], self._inputs[position], self._rows[position]
            recovery = self._recovery(position)
            state[z], fits = recovery.step(
                self.state[z], u[inputs], self._last_input[inputs], y[rows], steady[rows]
            )
            if not fits:
                misfits.add(position)
            elif recovery.over:
                del self._recoveries[position]
        if self.linear:
            for position in misfits:  # either the reading or the estimate is wrong: trust neither
                state[self._states[position]] = self.state[self._states[position]]
                self._recovery(position).forget()
        self.state, self._step = state, self._step + 1
        return misfits, self._health(bool(starved))

    def _health(self, starved: bool) -> Health:
        if starved:
            return "degraded"
        for position, recovery in self._recoveries.items():
            if self._observers[position] not in self._refuted and not recovery.certified:
                return "recovering"
        return "certified"

    def _refute(self, misfits: set[int]) -> None:
        """The attacked set is fixed, so a view that once fails to fit is false for good."""
        fresh = {self._observers[position] for position in misfits} - self._refuted
        if not fresh:
            return
        self._refuted |= fresh
        accused, overrun = set(self._standing.accused), self._standing.overrun
        for number, bank in enumerate(self._banks):
            if fresh.isdisjoint(bank.observers):
                continue
            if standing := self._standing_views(bank):
                self._believed[number] = standing[0]
                accused |= set.intersection(*(set(view.excluded) for view in standing))
            else:
                overrun = True
        self._standing = Verdict(tuple(sorted(accused)), alarm=True, overrun=overrun)
        self._read_from_believed()

    def _standing_views(self, bank: Bank) -> list[View]:
        """A failed view proves an attacker outside its excluded set, and so refutes its subsets."""
        failed = [
            set(view.excluded)
            for view in bank.views
            if any(bank.observers[position] in self._refuted for position in view.observers)
        ]
        return [
            v for v in bank.views if not any(cleared.issuperset(v.excluded) for cleared in failed)
        ]


def _joined(parts: Sequence[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, dtype=np.int64), *parts])
