"""The baseline for PMU placement: a dominating-set MILP on HiGHS, written for that job alone.

usage: dominating_set.py CASE.m
"""

import re
import sys
from pathlib import Path

import highspy
import numpy as np


def rows(text, table):
    body = re.search(rf"mpc\.{table} = \[(.*?)\];", text, re.DOTALL)[1]
    lines = (line.partition("%")[0].replace(";", " ").split() for line in body.splitlines())
    return [line for line in lines if line]


def neighbourhoods(path):
    """For each bus, the positions of itself and of the buses one branch away."""
    text = Path(path).read_text(errors="replace")
    place = {row[0]: k for k, row in enumerate(rows(text, "bus"))}
    near = [{k} for k in range(len(place))]
    for row in rows(text, "branch"):
        if float(row[10]):
            near[place[row[0]]].add(place[row[1]])
            near[place[row[1]]].add(place[row[0]])
    return [sorted(buses) for buses in near]


def fewest(near):
    size, columns = len(near), np.concatenate(near)
    starts = np.cumsum([0, *map(len, near[:-1])])
    ones, every = np.ones(size), np.arange(size)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.addVars(size, np.zeros(size), ones)
    highs.changeColsCost(size, every, ones)
    highs.changeColsIntegrality(size, every, np.ones(size, dtype=np.uint8))
    highs.addRows(size, ones, ones * np.inf, len(columns), starts, columns, np.ones(len(columns)))
    highs.run()
    return round(highs.getObjectiveValue())


if __name__ == "__main__":
    print(fewest(neighbourhoods(sys.argv[1])))
