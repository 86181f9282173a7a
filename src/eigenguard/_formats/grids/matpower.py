"""MATPOWER cases, from .m source or from a saved `mpc` struct."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._errors import InputError, listing
from ..._model import Floats, Ints, Mask
from ..._systems import MAX_AGENTS
from ..limits import check_limit
from ..text import read_text
from .matlab_source import Literal
from .matpower_source import COLUMNS, CaseSource
from .topology import ISOLATED, REFERENCE, BusBranchModel

_TOPOLOGY = {
    "bus": ("BUS_I", "BUS_TYPE"),
    "branch": ("F_BUS", "T_BUS", "BR_X", "TAP", "BR_STATUS"),
    "switch": ("F_BUS", "T_BUS", "STATE", "RATING", "STATUS"),
}
_OPTIONAL = ("dcline", "switch")
_HARMLESS = re.compile(
    r"version|baseMVA|areas|gen(fuel|type)?|dcline|reserves|if|softlims|\w*(cost|name|source_?id|geo)s?"
    r"|order|et|success|iterations|f|x|om|mu|var|nle|nli|lin|qdc|raw|userfcn|[AlNuH]|fparm|Cw|z[0lu]"
)
"""Fields that cannot change which buses are connected, or which are idle."""
_WITH_INJECTIONS = _TOPOLOGY | {
    "bus": ("BUS_I", "BUS_TYPE", "PD", "QD"),
    "gen": ("GEN_BUS", "GEN_STATUS"),
    "dcline": ("F_BUS", "T_BUS", "BR_STATUS"),
}


@dataclass(frozen=True)
class _Table:
    """One of a case's tables, whose errors name the row and its line."""

    name: str
    numbers: Floats
    line_of: Callable[[int], int | None] = lambda row: None

    def column(self, heading: str) -> Floats:
        position = COLUMNS[self.name][heading]
        if not self.numbers.size:
            return np.zeros(0)
        if position >= self.numbers.shape[1]:
            problem = f"the table ends before column {position + 1}, {heading}"
            raise self._fault(0, problem, "Give MATPOWER's columns in their usual order")
        values = self.numbers[:, position]
        problem = f"column {position + 1}, {heading}, is not a finite number"
        self.refuse(~np.isfinite(values), problem, "Write it as a number or plain arithmetic")
        return values

    def refuse(self, rows: Mask, problem: str, remedy: str) -> None:
        if rows.any():
            raise self._fault(int(rows.argmax()), problem, remedy)

    def _fault(self, row: int, problem: str, remedy: str) -> InputError:
        field = f"mpc.{self.name} row {row + 1}"
        return InputError(problem, field=field, line=self.line_of(row), remedy=remedy)

    def ends(self, numbers: Floats) -> Ints:
        return np.column_stack([self.buses("F_BUS", numbers), self.buses("T_BUS", numbers)])

    def buses(self, heading: str, numbers: Floats) -> Ints:
        """The rows of the bus table that this column refers to."""
        wanted = self.column(heading)
        order = np.argsort(numbers)
        rows: Ints = order[np.searchsorted(numbers, wanted, sorter=order).clip(max=len(order) - 1)]
        if (unknown := numbers[rows] != wanted).any():
            problem = f"bus {wanted[unknown][0]:.15g} is not in mpc.bus"
            self.refuse(unknown, problem, "Add the bus, or correct the number")
        return rows


def listed_case(
    path: Path, zero_injection: bool, key: str | None
) -> tuple[BusBranchModel, list[str]]:
    """What is in service, with warnings about whatever was left out."""
    used = _WITH_INJECTIONS if zero_injection else _TOPOLOGY
    if path.suffix.lower() == ".mat":
        (tables, fields), warnings = _saved_tables(path, used, key), []
    else:
        source = CaseSource(read_text(path), used)
        tables = {
            name: _parsed(name, text, used[name])
            for name, text in source.tables.items()
            if name in used
        }
        fields, warnings = source.other_tables, list(_about_code(path, source))
    for name in used:
        if name not in tables and name not in _OPTIONAL:
            raise InputError(
                "this table is missing, or only code would produce it",
                field=f"mpc.{name}",
                remedy="Give a MATPOWER case with its tables written out, as `savecase` does",
            )
    if ignored := [f"mpc.{n}" for n in fields if n not in used and not _HARMLESS.fullmatch(n)]:
        warnings.append(
            f"Not read from {path.name}: {listing(ignored)}. If that connects buses or injects "
            "power, put it in mpc.branch or mpc.gen."
        )
    listed, left_out = _in_service(tables)
    return listed, warnings + left_out


def _about_code(path: Path, source: CaseSource) -> Iterator[str]:
    if source.skipped:
        first = " ".join(source.skipped[0].text[:60].split())
        lines = listing(dict.fromkeys(str(statement.line) for statement in source.skipped))
        yield (
            f"Code in {path.name} may change the grid but is never run (line {lines}: `{first}`). "
            "The tables are taken as written; MATPOWER's `savecase` writes the final ones."
        )


def _parsed(name: str, literal: Literal, used: tuple[str, ...]) -> _Table:
    try:
        return _Table(
            name, literal.numbers([COLUMNS[name][heading] for heading in used]), literal.line_of
        )
    except InputError as error:
        error.field = f"mpc.{name}"
        raise


def _saved_tables(
    path: Path, used: Mapping[str, tuple[str, ...]], key: str | None
) -> tuple[dict[str, _Table], list[str]]:
    """The tables that are used, and the names of all the fields of their struct."""
    from ..matrices.files import open_matrix_file

    file = open_matrix_file(path)
    found = file.find("bus", beside="branch", within=key)
    structs = [anchor.rpartition(".")[0] for anchor in found]
    if len(found) > 1:
        raise InputError(
            f"there are several cases: {listing(structs)}",
            remedy=f"Choose one in a scenario: `grid: {{file: {path.name}, key: {structs[0]}}}`",
        )
    stored = {name: file.beside(anchor, name) for anchor in found for name in used}
    places = (name.rpartition(".") for name in file.variables)
    return {
        name: _Table(name, np.atleast_2d(numbers).astype(np.float64))
        for name, numbers in stored.items()
        if isinstance(numbers, np.ndarray) and numbers.dtype.kind in "iuf"
    }, [name for struct, _, name in places if struct and struct in structs and name.isidentifier()]


def _in_service(tables: Mapping[str, _Table]) -> tuple[BusBranchModel, list[str]]:
    bus, branch = tables["bus"], tables["branch"]
    check_limit(len(bus.numbers) + len(branch.numbers), MAX_AGENTS, "buses and branches")
    numbers, kinds = _bus_numbers(bus), bus.column("BUS_TYPE")
    bus.refuse(~np.isin(kinds, (1, 2, 3, 4)), "the bus type is unknown", "Give 1, 2, 3 or 4")
    live = kinds != ISOLATED
    if not live.any():
        raise InputError("no bus is in service", field="mpc.bus", remedy="Add buses of type 1 to 3")

    tap = branch.column("TAP")
    ends, closed = branch.ends(numbers), branch.column("BR_STATUS") != 0
    with np.errstate(over="ignore"):
        reactance = branch.column("BR_X") * np.where(tap == 0, 1, tap)
    if switch := tables.get("switch"):
        state = switch.column("STATE")
        # The column of the thermal rating may be left out.
        status = switch.column("RATING" if switch.numbers.shape[1] == 6 else "STATUS")
        ends = np.vstack([ends, switch.ends(numbers)])
        closed = np.append(closed, (state != 0) & (status != 0))
        reactance = np.append(reactance, np.zeros(len(state)))
    closed &= live[ends].all(axis=1)
    grid = BusBranchModel(
        buses=numbers[live].astype(np.int64),
        is_reference=kinds[live] == REFERENCE,
        is_idle=_idle(tables, numbers)[live],
        is_internal=np.zeros(live.sum(), dtype=bool),
        branches=np.flatnonzero(closed) + 1,
        ends=(np.cumsum(live) - 1)[ends[closed]],
        reactance=reactance[closed],
    )
    isolated = [f"{number:.0f}" for number in numbers[~live]]
    return grid, [f"Left out as isolated (type 4): bus {listing(isolated)}."] if isolated else []


def _bus_numbers(bus: _Table) -> Floats:
    numbers = bus.column("BUS_I")
    unfit = (numbers < 0) | (numbers > 2**53) | (numbers % 1 != 0)
    bus.refuse(unfit, "this is no bus number", "Give a positive whole number")
    repeated = np.ones(len(numbers), dtype=np.bool_)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    bus.refuse(repeated, "this bus number is used twice", "Give each bus its own")
    return numbers


def _idle(tables: Mapping[str, _Table], numbers: Floats) -> Mask:
    """Buses with no load and no generator or DC line in service; none if that was not read."""
    if "gen" not in tables:
        return np.zeros(len(numbers), dtype=np.bool_)
    bus, gen = tables["bus"], tables["gen"]
    idle: Mask = (bus.column("PD") == 0) & (bus.column("QD") == 0)
    idle[gen.buses("GEN_BUS", numbers)[gen.column("GEN_STATUS") > 0]] = False
    if dcline := tables.get("dcline"):
        for end in ("F_BUS", "T_BUS"):
            idle[dcline.buses(end, numbers)[dcline.column("BR_STATUS") > 0]] = False
    return idle
