"""A filter that waits for late data, beside one that got them in time and one that never did."""

import math
import struct
import time

import numpy as np
import pytest
from fleets import Fleet, eventually, tanks
from networks import five_vehicles, one_step
from relays import posing_as
from roads import road

import eigenguard as eg
from eigenguard._agent.design import design
from eigenguard._agent.node import Node
from eigenguard._results import silent
from eigenguard._runtime.agent import Agent, agent_links
from eigenguard._runtime.wire import Kind
from eigenguard._simulation import PlantSimulator

PATIENCE, SENDER, RECEIVER = 5, 2, 1


def outcomes(scenario, patience, gaps=(), until=math.inf, copies=lambda payload: [payload]):
    """The receiver's by step. The sender's messages of the `gaps` come just before `until`.

    The plant gets no input, so that all runs have the same data.
    """
    designed, plant, withheld, found = design(scenario), scenario.plant, [], {}
    world, u = PlantSimulator(designed), np.zeros((len(plant), 1))
    nodes = [Node(designed.agent(agent), patience=patience) for agent in range(len(plant))]

    def deliver(sender, receiver, payload):
        if (sender, receiver) == (SENDER, RECEIVER) and world.steps in gaps:
            return withheld.append((world.steps, payload))
        return payload

    for step in range(1, 41):
        for number, payload in withheld if step == until else ():
            for copy in copies(payload):
                nodes[RECEIVER].waiting.take_late(number, 0, SENDER, copy)
        y = world.advance(u.ravel())
        measurements = [y[plant.outputs[agent]] for agent in range(len(plant))]
        found[step] = one_step(nodes, measurements, u, deliver)[RECEIVER]
    return found


def assert_same(found, expected, steps):
    for step in steps:
        np.testing.assert_equal(vars(found[step]), vars(expected[step]))


@pytest.fixture(scope="module")
def platoon():
    scenario = five_vehicles("local")
    return scenario.replace(estimate0=scenario.x0)


def test_data_that_come_late_leave_no_trace(platoon):
    found, in_time = outcomes(platoon, PATIENCE, range(10, 15), until=15), outcomes(platoon, 0)
    assert_same(found, in_time, range(15, 41))
    for step in range(10, 15):
        assert (found[step].health, found[step].diagnosis.alarm) == ("degraded", False)
        assert np.isnan(found[step].residuals).all()
        assert np.abs(found[step].estimates - in_time[step].estimates).max() < 0.2


def test_only_the_first_copy_counts(platoon):
    def copies(payload):
        return [payload, payload[:-8] + struct.pack("<d", 1e6)]

    assert_same(outcomes(platoon, PATIENCE, [10], 11, copies), outcomes(platoon, 0), range(11, 41))


@pytest.mark.parametrize(
    ("gaps", "until", "given_up"),
    [(range(10, 30), math.inf, 10 + PATIENCE), ([10], math.inf, 11), ([10], 11, 11)],
    ids=["silence", "a later message", "not finite"],
)
def test_data_that_never_come_are_a_gap_as_ever(platoon, gaps, until, given_up):
    def spoilt(payload):
        return [payload[:-8] + struct.pack("<d", math.inf)]

    found = outcomes(platoon, PATIENCE, gaps, until, spoilt)
    assert_same(found, outcomes(platoon, 0, gaps), range(given_up, 41))
    assert found[40].health == "recovering"


@pytest.mark.parametrize("until", [13, math.inf])
def test_an_attack_within_the_wait_is_told_after_it(platoon, until):
    scenario = platoon.replace(attacks=[eg.Attack(["v2"], "bias", start=11, stop=11, size=1e3)])
    found = outcomes(scenario, PATIENCE, range(10, min(until, 30)), until)
    accused = {step: o.diagnosis.accused for step, o in found.items() if o.diagnosis.alarm}
    assert accused == {min(until, 10 + PATIENCE): (RECEIVER,)}


def test_an_agent_in_a_fast_loop_uses_a_message_that_missed_its_deadline(tmp_path):
    fleet = Fleet(tanks("local", count=2), tmp_path)
    t1, t2 = (fleet.bundle(name) for name in fleet.names)
    with posing_as(t1.member, [1]) as far, agent_links(t2) as links:
        links.dial()
        eventually(lambda: far.receive(0) + links.receive(0) or (far.is_up(1) and links.is_up(0)))
        agent = Agent(t2, links, 0.01, 100, silent)
        payload = next(Node(t1.design).step([1.0, 2.0], [0.0])).outgoing[1]
        agent.step(1, time.perf_counter(), [2.0, 1.0], [0.0])
        assert agent.output.health == "degraded"
        for step in 1, 2, 2:  # the repeat shows that the others have come
            far.send(1, Kind.DATA, (step, 0), payload)
        eventually(lambda: agent.mailbox.idle(0) or links.dropped["repeated"])
        agent.step(2, time.perf_counter(), [2.0, 1.0], [0.0])
    assert (agent.output.health, links.dropped["late"]) == ("certified", 1)


def test_a_safety_filter_does_not_wait():
    scenario = road({"secure": ["v1", "v3"]})
    found = outcomes(scenario, PATIENCE, [10], until=11)
    assert found[10].health == "degraded"
    assert_same(found, outcomes(scenario, 0, [10]), range(1, 41))
