"""`resilient` under attacks on inputs, on coupled plants that fuzzing found hard."""

import pytest

import eigenguard as eg

UNTESTED_ROWS = {
    "threat": "takeover",
    "dt": 0.1,
    "agents": [
        {
            "name": "p0",
            "A": {"p0": [[0.5]]},
            "B": {"p0": [[1.6500000000000001]], "p1": [[-0.27], [0.33]]},
        },
        {
            "name": "p1",
            "A": {"p1": [[-1.02, -0.0], [0.82, 0.0]], "p0": [[-0.0], [0.07]]},
            "C": {"p0": [[1.9]], "p1": [[0.5, -1.1]]},
        },
        {
            "name": "p2",
            "A": {"p2": [[-0.16, -0.55], [1.02, -1.57]], "p0": [[0.30000000000000004], [0.06]]},
            "x0": [-0.42, -0.15],
            "B": {"p2": [[-0.05], [0.05]]},
        },
        {"name": "s0"},
        {"name": "s1"},
        {"name": "s2"},
        {"name": "r0"},
    ],
    "links": [
        ["p0", "p1"],
        ["p0", "p2"],
        ["p0", "s0"],
        ["p0", "s2"],
        ["p1", "s1"],
        ["p1", "s2"],
        ["p2", "s2"],
        ["r0", "s0"],
        ["r0", "s1"],
    ],
    "noise": {"process": 0.01, "measurement": 0.02},
    "secure": ["p1", "s0"],
}
SHARED_ROWS = {
    "threat": "takeover",
    "dt": 0.1,
    "agents": [
        {
            "name": "p0",
            "A": {
                "p0": [[-0.14, 0.95], [-0.95, 0.68]],
                "p1": [[0.05], [-0.02]],
                "p2": [[-0.07, -0.15], [-0.05, 0.04]],
            },
            "x0": [0.3, -0.3],
            "B": {"p0": [[0.35], [1.45]]},
            "C": {"p0": [[0.1, 1.3], [-0.2, -0.1]], "p1": [[-0.6], [-0.7]]},
        },
        {
            "name": "p1",
            "A": {"p1": [[-0.5]]},
            "x0": [0.18],
            "B": {"p1": [[1.45]]},
            "C": {"p0": [[-0.5, 1.0], [0.3, 0.8]], "p1": [[0.9], [1.2]]},
        },
        {
            "name": "p2",
            "A": {
                "p2": [[-0.61, 0.08], [-0.23, -0.38]],
                "p0": [[-0.17, -0.01], [0.01, -0.25]],
                "p1": [[-0.09], [-0.01]],
            },
            "x0": [-0.12, 0.12],
            "B": {"p2": [[0.45], [0.55]]},
            "C": {"p0": [[-0.5, 0.2]], "p1": [[-0.3]], "p2": [[0.4, 0.6]]},
        },
        {"name": "s0", "C": {"p1": [[-0.4], [-0.3]], "p2": [[0.2, -0.2], [-0.7, -1.0]]}},
        {"name": "s1", "C": {"p1": [[-0.4]]}},
    ],
    "links": [["p0", "p2"], ["p0", "s1"], ["p1", "s0"], ["p1", "s1"], ["p2", "s0"]],
    "noise": {"process": 0.01, "measurement": 0.02},
    "secure": ["p1"],
}


@pytest.mark.parametrize("document", [UNTESTED_ROWS, SHARED_ROWS])
def test_the_bound_holds_in_a_run_with_the_worst_noise(document):
    scenario = eg.from_dict(document | {"simulation": {"steps": 80, "noise": "worst"}})
    bound = max(eg.certify(scenario).error_bound.values())
    assert eg.simulate(scenario).estimation_error.tail_max <= bound < float("inf")
