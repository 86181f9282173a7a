"""Switches, zero reactances, and the grids of pandapower and PSS/E."""

import json

import numpy as np
import pytest
from scipy.io import savemat

import eigenguard as eg

BUSES = [[k, 3 if k == 1 else 1, 40 * (k == 3), 0] for k in (1, 2, 3)]


def line(one, other, reactance):
    return [one, other, 0, reactance, 0, 0, 0, 0, 0, 0, 1]


def case(folder, **tables):
    tables = {"bus": BUSES, "gen": [[1, 0, 0, 0, 0, 1, 1, 1]], "branch": [line(1, 2, 0.1)]} | tables
    rows = {name: "; ".join(" ".join(map(str, row)) for row in t) for name, t in tables.items()}
    text = "".join(f"mpc.{name} = [{body}];\n" for name, body in rows.items())
    (folder / "grid.m").write_text(f"function mpc = grid\n{text}")
    savemat(folder / "grid.mat", {"mpc": tables})
    return folder / "grid.m", folder / "grid.mat"


@pytest.mark.parametrize(
    ("tables", "joined"),
    [
        ({"switch": [[2, 3, 0, 0, 1, 500, 1]]}, True),
        ({"switch": [[3, 2, 0, 0, 1, 1]]}, True),
        ({"switch": [[2, 3, 0, 0, 0, 500, 1]]}, False),
        ({"switch": [[2, 3, 0, 0, 1, 500, 0]]}, False),
        ({"branch": [line(1, 2, 0.1), line(2, 3, 0), line(2, 3, 0.5)]}, True),
        ({"branch": [line(1, 2, 0.1), line(2, 3, 3e-17)]}, True),
    ],
)
def test_buses_with_no_reactance_between_them_are_one(tmp_path, tables, joined):
    for file in case(tmp_path, **tables):
        scenario = eg.load(file, zero_injection=joined)
        assert scenario.plant.names == ("bus-1", "bus-2", "bus-3")[: 3 - joined]
        assert scenario.plant.known is None  # the joined bus has the other's load
        assert eg.security_index(scenario).index == 1 + joined
        assert any("bus 3 to 2" in warning for warning in scenario.warnings) == joined


def test_a_table_that_is_not_read_is_named_unless_it_is_harmless(tmp_path):
    for file in case(tmp_path, gencost=[[2, 0]], branchdc=[[2, 3]]):
        (warning,) = eg.load(file).warnings
        assert ": mpc.branchdc. " in warning


@pytest.mark.parametrize("key", ["small", "small.bus"])
def test_one_of_several_cases_can_be_chosen(tmp_path, key):
    cases = {"small": BUSES[:2], "large": BUSES}
    savemat(
        tmp_path / "two.mat", {k: {"bus": b, "branch": [line(1, 2, 1)]} for k, b in cases.items()}
    )
    with pytest.raises(eg.InputError, match="key: small"):
        eg.load(tmp_path / "two.mat")
    assert len(eg.from_dict({"grid": {"file": "two.mat", "key": key}}, folder=tmp_path).plant) == 2


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
@pytest.mark.parametrize("name", ["case14", "case118"])
def test_flows_are_those_of_pandapowers_dc_power_flow(tmp_path, name):
    pandapower = pytest.importorskip("pandapower")
    from pandapower import networks

    net = getattr(networks, name)()
    net.line.loc[3, "in_service"] = False
    pandapower.to_json(net, tmp_path / "net.json")
    pandapower.rundcpp(net)
    flows = np.append(net.res_line.p_from_mw.drop(3), net.res_trafo.p_hv_mw) / net.sn_mva
    angles = np.radians(net.res_bus.va_degree.to_numpy())
    stored = eg.load(tmp_path / "net.json", meters="scada")
    for plant in eg.from_pandapower(net, meters="scada").plant, stored.plant:
        assert (plant.C @ angles)[: len(flows)] == pytest.approx(flows, abs=1e-9)
        assert plant.names[2:4] == ("flow-3", "flow-5")


def test_no_meter_sits_inside_a_transformer_or_on_the_open_end_of_a_line():
    pandapower = pytest.importorskip("pandapower")
    net = pandapower.create_empty_network()
    high, middle, low, beside, far = (pandapower.create_bus(net, v) for v in (110, 20, 10, 10, 10))
    pandapower.create_ext_grid(net, high)
    pandapower.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV")
    pandapower.create_switch(net, low, beside, "b")
    cable = pandapower.create_line(net, low, far, 1, "NAYY 4x50 SE")
    pandapower.create_switch(net, far, cable, "l", closed=False)
    for bus in middle, beside, far:
        pandapower.create_load(net, bus, 1)
    scenario = eg.from_pandapower(net)
    rows = dict(zip(scenario.plant.names, scenario.plant.outputs.sizes.tolist(), strict=True))
    assert list(rows.values()) == [2, 2, 2, 1, 0]
    assert "bus 3 to 2" in scenario.warnings[0]
    assert eg.plan(scenario).cost == 3  # two windings with the star's balance, and the island


def test_a_class_that_a_file_names_is_not_built(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    from pandapower.networks import case9

    document = json.loads(pandapower.to_json(case9()))
    document["_object"]["extra"] = {"_module": "no_such_module", "_class": "X", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert len(eg.load(tmp_path / "net.json").plant) == 9


RAW = (
    """0, 100.0, 33, 0, 0, 50.0
three buses

1,'A',110.0,3,1,1,1,1.0,0.0
2,'B',110.0,1,1,1,1,1.0,0.0
7,'C',20.0,1,1,1,1,1.0,0.0
0 / buses
7,'1',1,1,1,40.0,5.0,0,0,0,0,1
0 / loads
0 / shunts
1,'1',40.0,0.0,50.0,-50.0,1.0,0,100.0,0.0,1.0,0.0,0.0,1.0,1,100.0,100.0,0.0,1,1.0
0 / generators
1,2,'1',0.01,0.1,0.0,0,0,0,0,0,0,0,1,1,0.0,1,1.0
1,2,'2',0.01,0.3,0.0,0,0,0,0,0,0,0,0,1,0.0,1,1.0
0 / lines
2,7,0,'1',1,1,1,0.0,0.0,2,'T',1,1,1.0
0.0,0.2,100.0
1.25,0.0,0.0,0,0,0,0,0,1.5,0.5,1.1,0.9,33,0,0.0,0.0
1.0,0.0
0 / transformers
"""
    + "0\n" * 13
    + "Q\n"
)


def test_a_raw_file_gives_its_reactances_and_its_idle_bus(tmp_path):
    pytest.importorskip("pypowsybl")
    (tmp_path / "grid.raw").write_text(RAW, "utf-8-sig")
    plant = eg.load(tmp_path / "grid.raw", meters="scada", zero_injection=True).plant
    assert plant.names == ("flow-1", "flow-3", "injection-1", "injection-2", "injection-7")
    assert plant.C.toarray()[:2] == pytest.approx(np.array([[10, -10, 0], [0, 4, -4]]))
    assert plant.known.toarray()[1] == pytest.approx([-10, 14, -4])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (RAW.replace("1,2,'1'", "1,-2,'1'"), "lists 2 lines"),
        (RAW.partition("1,2,'2'")[0], "too early"),
    ],
)
def test_a_raw_file_that_the_library_would_read_in_part_is_refused(tmp_path, text, cause):
    pytest.importorskip("pypowsybl")
    (tmp_path / "grid.raw").write_text(text)
    with pytest.raises(eg.InputError, match=cause):
        eg.load(tmp_path / "grid.raw")
