"""Rounding raises no alarm where the terms of A x are far larger than their sum."""

import numpy as np
import pytest
from networks import run_nodes

import eigenguard as eg
from eigenguard._agent.design import design


def skewed(seed):
    """Three integrators far from zero, in coordinates that are almost parallel."""
    random = np.random.default_rng(seed)
    basis = np.ones((3, 3)) + 0.01 * random.normal(size=(3, 3))
    A = basis @ (np.eye(3) + np.eye(3, k=1)) @ np.linalg.inv(basis)
    x0, noise = 1e9 * basis[:, 0], {"measurement": 1e-4}
    plant = {"name": "p", "A": A, "B": np.eye(3), "C": random.normal(size=(1, 3))}
    plant |= {"x0": x0, "estimate0": x0, "reference": {"x0": x0}}
    plant["noise"] = noise | {"process": 1e-6}
    camera = {"name": "camera", "C": {"p": random.normal(size=(1, 3))}, "noise": noise}
    keys = {"agents": [plant, camera], "links": [["p", "camera"]], "secure": ["camera"]}
    return eg.from_dict(keys | {"simulation": {"steps": 100, "seed": seed}})


@pytest.mark.parametrize("seed", range(6))
def test_no_honest_sensor_is_blamed_and_an_attack_still_shows(seed):
    scenario = skewed(seed)
    outputs = [output for _, each in run_nodes(design(scenario), 100) for output in each]
    assert not any(output.diagnosis.alarm for output in outputs)
    assert not eg.simulate(scenario).detection.alarm

    attacked = scenario.replace(attacks=[eg.Attack(["p"], "bias", start=50, size=1e5)])
    assert dict(eg.simulate(attacked).detection.flagged) == {"p": 50}
