"""A basis of eigenvectors, or of generalised eigenvectors, for every root of every block."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from .._model import Floats, Ints, Mask
from .blocks import members_by_size, stacked
from .spectrum import Spectrum
from .tolerance import ROUNDING, Margin, Numbers

_BATCH_ENTRIES = 1_000_000
_VECTOR_ERROR = 64 * ROUNDING
"""Entries of a unit vector below this may be rounding, unless its residual shows otherwise."""


@dataclass(frozen=True, eq=False)
class Basis:
    """Vectors (A − λ)^power · v, for basis vectors v that are numbered by `column`."""

    copies: list[csr_array[np.complex128, tuple[int, int]]]
    """States by vectors, for A and then for its probes."""
    rounding: csr_array[np.float64, tuple[int, int]]
    """What rounding may have done to each entry."""
    root: Ints
    column: Ints
    power: Ints


@dataclass(frozen=True, eq=False)
class _Vectors:
    """Some vectors of blocks of one size, each with its root, its rank there and its power."""

    root: Ints
    rank: Ints
    power: int
    copies: Numbers
    rounding: Floats


def basis_of(spectrum: Spectrum, generalised: bool, margin: Margin) -> Basis:
    """Of each conjugate pair of modes, only the one above the real axis is given."""
    n = len(spectrum.root)
    found: list[_Vectors] = []
    states, kept = [], []
    for members in members_by_size(spectrum.block):
        blocks = _Blocks(spectrum, members, margin)
        for vectors in blocks.vectors(generalised):
            found.append(vectors)
            states.append(members[blocks.home[vectors.root]])
            kept.append(blocks.support(vectors.root))

    def matrix(values: list[Numbers]) -> csr_array[np.complex128, tuple[int, int]]:
        data = np.concatenate([value[mask] for value, mask in zip(values, kept, strict=True)])
        return csr_array((data, (rows, columns)), (n, len(lengths)))

    rows = np.concatenate([state[mask] for state, mask in zip(states, kept, strict=True)])
    lengths = np.concatenate([mask.sum(1) for mask in kept])
    columns = np.repeat(np.arange(len(lengths)), lengths)
    root = np.concatenate([v.root for v in found])
    rank = np.concatenate([v.rank for v in found])
    rounding = np.concatenate([v.rounding for v in found])
    return Basis(
        [matrix([v.copies[k] for v in found]) for k in range(len(spectrum.copies))],
        csr_array((np.repeat(rounding, lengths), (rows, columns)), (n, len(lengths))),
        root,
        np.unique(root * n + rank, return_inverse=True)[1],
        np.concatenate([np.full(len(v.root), v.power) for v in found]),
    )


class _Blocks:
    """All blocks of one size."""

    def __init__(self, spectrum: Spectrum, members: Ints, margin: Margin) -> None:
        self.spectrum, self.margin = spectrum, margin
        self.size = members.shape[1]
        self.a = np.array([stacked(copy, members) for copy in spectrum.copies])
        self.norm = np.abs(self.a[0]).sum(2).max(1)
        self.roots = spectrum.root[members]
        self.multiplicity = np.bincount(self.roots.ravel(), minlength=len(spectrum.mode))
        self.home = np.zeros(len(spectrum.mode), dtype=np.int64)
        self.home[self.roots] = np.arange(len(members))[:, None]
        reach = ((self.a[0] != 0) | np.eye(self.size, dtype=bool)).astype(np.float32)
        for _ in range((self.size - 1).bit_length()):
            reach = np.minimum(reach @ reach, 1)
        self.driven = np.zeros((len(spectrum.mode), self.size), dtype=np.float32)
        np.add.at(self.driven, self.roots, reach.mT)

    def support(self, roots: Ints) -> Mask:
        """The states that each root drives through A. Its vectors are exactly zero elsewhere."""
        return self.driven[roots] > 0

    def vectors(self, generalised: bool) -> Iterator[_Vectors]:
        roots = np.flatnonzero((self.multiplicity > 0) & (self.spectrum.sampled.imag >= 0))
        if self.size == 1:
            ones = np.ones((len(self.a), len(roots), 1))
            yield _Vectors(roots, 0 * roots, 0, ones, np.zeros(len(roots)))
            return
        values, vectors = np.linalg.eig(self.a)
        real = self.spectrum.values[0, roots].imag == 0
        kind = 2 * self.multiplicity[roots] + real
        for alike in (roots[kind == k] for k in np.unique(kind)):
            step = max(1, _BATCH_ENTRIES // self.size**2)
            for batch in np.split(alike, range(step, len(alike), step)):
                defective = np.ones(len(batch), dtype=bool)
                yield from self._semisimple(batch, values, vectors, defective)
                if defective.any():
                    yield from self._staircase(batch[defective], generalised)

    def _values(self, roots: Ints) -> Numbers:
        values = self.spectrum.values[:, roots]
        return values if values[0].imag.any() else values.real

    def _semisimple(
        self, roots: Ints, values: Numbers, vectors: Numbers, defective: Mask
    ) -> Iterator[_Vectors]:
        """LAPACK's eigenvectors, for the roots whose multiplicity they fill."""
        count, home, wanted = self.multiplicity[roots[0]], self.home[roots], self._values(roots)
        nearest = np.argsort(np.abs(values[:, home] - wanted[..., None]), axis=2)[..., :count]
        copy = np.arange(len(self.a))[:, None, None]
        basis = vectors[copy, home[:, None], :, nearest].mT * self.support(roots)[..., None]
        if count > 1:
            if not np.iscomplexobj(wanted):
                basis = np.concatenate([basis.real, basis.imag], axis=3)
            basis = np.linalg.svd(basis, full_matrices=False)[0][..., :count]
        a, first, value = self.a[0, home], basis[0], wanted[0, :, None, None]
        residual = np.abs(a @ first.real + 1j * (a @ first.imag) - value * first)
        terms = np.abs(a) @ np.abs(first) + np.abs(value * first)
        exact = (residual <= 32 * ROUNDING * terms).all((1, 2))
        fills = exact | (count == 1) | (residual.max((1, 2)) <= ROUNDING * self.norm[home])
        defective &= ~fills
        rounding = np.where(exact & (count == 1), 0, _VECTOR_ERROR)[fills]
        aligned = _aligned(basis[:, fills])
        for rank in range(count):
            yield _Vectors(
                roots[fills], np.full(fills.sum(), rank), 0, aligned[..., rank], rounding
            )

    def _staircase(self, roots: Ints, generalised: bool) -> Iterator[_Vectors]:
        """Level by level, the new vectors that A − λ maps into the span of the earlier ones."""
        home, values, eye = self.home[roots], self._values(roots), np.eye(self.size)
        norm, inside = self.norm[home][:, None, None], self.support(roots)[..., None]
        shifted = (self.a[:, home] - values[..., None, None] * eye) * (inside & inside.mT)
        floor = (self.margin.tolerance * np.abs(values[0]) + ROUNDING * norm[:, 0, 0])[:, None]
        span = np.zeros_like(shifted)
        missing = self.multiplicity[roots]
        error = np.zeros(len(roots))
        raised, gains = np.abs(shifted[0]) * 0 + eye, []
        for level in range(self.size if generalised else 1):
            tested = shifted - span @ shifted + norm * eye * ~inside
            if level:
                tested = np.concatenate([tested, norm * span], axis=2)
            _, sizes, directions = np.linalg.svd(tested, full_matrices=False)
            sizes, directions = sizes[..., ::-1], directions[..., ::-1, :].conj().mT
            drift = np.abs(sizes - sizes[0]).max(0) + floor * (level + 1)
            new = np.arange(self.size) < missing[:, None]
            new[new] = ~self.margin.nonzero(sizes[0][new], drift[new])
            if (stuck := (missing > 0) & ~new[:, 0]).any():
                self.margin.keep(1.0)  # an eigenvalue has an eigenvector, whatever rounding says
                new[stuck, 0] = True
            gap = np.where(new, np.inf, sizes[0]).min(1)
            error = np.minimum(error + _VECTOR_ERROR + ROUNDING * norm[:, 0, 0] / (gap + 1e-150), 1)
            directions = directions * new[:, None, :]
            span = span + directions @ directions.conj().mT
            which, place = np.nonzero(new)
            images = span @ directions[0, ..., : place.max() + 1]
            rank = (self.multiplicity[roots] - missing)[which] + place
            gains.append(np.abs(raised).sum(2).max(1))
            raised = raised @ shifted[0]
            for power in range(level + 1):
                rounding = (error * gains[power])[which]
                yield _Vectors(roots[which], rank, power, images.mT[:, which, place], rounding)
                images = shifted @ images
            missing = missing - new.sum(1)
            if not missing.any():
                return


def _aligned(bases: Numbers) -> Numbers:
    """The first orthonormal basis, projected onto the span of each."""
    return np.asarray(bases @ (bases.conj().mT @ bases[0]))
