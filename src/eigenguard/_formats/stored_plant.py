"""A .mat or .npz file that is a scenario by itself."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from .._errors import InputError, listing
from .matrices import checked, dense
from .matrix_files import open_matrix_file
from .variables import object_refusal

_TIME_STEPS = ("Ts", "dt", "tsam")


def plant_document(path: Path) -> dict[str, Any]:
    """The coupled plant whose output rows are agents, or the grid of a saved MATPOWER case."""
    file = open_matrix_file(path)
    anchor = file.find("A", beside="C")
    if anchor is None:
        if file.find("bus", beside="branch"):
            return {"grid": {"file": path.name}}
        if file.objects:
            raise object_refusal(file.objects[0])
        raise InputError(
            f"a plant needs A and C, and the file holds {listing(filter(None, file.variables))}",
            remedy="Save them under those names, or write a scenario with `A: {file: …, key: …}`",
        )
    document = {name: file.beside(anchor, name) for name in ("A", "B", "C", "D", "E")}
    step = stored_step(partial(file.beside, anchor))
    if (flag := file.beside(anchor, "continuous")) is not None:
        continuous = bool(dense(checked(flag, "continuous")).any())
        return document | {"continuous": continuous, "dt": step if step and step > 0 else None}
    if step is None:
        warning = f"{path.name} has no Ts and is taken as discrete time; Ts = 0 means continuous."
        return document | {"warnings": [warning]}
    return document | ({"dt": step} if step > 0 else {"continuous": step == 0})


def stored_step(beside: Callable[[str], object]) -> float | None:
    """The time step next to A. As in MATLAB, 0 is continuous time and -1 an unknown step."""
    for name in _TIME_STEPS:
        if (stored := beside(name)) is not None:
            step = dense(checked(stored, name))
            if step.size != 1:
                remedy = "Give the time step in seconds, or 0 for continuous time"
                raise InputError("this is not one number", field=name, remedy=remedy)
            return float(step.item())
    return None
