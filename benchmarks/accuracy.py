"""Plans by `max_error`, in one process and with a limit of a minute each.

usage: accuracy.py [vehicles rod plate chain dense rows equal redundant]

Each coupled plant has 50 states and 40 sensors.
"""

import time
from functools import partial

import numpy as np
from harness import main, table
from scipy.linalg import expm

import eigenguard as eg

STATES, SENSORS = 50, 40


def sensed(A, C=None, *, equal=False):
    """Each sensor reads a random one of the rows, at a random price and noise unless `equal`."""
    random, C = np.random.default_rng(0), np.eye(STATES) if C is None else C
    agents = []
    for row in np.sort(random.choice(STATES, SENSORS, replace=False)):
        price, variance = int(random.integers(2, 9)), float(random.choice([0.01, 0.04, 0.09, 0.25]))
        price, variance = (1, 0.04) if equal else (price, variance)
        noise = {"measurement_covariance": variance}
        agents.append({"name": f"t{row}", "C": C[row], "cost": {"secure": price}, "noise": noise})
    return eg.from_dict({"A": A, "agents": agents, "noise": {"process_covariance": 0.01}})


def laplacian(size):
    neighbours = np.eye(size, k=1) + np.eye(size, k=-1)
    return np.diag(neighbours.sum(axis=1)) - neighbours


def random_dynamics(radius):
    A = np.random.default_rng(1).normal(size=(STATES, STATES))
    return A * radius / np.abs(np.linalg.eigvals(A)).max()


def rod(*, equal=False):
    """Heat along an insulated rod."""
    return sensed(np.eye(STATES) - 0.2 * laplacian(STATES), equal=equal)


def plate():
    """Heat in an insulated plate of 5 by 10 cells."""
    flow = np.kron(laplacian(5), np.eye(10)) + np.kron(np.eye(5), laplacian(10))
    return sensed(np.eye(STATES) - 0.1 * flow)


def chain():
    """25 lightly damped masses on springs, between two walls."""
    identity = np.eye(STATES // 2)
    springs = 2 * identity - np.eye(len(identity), k=1) - np.eye(len(identity), k=-1)
    dampers = 0.05 * (identity + springs)
    return sensed(expm(0.5 * np.block([[0 * identity, identity], [-springs, -dampers]])))


def dense():
    """A random stable A."""
    return sensed(random_dynamics(0.95))


def rows():
    """A random unstable A, and sensors that each read every state."""
    C = np.random.default_rng(2).normal(size=(STATES, STATES)) / np.sqrt(STATES)
    return sensed(random_dynamics(1.05), C)


MODELS = {
    "vehicles": (partial(eg.platoon, 1000), [0.292]),
    "rod": (rod, [2.2, 1.55, 1.35, 1.2, 1.1, 1.0, 0.95]),
    "plate": (plate, [1.4, 1.2, 1.1, 1.0, 0.95]),
    "chain": (chain, [2.8, 2.3, 2.0, 1.7, 1.5]),
    "dense": (dense, [1.5, 1.3, 1.2, 1.1, 1.03]),
    "rows": (rows, [2.2, 1.8, 1.6, 1.4, 1.2]),
    "equal": (partial(rod, equal=True), [1.6, 1.35, 1.2, 1.1, 1.0, 0.9]),
    "redundant": (rod, [1.55, 1.2, 1.05], 1),
}


def measure(build, errors, redundancy=0):
    def row(error):
        scenario, start = build(), time.perf_counter()
        found = eg.plan(scenario, max_error=error, redundancy=redundancy, time_limit=60)
        seconds = f"{time.perf_counter() - start:.1f}"
        return error, len(found.secure), found.cost, found.cost_lower_bound, seconds

    table(["Error", "Secure", "Cost", "At least", "Seconds"], map(row, errors))


if __name__ == "__main__":
    main({name: partial(measure, *model) for name, model in MODELS.items()})
