"""Scenarios to estimate on, and a way to run agents' nodes by passing their messages."""

import dataclasses
from itertools import pairwise

import numpy as np

import eigenguard as eg
from eigenguard import _methods
from eigenguard._runtime.bundles import bundle_text, parse_bundle
from eigenguard._runtime.members import AgentBundle, KeyRing
from eigenguard._simulation import PlantSimulator
from eigenguard._simulation.nodes import converse, signing_nodes

TAU = [0.8, 0.65, 0.5, 0.4, 0.3]
LINEAR = ["consensus", "kalman", "local"]
ESTIMATORS = list(_methods.ESTIMATORS.kinds)


def five_vehicles(kind="consensus", steps=600, noise=0.1, **settings):
    """The paper's simulation, with its secure set and no attack."""
    usable = _methods.ESTIMATORS.settings_of(kind) if kind else {}
    settings = {k: v for k, v in {"rounds": 5, "tolerate": 1}.items() if k in usable} | settings
    platoon = {
        "vehicles": 5,
        "tau": TAU,
        "K": [1, 2, 1],
        "x0": [[position, 10 - 2 * i, 0] for i, position in enumerate([200, 100, 50, 20, 0])],
        "estimate0": [0, 0, 0],
        "noise": {"process": noise, "measurement": noise},
    }
    return eg.from_dict(
        {
            "platoon": platoon,
            "secure": ["v1", "v3", "v5"],
            "estimator": {"kind": kind, **settings},
            "simulation": {"steps": steps},
        }
    )


def nine_vehicles(*attacks, steps=600, **settings):
    """Two secure vehicles and radar both ways: index 3."""
    document = {
        "platoon": {"vehicles": 9, "radar": "both"},
        "secure": ["v2", "v8"],
        "estimator": {"kind": "resilient", **settings},
        "simulation": {"steps": steps},
    }
    return eg.from_dict(document).replace(attacks=attacks)


def in_other_units(scenario, factor):
    """Every sensor, and so its noise, multiplied by `factor`."""
    plant = dataclasses.replace(scenario.plant, C=scenario.plant.C * factor)
    noise = dataclasses.replace(scenario.noise, measurement=scenario.noise.measurement * factor)
    return scenario.replace(plant=plant, noise=noise)


def with_run(scenario, **changes):
    return scenario.replace(simulation=dataclasses.replace(scenario.simulation, **changes))


def random_block(rng):
    """An integrator, a double integrator, an oscillator or an unstable mode, in odd coordinates."""
    turn = rng.uniform(0.2, 1.2)
    core = [
        [[1.0]],
        [[1, 0.2], [0, 1]],
        [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]],
        [[1.05, 0.3, 0], [0, 0.7, 0.4], [0, 0, 0]],
    ][rng.integers(4)]
    n = len(core)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.6, 1.6, n)
    return basis @ core @ np.linalg.inv(basis)


def random_network(seed, kind=None, agents=6, seen_by=2, steps=300):
    """Unlike agents on a line of links, and a camera; each state is read by `seen_by` agents."""
    rng = np.random.default_rng(seed)
    blocks = [random_block(rng) for _ in range(agents)]
    names = [f"a{i}" for i in range(agents)]
    listed = []
    for i, A in enumerate(blocks):
        n, read = len(A), [(i + hop) % agents for hop in range(seen_by)]
        rows = seen_by + int(rng.integers(2))
        listed.append(
            {
                "name": names[i],
                "A": A,
                "B": rng.normal(size=(n, n)) + 2 * np.eye(n),
                "C": {names[j]: rng.normal(size=(rows, len(blocks[j]))) for j in read},
                "noise": {"process": rng.uniform(0.02, 0.2), "measurement": rng.uniform(0.02, 0.2)},
                "x0": rng.normal(size=n) * 5,
            }
        )
    camera = {"name": "camera", "C": {"a0": np.eye(len(blocks[0]))}, "noise": {"measurement": 0.1}}
    order = [*names, "camera"]
    return eg.from_dict(
        {
            "agents": [*listed, camera],
            "links": [list(pair) for pair in pairwise(order)],
            "estimator": {"kind": kind},
            "simulation": {"steps": steps, "seed": seed},
        }
    )


def one_step(nodes, measurements, applied, deliver):
    """Step all nodes together; `deliver(sender, receiver, payload)` may spoil a message."""
    talks = [node.step(y, u) for node, y, u in zip(nodes, measurements, applied, strict=True)]

    def over_a_link(sender, receiver, payload):
        assert receiver in nodes[sender].design.neighbours
        return deliver(sender, receiver, payload)

    outcomes = converse(talks, over_a_link)
    assert len(outcomes) == len(nodes)
    return outcomes


def stored_and_read(design):
    """Every agent's design, after the round trip through its bundle."""
    agents = range(len(design.scenario.plant))
    keys = KeyRing(design, dict.fromkeys([-1, *agents], "127.0.0.1:1"))
    return [parse_bundle(AgentBundle, bundle_text(keys.agent(agent))).design for agent in agents]


def run_nodes(design, steps, deliver=lambda step, sender, receiver, payload: payload, through=None):
    """Yields the true state and every node's outcome, step by step."""
    plant, world = design.scenario.plant, PlantSimulator(design)
    nodes = signing_nodes(through(design) if through else map(design.agent, range(len(plant))))
    for step in range(1, steps + 1):
        applied = [node.command for node in nodes]
        y = world.advance(np.concatenate(applied)) + world.feedthrough(np.concatenate(applied))
        measurements = [y[plant.outputs[agent]] for agent in range(len(plant))]
        outcomes = one_step(nodes, measurements, applied, lambda *m, step=step: deliver(step, *m))
        yield world.state, outcomes
