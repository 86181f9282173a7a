"""PSS/E .raw files, through PowSyBl.

That library passes over what it does not model, and over faulty records, without a word. So its
result is checked against the file's own records.
"""

from __future__ import annotations

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError, listing
from ..extras import imported, quietly
from ..text import read_text
from .topology import ISOLATED, REFERENCE, BusBranchModel

_INJECTING = (
    "loads",
    "generators",
    "batteries",
    "lcc_converter_stations",
    "vsc_converter_stations",
)
_SECTIONS = (
    "bus load shunt generator branch transformer area dc vsc correction multi-terminal "
    "multi-section zone transfer owner facts switched gne induction"
)
_NOT_MODELLED = ("multi-terminal", "facts", "gne", "induction")


def _records(text: str) -> dict[str, list[list[str]]]:
    """The cells of each line, by section."""
    heading, *lines = (line for line in text.split("\n") if not line.startswith("@!"))
    names = _SECTIONS.split()
    if re.match(r"[^,]*,[^,]*,\s*35\b", heading):
        names = ["system", *names[:5], "switch", *names[5:]]
    sections: list[list[list[str]]] = [[]]
    for line in lines[2:]:
        if re.match(r"\s*0\s*(/|$)", line):
            sections.append([])
        elif line.strip() == "Q":
            break
        elif line.strip():
            sections[-1].append(next(csv.reader([line], quotechar="'", skipinitialspace=True)))
    else:
        if len(sections) <= names.index("facts") + 1:
            raise InputError("the file ends too early", remedy="Check that it is complete")
    return {name: [] for name in names} | dict(zip(names, sections, strict=False))


def _check_count(what: str, listed: int, read: int) -> None:
    if listed != read:
        raise InputError(
            f"the file lists {listed:,} {what}, and PowSyBl read {read:,}",
            remedy="Look for a bus number that is negative or unknown, or a repeated record",
        )


def _transformers(lines: list[list[str]]) -> int:
    """Each has four lines, or five if it names a third bus."""
    count = place = 0
    while place < len(lines):
        count, place = count + 1, place + 4 + bool(int(lines[place][2].strip() or 0))
    return count


def listed_raw(path: Path) -> tuple[BusBranchModel, list[str]]:
    """Buses keep their numbers, and branches are numbered from 1: lines, then transformers."""
    library, records = imported("pypowsybl.network", "psse"), _records(text := read_text(path))
    with quietly("PowSyBl", "this file, which must be of PSS/E version 32, 33 or 35"):
        net = library.load_from_string(
            "grid.raw", text, {"psse.import.ignore-node-breaker-topology": "true"}
        )
        net.per_unit = True
        names = net.get_bus_breaker_view_buses().index.tolist()
        numbers = [int(re.findall(r"\d+", name)[-1]) for name in names]
        kinds = {int(r[0]): int([*r, *[""] * 3][3].strip() or 1) for r in records["bus"]}
        transformers = _transformers(records["transformer"])
    order = sorted(range(len(names)), key=numbers.__getitem__)
    place = {names[k]: position for position, k in enumerate(order)}

    kind = np.array([kinds.get(number, 1) for number in sorted(numbers)])

    def table(name: str) -> list[Any]:
        return list(getattr(net, f"get_{name}")(all_attributes=True).itertuples())

    def end(row: Any, side: int) -> int | None:
        bus = place[getattr(row, f"bus_breaker_bus{side}_id")]
        return bus if getattr(row, f"connected{side}") and kind[bus] != ISOLATED else None

    links = [(end(row, 1), end(row, 2), row.x) for row in table("lines")]
    _check_count("lines", len(records["branch"]), len(links))
    links += [
        (end(r, 1), end(r, 2), r.x_at_current_tap / r.rho) for r in table("2_windings_transformers")
    ]
    stars = table("3_windings_transformers")
    _check_count("transformers", transformers, len(links) + len(stars) - len(records["branch"]))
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
        place[r.bus_breaker_bus_id] for name in _INJECTING for r in table(name) if r.connected
    ]
    cells = {cell.strip() for name in _NOT_MODELLED for record in records[name] for cell in record}
    powered += [bus for bus, number in enumerate(sorted(numbers)) if str(number) in cells]
    kind = np.pad(kind, (0, len(stars)))
    nodes = np.arange(len(place) + len(stars))
    used = np.isin(nodes, ends) | ((kind != ISOLATED) & (nodes < len(place)))
    listed = BusBranchModel(
        buses=np.append(np.sort(numbers), max(numbers) + 1 + np.arange(len(stars)))[used],
        is_reference=kind[used] == REFERENCE,
        is_idle=~np.isin(nodes, powered)[used],
        is_internal=nodes[used] >= len(place),
        branches=np.array([link[0] for link in live], dtype=np.int64),
        ends=(np.cumsum(used) - 1)[ends],
        reactance=np.array([link[3] for link in live]),
    )
    ignored = [name for name in _NOT_MODELLED if records[name]]
    warning = f"Not modelled: {listing(ignored)} records. Their buses do not count as idle."
    return listed, [warning] if ignored else []
