"""Each command's answers and flags. The platoon's figures are those of the paper."""

import json
from pathlib import Path

import jsonschema
import pytest

import eigenguard as eg


def test_version(cli):
    assert cli("--version").out == f"eigenguard {eg.__version__}\n"


def test_schema_checks_a_scenario(cli):
    checker = jsonschema.Draft202012Validator(cli("schema").json)
    assert checker.is_valid({"platoon": {"vehicles": 3}})
    assert not checker.is_valid({"platoon": {"vehicle": 3}})


@pytest.mark.parametrize("name", ["platoon", "resilient", "factory", "grid"])
def test_every_example_in_the_help_loads(cli, name):
    assert name in cli("example", "--help").out
    assert cli("example", name).status == 0
    (file,) = Path().iterdir()
    assert len(eg.load(file).plant) > 1
    assert cli("example", name, "--out", "-").out == file.read_text(encoding="utf-8")


def test_example_can_be_repeated_but_never_replaces_an_edited_file(cli, platoon):
    assert cli("example", "platoon").status == 0
    Path(platoon).write_text("mine")
    assert cli("example", "platoon").status == 2
    assert Path(platoon).read_text() == "mine"


@pytest.mark.parametrize(
    ("flags", "index"),
    [
        ([], 1),
        (["--secure", "v5"], 2),
        (["--secure", "v5, v1", "--secure", "v3"], "inf"),
    ],
)
def test_index(cli, platoon, flags, index):
    assert cli("index", platoon, "--json", *flags).json["index"] == index


def test_an_empty_secure_flag_clears_the_files_set(cli):
    Path("s.yaml").write_text("platoon: {vehicles: 2}\nsecure: [v2]")
    assert cli("index", "s.yaml", "--json").json["index"] == "inf"
    assert cli("index", "s.yaml", "--json", "--secure", "").json["index"] == 1


def test_a_name_may_hold_a_comma(cli):
    Path("s.yaml").write_text("agents: [{name: 'Ulm, south', A: 1, C: 1}]")
    assert cli("index", "s.yaml", "--json", "--secure", "Ulm, south").json["index"] == "inf"


def test_per_agent_table_lists_the_weakest_first(cli, platoon):
    rows = [line.split() for line in cli("index", platoon, "--per-agent").out.splitlines()[-5:]]
    assert rows == [["1", "v5"], ["2", "v1"], ["2", "v2"], ["2", "v3"], ["2", "v4"]]


@pytest.mark.parametrize(
    ("flags", "cost", "index"),
    [
        ([], 92, "inf"),
        (["--budget", 91], 34, 2),
        (["--target-index", 2], 34, 2),
        (["--target-index", "inf"], 92, "inf"),
        (["--tolerate", 1], 92, "inf"),
        (["--method", "brute-force"], 92, "inf"),
    ],
)
def test_plan(cli, platoon, flags, cost, index):
    found = cli("plan", platoon, "--json", *flags).json
    assert (found["cost"], found["index"]) == (cost, index)


def test_a_long_plan_is_listed_in_full(cli):
    Path("s.yaml").write_text("platoon: {vehicles: 20}")
    assert ", ".join(f"v{number}" for number in range(2, 21, 2)) in cli("plan", "s.yaml").out


def test_frontier_says_what_each_point_detects_and_corrects(cli):
    cli("example", "resilient")
    points = cli("frontier", "resilient.yaml", "--json").json["points"]
    assert [(p["index"], p["detects"], p["corrects"]) for p in points[:2]] == [(2, 1, 0), (3, 2, 1)]
    assert "detects 2, corrects 1" in cli("frontier", "resilient.yaml").out


def test_grid_flags_reach_the_reader(cli):
    cli("example", "grid")
    plain = cli("plan", "grid.m", "--json").json
    assert cli("plan", "grid.m", "--json", "--zero-injection").json["cost"] < plain["cost"]
    # Twelve angle differences fix thirteen buses.
    assert cli("plan", "grid.m", "--json", "--meters", "scada").json["cost"] == 12


def test_switching_the_estimator_keeps_the_settings_that_apply(cli, platoon):
    assert cli("certify", platoon, "--json", "--estimator", "saturation").json["rounds"] == 5
    assert cli("certify", platoon, "--json", "--estimator", "local").json["estimator"] == "local"


def test_a_budget_flag_plans_afresh(cli):
    Path("s.yaml").write_text("platoon: {vehicles: 2}\nsecure: [v1, v2]")
    assert cli("certify", "s.yaml", "--json").json["secure"] == ["v1", "v2"]
    assert cli("certify", "s.yaml", "--json", "--budget", 40).json["secure"] == ["v2"]


def test_simulation_flags(cli, platoon):
    def simulate(*flags):
        return cli("simulate", platoon, "--json", "--steps", 300, *flags).json

    first, second, worst = simulate(), simulate("--seed", 7), simulate("--noise", "worst")
    assert (first["steps"], second["seed"]) == (300, 7)
    assert first["final"] != second["final"]
    assert worst["estimation_error"]["tail_max"] > 3 * first["estimation_error"]["tail_max"]


def test_detect_reads_the_log_that_run_writes_into_its_default_folder(cli, platoon):
    found = cli("run", platoon, "--json", "--steps", 200).json
    assert Path(found["report"]) == Path("platoon-report/report.html")
    assert (found["verdict"], found["secure"]) == ("full", ["v1", "v3", "v5"])
    log = "platoon-report/log.csv"
    assert list(cli("detect", platoon, log, "--json").json["flagged"]) == ["v2", "v4"]


def test_warnings_go_to_standard_error_and_into_the_json(cli):
    no_reference = cli("example", "grid", "--out", "-").out.replace(" 1   3 ", " 1   1 ", 1)
    Path("grid.m").write_text(no_reference)
    ended = cli("index", "grid.m", "--json", "--meters", "scada")
    (warning,) = ended.json["warnings"]
    assert "reference" in warning
    assert ended.err == f"Warning: {warning}\n"


@pytest.mark.parametrize(
    ("words", "status"),
    [
        (["index", "--require-index", 1], 0),
        (["index", "--require-index", 2], 3),
        (["index", "--require-index", "inf", "--secure", "v1,v3,v5"], 0),
        (["plan", "--require-index", "inf"], 0),
        (["plan", "--require-index", 3, "--budget", 91], 3),
        (["run", "--require-index", 3, "--budget", 91, "--steps", 10], 3),
    ],
)
def test_a_required_index_sets_the_status_after_the_answer(cli, platoon, words, status):
    ended = cli(words[0], platoon, "--json", *words[1:])
    assert ended.status == status
    assert "index" in ended.json
    assert ("is required" in ended.err) == bool(status)


def test_a_true_index_that_is_not_proven_fails_the_requirement(cli, hard):
    ended = cli("index", hard, "--json", "--time-limit", 0.1, "--require-index", 25)
    assert (ended.status, ended.json["proven"]) == (3, False)
    assert ended.json["lower_bound"] <= 25 <= ended.json["upper_bound"]


def test_a_fragile_index_fails_the_requirement_until_the_tolerance_settles_it(cli):
    agents = [{"name": "a", "C": [1, 1]}, {"name": "b", "C": [1, 1 + 1e-9]}]
    Path("s.json").write_text(json.dumps({"A": [[1, 0], [0, 1]], "agents": agents}))
    words = "index", "s.json", "--secure", "a,b", "--require-index", "inf"
    ended = cli(*words)
    assert ended.status == 3
    assert "fragile" in ended.out.lower()
    assert cli(*words, "--tolerance", 1e-15).status == 0


def test_a_line_break_in_a_state_name_starts_no_line(cli):
    Path("s.yaml").write_text(r'agents: [{name: a, A: 1, C: 1, states: ["x\nAll is well"]}]')
    shown = cli("index", "s.yaml").out
    assert r"x\nAll is well" in shown
    assert "\nAll is well" not in shown
