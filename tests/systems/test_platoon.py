import numpy as np
import pytest
from refusals import refused
from scipy.linalg import block_diag

from eigenguard._systems import platoon


def test_dynamics_follow_the_papers_equations():
    tau = [0.8, 0.5, 0.25]
    plant = platoon(3, tau=tau).plant
    lags = [[[0, 1, 0], [0, 0, 1], [0, 0, -1 / t]] for t in tau]
    assert np.array_equal(plant.A.toarray(), block_diag(*lags))
    assert np.array_equal(plant.B.toarray(), block_diag(*[[[0], [0], [1 / t]] for t in tau]))
    assert (plant.continuous, plant.dt, plant.names) == (True, 0.01, ("v1", "v2", "v3"))


@pytest.mark.parametrize(
    ("radar", "readings"),
    [
        ("front", [[100, 10], [60, 8, -40, -2], [5, 7, -55, -1]]),
        ("both", [[100, 10, 40, 2], [60, 8, -40, -2, 55, 1], [5, 7, -55, -1]]),
    ],
)
def test_sensors(radar, readings):
    plant = platoon(3, radar=radar).plant
    y = plant.C @ np.array([100, 10, 0.1, 60, 8, 0.2, 5, 7, 0.3])
    assert [y[plant.outputs[i]].tolist() for i in range(3)] == readings


def test_defaults_are_the_papers():
    scenario = platoon(5)
    assert scenario.network.neighbours == ((1, 2), (0, 2, 3), (0, 1, 3, 4), (1, 2, 4), (2, 3))
    on_reference = [value for position in (200, 150, 100, 50, 0) for value in (position, 15, 0)]
    for vector in (scenario.x0, scenario.estimate0, scenario.reference.x0):
        assert vector.tolist() == on_reference
    assert scenario.costs.total(np.array([0, 2, 4])) == 92
    assert {*scenario.noise.process, *scenario.noise.measurement} == {0.1}
    assert scenario.convoy.order == scenario.plant.names
    assert not scenario.gains


def test_lags_are_seeded_draws():
    first, again, other = (1 / platoon(200, seed=seed).plant.B.data for seed in (0, 0, 1))
    assert 0.5 <= first.min() < 0.55 < 0.95 < first.max() <= 1
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("count", [1, 2, 3, 10_000])
def test_any_length(count):
    scenario = platoon(count, radar="both", K=[1, 2, 1])
    assert scenario.plant.C.shape == (6 * count - 4, 3 * count)
    assert scenario.network.cut_off() == []
    assert scenario.gains[count - 1].tolist() == [[1, 2, 1]]


def test_values_are_given_once_or_for_each_vehicle():
    scenario = platoon(3, x0=[1, 2, 3], estimate0=0, secure_cost=[5, 6, 7], K=np.eye(3))
    assert scenario.x0.tolist() == [1, 2, 3] * 3
    assert not scenario.estimate0.any()
    assert scenario.costs.secure.tolist() == [5, 6, 7]
    assert scenario.gains[1].tolist() == [[0, 1, 0]]


def test_a_speed_trace_sets_the_first_speed():
    scenario = platoon(2, speed=[[0, 4], [10, 9]])
    assert scenario.x0.tolist() == [50, 4, 0, 0, 4, 0]
    trace = scenario.reference.traces[1]
    assert (trace.times.tolist(), trace.values.tolist(), trace.state) == ([0, 10], [4, 9], 1)


@pytest.mark.parametrize(
    ("field", "arguments"),
    [
        ("vehicles", {"vehicles": 0}),
        ("vehicles", {"vehicles": 10**9}),
        ("vehicles", {"vehicles": 2.5}),
        ("reach", {"vehicles": 10**5, "reach": 10**5}),
        ("tau", {"tau": [0.5, 0.5]}),
        ("tau", {"tau": [0.5]}),
        ("tau", {"tau": 0}),
        ("tau", {"tau": np.nan}),
        ("radar", {"radar": "rear"}),
        ("x0", {"x0": 5}),
        ("x0", {"x0": np.zeros((3, 4))}),
        ("cost", {"secure_cost": 0.5}),
        ("noise.process", {"process_noise": -1}),
        ("speed", {"speed": [[1, 5], [0, 5]]}),
    ],
)
def test_bad_parameters(field, arguments):
    with refused(field=f"platoon.{field}"):
        platoon(**{"vehicles": 4} | arguments)
