"""Where to draw each agent. Positions are complex numbers, with links about 1 long."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, dijkstra

from ..._model import Floats, Ints, Network

Points = NDArray[np.complex128]

_MOST_PAIRS = 400_000
_FEWEST_PIVOTS = 30
_WORK = 30_000_000
"""Pairs times sweeps."""


@lru_cache(maxsize=1)
def positions(network: Network) -> Points:
    reach = np.diff(network.links).max(initial=0)
    if reach == 0 or (reach <= 3 and network.size > 12):
        return _rows(network.size, winding=reach > 0)
    return _by_stress(_joined(network))


def _rows(size: int, winding: bool) -> Points:
    """File order, as on a page. A chain is too long for one line, and winds to and fro."""
    width = size if size <= 5 else math.ceil(math.sqrt(2 * size))
    row, column = np.divmod(np.arange(size), width)
    if winding:
        column = np.where(row % 2, width - 1 - column, column)
    return np.asarray(column - 1.15j * row, dtype=np.complex128)


def _joined(network: Network) -> Network:
    """With a link from each island to the one before, which keeps them near but apart."""
    _, island = connected_components(network.adjacency, directed=False)
    first = np.unique(island, return_index=True)[1]
    last = network.size - 1 - np.unique(island[::-1], return_index=True)[1]
    bridges = np.column_stack([last[:-1], first[1:]])
    return Network.of(network.size, np.vstack([network.links, bridges]))


def _by_stress(network: Network) -> Points:
    """Stress majorisation on the links and the hop counts to some pivots, from pivot MDS."""
    size = network.size
    pivots, hops = _pivots(network, min(size, max(_MOST_PAIRS // size, _FEWEST_PIVOTS)))
    points = _scaled(hops)
    points *= hops.mean() / np.abs(points[:, None] - points[pivots]).mean()
    # Agents that no pivot tells apart would stay on top of each other.
    points += 0.2 * np.exp(2j * np.pi * np.random.default_rng(0).random(size))
    # A pivot stands for the agents around it, but only when seen from further away.
    weights = np.minimum(size / len(pivots), hops) / np.maximum(hops, 1) ** 2
    total = weights.sum(axis=1) + np.diff(network.adjacency.indptr)
    links, pulls = network.adjacency.tocoo(), weights * hops
    for _ in range(min(_WORK // hops.size, 200)):
        away = points[:, None] - points[pivots]
        wanted = weights @ points[pivots] + (away * (pulls / (np.abs(away) + 1e-9))).sum(axis=1)
        along = points[links.row] - points[links.col]
        np.add.at(wanted, links.row, points[links.col] + along / (np.abs(along) + 1e-9))
        points += 0.9 * (wanted / total - points)
    return _lying_flat(points)


def _pivots(network: Network, count: int) -> tuple[Ints, Floats]:
    """Each as far as can be from those before it; with every agent's hops to each."""
    pivots, hops = np.zeros(count, dtype=np.int64), np.empty((network.size, count))
    nearest = np.full(network.size, np.inf)
    for column in range(count):
        pivots[column] = nearest.argmax()
        hops[:, column] = dijkstra(network.adjacency, indices=pivots[column], unweighted=True)
        nearest = np.minimum(nearest, hops[:, column])
    return pivots, hops


def _scaled(hops: Floats) -> Points:
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(centred.T @ centred)[1]
    return np.asarray(centred @ (axes[:, -1] + 1j * axes[:, -2]), dtype=np.complex128)


def _lying_flat(points: Points) -> Points:
    """The longest extent runs from left to right, with the first agent on the left."""
    points = points - points.mean()
    points = points * np.exp(-0.5j * np.angle((points**2).sum()))
    return np.asarray(points * -math.copysign(1, points[0].real), dtype=np.complex128)
