"""Whom the attacker takes, as the plan and the kind of attack change."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from .._model import Attack, AttackKind, Scenario
from .axes import Case


def attacks_for(case: Case, scenario: Scenario) -> list[Attack]:
    """`scenario.secure` is the case's plan, and `scenario.attacks` are as the user wrote them."""
    if case.attack == "none":
        return []
    written = list(scenario.attacks)
    attacks = written if case.attack == "scenario" else [_of_kind(case.attack, scenario)]
    return _off_secure_agents(attacks, scenario) if case.planned_afresh or not written else attacks


def _of_kind(name: str, scenario: Scenario) -> Attack:
    """On all of the scenario's targets and for as long; without any, on the middle agent."""
    kind, written, plant = cast(AttackKind, name), scenario.attacks, scenario.plant
    sensing = np.flatnonzero(plant.outputs.sizes)
    targets = {agent for attack in written for agent in attack.agents}
    middle = plant.named(sensing[len(sensing) // 2 :][:1])
    agents = () if kind == "stealthy" else plant.named(plant.numbers(targets)) or middle
    alike = next((attack for attack in written if attack.kind == kind), Attack(agents, kind))
    stops = [attack.stop for attack in written if attack.stop is not None]
    return replace(
        alike,
        agents=agents,
        start=min((attack.start for attack in written), default=alike.start),
        stop=max(stops) if written and len(stops) == len(written) else None,
    )


def _off_secure_agents(attacks: list[Attack], scenario: Scenario) -> list[Attack]:
    """The attacker knows the plan: a secure target gives way to the nearest free normal agent."""
    plant, secure = scenario.plant, set(scenario.secure_agents().tolist())
    rows = plant.outputs.sizes
    aimed = [attack for attack in attacks if attack.kind != "stealthy"]
    targets = set(plant.numbers({name for attack in aimed for name in attack.agents}).tolist())
    on_inputs = {name for a in aimed if a.target == "inputs" for name in a.agents}
    row_by_row = {name for a in aimed if isinstance(a.size, tuple) for name in a.agents}
    free = set(np.flatnonzero(rows).tolist()) - secure - targets
    moved = {}
    for target in sorted(targets & secure):
        name = plant.names[target]
        fitting = [agent for agent in free if name not in row_by_row or rows[agent] == rows[target]]
        if name in on_inputs:
            fitting = [a for a in fitting if plant.inputs.sizes[a] == plant.inputs.sizes[target]]
        if fitting:
            _, nearest = min((abs(agent - target), agent) for agent in fitting)
            free.remove(nearest)
            moved[name] = plant.names[nearest]
    return [
        replace(attack, agents=())
        if attack.kind == "stealthy"
        else replace(attack, agents=[moved.get(name, name) for name in attack.agents])
        for attack in attacks
    ]
