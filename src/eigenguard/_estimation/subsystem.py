"""The small dense model behind a group of sensor rows, and the part of it that they see."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from .._model import Floats, Ints, Scenario
from .impulse import enclose
from .sensing import Rows, Sensing

_UNSEEN = 1e-8


def initial_errors(scenario: Scenario) -> Floats:
    """Each agent's assumed bound on ‖x(0) − estimate(0)‖."""
    bounds = scenario.plant.states.norms(scenario.x0 - scenario.estimate0)
    for agent, bound in scenario.initial_error.items():
        bounds[agent] = bound
    return bounds


def along_diagonal(blocks: Sequence[Floats]) -> Floats:
    matrix = np.zeros((sum(len(b) for b in blocks), sum(b.shape[1] for b in blocks)))
    row = column = 0
    for block in blocks:
        matrix[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return matrix


@dataclass(frozen=True, eq=False)
class Subsystem:
    """The sampled dynamics of the agents that some rows read, with those rows."""

    rows: Rows
    agents: tuple[int, ...]
    sensors: tuple[int, ...]
    """The agents to whom the rows belong."""
    states: Ints
    inputs: Ints
    A: Floats
    B: Floats
    C: Floats
    state_groups: tuple[int, ...]
    row_groups: tuple[int, ...]
    process_bound: Floats
    """For each state, the noise bound of its agent; `measurement_bound` likewise for each row."""
    measurement_bound: Floats

    @classmethod
    def read_by(cls, scenario: Scenario, sensing: Sensing, rows: Rows) -> Subsystem:
        plant, agents = scenario.plant, sorted(sensing.states_read(rows))
        dynamics, actuation = plant.sampled
        states = plant.states.entries(agents)
        sensor_of = [sensing.sensor_of[row] for row in rows]
        row_groups = {sensor: len(list(run)) for sensor, run in groupby(sensor_of)}
        return cls(
            rows=rows,
            agents=tuple(agents),
            sensors=tuple(row_groups),
            states=states,
            inputs=plant.inputs.entries(agents),
            A=along_diagonal([dynamics[agent] for agent in agents]),
            B=along_diagonal([actuation[agent] for agent in agents]),
            C=sensing.dense(rows, states.tolist()),
            state_groups=tuple(len(dynamics[agent]) for agent in agents),
            row_groups=tuple(row_groups.values()),
            process_bound=scenario.noise.process[plant.states.owner[states]],
            measurement_bound=scenario.noise.measurement[sensor_of],
        )

    def initial_ellipsoid(self, bounds: Floats) -> Floats:
        """Holds every initial error that keeps to each agent's bound."""
        radii = bounds[list(self.agents)].tolist()
        axes = np.split(np.eye(len(self.A)), np.cumsum(self.state_groups)[:-1], axis=1)
        return enclose([a * radius for a, radius in zip(axes, radii, strict=True)], radii)


@dataclass(frozen=True, eq=False)
class Quotient:
    """Coordinates z = project · x of the observable part; project · lift = I."""

    project: Floats
    lift: Floats
    units: Floats
    """The size of each state in which the rank decisions were made."""

    @classmethod
    def whole(cls, size: int) -> Quotient:
        return cls(np.eye(size), np.eye(size), np.ones(size))

    @classmethod
    def seen_by(cls, A: Floats, C: Floats) -> Quotient:
        """The orthogonal staircase, on states scaled by how strongly the sensors feel them."""
        n = len(A)
        motion = A - np.eye(n) * (np.trace(A) / n)  # a short step leaves A close to I
        motion[np.abs(motion) < 1e-14 * np.abs(A)] = 0
        units = _units(motion, C)
        motion = motion * units / units[:, None]
        motion /= np.linalg.norm(motion) or 1
        basis, candidates = np.zeros((0, n)), _unit_rows(C * units)
        while len(candidates) and len(basis) < n:
            for _ in range(2):
                candidates = candidates - candidates @ basis.T @ basis
            _, sizes, directions = np.linalg.svd(candidates, full_matrices=False)
            fresh = directions[sizes > _UNSEEN][: n - len(basis)]
            basis, candidates = np.vstack([basis, fresh]), fresh @ motion
        if len(basis) == n:
            return cls.whole(n)
        return cls(basis / units, units[:, None] * basis.T, units)

    def express(self, rows: Floats) -> Floats | None:
        """R with rows · x = R z, or None if the rows need something unobservable."""
        readout = rows @ self.lift
        if len(self.project) == len(self.lift):
            return readout
        missed = np.linalg.norm((rows - readout @ self.project) * self.units, axis=1)
        whole = np.linalg.norm(rows * self.units, axis=1)
        return readout if (missed <= _UNSEEN * whole).all() else None


def _unit_rows(matrix: Floats) -> Floats:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    scaled: Floats = matrix / np.where(lengths > 0, lengths, 1)
    return scaled


def _units(motion: Floats, C: Floats) -> Floats:
    """Equilibrate the magnitudes of C, C·M and C·M², so that no state is lost to its unit."""
    felt = [np.abs(C)]
    for _ in range(2):
        felt.append(felt[-1] @ np.abs(motion))
    stacked, units = np.vstack(felt), np.ones(len(motion))
    for _ in range(4):
        strength = _unit_rows(stacked * units).max(axis=0)
        units /= np.where(strength > 0, strength, 1)
    return units
