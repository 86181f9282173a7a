"""The index, the witness and plans when the attacker also holds the actuators."""

import math

import control
import numpy as np
import pytest
from coupled_plants import random_document
from oracle import subsets
from refusals import refused
from taken import tank
from weak_oracle import WeakOracle

import eigenguard as eg


def with_inputs(seed, **more):
    """Random coupled agents whose inputs often repeat, vanish or act as a disturbance does."""
    document, rng = random_document(seed, bounded=0), np.random.default_rng(seed)
    for agent in (agent for agent in document["agents"] if "A" in agent):
        size = len(agent["A"][agent["name"]])
        agent["B"] = rng.integers(-1, 2, (size, rng.integers(1, 3))).tolist()
    return eg.from_dict(document | {"threat": "actuators"} | more)


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_index_and_plan_equal_exact_arithmetic(seed, lasting):
    scenario = with_inputs(seed, lasting=lasting)
    oracle, names = WeakOracle(scenario), scenario.plant.names
    for secure in list(subsets(oracle.agents))[::3]:
        found = eg.security_index(scenario, [names[agent] for agent in secure])
        assert (found.index, found.proven) == (oracle.index(secure, lasting), True)
    plan, least = eg.plan(scenario), oracle.least_cost(scenario.costs.extra, lasting)
    assert (plan.cost, plan.index) == ((0, 0) if least is None else (least, math.inf))
    assert (plan.optimal, plan.to_dict()["threat"]) == (True, "actuators")


@pytest.mark.parametrize("seed", range(30))
def test_a_witness_gives_the_outputs_of_an_honest_run(seed):
    scenario, steps = with_inputs(seed), 6
    if (attack := eg.security_index(scenario).attack) is None:
        assert WeakOracle(scenario).index() in (0, math.inf)
        return
    plant, rng = scenario.plant, np.random.default_rng(seed)
    G = plant.disturbances.G.toarray()
    system = control.ss(
        plant.A.toarray(), np.hstack([plant.B.toarray(), G]), plant.C.toarray(), 0, 1
    )

    def stacked(partition, signals):
        whole = np.zeros((partition.total, steps + 1))
        for name, rows in signals.items():
            whole[partition[plant.names.index(name)]] = rows.T
        return whole

    def outputs(x0, u, d):
        return control.forced_response(system, U=np.vstack([u, d]), X0=x0, squeeze=False).outputs

    x0, (u, d) = (
        rng.normal(size=len(G)),
        (rng.normal(size=(k, steps + 1)) for k in (plant.inputs.total, G.shape[1])),
    )
    attacked = outputs(x0, u + stacked(plant.inputs, attack.input_signal(steps)), d)
    attacked += stacked(plant.outputs, attack.signal(steps))
    posed = stacked(plant.disturbances.entries, attack.disturbance(steps))
    honest = outputs(x0 + attack.offset, u, d + posed)
    assert np.allclose(attacked, honest, rtol=0, atol=1e-8 * np.abs(honest).max())
    assert attack.offset.any() or attack.disturbances


def test_the_tank_hides_an_attack_on_its_unstable_zero(tmp_path):
    scenario = tank(tmp_path)
    plant, found = scenario.plant, eg.security_index(scenario, per_agent=True)
    system = control.ss(plant.A.toarray(), plant.B.toarray(), plant.C.toarray(), 0)
    assert eg.security_index(scenario.replace(threat="sensors")).index == math.inf
    assert (found.index, found.per_agent["pump1"], found.per_agent["gauge1"]) == (2, 2, math.inf)
    zero = np.log(max(system.sample(plant.dt).zeros().real)) / plant.dt
    assert found.attack.eigenvalue == pytest.approx(zero)
    data = found.to_dict()["attack"]
    assert (data["grows"], data["covert"], data["signal"]) == (True, False, {})
    assert list(data["input_signal"]) == ["pump1.u1", "pump2.u1"]
    assert "grows by itself" in str(found)


def test_inputs_that_only_cancel_each_other_are_no_attack():
    agents = [
        {"name": "tank", "A": 1, "C": {"tank": 1}},
        *({"name": name, "B": {"tank": 1}} for name in ("fill", "drain")),
    ]
    document = {"agents": agents, "secure": ["tank"], "threat": "actuators"}
    assert eg.security_index(eg.from_dict(document)).index == math.inf
    agents[0]["disturbance"] = {"G": 1}
    attack = eg.security_index(eg.from_dict(document)).attack
    assert (len(attack.agents), attack.disturbances, attack.states) == (1, ("tank.d1",), ())


def test_a_platoon_costs_the_same_under_every_threat_and_is_not_fragile():
    plans = [
        eg.plan(eg.platoon(60).replace(threat=t)) for t in ("sensors", "actuators", "takeover")
    ]
    assert {(p.cost, p.index, p.optimal, p.fragile) for p in plans} == {
        (930, math.inf, True, False)
    }
    with refused("inputs or links to attack", field="method"):
        eg.plan(eg.platoon(3).replace(threat="actuators"), method="greedy")
