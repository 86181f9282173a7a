"""A basis of eigenvectors, or of generalised eigenvectors, for every distinct eigenvalue.

Small triangular blocks take back substitution. Elsewhere LAPACK's eigenvectors serve where they are
independent, and a defective eigenvalue takes a staircase of singular value decompositions of A − λ,
as in Kublanovskaya's algorithm for the Jordan structure.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from ..._linalg.blocks import largest, members_by_size
from ..._linalg.tolerance import ROUNDING, TINY, Margin, Numbers, SparseColumns
from ..._model import Floats, Ints, Mask, Partition
from .spectrum import Spectrum
from .triangular import substituted

_BATCH_ENTRIES = 1_000_000
_VECTOR_ERROR = 64 * ROUNDING
"""Entries of a unit vector below this may be rounding, unless its residual shows otherwise."""
_INDEPENDENT = 1e-3
"""Unit vectors with a smaller singular value than this are too close to serve as a basis."""
_MOST_SUBSTITUTED = 8
"""Substitution takes size⁴ steps, so LAPACK is quicker for larger blocks."""


@dataclass(frozen=True, eq=False)
class Basis:
    """Vectors (A − λ)^power · v of some blocks, where v is a root's basis vector of that `rank`."""

    states: Ints
    """Those of the blocks."""
    vectors: SparseColumns
    """These states by vectors."""
    changes: list[SparseColumns]
    """How the probes move them, for those that do."""
    error: SparseColumns
    """What the tolerance and rounding may do to each entry besides."""
    root: Ints
    rank: Ints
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


def bases_of(
    spectrum: Spectrum, wanted: Mask, generalised: bool, margin: Margin
) -> Iterator[Basis]:
    """For the `wanted` roots. Of a conjugate pair, only the one above the real axis is given."""
    wanted = wanted & (spectrum.sampled.imag >= 0)
    for members in members_by_size(spectrum.block):
        if wanted[spectrum.root[members]].any():
            yield _Blocks(spectrum, members, margin).basis(wanted, generalised)


class _Blocks:
    """Blocks of one size, with their roots numbered among themselves."""

    def __init__(self, spectrum: Spectrum, members: Ints, margin: Margin) -> None:
        self.members, self.margin = members, margin
        self.size = members.shape[1]
        self.a = spectrum.copies.stacked(members)
        self.norm = _norms(self.a[0])
        self.numbers, roots, self.multiplicity = np.unique(
            spectrum.root[members], return_inverse=True, return_counts=True
        )
        self.root: Ints = roots.reshape(members.shape)
        """By block and state."""
        self.values = spectrum.values[:, self.numbers]
        self.home = np.zeros(len(self.numbers), dtype=np.int64)
        """By root: its block."""
        self.home[self.root] = np.arange(len(members))[:, None]
        reach = ((self.a[0] != 0) | np.eye(self.size, dtype=bool)).astype(np.float32)
        for _ in range((self.size - 1).bit_length()):
            reach = np.minimum(reach @ reach, 1)
        self.reach: Mask = reach > 0
        self.driven: Mask = np.zeros((len(self.numbers), self.size), dtype=bool)
        """By root: the states that it drives through A. Its vectors are exactly zero elsewhere."""
        block, driven, driver = np.nonzero(self.reach)
        self.driven[self.root[block, driver], driven] = True

    def basis(self, wanted: Mask, generalised: bool) -> Basis:
        batches = list(self._batches(wanted[self.numbers], generalised))
        root = np.concatenate([batch.root for batch in batches])
        rounding = np.concatenate([batch.rounding for batch in batches])
        vector, state = np.nonzero(self.driven[root])
        given, *probed = np.concatenate([b.copies[:, self.driven[b.root]] for b in batches], axis=1)
        rows = self.home[root][vector] * self.size + state
        starts = Partition.of(np.bincount(vector)).offsets

        def matrix(values: Numbers) -> SparseColumns:
            return csc_array((values, rows, starts), (self.members.size, len(root)))

        return Basis(
            states=self.members.ravel(),
            vectors=matrix(given),
            changes=[matrix(probe - given) for probe in probed if (probe != given).any()],
            error=matrix(ROUNDING * np.abs(given) + rounding[vector]),
            root=self.numbers[root],
            rank=np.concatenate([batch.rank for batch in batches]),
            power=np.concatenate([np.full(len(batch.root), batch.power) for batch in batches]),
        )

    def _batches(self, wanted: Mask, generalised: bool) -> Iterator[_Batch]:
        if self.size <= _MOST_SUBSTITUTED:
            suited = wanted & (self.multiplicity == 1) if generalised else wanted
            yield (batch := self._by_substitution(suited))
            wanted[batch.root] = False
        if not len(roots := np.flatnonzero(wanted)):
            return
        values, vectors = np.linalg.eig(self.a)
        kind = 2 * self.multiplicity[roots] + (self.values[0, roots].imag == 0)
        step = max(1, _BATCH_ENTRIES // self.size**2)
        for alike in (roots[kind == k] for k in np.unique(kind)):
            for some in np.split(alike, range(step, len(alike), step)):
                bases, filled, rounding = self._from_eigenvectors(some, values, vectors)
                for rank in range(bases.shape[-1]):
                    ranks = np.full(filled.sum(), rank)
                    yield _Batch(some[filled], ranks, 0, bases[..., rank], rounding)
                if not filled.all():
                    yield from self._staircase(some[~filled], generalised)

    def _by_substitution(self, wanted: Mask) -> _Batch:
        """For those of the roots that have one eigenvector, beyond doubt, in a triangular block."""
        same = self.root[:, :, None] == self.root[:, None, :]
        values = self.values.real[:, self.root]
        vectors, links, is_last, fits = substituted(self.a, values, same, self.reach)
        linked = wanted[self.root] & fits & ~is_last
        root, links = self.root[linked], links[:, linked]
        rounding = ROUNDING * self.norm[self.home[root]]
        sensitivity = np.abs(links - links[0]).max(0) + rounding
        sensitivity += self.margin.tolerance * np.abs(values[0, linked])
        strength = np.abs(links[0]) + TINY
        doubt = largest(root, sensitivity / strength, len(wanted))
        error = largest(root, _VECTOR_ERROR + rounding / strength, len(wanted))

        found = (wanted & (doubt < _INDEPENDENT))[self.root] & fits & is_last
        roots, vectors = self.root[found], vectors[:, found]
        self.margin.keep(1 / (float(doubt[roots].max(initial=0)) + TINY))
        vectors /= np.sqrt(np.einsum("crs,crs->cr", vectors, vectors))[..., None]
        vectors *= np.einsum("crs,rs->cr", vectors, vectors[0])[..., None]
        return _Batch(roots, np.zeros_like(roots), 0, vectors, error[roots])

    def _values(self, roots: Ints) -> Numbers:
        values = self.values[:, roots]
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
