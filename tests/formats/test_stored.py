"""Files as version 1 wrote them. They stay as they are, and every later version must open them."""

from pathlib import Path

import numpy as np

import eigenguard as eg

STORED = Path(__file__).with_name("stored")


def test_a_saved_scenario_still_gives_the_run_that_its_log_records():
    run = eg.simulate(eg.load(STORED / "scenario-1.yaml")).trajectories
    logged = np.genfromtxt(STORED / "log-1.csv", delimiter=",", skip_header=1)[:, 2:]
    np.testing.assert_allclose(np.hstack([run.outputs, run.inputs]), logged, rtol=1e-7)


def test_a_written_log_still_shows_its_attack():
    found = eg.detect(eg.load(STORED / "scenario-1.yaml"), STORED / "log-1.csv")
    assert (found.flagged, found.rows, found.missing_cells) == ({"crane": 6}, 9, 0)
