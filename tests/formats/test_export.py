import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest
from formats.documents import ALGEBRAIC, NETWORK, chain
from jsonschema import Draft202012Validator
from refusals import refused
from scipy.sparse import issparse

from eigenguard._formats import example_text, from_dict, json_schema, load, save, to_dict
from eigenguard._model import Attack, Scenario
from eigenguard._systems import platoon

ODD = "no: [\x85\xa0🚗\"'\n#"
EVERYTHING = {
    "name": "all of it",
    "dt": 1 / 3,
    "entries": "rounded",
    "controller": "state-feedback",
    "detector": {"kind": "bounded"},
    "continuous": True,
    "agents": [
        {
            "name": ODD,
            "A": [[0, 1e-300], [1e22, 1 / 7]],
            "B": np.eye(2),
            "C": np.zeros((1, 3)),
            "noise": {"process": 1, "process_covariance": [1, 2], "measurement_covariance": 3},
            "x0": [1, 2],
            "estimate0": [3, 4],
            "initial_error": 0,
            "K": {ODD: [[1, 2], [3, 4]], "007": [5, 6]},
            "integral": {"states": ["x2", 1], "gain": [[7, 8], [9, 0]]},
            "reference": {"input": [[1, 2], [3, 4]]},
            "states": ["1", ""],
            "units": ["m", "m"],
            "inputs": ["a", "b"],
            "outputs": ["c"],
        },
        {
            "name": "007",
            "A": 0,
            "B": 0,
            "C": {"007": 1},
            "reference": {"x0": 0, "trace": {"times": [0, 1], "values": [2, 3]}},
        },
        {"name": "idle"},
    ],
    "known": [[1, 0, 1]],
    "links": [[ODD, "007"], ["007", "idle"]],
    "drawing": [],
    "budget": 0,
    "secure": [],
    "already_secure": ["007"],
    "unsecurable": ["idle"],
    "lasting": True,
    "uncertainty": {"C": 0.05},
    "tolerance": 1e-7,
    "estimator": {"kind": "saturation", "rounds": 2, "omega": 0.1, "threshold": 3},
    "attacks": [{"agents": "007", "kind": "replay", "stop": 9, "delay": 2}, {"kind": "stealthy"}],
    "simulation": {"steps": 5, "seed": 2**70, "noise": "worst", "target": "007"},
    "convoy": {"order": ["007", ODD], "clearance": 2},
    "warnings": ["Take care."],
}


BRAKING = {"name": "v2", "disturbance": {"G": [0, 0, 1], "bound": 6}, "K": {"v1": [1, 0, 0]}}


def flattened(value):
    """Every field of a scenario, read without the exporter's help."""
    if dataclasses.is_dataclass(value):
        return {f.name: flattened(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: flattened(item) for key, item in value.items()}
    if issparse(value):
        return value.shape, value.toarray().tolist()
    if isinstance(value, tuple | list):
        return [flattened(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def grid(folder, meters):
    (folder / "grid.m").write_text(example_text("grid"))
    return load(folder / "grid.m", meters=meters, zero_injection=True)


@pytest.mark.parametrize("suffix", [".yaml", ".json"])
@pytest.mark.parametrize(
    "make",
    [
        lambda _: from_dict(EVERYTHING),
        lambda _: platoon(60, radar="both", speed=[[0, 1], [2, 3]], K=[1, 2, 1]),
        lambda _: from_dict({"A": np.arange(144).reshape(12, 12), "C": np.eye(12), "owner": "y3"}),
        lambda _: from_dict(NETWORK),
        lambda _: from_dict(ALGEBRAIC),
        lambda _: from_dict(chain(12) | {"D": np.ones((12, 12)), "H": np.eye(12)}),
        lambda _: from_dict({"platoon": 3, "agents": [BRAKING]}),
        lambda folder: grid(folder, "pmu"),
        lambda folder: grid(folder, "scada"),
    ],
    ids=[
        "everything",
        "platoon",
        "coupled",
        "network",
        "algebraic",
        "chain",
        "braking",
        "pmu",
        "scada",
    ],
)
def test_nothing_is_lost(tmp_path, make, suffix):
    scenario, path = make(tmp_path), tmp_path / f"saved{suffix}"
    save(scenario, path)
    assert flattened(load(path)) == flattened(scenario)


@pytest.mark.parametrize("document", [NETWORK, ALGEBRAIC])
def test_the_schema_fits_as_written_and_as_saved(document):
    validator = Draft202012Validator(json_schema())
    validator.validate(document)
    validator.validate(to_dict(from_dict(document)))


def test_a_file_can_set_every_field():
    full, bare = (
        flattened(from_dict(EVERYTHING | {"threat": "takeover", "routes": 3})),
        flattened(from_dict({"A": 1, "C": 1})),
    )
    same = [f.name for f in dataclasses.fields(Scenario) if full[f.name] == bare[f.name]]
    assert not same


def test_a_saved_file_is_saved_again_as_it_was(tmp_path):
    stored = Path(__file__).with_name("stored") / "scenario-1.yaml"
    save(load(stored), tmp_path / "again.yaml")
    again = (tmp_path / "again.yaml").read_text("utf-8")
    assert again == stored.read_text("utf-8").replace("size: [2, 0]", "size: [2.0, 0.0]")


def test_size_grows_with_the_agents_alone():
    trace = np.column_stack([np.arange(2000), np.ones(2000)])
    text = json.dumps(to_dict(platoon(1000, speed=trace)), allow_nan=False)
    assert len(text) < 1000 * 1000
    assert len(from_dict(json.loads(text)).reference.traces) == 1000
    assert len(json.dumps(to_dict(from_dict(chain(300))))) < 300 * 1000


def test_what_cannot_be_saved(tmp_path):
    scenario = platoon(2)
    with refused("function"):
        to_dict(scenario.replace(attacks=[Attack("v1", lambda step, agent, y: y)]))
    with refused(".yaml"):
        save(scenario, tmp_path / "s.txt")
    (tmp_path / "s.yaml").write_text("mine")
    with refused("already exists"):
        save(scenario, tmp_path / "s.yaml")
    save(scenario, tmp_path / "s.yaml", overwrite=True)
    assert len(load(tmp_path / "s.yaml").plant) == 2
