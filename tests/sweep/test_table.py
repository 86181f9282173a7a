"""Each row is the run that `simulate` gives, whoever computed it and whenever."""

import csv
import json
import math
from xml.etree import ElementTree

import numpy as np
import pytest
from refusals import refused

import eigenguard as eg


def rows_of(sweep):
    with (sweep.folder / "sweep.csv").open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def assert_same(row, run):
    assert float(row["estimation_error_mean"]) == pytest.approx(
        run.estimation_error.tail_mean, 1e-9
    )
    assert float(row["control_error_max"]) == pytest.approx(run.control_error.tail_max, 1e-9)
    assert float(row["smallest_gap"]) == pytest.approx(run.smallest_gap.gap, 1e-9)
    assert row["flagged"] == ";".join(run.flagged)
    assert row["status"] == ("diverged" if run.diverged else "ok")


def test_rows_equal_separate_simulations_and_come_in_the_order_asked(swept, platoon_file):
    kinds, attacks = ["saturation", "local", "consensus", "resilient"], ["ramp", "none"]
    sweep = swept(platoon_file, seeds=3, estimators=kinds, attacks=attacks)
    rows, scenario = rows_of(sweep), eg.load(platoon_file)
    asked = [(kind, attack, seed) for kind in kinds for attack in attacks for seed in (7, 8, 9)]
    assert [(row["estimator"], row["attack"], int(row["seed"])) for row in rows] == asked
    for row, (kind, attack, seed) in zip(rows, asked, strict=True):
        alone = scenario.replace(
            estimator=eg.EstimatorSettings(
                kind, 5 if kind in ("saturation", "consensus") else None
            ),
            attacks=[eg.Attack(["v2", "v4"], "ramp", start=20)] if attack == "ramp" else [],
            simulation=eg.SimulationSettings(300, seed),
        )
        assert_same(row, eg.simulate(alone))
    assert [row["status"] for row in rows[:18]] == ["diverged"] * 3 + ["ok"] * 15
    assert {(row["format"], row["budget"], row["cost"], row["index"]) for row in rows} == {
        ("1", "", "92", "inf")
    }

    summary = json.loads(json.dumps(sweep.to_dict(), allow_nan=False))
    errors = [float(row["control_error_mean"]) for row in rows[-3:]]
    spread = summary["groups"][-1]["control_error"]
    assert [spread[key] for key in ("min", "median", "max")] == pytest.approx(sorted(errors))
    assert summary["groups"][0]["control_error"] is None
    ok = sum(row["status"] == "ok" for row in rows)
    assert str(sweep).startswith(f"24 runs: {ok} ok, {24 - ok} diverged.\n")
    for plot in summary["plots"]:
        words = "".join(ElementTree.parse(plot).getroot().itertext())
        assert all(word in words for word in [*kinds, *attacks, "diverged"])


def test_budgets_and_sizes_plan_afresh_and_say_what_cannot_run(swept, platoon_file):
    axes = {"sizes": [5, 6], "budgets": [4, 40, math.inf], "estimators": ["consensus", "auto"]}
    rows = rows_of(swept(platoon_file, seeds=1, **axes))
    keys = ("size", "budget", "secured", "index", "status", "estimator_used", "attacked")
    assert [tuple(row[key] for key in keys) for row in rows if row["estimator"] == "consensus"] == [
        ("5", "4", "", "", "refused", "", ""),
        ("5", "40", "1", "2", "refused", "", ""),
        ("5", "inf", "3", "inf", "ok", "consensus", "v2;v4"),
        ("6", "4", "", "", "refused", "", ""),
        ("6", "40", "1", "2", "refused", "", ""),
        ("6", "inf", "3", "inf", "ok", "consensus", "v1;v3"),
    ]
    assert "4 is below 5" in rows[0]["note"]
    assert "leave the plant unobservable" in rows[2]["note"]
    assert rows[3]["estimator_used"] == "resilient"
    six = eg.platoon(6, tau=[0.8, 0.65, 0.5, 0.4, 0.3, 0.8], K=[1, 2, 1]).replace(
        attacks=[eg.Attack(["v1", "v3"], "zero", start=20)],
        simulation=eg.SimulationSettings(300, 7),
    )
    assert_same(rows[-1], eg.simulate(six))


def test_workers_need_none_of_the_files_and_a_changed_one_is_noticed(swept, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("A.csv", [[0.9]])
    agents = [
        {"name": "tank", "A": {"file": "A.csv"}, "C": [[1]], "noise": {"process": 0.1}},
        {"name": "=gauge()", "C": [[1]]},
    ]
    document = {"agents": agents, "links": [["tank", "=gauge()"]], "secure": ["tank"]}
    (tmp_path / "tank.json").write_text(json.dumps(document))
    sweep = swept("tank.json", seeds=2, attacks=["bias"])
    assert [(row["status"], row["attacked"]) for row in rows_of(sweep)] == [("ok", "'=gauge()")] * 2

    before = {path: path.read_bytes() for path in sweep.folder.iterdir()}
    np.savetxt("A.csv", [[0.8]])
    with refused("another scenario"):
        swept("tank.json", seeds=3, attacks=["bias"])
    assert {path: path.read_bytes() for path in sweep.folder.iterdir()} == before


def test_a_run_that_runs_away_has_infinite_errors(swept, platoon_file):
    platoon_file.write_text(platoon_file.read_text().replace("rounds: 5", "rounds: 5, omega: 1"))
    sweep = swept(platoon_file, seeds=1)
    [row] = rows_of(sweep)
    assert (row["status"], row["estimation_error_mean"]) == ("diverged", "inf")
    assert "ran away" in row["note"]
    assert sweep.to_dict()["groups"][0]["diverged"] == 1


def test_more_seeds_extend_a_sweep_and_fewer_lose_nothing(swept, platoon_file):
    first = rows_of(swept(platoon_file, seeds=2))
    longer = swept(platoon_file, seeds=5)
    rows = rows_of(longer)
    assert (longer.new_runs, rows[:2], len(rows)) == (3, first, 5)
    assert rows_of(swept(platoon_file, seeds=2)) == first
    again = swept(platoon_file, seeds=5)
    assert (again.new_runs, rows_of(again)) == (0, rows)
