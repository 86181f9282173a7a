"""The modal output matrix C·E: what each sensor reads of each eigenvector of A.

By the Popov-Belevitch-Hautus (PBH) test, sensors C_S observe the plant if and only if C_S·E_λ has
full column rank for every eigenvalue λ, where E_λ spans its eigenvectors. That is Lemma 1 of the
paper. All those matrices are held as one sparse one.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..._linalg.blocks import components
from ..._linalg.echelon import Row
from ..._linalg.tolerance import (
    DEFAULT_TOLERANCE,
    ROUNDING,
    TINY,
    Margin,
    Numbers,
    SparseNumbers,
    scatter,
)
from ..._model import DUST, Floats, Ints, Mask, Plant, Sparse
from .balancing import Scaled, rescale
from .eigenspaces import Basis, basis_of
from .printed import working_precision
from .spectrum import Spectrum, coordinate_errors, neighbouring, spectrum_of

_MAYBE_DUST = 2e-13
_UNRESOLVED = 1e-3
"""Eigenvectors with a larger error may be those of one Jordan block that rounding has split."""
_PEELING_ROUNDS = 8


def trusting(count: int, agents: Ints | list[int]) -> Mask:
    """A mask over `count` agents and the owner of the known rows, who is always trusted."""
    trusted = np.zeros(count + 1, dtype=bool)
    trusted[agents] = trusted[-1] = True
    return trusted


@dataclass(frozen=True, eq=False)
class ModalOutputMatrix:
    """Columns are eigenvectors, and there is a row for each sensor and mode that it sees.

    An undetectable attack is a combination of columns, and takes the owners of the rows that read
    it. Rows that are known without a sensor belong to one more agent, who is always trusted.
    """

    agents: int
    row: Ints
    """By entry, ascending."""
    column: Ints
    value: Numbers
    sensitivity: Floats
    owner: Ints
    """By row, ascending."""
    sensor: Ints
    """By row: its place in the plant's `sensing_rows`."""
    gain: Floats
    """By row: the factor that turns its values into the user's units."""
    eigenvalue: Numbers
    """By column."""
    weight: Ints
    """By column: 2 if it also stands for its complex conjugate, else 1."""
    vectors: SparseNumbers
    """States by columns, in the user's units."""
    vector_sensitivity: Sparse
    modal_margin: Margin

    @property
    def width(self) -> int:
        return len(self.weight)

    def margin(self) -> Margin:
        """A fresh record that starts from what was counted on in finding the modes.

        What was dropped there matters only if a finer level of accuracy disagrees.
        """
        return dataclasses.replace(self.modal_margin, most_dropped=0.0)

    def trusting(self, agents: Ints | list[int]) -> Mask:
        return trusting(self.agents, agents)

    @cached_property
    def agent(self) -> Ints:
        """By entry."""
        return self.owner[self.row]

    @cached_property
    def component(self) -> Ints:
        """By column. No row reads two components, so each is a problem of its own."""
        joined = np.flatnonzero(self.row[1:] == self.row[:-1])
        return components(self.width, self.column[joined], self.column[joined + 1])

    @cached_property
    def pinned(self) -> Mask:
        """By entry: its agent alone determines this column, by substituting row after row."""
        _, pair = np.unique(self.agent * self.width + self.column, return_inverse=True)
        determined = np.zeros(len(pair), dtype=bool)
        for _ in range(_PEELING_ROUNDS):
            unknown = ~determined[pair]
            alone = unknown & (np.bincount(self.row, unknown)[self.row] == 1)
            if not alone.any():
                break
            determined[pair[alone]] = True
        return determined[pair]

    def open_columns(self, trusted: Mask) -> Mask:
        """The columns that no trusted agent determines alone."""
        found = np.ones(self.width, dtype=bool)
        found[self.column[self.pinned & trusted[self.agent]]] = False
        return found

    def readers(self, entries: Mask) -> Sparse:
        """Columns by agents: nonzero where one of these entries is."""
        places = self.column[entries], self.agent[entries]
        return csr_array((np.ones(len(places[0])), places), (self.width, self.agents + 1))

    @cached_property
    def _signed_sensitivity(self) -> Numbers:
        return self.sensitivity * scatter(len(self.sensitivity))

    def rows(self, entries: Mask | Ints) -> dict[int, Row]:
        """These entries, row by row, as the elimination takes them."""
        rows: dict[int, Row] = {}
        if not self.row[entries].size:
            return rows
        fields = self.row, self.column, self.value, self._signed_sensitivity
        for row, column, value, sensitivity in zip(
            *(f[entries].tolist() for f in fields), strict=True
        ):
            rows.setdefault(row, {})[column] = value, sensitivity
        return rows


def build_output_matrix(
    plant: Plant, tolerance: float, rounding: Floats | None, *, generalised: bool, lasting: bool
) -> ModalOutputMatrix:
    """Balance the plant, find its modes and their eigenvectors, and keep the nonzero readings.

    `rounding` is an error for each entry of A and C on top of the `tolerance`. With `lasting`,
    modes that die out are left out.
    """
    margin = Margin(tolerance, rounded=rounding is not None)
    sensors, sensor_error = without_dust(plant)
    known_error = np.concatenate([np.zeros(plant.A.nnz), sensor_error])
    if rounding is not None:
        known_error += rounding
    scaled = rescale(plant.A, sensors, known_error, tolerance)
    spectrum = spectrum_of(scaled.A, scaled.A_error, plant.continuous, plant.dt, margin)
    wanted = spectrum.lasting(plant.continuous, margin) if lasting else spectrum.mode >= 0
    if not wanted.any():
        return _no_modes(plant, margin)
    basis = basis_of(spectrum, wanted, generalised, margin)

    precision = ROUNDING if rounding is None else working_precision(plant)
    inherited = coordinate_errors(spectrum, plant.states.owner, precision)[basis.root]
    if margin.rounded and inherited.max() > _UNRESOLVED:
        margin.doubt()
    sensor, vector, value, sensitivity = _readings(scaled, basis, inherited, margin)
    _record_gaps(spectrum, sensor, basis.root[vector], margin)
    nyquist = np.inf
    if plant.continuous and plant.dt:
        nyquist = np.pi / plant.dt
        if not lasting:
            _record_dead_modes(spectrum, plant.dt, margin)

    modes, powers = spectrum.mode.max() + 1, basis.power.max() + 1
    key = (sensor * modes + spectrum.mode[basis.root[vector]]) * powers + basis.power[vector]
    order = np.lexsort((basis.column[vector], key))
    keys, row = np.unique(key[order], return_inverse=True)
    sensor_of_row = keys // (modes * powers)
    owner = np.full(sensors.shape[0], len(plant))
    owner[: plant.outputs.total] = plant.outputs.owner

    columns = np.flatnonzero(basis.power == 0)
    columns = columns[np.argsort(basis.column[columns])]
    root, unit = basis.root[columns], diags_array(scaled.unit)
    eigenvalue, frequency = spectrum.values[0, root], spectrum.sampled[root].imag
    eigenvalue.real[np.abs(eigenvalue.real) <= spectrum.sensitivity[root]] = 0
    vector_sensitivity = _sensitivity(basis.error, basis.changes)
    return ModalOutputMatrix(
        agents=len(plant),
        row=row,
        column=basis.column[vector][order],
        value=(value if value.imag.any() else value.real)[order],
        sensitivity=sensitivity[order],
        owner=owner[sensor_of_row],
        sensor=sensor_of_row,
        gain=scaled.gain[sensor_of_row],
        eigenvalue=eigenvalue,
        weight=1 + ((frequency > 0) & (frequency < nyquist)),
        vectors=csr_array(unit @ basis.vectors[:, columns]),
        vector_sensitivity=csr_array(unit @ vector_sensitivity[:, columns]),
        modal_margin=margin,
    )


def without_dust(plant: Plant) -> tuple[Sparse, Floats]:
    """The sensing rows with zeros for those that are dust, and an error for each entry."""
    sensors = plant.sensing_rows.copy()
    row = np.repeat(np.arange(sensors.shape[0]), np.diff(sensors.indptr))
    sensors.data[plant.rows_below(DUST)[row]] = 0
    # Dust or a tiny unit? An error this large keeps the row, and makes resting on it fragile.
    return sensors, plant.rows_below(_MAYBE_DUST)[row] * np.abs(sensors.data) / 300


def _no_modes(plant: Plant, margin: Margin) -> ModalOutputMatrix:
    ints, floats = np.zeros(0, dtype=np.int64), np.zeros(0)
    vectors = csr_array((plant.states.total, 0))
    entries, rows, columns = (ints, ints, floats, floats), (ints, ints, floats), (floats, ints)
    return ModalOutputMatrix(len(plant), *entries, *rows, *columns, vectors, vectors, margin)


def _readings(
    scaled: Scaled, basis: Basis, inherited: Floats, margin: Margin
) -> tuple[Ints, Ints, Numbers, Floats]:
    """The sensor, vector, value and sensitivity of each reading that is not zero."""
    c, sizes = scaled.C, abs(basis.vectors)
    readings = csr_array(c @ basis.vectors).tocoo()
    error = abs(c) @ basis.error + scaled.C_error @ sizes
    if inherited.any():
        error = csr_array(error + scaled.C_row_size @ sizes @ diags_array(inherited))
    sensitivities = _sensitivity(error, [csr_array(c @ change) for change in basis.changes])
    sensitivity = sensitivities[readings.row, readings.col] if readings.nnz else np.zeros(0)
    if margin.tolerance > DEFAULT_TOLERANCE and not margin.rounded:
        # An eigenvector beside a nearly equal eigenvalue swings far, but cannot escape all sensors
        # at once. Its large readings stay, as close calls; a wider tolerance merges the two.
        sensitivity = np.where(
            basis.power[readings.col], sensitivity, sensitivity.clip(max=1 / margin.band)
        )
    ratio = np.abs(readings.data) / (sensitivity + TINY)
    seen = ratio > 1
    margin.drop(float(ratio.max(where=~seen, initial=0)))
    sensor, vector = (axis[seen].astype(np.int64) for axis in readings.coords)
    return sensor, vector, readings.data[seen], sensitivity[seen] + TINY


def _sensitivity(error: Sparse, changes: list[SparseNumbers]) -> Sparse:
    for change in changes:
        error = csr_array(error + abs(change))
    error.sort_indices()
    return error


def _record_gaps(spectrum: Spectrum, sensor: Ints, root: Ints, margin: Margin) -> None:
    """Whether two eigenvalues are equal matters only where one sensor sees both."""
    for pair in neighbouring(spectrum.sampled[root], sensor):
        one, other = (root[side] for side in pair)
        gap = np.abs(spectrum.sampled[one] - spectrum.sampled[other])
        margin.nonzero(gap, spectrum.sensitivity[one] + spectrum.sensitivity[other])


def _record_dead_modes(spectrum: Spectrum, dt: float, margin: Margin) -> None:
    """Modes that die out within one sample differ in theory only."""
    dead = spectrum.values[0].real * dt < np.log(ROUNDING)
    if dead[spectrum.root].sum() > 1:
        margin.doubt()
