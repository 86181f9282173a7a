"""Modal and Schur forms of defective matrices, against the exact index of the plant before."""

import numpy as np
import pytest
from hard_plants import scenario_of
from oracle import Oracle
from physical_plants import modal, triangular
from scipy.linalg import block_diag, expm

import eigenguard as eg
from eigenguard._security.split_eigenvalues import split_eigenvalue

CHAINS = [(3,), (4,), (6,), (2, 1), (2, 2), (3, 2), (3, 3, 3)]


def defective(seed, chains, value, others):
    """Jordan blocks at `value` beside some other eigenvalues, and their exact index."""
    random = np.random.default_rng(seed)
    a = block_diag(*(value * np.eye(size) + np.eye(size, k=1) for size in chains), *others)
    c = random.integers(-2, 3, (6, len(a))) * 1.0
    c[1:4, 0] = 0
    turn = np.linalg.qr(random.normal(size=a.shape))[0]
    return turn @ a @ turn.T, c @ turn.T, Oracle(a, [[row] for row in c]).index(())


@pytest.mark.parametrize("form", [modal, triangular])
@pytest.mark.parametrize(("value", "others"), [(-1, [-3, 0.5]), (1, []), (0, [])])
def test_an_index_that_is_too_high_is_fragile(form, value, others):
    too_high = 0
    for seed, chains in enumerate([(2,), *CHAINS] * 2):
        a, c, index = defective(seed, chains, value, others)
        found = eg.security_index(scenario_of(*form(a, c), continuous=value < 1))
        assert found.fragile or found.index <= index
        too_high += found.index > index
    assert too_high


@pytest.mark.parametrize("first_row", [[1, 0], [1, -1]], ids=["one sees it", "all are blind"])
@pytest.mark.parametrize("coupling", [0.3, 0.4, 0.7, 1.1, 1.3])
def test_a_pair_that_leaves_faint_rows_is_fragile(coupling, first_row):
    a = 0.9 * np.eye(2) + coupling * np.array([[1, -1], [1, -1]])
    found = eg.security_index(scenario_of(*modal(a, np.array([first_row, [2, -2], [3, -3]]))))
    assert found.fragile or found.index <= sum(first_row)


def test_a_pair_beside_an_arbitrary_disturbance_is_fragile():
    """Only the first sensor reads the position of the double integrator."""
    a, c, g = (
        [[1, 1, 0], [0, 1, 0], [0, 0, 0.5]],
        [[1, 0, 1], [0, 1, 1], [0, 0, 1]],
        [[1], [0], [1]],
    )
    too_high = 0
    for seed in range(20):
        turn = np.random.default_rng(seed).normal(size=(3, 3))
        values, vectors = np.linalg.eig(turn @ a @ np.linalg.inv(turn))
        if np.iscomplexobj(values):
            continue
        basis = np.linalg.solve(turn, vectors)
        model = {"A": np.diag(values), "disturbance": {"G": np.linalg.solve(basis, g)}}
        agents = [{"name": name, "C": [row]} for name, row in zip("pqr", c @ basis, strict=True)]
        found = eg.security_index(eg.from_dict(model | {"agents": agents}), ["q", "r"])
        assert found.fragile or found.index <= 1
        too_high += found.index > 1
    assert too_high


def test_a_real_pair_can_be_split_into_a_complex_one():
    a, c = [[0.9, 1e-8 / 3], [-1e-8 / 3, 0.9]], [[1, 0], [0, 2e-8], [0, 3e-8]]
    assert split_eigenvalue(scenario_of(a, c).plant) == pytest.approx(0.9)


def test_twins_of_two_close_eigenvalues_are_not_split_ones():
    a = np.diag(np.exp([-0.1, -0.1, -15, -15, -30, -30]))
    assert split_eigenvalue(scenario_of(a, np.eye(6)).plant) is None


def test_the_user_is_told_why_and_can_settle_it():
    a, c, index = defective(0, (3,), 0.5, [0.9])
    assert not eg.from_dict({"A": a, "C": c}).warnings
    assert eg.security_index(eg.from_dict({"A": a, "C": c})).index == index

    keys = dict(zip("AC", modal(a, c), strict=True))
    assert "near 0.5 look like a repeated one" in eg.from_dict(keys).warnings[0]
    assert eg.plan(eg.from_dict(keys)).fragile
    exact = eg.from_dict(keys | {"entries": "exact"})
    assert not exact.warnings
    assert not eg.security_index(exact).fragile


@pytest.mark.parametrize("dt", [None, 0.1, 1e-3])
@pytest.mark.parametrize("seed", range(4))
def test_distinct_eigenvalues_are_not_taken_for_split_ones(seed, dt):
    random = np.random.default_rng(seed)
    rates = random.uniform(0.5, 5, 12)
    cascade = np.diag(rates[1:], -1) - np.diag(rates)
    rod = 1e4 * (np.eye(100, k=1) + np.eye(100, k=-1) - 2 * np.eye(100)) / np.pi
    forms = (modal(a, np.eye(len(a)))[0] for a in (random.normal(size=(40, 40)), rod))
    for a in cascade, *forms:
        sampled = a if dt is None else expm(a * dt)
        plant = scenario_of(sampled, np.eye(len(a)), continuous=dt is None).plant
        assert split_eigenvalue(plant) is None
