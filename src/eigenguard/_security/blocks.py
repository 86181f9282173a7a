"""Independent blocks of a sparse matrix, stacked by size so that LAPACK takes them in batches."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .._model import Floats, Ints, Sparse


def components(
    size: int,
    tails: NDArray[Any],
    heads: NDArray[Any],
    connection: Literal["weak", "strong"] = "weak",
) -> Ints:
    """The connected component of each of `size` nodes, given the arcs between them."""
    graph = csr_array((np.ones(len(tails)), (tails, heads)), (size, size))
    return connected_components(graph, connection=connection)[1].astype(np.int64)


def largest(labels: NDArray[Any], values: Floats, count: int) -> Floats:
    """For each label below `count`, the largest of its non-negative values; 0 if it has none."""
    found = np.zeros(count)
    np.maximum.at(found, labels, values)
    return found


def members_by_size(labels: Ints) -> Iterator[Ints]:
    """For each group size that occurs, an array with the members of one such group in each row."""
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    for size in np.unique(sizes):
        yield order[sizes == size].reshape(-1, size)


def stacked(matrix: Sparse, members: Ints) -> Floats:
    """The dense diagonal blocks `matrix[m, m]`, one for each row `m` of `members`."""
    count, size = members.shape
    flat = members.ravel()
    entries = matrix[flat][:, flat].tocoo()
    inside = entries.row // size == entries.col // size
    blocks = np.zeros((count * size, size))
    blocks[entries.row[inside], entries.col[inside] % size] = entries.data[inside]
    return blocks.reshape(count, size, size)
