"""Algorithm 2: never over budget, and within its guarantee of the best coverage."""

import math

import numpy as np
import pytest
from hard_plants import numbers, random_grid, scenario_of
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import subsets

from eigenguard._planning import plan
from eigenguard._systems import platoon


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(0, 25))
def test_coverage_is_within_the_guarantee(seed, seed_size, budget):
    rng = np.random.default_rng(seed)
    modes = rng.integers(1, 5, 12)
    sensors = rng.integers(-1, 2, (7, 2, 12)) * (rng.random((7, 2, 12)) < 0.3)
    extra = rng.integers(0, 9, 7)

    def coverage(agents):
        rows = np.vstack([np.zeros((1, 12)), *sensors[list(agents)]])
        return sum(np.linalg.matrix_rank(rows[:, modes == mode]) for mode in set(modes))

    scenario = scenario_of(np.diag(modes), sensors, extra=extra)
    found = plan(scenario, budget=budget, method="greedy", seed_size=seed_size)
    best = max(coverage(s) for s in subsets(range(7)) if extra[list(s)].sum() <= budget)
    assert found.cost == extra[list(numbers(found.secure))].sum() <= budget
    assert found.coverage == coverage(numbers(found.secure)) >= found.guarantee * best
    assert found.guarantee >= (1 - 1 / math.e) / (1 if seed_size == 3 else 2)


def test_a_cheap_decoy_does_not_crowd_out_one_good_agent():
    sensors = [np.eye(10)[0], np.eye(10)[1:]]
    found = plan(
        scenario_of(np.eye(10), sensors, extra=[1, 10]), budget=10, method="greedy", seed_size=0
    )
    assert found.secure == ("a1",)


def test_an_agent_that_does_not_fit_is_skipped():
    sensors = [np.eye(9)[:5], np.eye(9)[5:8], np.eye(9)[8]]
    found = plan(
        scenario_of(np.eye(9), sensors, extra=[4, 3, 2]), budget=6, method="greedy", seed_size=0
    )
    assert found.secure == ("a0", "a2")


def test_a_complex_pair_counts_as_two_directions():
    found = plan(scenario_of([[0, 1], [-1, 0]], [[1, 0]]), method="greedy")
    assert (found.coverage, found.full_coverage) == (2, 2)


@pytest.mark.parametrize(("vehicles", "seed_size"), [(14, 3), (3000, 0)])
def test_the_default_seed_shrinks_with_the_model_and_it_stops_at_full_coverage(vehicles, seed_size):
    found = plan(platoon(vehicles), budget=math.inf, method="greedy")
    assert (found.seed_size, len(found.secure), found.index) == (seed_size, vehicles // 2, math.inf)
    assert not found.optimal
    assert "63%" in str(found)


def test_known_rows_count_towards_coverage():
    found = plan(random_grid(0, 40, "scada", idle=5), method="greedy")
    assert (len(found.secure), found.index) == (40 - 1 - 5, math.inf)
