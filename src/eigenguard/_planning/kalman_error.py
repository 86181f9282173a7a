"""The RMS error of the steady-state Kalman filter on a set of secure sensors, agent by agent.

A large plant is judged through windows round each group of coupled agents. Dropping the rows that
read outside a window can only raise the error, and knowing the outside can only lower it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from .._errors import InputError
from .._linalg.factors import cholesky
from .._linalg.kalman import confirmed_filter, estimable_part
from .._linalg.staircase import ObservablePart
from .._linalg.tolerance import ROUNDING, checked_tolerance
from .._model import Balls, Floats, Ints, Mask, Scenario, Sparse
from .._model.arrays import block_diagonal, columns_read, spread, submatrix
from .._model.noise import noise_covariance

MOST_STATES = 400
"""In one window."""
_GROWING = 1 + 1e-9
_STAND_IN = 1e-12
"""The share of the noise about it that a state or a row gets if it has none."""


@dataclass(frozen=True, eq=False)
class SteadyFilter:
    """A Kalman filter, with the part of a `DenseModel` that it estimates."""

    A: Floats
    B: Floats
    """Zero where the filter leaves out states that no noise reaches, since an input may."""
    C: Floats
    W: Floats
    roots: tuple[Floats, Floats]
    """Of Q and R."""
    gain: Floats
    error_root: Floats
    readout: Floats
    """Gives the states that are judged."""
    holders: Floats
    """A row for each agent that is judged, with ones at its rows of the `readout`."""

    @property
    def variances(self) -> Floats:
        """By holder."""
        return np.asarray(self.holders @ ((self.readout @ self.error_root) ** 2).sum(axis=1))


@dataclass(frozen=True, eq=False)
class DenseModel:
    """x⁺ = A x + W δ + B u + w and y = C x + v, where δ is arbitrary and u may be untold."""

    A: Floats
    W: Floats
    B: Floats
    C: Floats
    Q: Floats
    R: Floats
    input_variance: Floats
    """Of an untold input: that of white noise within its limits, and infinite if it has none."""
    holders: Floats
    """A row for each agent that is judged, with ones at its states."""
    tolerance: float
    _errors: dict[bytes, float] = field(default_factory=dict)

    def error(self, rows: Mask, untold: Mask) -> float:
        """The largest RMS error of any of the holders."""
        if (key := rows.tobytes() + untold.tobytes()) not in self._errors:
            found = self.filter(rows, untold)
            self._errors[key] = math.sqrt(found.variances.max()) if found else math.inf
        return self._errors[key]

    def filter(self, rows: Mask, untold: Mask) -> SteadyFilter | None:
        """The filter on these rows; None if a holder's error has no bound."""
        free = untold & np.isinf(self.input_variance)
        pushed = self.B[:, untold & ~free] * np.sqrt(self.input_variance[untold & ~free])
        W, Q = np.hstack([self.W, self.B[:, free]]), self.Q + pushed @ pushed.T
        C, R = self.C[rows], self.R[np.ix_(rows, rows)]
        if not len(C):
            C, R = np.zeros((1, len(Q))), np.eye(1)
        judged = self.holders.any(axis=0)
        A, B, wanted, holders = self.A, self.B, np.eye(len(Q))[judged], self.holders[:, judged]
        excited, found = _excited_part(A, Q, W, self.tolerance), None
        if excited:  # the error dies out elsewhere, provided that the sensors surely see there
            found = estimable_part(A, C, W, self.tolerance, whole=False, decaying=True)
        if excited and found:
            if found[0].express(wanted) is None:
                return None
            project, lift = excited.project, excited.lift
            A, C, wanted = project @ A @ lift, C @ lift, wanted @ lift
            Q, W, B = project @ Q @ project.T, project @ W, np.zeros((len(A), B.shape[1]))
            if not len(A):
                return SteadyFilter(A, B, C, W, (Q, R), C.T, A, wanted, holders)
        Q = Q + np.diag(_STAND_IN * _deviations(Q if Q.any() else R[:1, :1] * np.eye(len(Q))) ** 2)
        for whole in True, False:
            found = estimable_part(A, C, W, self.tolerance, whole=whole, decaying=True)
            if found is None or not len(project := (part := found[0]).project):
                return None
            if (readout := part.express(wanted)) is None:
                return None
            own, seen = project @ A @ part.lift, C @ part.lift
            roots = cholesky(project @ Q @ project.T), cholesky(R)
            if (solved := confirmed_filter(own, seen, found[1], *roots)) is not None:
                model = own, project @ B, seen, found[1], roots
                return SteadyFilter(*model, *solved, readout, holders)
        return None


def _deviations(covariance: Floats) -> Floats:
    """Each entry's, with the least of the others for one that has none."""
    sizes = np.sqrt(covariance.diagonal().clip(min=0))
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1.0)


def _excited_part(A: Floats, Q: Floats, W: Floats, tolerance: float) -> ObservablePart | None:
    """The subspace that noise reaches or that grows by itself; None if that is, or may be, all."""
    unit = _deviations(Q)
    strengths, axes = np.linalg.eigh(Q / np.outer(unit, unit))
    if (strong := strengths > ROUNDING * len(Q)).all():
        return None
    from scipy.linalg import null_space, schur

    entering = np.hstack([axes[:, strong] * unit[:, None], W])
    if (reached := ObservablePart.seen_by(A.T, entering.T, tolerance)) is None:
        return None
    rest = null_space(reached.project) if len(reached.project) else np.eye(len(A))
    if not rest.size:
        return None
    _, modes, growing = schur(rest.T @ A @ rest, sort=lambda re, im: np.hypot(re, im) > _GROWING)
    return ObservablePart.without(rest @ modes[:, growing:], np.ones(len(A)))


@dataclass(frozen=True, eq=False)
class Window:
    """Some groups of agents, with every row of each agent that reads them."""

    model: DenseModel
    sensor: Ints
    """By row: its agent, or the number after the last agent's for a known row."""
    inside: Mask
    """By row: it reads nothing outside the window."""
    actuator: Ints
    """By input that an attacker could add to: its agent."""

    @cached_property
    def agents(self) -> list[int]:
        return [int(agent) for agent in np.union1d(self.sensor, self.actuator)]

    def least_error(self, trusted: Mask) -> float:
        return self.model.error(trusted[self.sensor], ~trusted[self.actuator])

    def most_error(self, trusted: Mask) -> float:
        return self.model.error(trusted[self.sensor] & self.inside, ~trusted[self.actuator])


class KalmanErrors:
    """A scenario's windows. A disturbance that a sensor reads is one more state."""

    def __init__(self, scenario: Scenario) -> None:
        self._plant = plant = scenario.plant
        self._tolerance = checked_tolerance(scenario.tolerance)
        self._assemble(scenario)
        group = np.zeros(len(plant), dtype=np.int64)
        for number, members in enumerate(plant.groups):
            group[members] = number
        self._states_of = _membership(group[self._owner], len(plant.groups))
        self._inputs_of = _membership(
            group[plant.inputs.owner[: self._B.shape[1]]], len(plant.groups)
        )
        # The rows of one agent go together, since their noise may be correlated.
        known = np.arange(self._C.shape[0] - plant.outputs.total)
        self._rows_of = _membership(np.append(plant.outputs.owner, len(plant) + known))
        self._sensor = np.append(plant.outputs.owner, np.full(len(known), len(plant)))
        self._readers = csr_array(self._states_of @ abs(self._C).T @ self._rows_of.T)
        self._neighbours = csr_array(self._readers @ self._readers.T)
        self.groups: list[int] = np.unique(group[plant.states.owner]).tolist()
        self._windows: dict[tuple[int, int], Window] = {}
        self._models: dict[tuple[bytes, ...], DenseModel] = {}

    def windows(self, group: int) -> Iterator[Window]:
        """Ever larger ones. In the last, if it is reached, every row is inside."""
        radius = 0
        while True:
            if (group, radius) not in self._windows:
                near = spread(self._neighbours, np.array([group]), radius)
                self._windows[group, radius] = self.window(np.array([group]), near)
            yield self._windows[group, radius]
            radius += 1 + radius // 3

    def window(self, judged: Ints, groups: Ints) -> Window:
        states, inputs = (
            columns_read(self._states_of, groups),
            columns_read(self._inputs_of, groups),
        )
        if len(states) > MOST_STATES:
            raise InputError(
                f"couplings and sensors tie {len(states):,} states into one Kalman filter, and the "
                f"limit for planning is {MOST_STATES}",
                field="max_error",
                remedy="Plan by the index, and let `certify` bound the error",
            )
        rows = columns_read(self._rows_of, columns_read(self._readers, groups))
        own = np.isin(states, columns_read(self._states_of, judged))
        owner = np.where(own & (states < self._plant.states.total), self._owner[states], -1)
        C = submatrix(self._C, rows, states)
        arrays = (
            submatrix(self._A, states, states),
            submatrix(self._W, states, columns_read(self._W, states)),
            submatrix(self._B, states, inputs),
            C,
            submatrix(self._Q, states, states),
            submatrix(self._R, rows, rows),
            self._input_variance[inputs],
            (np.unique(owner[owner >= 0])[:, None] == owner).astype(float),
        )
        key = tuple(array.tobytes() for array in arrays)  # like vehicles share their results
        model = self._models.setdefault(key, DenseModel(*arrays, self._tolerance))
        inside = np.count_nonzero(C, axis=1) == np.diff(self._C.indptr)[rows]
        return Window(model, self._sensor[rows], inside, self._plant.inputs.owner[inputs])

    def _assemble(self, scenario: Scenario) -> None:
        plant, noise, balls = self._plant, scenario.noise, Balls.of(self._plant, scenario.noise)
        (A, B, G), loads, n = plant.discrete, plant.disturbances, plant.states.total
        count, C = loads.entries.total, plant.sensing_rows
        held = np.isin(np.arange(count), loads.H.indices)
        self._owner = np.append(plant.states.owner, loads.entries.owner[held])
        entry = csr_array(
            vstack([G @ diags_array(1.0 * ~held), eye_array(count, format="csr")[held]])
        )
        size, H = len(self._owner), _padded(loads.H[:, held], C.shape[0], int(held.sum()))
        self._A = _padded(csr_array(hstack([A, G[:, held]])), size, size)
        at_risk = 0 if scenario.threat == "sensors" else B.shape[1]
        self._B = _padded(B[:, :at_risk], size, at_risk)
        self._C, self._W = csr_array(hstack([C, H])), csr_array(entry[:, loads.arbitrary])
        self._C.eliminate_zeros()
        self._input_variance = plant.input_bounds**2 / 3

        def stated(shape: int, *, measurement: bool) -> Sparse:
            blocks = [
                noise_covariance(plant, noise, balls, agent, measurement=measurement)
                for agent in range(len(plant))
            ]
            return _padded(block_diagonal(blocks), shape, shape)

        variance = balls.variance(n + plant.outputs.total + np.arange(count))
        pushed = entry @ diags_array(np.where(loads.arbitrary, 0, variance)) @ entry.T
        Q, R = stated(size, measurement=False) + pushed, stated(C.shape[0], measurement=True)
        if not Q.diagonal().any() and not (self._W.nnz and R.diagonal().any()):
            raise InputError(
                "the model has no process noise, so every filter's error falls to zero",
                field="max_error",
                remedy="Give `noise`, as bounds or as covariances",
            )
        typical = np.concatenate([Q.diagonal(), R.diagonal()])
        state_scale = np.where(Q.diagonal() > 0, Q.diagonal(), typical[typical > 0].min())
        row_scale = np.where(R.diagonal() > 0, R.diagonal(), self._C.power(2) @ state_scale)
        self._Q = csr_array(Q)
        self._R = csr_array(R + diags_array(_STAND_IN * np.where(row_scale > 0, row_scale, 1)))


def _membership(labels: Ints, count: int | None = None) -> Sparse:
    """Labels by items: nonzero where the item has the label."""
    shape = labels.max(initial=-1) + 1 if count is None else count, len(labels)
    return csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))), shape)


def _padded(matrix: Sparse, rows: int, columns: int) -> Sparse:
    entries = matrix.tocoo()
    return csr_array((entries.data, (entries.row, entries.col)), (rows, columns))
