"""Plants as they are computed or printed: no verdict may be too high without being fragile."""

import math

import numpy as np
import pytest
from hard_plants import scenario_of
from physical_plants import COMPUTED, PRINTED, SAMPLED, physical_case

import eigenguard as eg
from eigenguard._security.modal.printed import entry_errors

SEEDS = range(36)


def verdicts(form):
    cases = [physical_case(seed, form) for seed in SEEDS]
    return [(eg.security_index(case.scenario), case.index) for case in cases]


@pytest.mark.parametrize("form", [*COMPUTED, *SAMPLED])
def test_computed_plants_get_the_exact_index(form):
    found = verdicts(form)
    assert all(verdict.fragile or verdict.index <= true for verdict, true in found)
    assert np.mean([verdict.index == true and not verdict.fragile for verdict, true in found]) > 0.8


@pytest.mark.parametrize("form", PRINTED)
def test_printed_plants_get_it_at_their_printed_accuracy(form):
    found = verdicts(form)
    assert any(verdict.index > true for verdict, true in found)
    assert all(verdict.fragile or verdict.index <= true for verdict, true in found)
    right = [true in (v.index, v.index_if_rounded) for v, true in found]
    assert np.mean(right) > 0.8


@pytest.mark.parametrize("form", ["4 decimals", "5 digits", "modal"])
@pytest.mark.parametrize("seed", range(6))
def test_a_wider_tolerance_never_raises_the_index(seed, form):
    scenario = physical_case(seed, form).scenario
    widths = [1e-13, 1e-11, 1e-8, 3e-6, 1e-5, 1e-4, 2e-3, 1e-2]
    indices = [eg.security_index(scenario.replace(tolerance=t)).index for t in widths]
    assert indices == sorted(indices, reverse=True)


@pytest.mark.parametrize("form", ["modal", "schur", "4 decimals"])
@pytest.mark.parametrize("seed", range(9))
def test_a_firm_plan_protects_the_exact_plant(seed, form):
    case = physical_case(seed, form)
    best = eg.plan(case.scenario.replace(entries="rounded" if form in PRINTED else None))
    assert best.index <= case.oracle.index([int(name[1:]) for name in best.secure])


def kron_reduced_swing(buses=12, machines=4):
    """Injections at every bus and one angle. A bus with no machine injects only rounding dust."""
    rng = np.random.default_rng(0)
    ties = np.eye(buses) - np.roll(np.eye(buses), 1, axis=1)
    network = ties.T * rng.uniform(2, 20, buses) @ ties
    terminals = 5 * np.eye(buses, machines)
    angles = np.linalg.solve(network + np.diag(terminals.sum(axis=1)), terminals)
    eye = np.eye(machines)
    a = np.block([[0 * eye, eye], [5 * (angles[:machines] - eye), -eye]])
    c = np.vstack([network @ angles, eye[0]])
    return {"continuous": True, "dt": 0.5, "A": a, "C": np.hstack([c, 0 * c])}


def test_a_row_of_dust_is_no_sensor_and_the_user_is_told(tmp_path):
    swing = eg.from_dict(kron_reduced_swing())
    assert 0 < abs(swing.plant.C[[5]]).max() < 1e-13
    assert "dust" in swing.warnings[0]
    assert "y6" in swing.warnings[0]
    found = eg.run(swing, tmp_path)
    assert (found.current.index, found.plan.secure, found.plan.fragile) == (1, ("y13",), False)
    assert found.verdict.headline.endswith("no undetectable attack on the sensors remains.")
    assert "rounding dust" in found.report.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("unit", "index", "fragile"), [(1e-12, 2, False), (1e-13, 2, True), (1e-15, 1, False)]
)
def test_a_sensor_in_a_small_unit_counts_until_it_could_be_dust(unit, index, fragile):
    found = eg.security_index(scenario_of([[0.5, 1], [0, 0.9]], [[1, 0], [unit, 0]]))
    assert (found.index, found.fragile) == (index, fragile)


def test_a_reading_that_is_too_faint_to_count_leaves_an_unaffected_verdict_firm():
    sensors = [[1, 1, 5e-12], [0, 1, 1], [0, 1, 1]]
    forward = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]]) / 3
    back = np.linalg.inv(forward)
    found = eg.security_index(scenario_of(forward @ np.diag([1, 2, 3]) @ back, sensors @ back))
    assert (found.index, found.fragile) == (1, False)


class TestPrinted:
    """Two tanks that even out. `flow` reads their difference, so it misses their common level."""

    scenario = eg.from_dict(
        {
            "A": [[0.6667, 0.3333], [0.1429, 0.8572]],
            "agents": [{"name": "flow", "C": [1, -1]}, {"name": "level", "C": [1, 0]}],
        }
    )

    def test_both_answers_are_given_with_the_way_to_settle_it(self):
        found = eg.security_index(self.scenario)
        assert (found.index, found.index_if_rounded, found.fragile) == (2, 1, True)
        assert found.to_dict()["index_if_rounded"] == 1
        assert "--entries rounded" in str(found)

    @pytest.mark.parametrize(("entries", "index"), [("exact", 2), ("rounded", 1)])
    def test_the_user_settles_it(self, entries, index, tmp_path):
        eg.save(self.scenario.replace(entries=entries), tmp_path / "tanks.yaml")
        found = eg.security_index(eg.load(tmp_path / "tanks.yaml"))
        assert (found.index, found.index_if_rounded, found.fragile) == (index, None, False)

    def test_the_margin_is_a_tolerance_also_for_rounded_entries(self):
        best = eg.plan(self.scenario.replace(entries="rounded"))
        assert best.margin == eg.plan(self.scenario.replace(entries="exact")).margin > 0.01

    def test_a_plan_that_rests_on_rounding_is_fragile(self, tmp_path):
        found = eg.run(self.scenario.replace(unsecurable=["level"]), tmp_path)
        assert (found.plan.index, found.plan.index_if_rounded) == (math.inf, 1)
        assert found.verdict.level == "uncertain"
        assert found.frontier.to_dict()["points"][-1]["index_if_rounded"] == 1

    def test_an_unknown_word_is_refused(self):
        with pytest.raises(eg.InputError, match="Did you mean 'rounded'"):
            self.scenario.replace(entries="round")


@pytest.mark.parametrize(
    ("entries", "errors"),
    [
        ([1, -2, 0.5, 0.25, 0.95, 0.0001, 1.0625, 123456], [0] * 8),
        ([0.1392, 0.557, 0.0003, -12.3456, 1, 0.5], [1e-4] * 4 + [0, 0]),
        ([0.87415, 2.7623e-3, -477.5, 23.229, 1234600], [1e-5, 1e-7, 1e-2, 1e-3, 100]),
        ([0.1392, 0.4058, 1 / 3], [1e-4, 1e-4, 0]),
        ([1 / 3, math.pi, 2], [0] * 3),
        ([-0.0094, 0.0021, 0.0007, 0.03], [1e-4] * 3 + [0]),
        ([0.025, 0.075, 0.001, 31416, 2718], [0] * 5),
    ],
    ids=["typed", "decimals", "digits", "mixed", "computed", "small", "round"],
)
def test_the_last_printed_place_of_each_entry(entries, errors):
    found = entry_errors(np.array(entries, dtype=float), np.zeros(len(entries)), declared=False)
    assert found == pytest.approx(errors)


def test_a_rounded_c_does_not_excuse_a_close_call_in_an_exact_a():
    lags = scenario_of(np.diag([1 / 3, 1 / 3 + 1e-9]), [[1.234, 1.567]])
    assert eg.security_index(lags.replace(entries="rounded")).fragile


def test_a_redundant_plan_is_fragile_if_what_is_left_after_a_loss_is():
    a, c = [[0.6171, 0.3829], [0.2534, 0.7466]], [[0, 1], [1, -0.995], [1, 0]]
    tanks = scenario_of(a, c).replace(entries="rounded")
    left = [eg.security_index(tanks, [name]).fragile for name in tanks.plant.names]
    assert left == [False, True, False]
    assert eg.plan(tanks, redundancy=2).fragile


def test_asking_per_agent_keeps_the_margin_of_rounded_entries():
    a, c = [[0.6171, 0.3829], [0.2534, 0.7466]], [[0.123, 1.456], [1.789, 0.321]]
    tanks = scenario_of(a, c).replace(entries="rounded")
    found = eg.security_index(tanks, per_agent=True)
    assert (found.index, found.fragile) == (2, False)
    assert found.margin > 0.01


def test_whole_numbers_count_as_rounded_only_if_the_user_says_so():
    shown = scenario_of([[-31416, 31415], [27183, -27183]], [[1, -1]], continuous=True)
    assert eg.security_index(shown).index == 1
    assert eg.security_index(shown.replace(entries="rounded")).index == 0


def test_rounding_that_the_digits_do_not_show_is_refused():
    with pytest.raises(eg.InputError, match="relative accuracy as `tolerance`"):
        eg.security_index(scenario_of([[1 / 3]], [[1]]).replace(entries="rounded"))
