"""Eigenvectors of many small triangular blocks at once, by back substitution.

A block is triangular, in some order of its states, if no loop joins two of them. Integrators and
lags in series make such blocks, and for them a call of LAPACK costs far more than its arithmetic.
"""

from __future__ import annotations

import numpy as np

from ..._linalg.tolerance import TINY
from ..._model import Floats, Mask

_WELL_CONDITIONED = 100
"""A vector this long, or a link this far below the block's entries, is left to LAPACK."""


def substituted(a: Floats, values: Floats, same: Mask, reach: Mask) -> tuple[Floats, Floats, Mask]:
    """For each state k, the x with x_k = 1 that solves (A − λ_k) x = 0 in other eigenvalues' rows.

    `a` and `values` are by copy and block. `same` says which states share an eigenvalue, and
    `reach` which states, as rows, each one drives. Where the states of one eigenvalue lie on one
    path, they form a Jordan chain, unless the *link* from one to the next cancels. Its only
    eigenvector is then the x of the path's last state.

    Returns the vectors as columns; each state's link, with 0 for the last; and by state, whether
    its eigenvalue is repeated exactly, along one path, and well conditioned.
    """
    size = a.shape[-1]
    eye, diagonal = np.eye(size, dtype=bool), np.einsum("...ii->...i", a)
    depth = np.einsum("bjk->bk", same & reach, dtype=np.int64)
    is_link = same & (depth[:, :, None] + 1 == depth[:, None, :])
    with np.errstate(all="ignore"):
        inverse = np.where(same, 0, 1 / (values[..., None, :] - diagonal[..., None]))
        vectors, driven = np.zeros_like(a) + eye, (coupling := a * ~eye)
        for _ in range(size - 1):
            vectors = inverse * driven + eye
            driven = coupling @ vectors
        links = np.einsum("cbjk,bjk->cbk", driven, is_link)
        # A probe splits a repeated eigenvalue, which turns its eigenvector along the chain.
        block, j, k = np.nonzero(is_link & (depth == 1)[:, :, None])
        turn = (values - diagonal)[:, block, j] / (links[:, block, k] + TINY)
        lengths = np.sqrt(np.einsum("cbjk,cbjk->cbk", vectors, vectors))
        vectors.mT[:, block, j] += turn[..., None] * vectors.mT[:, block, k]
        links /= lengths

    is_looped = (reach & reach.mT & ~eye).sum(2) > 0
    spread = np.maximum(np.abs(coupling[0]).max((1, 2)), np.ptp(diagonal[0], axis=1))[:, None]
    is_strong = (depth == 1) | (np.abs(links[0]) * _WELL_CONDITIONED > spread)
    is_clear = is_strong & (lengths < _WELL_CONDITIONED).all(0)
    is_parallel = ~(reach | reach.mT)
    is_unequal = diagonal[0, :, :, None] != diagonal[0, :, None, :]
    unfit = ~is_clear | (same & (is_parallel | is_unequal)).any(1)
    return vectors, links, ~(is_looped[:, :, None] | (same & unfit[:, :, None])).any(1)
