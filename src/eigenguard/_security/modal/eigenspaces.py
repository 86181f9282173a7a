"""A basis of eigenvectors, or of generalised eigenvectors, for every distinct eigenvalue.

LAPACK's eigenvectors serve where they are independent. A defective eigenvalue takes a staircase of
singular value decompositions of A − λ, as in Kublanovskaya's algorithm for the Jordan structure.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..._linalg.blocks import members_by_size
from ..._linalg.tolerance import ROUNDING, TINY, Margin, Numbers, SparseNumbers
from ..._model import Floats, Ints, Mask, Sparse
from .spectrum import Spectrum

_BATCH_ENTRIES = 1_000_000
_VECTOR_ERROR = 64 * ROUNDING
"""Entries of a unit vector below this may be rounding, unless its residual shows otherwise."""
_INDEPENDENT = 1e-3
"""Unit vectors with a smaller singular value than this are too close to serve as a basis."""


@dataclass(frozen=True, eq=False)
class Basis:
    """Vectors (A − λ)^power · v, for basis vectors v that are numbered by `column`."""

    vectors: SparseNumbers
    """States by vectors."""
    changes: list[SparseNumbers]
    """How each probe moves them."""
    error: Sparse
    """What the tolerance and rounding may do to each entry besides."""
    root: Ints
    column: Ints
    power: Ints


@dataclass(frozen=True, eq=False)
class _Batch:
    """Vectors of blocks of one size, each with its root and its rank among that root's."""

    root: Ints
    rank: Ints
    power: int
    copies: Numbers
    """By copy of A, vector and state of the block."""
    rounding: Floats


def basis_of(spectrum: Spectrum, wanted: Mask, generalised: bool, margin: Margin) -> Basis:
    """For the `wanted` roots. Of a conjugate pair, only the one above the real axis is given."""
    batches, states, values, lengths = [], [], [], []
    for members in members_by_size(spectrum.block):
        if not wanted[spectrum.root[members]].any():
            continue
        blocks = _Blocks(spectrum, members, margin)
        for batch in blocks.batches(wanted, generalised):
            support = blocks.driven[batch.root]
            batches.append(batch)
            states.append(members[blocks.home[batch.root]][support])
            values.append(batch.copies[:, support])
            lengths.append(support.sum(1))

    root = np.concatenate([batch.root for batch in batches])
    rank = np.concatenate([batch.rank for batch in batches])
    rounding = np.concatenate([batch.rounding for batch in batches])
    vector = np.repeat(np.arange(len(root)), np.concatenate(lengths))
    places, shape = (np.concatenate(states), vector), (len(spectrum.root), len(root))
    given, *probed = np.concatenate(values, axis=1)
    return Basis(
        vectors=csr_array((given, places), shape),
        changes=[csr_array((probe - given, places), shape) for probe in probed],
        error=csr_array((ROUNDING * np.abs(given) + rounding[vector], places), shape),
        root=root,
        column=np.unique(root * len(spectrum.root) + rank, return_inverse=True)[1],
        power=np.concatenate([np.full(len(batch.root), batch.power) for batch in batches]),
    )


class _Blocks:
    """All blocks of one size."""

    def __init__(self, spectrum: Spectrum, members: Ints, margin: Margin) -> None:
        self.spectrum, self.margin = spectrum, margin
        self.size = members.shape[1]
        self.a = spectrum.copies.stacked(members)
        self.norm = _norms(self.a[0])
        roots = spectrum.root[members]
        self.multiplicity = np.bincount(roots.ravel(), minlength=len(spectrum.mode))
        self.home = np.zeros(len(spectrum.mode), dtype=np.int64)
        """By root: its block."""
        self.home[roots] = np.arange(len(members))[:, None]
        reach = ((self.a[0] != 0) | np.eye(self.size, dtype=bool)).astype(np.float32)
        for _ in range((self.size - 1).bit_length()):
            reach = np.minimum(reach @ reach, 1)
        self.driven: Mask = np.zeros((len(spectrum.mode), self.size), dtype=bool)
        """By root: the states that it drives through A. Its vectors are exactly zero elsewhere."""
        np.logical_or.at(self.driven, roots, reach.mT > 0)

    def batches(self, wanted: Mask, generalised: bool) -> Iterator[_Batch]:
        roots = np.flatnonzero(wanted & (self.multiplicity > 0) & (self.spectrum.sampled.imag >= 0))
        if self.size == 1:
            ones = np.ones((len(self.a), len(roots), 1))
            yield _Batch(roots, np.zeros_like(roots), 0, ones, np.zeros(len(roots)))
            return
        values, vectors = np.linalg.eig(self.a)
        kind = 2 * self.multiplicity[roots] + (self.spectrum.values[0, roots].imag == 0)
        step = max(1, _BATCH_ENTRIES // self.size**2)
        for alike in (roots[kind == k] for k in np.unique(kind)):
            for some in np.split(alike, range(step, len(alike), step)):
                bases, filled, rounding = self._from_eigenvectors(some, values, vectors)
                for rank in range(bases.shape[-1]):
                    ranks = np.full(filled.sum(), rank)
                    yield _Batch(some[filled], ranks, 0, bases[..., rank], rounding)
                if not filled.all():
                    yield from self._staircase(some[~filled], generalised)

    def _values(self, roots: Ints) -> Numbers:
        values = self.spectrum.values[:, roots]
        return values if values[0].imag.any() else values.real

    def _from_eigenvectors(
        self, roots: Ints, values: Numbers, vectors: Numbers
    ) -> tuple[Numbers, Mask, Floats]:
        """Bases from LAPACK's eigenvectors, for the roots whose multiplicity they fill."""
        count, home, wanted = self.multiplicity[roots[0]], self.home[roots], self._values(roots)
        nearest = np.argsort(np.abs(values[:, home] - wanted[..., None]), axis=2)[..., :count]
        copy = np.arange(len(self.a))[:, None, None]
        bases = vectors[copy, home[:, None], :, nearest].mT * self.driven[roots][..., None]
        if count > 1:
            if not np.iscomplexobj(wanted):
                bases = np.concatenate([bases.real, bases.imag], axis=3)
            bases, sizes, _ = np.linalg.svd(bases, full_matrices=False)
            bases = bases[..., :count]
        a, given, value = self.a[0, home], bases[0], wanted[0, :, None, None]
        residual = np.abs(a @ given.real + 1j * (a @ given.imag) - value * given)
        if count > 1:
            filled = (sizes[..., count - 1] > _INDEPENDENT).all(0)
            filled &= residual.max((1, 2)) <= ROUNDING * self.norm[home]
            rounding = np.full(filled.sum(), _VECTOR_ERROR)
        else:
            terms = np.abs(a) @ np.abs(given) + np.abs(value * given)
            filled = np.ones(len(roots), dtype=bool)
            rounding = _VECTOR_ERROR * (residual > 32 * ROUNDING * terms).any((1, 2))
        bases = bases[:, filled]
        return bases @ (bases.conj().mT @ bases[0]), filled, rounding

    def _staircase(self, roots: Ints, generalised: bool) -> Iterator[_Batch]:
        """Level by level, the new vectors that A − λ maps into the span of the earlier ones."""
        home, values, eye = self.home[roots], self._values(roots), np.eye(self.size)
        norm, inside = self.norm[home], self.driven[roots][..., None]
        shifted = (self.a[:, home] - values[..., None, None] * eye) * (inside & inside.mT)
        penalty = norm[:, None, None]
        floor = self.margin.tolerance * np.abs(values[0]) + ROUNDING * norm
        span = np.zeros_like(shifted)  # the projector onto the vectors so far
        found, error = np.zeros_like(roots), np.zeros(len(roots))
        raised, gains = shifted[0], [np.ones(len(roots))]
        for level in range(self.size if generalised else 1):
            tested = shifted - span @ shifted + penalty * eye * ~inside
            if level:
                tested = np.concatenate([tested, penalty * span], axis=2)
            missing = self.multiplicity[roots] - found
            directions, new, gap = self._null_spaces(tested, missing, floor * (level + 1))
            error = np.minimum(error + _VECTOR_ERROR + ROUNDING * norm / (gap + TINY), 1)
            span = span + directions @ directions.conj().mT
            which, place = np.nonzero(new)
            images = span @ directions[0, ..., : place.max() + 1]
            for power, gain in enumerate(gains):
                vectors, rounding = images.mT[:, which, place], (error * gain)[which]
                yield _Batch(roots[which], found[which] + place, power, vectors, rounding)
                images = shifted @ images
            found = found + new.sum(1)
            if (found == self.multiplicity[roots]).all():
                return
            gains.append(_norms(raised))
            raised = raised @ shifted[0]

    def _null_spaces(
        self, matrices: Numbers, most: Ints, floor: Floats
    ) -> tuple[Numbers, Mask, Floats]:
        """Null vectors padded with zeros, which of them are real, and the next singular value."""
        _, sizes, directions = np.linalg.svd(matrices, full_matrices=False)
        sizes, directions = sizes[..., ::-1], directions[..., ::-1, :].conj().mT
        sensitivity = np.abs(sizes - sizes[0]).max(0) + floor[:, None]
        null = np.arange(self.size) < most[:, None]
        null[null] = ~self.margin.nonzero(sizes[0][null], sensitivity[null])
        if (stuck := (most > 0) & ~null[:, 0]).any():
            self.margin.doubt()  # an eigenvalue has an eigenvector, whatever rounding says
            null[stuck, 0] = True
        return directions * null[:, None, :], null, np.where(null, np.inf, sizes[0]).min(1)


def _norms(matrices: Numbers) -> Floats:
    return np.asarray(np.abs(matrices).sum(2).max(1), dtype=np.float64)
