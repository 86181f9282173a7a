"""The baseline for `greedy`: apricot's lazy greedy on the cover problem of PMU placement.

usage: lazy_greedy.py MATRIX.npz PICKS       prints the seconds and the picks that cover all buses
"""

import sys
import time

import numpy as np
from apricot import MaxCoverageSelection
from scipy.sparse import csr_matrix, load_npz


def timed_fit(selector, near):
    start = time.perf_counter()
    selector.fit(near)
    return time.perf_counter() - start


def main(path, picks):
    near = csr_matrix(load_npz(path))
    near.indices, near.indptr = near.indices.astype(np.int32), near.indptr.astype(np.int32)
    selector = MaxCoverageSelection(picks, optimizer="lazy")
    timed_fit(MaxCoverageSelection(1, optimizer="lazy"), near)  # starts Numba
    compiling = timed_fit(MaxCoverageSelection(1, optimizer="lazy"), near)  # every fit compiles
    seconds = timed_fit(selector, near) - compiling
    covered = np.cumsum(selector.gains) >= near.shape[1]
    if not covered.any():
        sys.exit(f"{picks} picks do not cover the grid")
    print(seconds, covered.argmax() + 1)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
