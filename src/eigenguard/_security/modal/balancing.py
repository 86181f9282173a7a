"""Balances A and C, and separates their small entries into rounding dust and odd units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array

from ..._linalg.blocks import components, largest
from ..._linalg.singular_value import lean_panels
from ..._linalg.tolerance import DEFAULT_TOLERANCE, ROUNDING, normwise
from ..._model import Floats, Ints, Mask, Sparse

_OUTLIER = np.log(1e3)
"""An entry this far below its fitted size loses its say in the fit."""
_REFITS = 4
_SUSPECT = 1e-6
"""Rounding can leave this share of a row or block where a defective eigenvalue was computed."""


@dataclass(frozen=True, eq=False)
class Scaled:
    """A and C for the state x / unit, with the largest entry of each row of C near 1.

    Each error matrix has its entries in the same places as the matrix that it is about.
    """

    A: Sparse
    C: Sparse
    A_error: Sparse
    C_error: Sparse
    C_row_size: Sparse
    """At each entry: the largest of its row in the user's units, scaled as that entry is."""
    unit: Floats
    gain: Floats
    """By row of C: the user's reading over the scaled one."""


def rescale(a: Sparse, c: Sparse, known_error: Floats, tolerance: float) -> Scaled:
    """Choose units by least squares on the logarithms of the entries, and drop rounding dust.

    Each entry is an arc between two states, or between a sensor and a state, which asks for a
    ratio of their units. Its error is relative to itself, plus a share of its peers (its row of C
    or block of A), plus `known_error`, given for the entries of A and then of C.

    Peers count as the user gave them, or balancing would blow dust up into a reading. The one
    exception is an entry that is of ordinary size in the units that the large entries ask for.
    """
    n, p = a.shape[0], c.shape[0]
    dynamics, sensors = a.tocoo(), c.tocoo()
    tail = np.concatenate([dynamics.row, sensors.row + n]).astype(np.int64)
    head = np.concatenate([dynamics.col, sensors.col]).astype(np.int64)
    value = np.concatenate([dynamics.data, sensors.data])
    real = np.abs(value) > known_error / 2  # the rest is the dust of single precision
    tail, head, value, known_error = (x[real] for x in (tail, head, value, known_error))
    size, in_a = np.abs(value), tail < n

    block = components(n + p, tail[in_a], head[in_a])
    rate, spread = _rates(a, block[:n], n + p)
    peers = block[tail]
    given = largest(peers, size, n + p)[peers]
    share = size / np.where(in_a, np.maximum(rate[peers], np.minimum(given, 1)), given)
    wanted = np.log(np.where(in_a, spread[peers], given)) - np.log(size)

    def scaled_by(arcs: Mask) -> tuple[Floats, Floats, Ints]:
        arcs = arcs & (tail != head)
        level, island = _fit(n + p, tail[arcs], head[arcs], wanted[arcs])
        power = np.rint(np.clip(level / np.log(2), -480, 480)).astype(np.int64)
        return np.ldexp(value, power[head] - power[tail]), np.ldexp(1.0, power), island

    large = share > _SUSPECT
    scaled, unit, island = scaled_by(large)
    balanced = np.abs(scaled) / largest(peers, np.abs(scaled) * large, n + p)[peers].clip(1e-300)
    ordinary = (island[tail] == island[head]) & (balanced > np.exp(-_OUTLIER)) & (tail != head)
    share = np.where(ordinary, np.maximum(share, np.minimum(balanced, 1)), share)
    kept = share > min(normwise(tolerance), normwise(DEFAULT_TOLERANCE))
    if (kept & ~large).any():
        scaled, unit, _ = scaled_by(kept)
    row_power = np.frexp(largest(peers, np.abs(scaled) * kept, n + p))[1]
    scaled = np.where(in_a, scaled, np.ldexp(scaled, -row_power[peers]))[kept]

    def matrix(values: Floats) -> Sparse:
        return csr_array((values, (tail[kept], head[kept])), (n + p, n))

    relative = tolerance + normwise(tolerance) / share[kept] + (known_error / size)[kept]
    whole, error = matrix(scaled), matrix(np.abs(scaled) * relative)
    row_size = matrix(np.abs(scaled) * given[kept] / size[kept])
    gain = np.ldexp(unit, row_power[block])[n:]
    return Scaled(whole[:n], whole[n:], error[:n], error[n:], row_size[n:], unit[:n], gain)


def _rates(a: Sparse, block: Ints, count: int) -> tuple[Floats, Floats]:
    """By block, in terms that no unit changes: the size of A, and of A less its mean diagonal."""
    diagonal = a.diagonal()
    root = abs(a).sqrt()
    loops = root.multiply(root.T).tocoo()
    apart = loops.row != loops.col
    coupling = largest(block[loops.row[apart]], loops.data[apart], count)
    mean = (np.bincount(block, diagonal) / np.maximum(np.bincount(block), 1))[block]
    rate = np.maximum(coupling, largest(block, np.abs(diagonal), count))
    spread = np.maximum(coupling, largest(block, np.abs(diagonal - mean), count))
    return rate, np.where(spread > 1e-6 * rate, spread, np.where(rate > ROUNDING, rate, 1.0))


def _fit(nodes: int, tail: Ints, head: Ints, wanted: Floats) -> tuple[Floats, Ints]:
    """Levels with level[head] − level[tail] close to `wanted`, and each node's component."""
    island = components(nodes, tail, head)
    level = np.zeros(nodes)
    if np.abs(wanted).max(initial=0) < 1e-9:
        return level, island
    from scipy.sparse.linalg import splu

    arcs = np.arange(len(tail))
    signs = np.repeat([1.0, -1.0], len(arcs))
    incidence = csr_array((signs, (np.tile(arcs, 2), np.append(head, tail))), (len(arcs), nodes))
    anchor = np.zeros(nodes)
    anchor[np.unique(island, return_index=True)[1]] = 1
    weight = np.ones(len(arcs))
    for _ in range(_REFITS):
        laplacian = incidence.T @ diags_array(weight) @ incidence + diags_array(anchor)
        factors = splu(laplacian.tocsc(), diag_pivot_thresh=0.0, **lean_panels(nodes))
        level = factors.solve(incidence.T @ (weight * wanted))
        shortfall = wanted - incidence @ level
        if shortfall.max() < _OUTLIER:
            break
        weight = 1 / (1 + (2 * np.maximum(shortfall, 0) / _OUTLIER) ** 4)
    return level - (np.bincount(island, level) / np.bincount(island))[island], island
