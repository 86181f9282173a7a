import control
import networkx as nx
import numpy as np
import pytest
from refusals import refused
from scipy import signal

from eigenguard._formats import from_dict, from_statespace

A, B, C, D = [[0, 1], [-2, -3]], [[0], [1]], [[1, 0], [0, 1], [1, 1]], np.zeros((3, 1))
NAMED = control.ss(A, B, C, D, states=["p", "v"], inputs="f", outputs=["gps", "wheel", "radar"])


def test_signal_names_are_kept_and_sampling_agrees():
    plant = from_statespace(NAMED, dt=0.1).plant
    assert plant.names == ("gps", "wheel", "radar")
    assert (plant.signals.states, plant.signals.inputs) == (("p", "v"), ("f",))
    sampled = control.c2d(NAMED, 0.1)
    assert plant.sampled[0][0] == pytest.approx(sampled.A)
    assert plant.sampled[1][0] == pytest.approx(sampled.B)


@pytest.mark.parametrize(
    ("system", "continuous", "dt"),
    [
        (control.ss(A, B, C, D, 0.2), False, 0.2),
        (control.ss(A, B, C, D, True), False, None),
        (signal.StateSpace(A, B, C, D), True, None),
        (signal.StateSpace(A, B, C, D, dt=0.2), False, 0.2),
        (signal.dlti(A, B, C, D), False, None),
    ],
)
def test_time_bases(system, continuous, dt):
    plant = from_statespace(system).plant
    assert (plant.continuous, plant.dt, plant.C.toarray().tolist()) == (continuous, dt, C)


def test_outputs_are_grouped_into_agents():
    scenario = from_statespace(
        NAMED,
        agents={"car": ["wheel", 0], "mast": "radar"},
        links=nx.Graph([("car", "mast")]),
        settings={"budget": 3, "agents": [{"name": "mast", "cost": {"secure": 7}}]},
    )
    assert scenario.plant.C.toarray().tolist() == [C[1], C[0], C[2]]
    assert scenario.plant.signals.outputs == ("wheel", "gps", "radar")
    assert (scenario.network.links.tolist(), scenario.budget) == ([[0, 1]], 3)
    assert scenario.costs.secure.tolist() == [1, 7]


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        (control.tf([1], [1, 1]), {}, "control.ss"),
        (control.ss(A, B, C, D + 1), {}, "feedthrough"),
        (control.ss(A, B, C, D, None), {}, "time base"),
        (control.ss(A, B, C, D, 0.2), {"dt": 0.1}, "already sampled"),
        (NAMED, {"agents": {"a": ["gps", "weel"]}}, "Did you mean 'wheel'"),
        (NAMED, {"agents": {"a": [0, 1], "b": [1, 2]}}, "twice"),
        (NAMED, {"agents": {"a": [0, 1]}}, "no agent has radar"),
        (NAMED, {"links": nx.DiGraph([("gps", "wheel")])}, "undirected"),
        (NAMED, {"links": nx.Graph([("gps", "wheel")])}, "disconnected"),
        (NAMED, {"links": nx.empty_graph(["gps", "wheel", "radar"])}, "disconnected"),
    ],
)
def test_refusals(system, options, words):
    with refused(words):
        from_statespace(system, **options)


def test_numbered_nodes_name_agents():
    agents = [{"name": number, "A": 1} for number in range(3)]
    scenario = from_dict({"agents": agents, "links": nx.path_graph(3)})
    assert scenario.network.links.tolist() == [[0, 1], [1, 2]]
