"""A second rank test, by singular values, that shares nothing with the search but the pattern."""

from __future__ import annotations

import numpy as np
from scipy.sparse import block_array, csr_array, eye_array

from .._model import Mask
from .blocks import largest
from .pattern import Pattern
from .tolerance import scatter

_ITERATIONS = 4
_SHIFT = 1e-3


def rank_ratio(pattern: Pattern, trusted: Mask) -> float:
    """The least singular value of C_S·E_λ over all λ, in units of the entries' drift.

    Above 1, the trusted agents observe the plant. Found by inverse iteration on the augmented
    matrix [[sI, M], [Mᴴ, −sI]], which keeps M sparse and does not square its condition number.
    """
    entries = trusted[pattern.agent]
    _, row = np.unique(pattern.row[entries], return_inverse=True)
    column, value, drift = pattern.column[entries], pattern.value[entries], pattern.drift[entries]
    height, width = len(np.bincount(row)), pattern.width
    if len(np.unique(column)) < width or height < width:
        return 0.0
    value = value / largest(row, drift, height)[row]
    drift = drift / largest(row, drift, height)[row]
    value = value / largest(column, drift, width)[column]
    if len(row) == height:
        return float(np.sqrt(np.bincount(column, np.abs(value) ** 2).min()))
    from scipy.sparse.linalg import splu

    matrix = csr_array((value, (row, column)), (height, width))
    augmented = block_array(
        [[_SHIFT * eye_array(height), matrix], [matrix.conj().T, -_SHIFT * eye_array(width)]],
        format="csc",
    )
    try:
        factors = splu(augmented)
    except RuntimeError:  # singular to working precision
        return 0.0
    vector = scatter(width).real
    for _ in range(_ITERATIONS):
        vector = factors.solve(np.concatenate([np.zeros(height), vector]))[height:]
        vector /= np.linalg.norm(vector)
    return float(np.linalg.norm(matrix @ vector))
