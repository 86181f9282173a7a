"""Units of state and sensor that depend on the model alone, not on the units it came in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, diags_array

from .._model import Floats, Ints, Mask, Sparse
from .blocks import components, largest
from .tolerance import ROUNDING, Margin

_OUTLIER = np.log(1e3)
"""An entry this far below its fitted size loses its say in the fit."""
_REFITS = 4


@dataclass(frozen=True, eq=False)
class Scaled:
    """A and C for the state x / unit, with the largest entry of each row of C near 1."""

    A: Sparse
    C: Sparse
    unit: Floats


def rescale(a: Sparse, c: Sparse, margin: Margin) -> Scaled:
    """Choose units by least squares on the logarithms of the entries, and drop rounding dust.

    Each entry is an arc between two states, or between a sensor and a state, which asks for a
    ratio of their units. An entry is dust if it is negligible both as given and in the units
    that the other entries ask for.
    """
    n, p = a.shape[0], c.shape[0]
    dynamics, sensors = a.tocoo(), c.tocoo()
    tail = np.concatenate([dynamics.row, sensors.row + n]).astype(np.int64)
    head = np.concatenate([dynamics.col, sensors.col]).astype(np.int64)
    value = np.concatenate([dynamics.data, sensors.data])
    tail, head, value = tail[value != 0], head[value != 0], value[value != 0]
    size, in_a = np.abs(value), tail < n

    block = components(n + p, tail[in_a], head[in_a])
    rate, spread = _rates(a, block[:n], n + p)
    peers = block[tail]  # a block of A, or a row of C
    given = largest(peers, size, n + p)[peers]
    small = size <= ROUNDING * np.where(in_a, np.maximum(rate[peers], np.minimum(given, 1)), given)
    wanted = np.log(np.where(in_a, spread[peers], given)) - np.log(size)

    def scaled_by(arcs: Mask) -> tuple[Floats, Floats, Ints]:
        arcs = arcs & (tail != head)
        level, island = _fit(n + p, tail[arcs], head[arcs], wanted[arcs])
        power = np.rint(np.clip(level / np.log(2), -480, 480)).astype(np.int64)
        return np.ldexp(value, power[head] - power[tail]), np.ldexp(1.0, power[:n]), island

    scaled, unit, island = scaled_by(~small)
    dust = small & (np.abs(scaled) <= 8 * ROUNDING * largest(peers, np.abs(scaled), n + p)[peers])
    if (island[tail[dust]] != island[head[dust]]).any():
        margin.drop(1.0)  # nothing else says whether that entry is dust or an odd unit
    if (small & ~dust).any():
        scaled, unit, _ = scaled_by(~dust)
    row_power = np.frexp(largest(peers, np.abs(scaled), n + p))[1]
    scaled = np.where(in_a, scaled, np.ldexp(scaled, -row_power[peers]))
    whole: Sparse = csr_array((scaled[~dust], (tail[~dust], head[~dust])), (n + p, n))
    return Scaled(whole[:n], whole[n:], unit)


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
        factors = splu(laplacian.tocsc(), permc_spec="COLAMD", diag_pivot_thresh=0.0)
        level = factors.solve(incidence.T @ (weight * wanted))
        shortfall = wanted - incidence @ level
        if shortfall.max() < _OUTLIER:
            break
        weight = 1 / (1 + (2 * np.maximum(shortfall, 0) / _OUTLIER) ** 4)
    return level - (np.bincount(island, level) / np.bincount(island))[island], island
