"""The platoon of a scenario file, at other lengths."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._formats import from_dict, locate, read_document
from .._model import Attack, Floats, Scenario

_NOT_RESIZED = ("secure", "attacks", "simulation")
_GROUPS = ("cost", "noise", "reference")


def resized(
    scenario: Scenario, file: str | os.PathLike[str], sizes: Sequence[int]
) -> dict[int, Scenario]:
    """`scenario`, which came from `file`, for each number of vehicles and with no secure set."""
    document, folder = read_document(file), Path(file).parent
    if not (section := document.get("platoon")):
        raise InputError(
            "only the `platoon:` shorthand has a size to vary, and this scenario does not use it",
            field="sizes",
            remedy="Leave this out, and sweep one file for each size",
        )
    section = section if isinstance(section, dict) else {"vehicles": section}
    rest = {key: value for key, value in document.items() if key not in _NOT_RESIZED}
    own = from_dict({"platoon": section}, folder=folder)
    scenarios = {}
    for size in sizes:
        try:
            sized = from_dict(
                rest | {"platoon": _section(section, own, size, folder)}, folder=folder
            )
        except InputError as error:
            error.problem = f"with {size:,} vehicles, {error.problem}"
            locate(error, file)
            raise
        attacks = _within(scenario.attacks, sized.plant.names)
        scenarios[size] = sized.replace(attacks=attacks, simulation=scenario.simulation)
    return scenarios


def _section(section: dict[str, Any], own: Scenario, size: int, folder: Path) -> dict[str, Any]:
    """Values given for each vehicle repeat down the line: after five, v6 is like v1."""
    changed = {
        key: dict(part) if key in _GROUPS and part else part for key, part in section.items()
    }
    if size == len(own.plant):
        return changed
    alike = {key: section.get(key) for key in ("spacing", "speed", "following", "leader")}
    spacing = from_dict({"platoon": {"vehicles": 2, **alike}}, folder=folder).x0[0]
    for group, key, values in _per_vehicle(own):
        holder = changed if group is None else changed.get(group) or {}
        if holder.get(key) is None:
            continue
        like = np.arange(size) % len(values)
        holder[key] = values[like]
        if key in ("x0", "estimate0") and (values != values[0]).any():
            # A position repeats as the distance from the vehicle's place in the line.
            holder[key][:, 0] += spacing * (size - len(values) - np.arange(size) + like)
    return changed | {"vehicles": size}


def _per_vehicle(own: Scenario) -> Iterator[tuple[str | None, str, Floats]]:
    """As read, since the file may give them in any form or refer to other files."""
    yield None, "tau", -1 / own.plant.A.diagonal()[2::3]
    gains = [own.gains.get(k, own.gains.get(1, np.zeros(3))) for k in range(len(own.plant))]
    yield None, "K", np.vstack(gains)  # a leader has none
    yield None, "limits", own.plant.input_limits
    yield None, "x0", own.x0.reshape(-1, 3)
    yield None, "estimate0", own.estimate0.reshape(-1, 3)
    yield "reference", "x0", own.reference.x0.reshape(-1, 3)
    yield "cost", "normal", own.costs.normal
    yield "cost", "secure", own.costs.secure
    yield "noise", "process", own.noise.process
    yield "noise", "measurement", own.noise.measurement


def _within(attacks: Sequence[Attack], names: Sequence[str]) -> list[Attack]:
    """Targets beyond the end of a shorter line move up to its last free vehicles, if any."""
    targets = dict.fromkeys(name for attack in attacks for name in attack.agents)
    place = {name: name for name in names if name in targets}
    spare = (name for name in reversed(names) if name not in targets)
    place |= dict(zip([name for name in targets if name not in place], spare, strict=False))
    return [
        dataclasses.replace(attack, agents=agents)
        for attack in attacks
        if (agents := [place[name] for name in attack.agents if name in place]) or not attack.agents
    ]
