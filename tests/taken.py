"""Scenarios for attackers who take actuators or whole agents."""

import numpy as np

import eigenguard as eg
from eigenguard._formats import example_text


def tank(tmp_path, **changes):
    (file := tmp_path / "tanks.yaml").write_text(example_text("tanks"))
    return eg.load(file).replace(**changes)


def relayed(chains=((1, 2), (3, 4)), **more):
    """A cart that hears its only sensor through chains of normal relays."""
    relays = sorted({f"r{k}" for chain in chains for k in chain})
    agents = [
        {"name": "cart", "A": [[1, 0.2], [0, 0.9]], "B": [0, 0.2], "x0": [2, 0]},
        {"name": "camera", "C": {"cart": [1, 0]}},
        *({"name": name} for name in relays),
    ]
    paths = (["cart", *(f"r{k}" for k in chain), "camera"] for chain in chains)
    document = {
        "dt": 0.2,
        "agents": agents,
        "links": [path[k : k + 2] for path in paths for k in range(len(path) - 1)],
        "secure": ["cart", "camera"],
        "threat": "takeover",
        "noise": {"process": 0.02, "measurement": 0.05},
        "simulation": {"steps": 60},
    }
    return eg.from_dict(document | more)


def gauged(limits=None, threat="takeover", **more):
    """Four coupled levels with a pump each. Three gauges read them all, and nobody is secure."""
    names, leak = ["p1", "p2", "p3", "p4"], 0.05
    pumps = [
        {"name": name, "A": {name: 0.85, names[k - 1]: leak}, "B": 0.5, "limits": limits}
        for k, name in enumerate(names)
    ]
    mixes = np.random.default_rng(0).uniform(-0.3, 0.3, (3, 4, 4)) + np.eye(4)
    gauges = [{"name": f"g{k + 1}", "C": mix} for k, mix in enumerate(mixes)]
    document = {
        "agents": pumps + gauges,
        "secure": [],
        "threat": threat,
        "noise": {"process": 0.01, "measurement": 0.02},
        "simulation": {"steps": 120},
    }
    everyone = [agent["name"] for agent in document["agents"]]
    document["links"] = [[a, b] for a in everyone for b in everyone if a < b]
    return eg.from_dict(document | more)


def honest_errors_over_bounds(scenario, run, taken):
    """The largest, over all steps from a start with no error."""
    plant, signals = scenario.plant, run.trajectories
    errors = plant.states.norms(signals.estimates - signals.states).max(axis=0)
    bounds = eg.certify(scenario).error_bound
    return max(errors[plant.names.index(n)] / bounds[n] for n in bounds if n not in taken)
