import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from eigenguard._cli import main


@dataclass
class Ended:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command in this process, which saves importing the engine each time."""

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["eigenguard", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main()
        return Ended(ended.value.code, *capsys.readouterr())

    return call


@pytest.fixture
def platoon(cli):
    cli("example", "platoon")
    return "platoon.yaml"


@pytest.fixture
def hard():
    """Any 20 of these 44 sensors reveal the state, so the index is 25. Proving that takes ages."""
    rows = np.random.default_rng(0).normal(size=(44, 20)).tolist()
    agents = [{"name": f"s{number}", "C": [row]} for number, row in enumerate(rows)]
    links = [["s0", agent["name"]] for agent in agents[1:]]
    keys = {"A": np.eye(20).tolist(), "agents": agents, "links": links, "budget": 5}
    Path("hard.json").write_text(json.dumps(keys))
    return "hard.json"
