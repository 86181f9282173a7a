import csv
import json

import control
import numpy as np
import pytest
from networks import ESTIMATORS, LINEAR, five_vehicles, in_other_units, random_network, with_run
from scipy import stats
from scipy.linalg import block_diag, orth

import eigenguard as eg
from eigenguard._simulation import loop, series
from eigenguard._simulation import series as history


def noise_of(scenario, run):
    A, B = (block_diag(*blocks) for blocks in scenario.plant.sampled)
    w = run.states[1:] - run.states[:-1] @ A.T - run.inputs[:-1] @ B.T
    return w, run.outputs[1:] - run.states[1:] @ scenario.plant.C.T


def test_noise_is_uniform_in_each_ball():
    scenario = five_vehicles(steps=2000)
    w, v = noise_of(scenario, eg.simulate(scenario).trajectories)
    for noise, partition in (w, scenario.plant.states), (v, scenario.plant.outputs):
        volume_inside = (partition.norms(noise) / 0.1) ** partition.sizes
        assert volume_inside.max() <= 1
        assert stats.kstest(volume_inside.ravel(), "uniform").pvalue > 0.01
        assert np.abs(np.corrcoef(noise.T) - np.eye(partition.total)).max() < 0.1


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_noise_depends_on_the_seed_alone(kind):
    plain, other = five_vehicles(steps=50), five_vehicles(kind, steps=80)
    other = other.replace(attacks=[eg.Attack(["v2"], "ramp")])
    w, v = noise_of(plain, eg.simulate(plain).trajectories)
    w_other, v_other = noise_of(other, eg.simulate(other).trajectories)
    np.testing.assert_allclose(w, w_other[:50], atol=1e-10)
    np.testing.assert_allclose(v[:, 6:], v_other[:50, 6:], atol=1e-10)
    assert not np.allclose(w, noise_of(plain, eg.simulate(with_run(plain, seed=1)).trajectories)[0])


@pytest.mark.parametrize("stacked", [True, False])
def test_each_kind_of_attack_adds_what_it_says(stacked, monkeypatch):
    monkeypatch.setattr(loop, "_MOST_STACKED", 1000 * stacked)
    scenario = five_vehicles("local", steps=1100)
    honest = eg.simulate(scenario).trajectories.outputs
    k = np.arange(1101)[:, None]
    expected = [
        ({"kind": "zero"}, 0 * honest),
        ({"kind": "ramp"}, honest + 10 * (k - 19)),
        ({"kind": "bias", "size": (1, 2, 3, 4)}, honest + np.resize([3, 4, 1, 2], 18)),
        ({"kind": "replay"}, np.where(k > 50, np.roll(honest, 50, axis=0), honest)),
        ({"kind": lambda step, agent, y: y * step * (agent == "v2")}, honest * (1 + k)),
    ]
    for options, falsified in expected:
        attack = eg.Attack(["v2", "v3"], start=20, stop=1080, **options)
        result = eg.simulate(scenario.replace(attacks=[attack]))
        inside = (k >= 20) & (k <= 1080) & (scenario.plant.outputs.owner == 1)
        np.testing.assert_allclose(result.trajectories.outputs, np.where(inside, falsified, honest))
        assert result.attacked == ("v2",)
        assert "v3 has no effect" in str(result)


def test_an_attack_of_the_wrong_shape_is_refused():
    attack = eg.Attack(["v2"], lambda step, agent, y: [1, 2])
    with pytest.raises(eg.InputError, match="'v2' has 4 sensor rows"):
        eg.simulate(five_vehicles().replace(attacks=[attack]))


@pytest.mark.parametrize("seed", range(8))
def test_a_stealthy_attack_shows_an_unattacked_plant_with_noise_in_bounds(seed):
    scenario = random_network(seed, "resilient", agents=3, steps=60).replace(secure=[])
    result = eg.simulate(scenario.replace(attacks=[eg.Attack([], "stealthy", start=20, size=50)]))
    assert len(result.attacked) == eg.security_index(scenario).index
    assert result.detection.alarm is None
    honest = eg.simulate(scenario).trajectories
    (w, v), seen = noise_of(scenario, honest), noise_of(scenario, result.trajectories)[1]
    # The offset lies in the span of d and A d, so the false data reveal it.
    A, d = block_diag(*scenario.plant.sampled[0]), eg.security_index(scenario).attack.offset
    mode = orth(np.column_stack([d, A @ d]), rcond=1e-9)
    added, C = seen - v, scenario.plant.C.toarray()
    offsets = (mode @ np.linalg.lstsq(C @ mode, added.T)[0]).T
    np.testing.assert_allclose(offsets @ C.T, added, atol=1e-9)
    pretended = scenario.plant.states.norms(w[1:] + offsets[1:] - offsets[:-1] @ A.T)
    assert (pretended <= scenario.noise.process + 1e-9).all()
    assert np.abs(added).max() > 0.05


def test_under_full_protection_there_is_no_stealthy_attack():
    result = eg.simulate(five_vehicles().replace(attacks=[eg.Attack([], "stealthy")]))
    assert result.attacked == ()
    assert "No undetectable attack exists" in str(result)


def test_the_errors_are_the_papers():
    result = eg.simulate(five_vehicles(steps=3000))
    run = result.trajectories
    for error, signal in (
        (result.estimation_error, run.estimates),
        (result.control_error, run.references),
    ):
        mean = np.linalg.norm((signal - run.states).reshape(-1, 5, 3), axis=2).mean(axis=1)[2001:]
        assert (error.tail_mean, error.tail_max) == pytest.approx((mean.mean(), mean.max()))
    assert result.smallest_gap.gap == -np.diff(run.states[:, ::3]).max()
    assert not result.diverged


@pytest.mark.parametrize("stacked", [True, False])
def test_a_runaway_is_reported_as_divergence_in_strict_json(stacked, monkeypatch):
    monkeypatch.setattr(loop, "_MOST_STACKED", 1000 * stacked)
    result = eg.simulate(in_other_units(five_vehicles(steps=3000), 100))
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (data["diverged"], data["estimation_error"]["tail_mean"]) == (True, "inf")
    assert data["steps"] + 1 == data["stopped_at"] < 100
    assert np.isfinite(data["final"]["state"]["v1"]).all()


@pytest.mark.parametrize(("attack", "diverges"), [("zero", True), ("replay", False)])
def test_steady_growth_is_divergence_and_a_steady_offset_is_not(attack, diverges):
    scenario = five_vehicles("saturation", steps=3000)
    result = eg.simulate(scenario.replace(attacks=[eg.Attack(["v2", "v4"], attack)]))
    assert (result.diverged, result.stopped_at) == (diverges, None)


def test_a_long_run_keeps_an_even_sample_and_exact_figures(monkeypatch):
    scenario = five_vehicles(steps=2501)
    whole = eg.simulate(scenario)
    monkeypatch.setattr(history, "_MOST_ENTRIES", 30_000)
    sampled = eg.simulate(scenario)
    steps = sampled.trajectories.steps
    assert (len(steps) < 700, steps[-1], len(set(np.diff(steps[:-1])))) == (True, 2501, 1)
    assert np.array_equal(sampled.trajectories.states, whole.trajectories.states[steps])
    assert sampled.to_dict() == whole.to_dict()


def test_the_files_hold_every_step(tmp_path):
    result = eg.simulate(five_vehicles(steps=1100), out=tmp_path)
    with (tmp_path / "trajectories.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert [int(row["step"]) for row in rows] == list(range(1101))
    assert float(rows[-1]["v2.position.estimate"]) == result.final_estimate["v2"][0]
    assert json.loads((tmp_path / "summary.json").read_text()) == result.to_dict()


@pytest.mark.parametrize("kind", LINEAR)
def test_python_control_runs_the_exported_loop_to_the_same_result(kind):
    scenario = five_vehicles(kind, steps=200)
    run = eg.simulate(scenario).trajectories
    system, start = eg.closed_loop(scenario)
    drive = np.pad(np.hstack(noise_of(scenario, run)), ((0, 1), (0, 5)))
    response = control.forced_response(system, U=drive.T, X0=start)
    expected = np.hstack([run.states, run.estimates, run.references])
    np.testing.assert_allclose(response.outputs.T, expected, atol=1e-8)
    assert "estimate_v2_position" in system.output_labels


def test_a_nonlinear_loop_is_not_exported():
    with pytest.raises(eg.InputError, match="not linear"):
        eg.closed_loop(five_vehicles("resilient"))


@pytest.mark.parametrize("kind", ["kalman", "consensus"])
def test_a_runaway_is_no_attack(kind):
    noise = {"process": 0.1, "measurement": 0.1}
    document = {"A": 1.3, "C": [[1], [1]], "noise": noise, "links": [["y1", "y2"]]}
    result = eg.simulate(eg.from_dict({**document, "secure": ["y1"], "estimator": kind}))
    assert (result.diverged, result.detection.alarm, result.flagged) == (True, None, {})


@pytest.mark.parametrize("steps", [1000, 2500])
def test_a_collision_is_reported_at_its_first_step(steps):
    """Gaps of 10 − 0.013 k and 30 − 0.025 k: the first closes first, and the second furthest."""
    start = [[40, 10, 0], [30, 11.3, 0], [0, 13.8, 0]]
    platoon = {"vehicles": 3, "clearance": 1, "reference": {"x0": start}}
    scenario = eg.from_dict({"platoon": platoon, "simulation": {"steps": steps, "noise": "none"}})
    result = eg.simulate(scenario)
    gap = result.to_dict()["smallest_gap"]
    assert (gap["collision"], gap["step"], gap["between"]) == (True, 693, ["v1", "v2"])
    assert gap["gap"] == pytest.approx(min(10 - 0.013 * steps, 30 - 0.025 * steps))
    assert gap["gap_step"] == steps
    assert gap["gap_between"] == (["v1", "v2"] if steps == 1000 else ["v2", "v3"])
    assert "v1 and v2 collide at step 693" in str(result)


@pytest.mark.parametrize("length", [1, 7, 32, 5000])
def test_the_sample_of_a_long_run_is_evenly_spaced(length, monkeypatch):
    monkeypatch.setattr(series, "_MOST_ENTRIES", 200)
    sampler, steps = series.Sampler(), np.arange(3003)
    for first in range(0, len(steps), length):
        sampler.add(series.Series(steps[first : first + length]))
    stride = 2 if length > len(steps) else 16  # it doubles at most once a segment
    assert sampler.sample().steps.tolist() == sorted({*steps[::stride], 3002})
