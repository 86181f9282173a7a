"""The routes that make huge models quick, each held against a slower or an exact one."""

import numpy as np
import pytest
from hard_plants import random_case, scenario_of
from oracle import Oracle
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from eigenguard._linalg import blocks, singular_value
from eigenguard._planning import plan
from eigenguard._security import attack_model, security_index
from eigenguard._security.modal import eigenspaces
from eigenguard._security.search import attacks
from eigenguard._systems import platoon


def cascades(seed):
    """Triangular blocks in any order of their states, with chains, forks and paths that cancel."""
    random, parts = np.random.default_rng(seed), []
    for size in random.integers(1, 6, 2):
        part = np.triu(random.choice([0, 1, -1, 2], (size, size)), 1)
        order = random.permutation(size)
        parts.append((part + np.diag(random.choice([0, 1, 0.5], size)))[order][:, order])
    a = block_diag(*parts)
    return scenario_of(a, random.choice([0.0, 0, 1, -1, 2], (6, 2, len(a))))


@pytest.mark.parametrize("seed", range(60))
def test_cascades_have_the_exact_index(seed):
    scenario = cascades(seed)
    found = security_index(scenario)
    assert (found.index, found.fragile) == (Oracle.of(scenario).index(), False)


def test_two_paths_that_cancel_leave_two_eigenvectors():
    a = np.array([[0, 1, 1], [0, 1, 1], [0, 0, 0.0]])
    assert attack_model(scenario_of(a, [np.eye(3)])).dimension == 3
    a[0, 2] = 2
    assert attack_model(scenario_of(a, [np.eye(3)])).dimension == 2


@pytest.mark.parametrize("a", [[[1, 0.5], [0, 1]], [[0, 1, 0], [0, 0, 1], [0, 0, -2]]])
def test_substitution_is_as_doubtful_of_a_faint_reading_as_the_staircase(a, monkeypatch):
    def margin():
        sensor = np.eye(1, len(a), 1) + 0.01 * np.eye(1, len(a))
        return security_index(scenario_of(np.array(a, float), [sensor]).replace(entries="exact"))

    with monkeypatch.context() as patch:
        patch.delattr(eigenspaces._Blocks, "_staircase")
        quick = margin()
    monkeypatch.setattr(eigenspaces, "_MOST_SUBSTITUTED", 0)
    assert quick.margin == pytest.approx(margin().margin, rel=0.2)


@pytest.mark.parametrize(
    "build",
    [lambda: platoon(9, radar="both"), lambda: cascades(1), lambda: cascades(2)]
    + [lambda seed=seed: random_case(seed, "plain").scenario for seed in range(6)],
)
def test_the_size_of_a_chunk_changes_no_answer(build, monkeypatch):
    def answers():
        index, best = security_index(build()), plan(build())
        return index.index, index.fragile, best.secure, best.index, best.verified

    whole = answers()
    monkeypatch.setattr(blocks, "CHUNK", 2)
    monkeypatch.setattr(attacks, "CHUNK", 2)
    assert answers() == whole


@pytest.mark.parametrize("unit", [1, 1 + 2j])
@pytest.mark.parametrize("gap", [1e-1, 1e-3, 1e-6, 1e-10, 0])
def test_the_least_singular_value_at_any_condition(gap, unit):
    """Differences round a ring, one of them off by `gap`, beside a column on its own."""
    ring = np.eye(6) - np.roll(np.eye(6), 1, axis=1)
    ring[0, 0] += gap
    matrix = 1e11 * block_diag(ring * unit ** np.arange(6)[:, None], [[1], [1]])
    found = singular_value.least_singular_value(csr_array(matrix))
    assert found == pytest.approx(np.linalg.svd(matrix, compute_uv=False)[-1], rel=1e-3, abs=1e-2)


def test_a_column_on_its_own_can_hold_the_least_singular_value():
    matrix = csr_array(block_diag([[9, 9], [0, 9]], [[0.3], [0.4]]))
    assert singular_value.least_singular_value(matrix) == pytest.approx(0.5)
