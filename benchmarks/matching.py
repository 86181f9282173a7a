"""PMU placement with zero injections as one MILP: each bus is seen, or has an idle bus of its own.

usage: matching.py CASE.m. It checks no rank, so in general its count is only a lower bound.
"""

import sys
from pathlib import Path

import highspy
import numpy as np
from dominating_set import neighbourhoods, rows


def idle_buses(path):
    text = Path(path).read_text(errors="replace")
    running = {row[0] for row in rows(text, "gen") if float(row[7]) > 0}
    buses = enumerate(rows(text, "bus"))
    return [k for k, row in buses if row[0] not in running and not any(map(float, row[2:4]))]


def fewest(near, idle):
    seen_by, limits, size = [list(buses) for buses in near], [], len(near)
    for bus in idle:
        limits.append(list(range(size, size + len(near[bus]))))
        for other, variable in zip(near[bus], limits[-1], strict=True):
            seen_by[other].append(variable)
        size += len(near[bus])
    highs, pmus, every = highspy.Highs(), np.arange(len(near)), seen_by + limits
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.addVars(size, np.zeros(size), np.ones(size))
    highs.changeColsCost(len(pmus), pmus, np.ones(len(pmus)))
    highs.changeColsIntegrality(len(pmus), pmus, np.ones(len(pmus), dtype=np.uint8))
    lower = np.repeat([1.0, 0.0], [len(seen_by), len(limits)])
    columns, starts = np.concatenate(every), np.cumsum([0, *map(len, every[:-1])])
    upper, ones = np.where(lower, np.inf, 1), np.ones(len(columns))
    highs.addRows(len(every), lower, upper, len(columns), starts, columns, ones)
    highs.run()
    return round(highs.getObjectiveValue())


if __name__ == "__main__":
    print(fewest(neighbourhoods(sys.argv[1]), idle_buses(sys.argv[1])))
