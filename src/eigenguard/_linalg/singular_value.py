"""The least singular value of a large sparse matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import block_array, eye_array

from .tolerance import SparseNumbers, scatter

_ITERATIONS = 8
_SHIFT = 1e-3


def lean_panels(size: int) -> dict[str, Any]:
    """Options for SuperLU, whose wide panels only cost time and memory on a huge sparse matrix."""
    return {"panel_size": 1, "relax": 1} if size > 20_000 else {}


def least_singular_value(matrix: SparseNumbers) -> float:
    """Of a tall matrix M that is scaled so that the question is whether this value exceeds 1.

    Found by inverse iteration on [[sI, M], [Mᴴ, −sI]], which keeps M sparse and does not square its
    condition number.
    """
    from scipy.sparse.linalg import splu

    height, width = matrix.shape
    if height < width:
        return 0.0
    augmented = block_array(
        [[_SHIFT * eye_array(height), matrix], [matrix.conj().T, -_SHIFT * eye_array(width)]],
        format="csc",
    )
    try:
        factors = splu(augmented, **lean_panels(height + width))
    except RuntimeError:  # singular to working precision
        return 0.0
    vector = scatter(width).real
    for _ in range(_ITERATIONS):
        vector = factors.solve(np.concatenate([np.zeros(height), vector]))[height:]
        vector /= np.linalg.norm(vector)
    return float(np.linalg.norm(matrix @ vector))
