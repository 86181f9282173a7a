"""The least singular value of a large sparse matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array

from .tolerance import Numbers, SparseNumbers, scatter

_ITERATIONS = 8
_SHIFT = 1e-3
_WELL_CONDITIONED = 1e4
"""Up to this condition number, MᴴM keeps half of its digits."""
_MOST_FILL = 8
"""MᴴM is formed only if that takes at most this many products for each entry of M."""


def lean_panels(size: int) -> dict[str, Any]:
    """Options for SuperLU, whose wide panels only cost time and memory on a huge sparse matrix."""
    return {"panel_size": 1, "relax": 1} if size > 20_000 else {}


def least_singular_value(matrix: SparseNumbers) -> float:
    """Of a tall matrix M that is scaled so that the question is whether this value exceeds 1.

    Found by inverse iteration on MᴴM where that is sparse and shows M to be well conditioned.
    Otherwise it is on [[sI, M], [Mᴴ, −sI]], which is larger, but as sparse and as accurate as M.
    """
    height, width = matrix.shape
    if height < width:
        return 0.0
    is_sparse = np.square(np.diff(matrix.indptr), dtype=np.int64).sum() <= _MOST_FILL * matrix.nnz
    found = _by_gram_matrix(matrix) if is_sparse and width else None
    return _by_augmented_matrix(matrix) if found is None else found


def _by_gram_matrix(matrix: SparseNumbers) -> float | None:
    """None if rounding could matter. The norm of a column that shares no row is such a value."""
    gram = csr_array(matrix.conj(copy=False).T.tocsr() @ matrix)
    norms, is_shared = np.sqrt(gram.diagonal().real), np.diff(gram.indptr) > 1
    least = float(norms.min())
    if is_shared.any():
        gram = gram if is_shared.all() else gram[is_shared][:, is_shared]
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
        if (solve := _solver(gram.T.conj(copy=False), **options)) is None:
            return None
        vector = np.zeros(len(norms), dtype=gram.dtype)
        vector[is_shared] = _iterated(solve, gram.shape[0])
        least = min(float(np.linalg.norm(matrix @ vector)), least)
    return least if least * _WELL_CONDITIONED > norms.max() else None


def _by_augmented_matrix(matrix: SparseNumbers) -> float:
    height, width = matrix.shape
    augmented = block_array(
        [[_SHIFT * eye_array(height), matrix], [matrix.conj().T, -_SHIFT * eye_array(width)]],
        format="csc",
    )
    if (solve := _solver(augmented)) is None:
        return 0.0
    vector = _iterated(lambda vector: solve(np.append(np.zeros(height), vector))[height:], width)
    return float(np.linalg.norm(matrix @ vector))


def _solver(square: Any, **options: Any) -> Callable[[Numbers], Numbers] | None:
    """None if it is singular to working precision."""
    from scipy.sparse.linalg import splu

    try:
        return splu(square, **options, **lean_panels(square.shape[0])).solve
    except RuntimeError:
        return None


def _iterated(solve: Callable[[Numbers], Numbers], size: int) -> Numbers:
    vector = scatter(size).real
    for _ in range(_ITERATIONS):
        vector = solve(vector)
        vector /= np.linalg.norm(vector)
    return vector
