"""A witness is replayed: the attacked outputs must be those of an honest run from elsewhere."""

import dataclasses

import numpy as np
import pytest
from hard_plants import DISGUISES, names, random_case, scenario_of
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from oracle import subsets
from scipy.linalg import block_diag

from eigenguard._security import security_index, witness_for
from eigenguard._systems import platoon


def assert_replays(scenario, witness, steps=6):
    plant = scenario.plant
    a, c = block_diag(*plant.sampled[0]), plant.C.toarray()
    added = np.zeros((steps + 1, len(c)))
    for name, signal in witness.signal(steps).items():
        added[:, plant.outputs[plant.names.index(name)]] = signal
        assert signal.any()
    assert np.linalg.norm(witness.offset) == pytest.approx(1)
    start = np.random.default_rng(0).standard_normal(len(a)) * np.abs(witness.offset)
    attacked, honest, size = start, start + witness.offset, np.abs(witness.offset)
    for injected in added:
        slack = 1e-8 * (np.abs(c) @ size)
        assert (np.abs(c @ attacked + injected - c @ honest) <= slack).all()
        if plant.known is not None:
            assert (abs(plant.known @ (honest - attacked)) <= 1e-8 * abs(plant.known) @ size).all()
        attacked, honest, size = a @ attacked, a @ honest, np.abs(a) @ size + size


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(DISGUISES), st.sets(st.integers(0, 6), max_size=1))
def test_the_smallest_attack_replays(seed, disguise, secure):
    scenario = random_case(seed, disguise, blocks=3).scenario
    scenario = scenario.replace(plant=dataclasses.replace(scenario.plant, continuous=False))
    witness = security_index(scenario, names(secure)).attack
    assume(witness is not None)
    assert_replays(scenario, witness)


def test_a_platoon_attack_replays_on_the_sampled_model():
    scenario = platoon(6, radar="both")
    assert_replays(scenario, security_index(scenario, ["v2"]).attack, steps=200)


@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_chosen_agents_have_a_witness_exactly_when_they_can_attack(seed):
    case = random_case(seed, "rounded", blocks=2, agents=5)
    assert case.oracle.index() > 0
    attacks = set(case.oracle.attacks())
    for agents in subsets(range(5)):
        witness = witness_for(case.scenario, names(agents))
        assert (witness is not None) == (agents in attacks)
        if witness is not None:
            assert set(witness.agents) <= set(names(agents))
            assert_replays(case.scenario, witness)


def test_secure_agents_take_no_part():
    scenario = platoon(5).replace(secure=["v5"])
    assert witness_for(scenario, ["v5"]) is None
    assert witness_for(scenario, ["v1", "v2", "v5"]).agents == ("v1", "v2")


def spin(frequency):
    return np.array([[0, frequency], [-frequency, 0]])


@pytest.mark.parametrize(
    ("other", "index"),
    [(1 + 20 * np.pi, 1), (20 * np.pi - 1, 1), (1 + 19 * np.pi, 2)],
    ids=["aliased", "mirrored", "apart"],
)
def test_modes_that_alias_under_sampling_share_an_eigenspace(other, index):
    a = block_diag(spin(1), spin(other))
    sensors = [[1, 0, 1, 0], [2, 0, 2, 0], [1, 0, 0, 0]]
    sampled = scenario_of(a, sensors, continuous=True, dt=0.1)
    found = security_index(sampled)
    assert found.index == index
    assert_replays(sampled, found.attack)
    assert security_index(scenario_of(a, sensors, continuous=True)).index == 2


@pytest.mark.parametrize("turns", [0.5, 1])
def test_a_mode_at_a_multiple_of_the_nyquist_frequency_aliases_with_its_conjugate(turns):
    sensors = [[1, 0], [0, 1], [1, 1]]
    sampled = scenario_of(spin(20 * np.pi * turns), sensors, continuous=True, dt=0.1)
    witness = security_index(sampled).attack
    assert len(witness.agents) == 2
    (spared,) = {0, 1, 2} - {int(name[1]) for name in witness.agents}
    step = sampled.plant.sampled[0][0]
    for state in (witness.offset, step @ witness.offset):
        assert sensors[spared] @ state == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("modes", [[0.2, 1.5, 0.9], [1.5, 0.9, 0.2], [0.9, 0.2, 1.5]])
def test_of_equally_small_attacks_the_witness_is_the_one_that_lasts(modes, continuous):
    one_each = scenario_of(np.diag(modes), np.eye(3), continuous=continuous)
    one_for_all = scenario_of(np.diag(modes), [np.eye(3)], continuous=continuous)
    assert [security_index(s).attack.eigenvalue for s in (one_each, one_for_all)] == [1.5, 1.5]
