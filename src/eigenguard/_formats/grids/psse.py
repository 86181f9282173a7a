"""PSS/E .raw files, through PowSyBl."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import imported, quietly
from .topology import Listed

_INJECTING = (
    "loads",
    "generators",
    "batteries",
    "lcc_converter_stations",
    "vsc_converter_stations",
)


def listed_raw(path: Path) -> Listed:
    """Buses keep their numbers, and branches are numbered from 1: lines, then transformers."""
    library = imported("pypowsybl.network", "psse")
    with quietly("PowSyBl", "this file, which must be of PSS/E version 32, 33 or 35"):
        net = library.load(str(path), {"psse.import.ignore-node-breaker-topology": "true"})
        net.per_unit = True
        names = net.get_bus_breaker_view_buses().index.tolist()
        numbers = [int(re.findall(r"\d+", name)[-1]) for name in names]
    order = sorted(range(len(names)), key=numbers.__getitem__)
    place = {names[k]: position for position, k in enumerate(order)}

    def table(kind: str) -> list[Any]:
        return list(getattr(net, f"get_{kind}")(all_attributes=True).itertuples())

    def end(row: Any, side: int) -> int | None:
        closed = getattr(row, f"connected{side}")
        return place[getattr(row, f"bus_breaker_bus{side}_id")] if closed else None

    links = [(end(row, 1), end(row, 2), row.x) for row in table("lines")]
    links += [
        (end(r, 1), end(r, 2), r.x_at_current_tap / r.rho) for r in table("2_windings_transformers")
    ]
    stars = table("3_windings_transformers")
    for star, row in enumerate(stars, len(place)):
        legs = (
            (k, getattr(row, f"x{k}_at_current_tap") / getattr(row, f"rho{k}")) for k in (1, 2, 3)
        )
        links += [(end(row, k), star, reactance) for k, reactance in legs]
    links += [
        (place[row.bus_breaker_bus1_id], place[row.bus_breaker_bus2_id], 0.0)
        for row in table("switches")
        if not row.open and row.retained
    ]
    live = [(k, *link) for k, link in enumerate(links, 1) if None not in link]
    ends = np.array([link[1:3] for link in live], dtype=np.int64).reshape(-1, 2)
    powered = [
        place[r.bus_breaker_bus_id] for kind in _INJECTING for r in table(kind) if r.connected
    ]
    nodes = np.arange(len(place) + len(stars))
    used = np.isin(nodes, ends) | np.isin(nodes, powered)
    return Listed(
        buses=np.append(np.sort(numbers), max(numbers) + 1 + np.arange(len(stars)))[used],
        is_reference=np.zeros(used.sum(), dtype=bool),
        is_idle=~np.isin(nodes, powered)[used],
        is_internal=nodes[used] >= len(place),
        branches=np.array([link[0] for link in live], dtype=np.int64),
        ends=(np.cumsum(used) - 1)[ends],
        reactance=np.array([link[3] for link in live]),
    )
