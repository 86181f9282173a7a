"""Finds the tables in a MATPOWER .m file, and the code that would change them if it ran."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping

from .matlab_source import Literal, Statement, evaluate, statements

COLUMNS = {
    table: {name: column for column, name in enumerate(names.split())}
    for table, names in {
        "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
        "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
        "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS "
        "ANGMIN ANGMAX PF QF PT QT",
        "dcline": "F_BUS T_BUS BR_STATUS",
        "switch": "F_BUS T_BUS PSW QSW STATE RATING STATUS",  # as PowerModels defines it
    }.items()
}
"""MATPOWER's names for the columns of each table, in order."""
_SCALABLE = {"PD", "QD", "BR_R", "BR_X", "BR_B"}
"""Columns whose unit does not matter."""
_ASSIGNMENT = re.compile(r"(?<![=<>~!])=(?!=)")
_OPENS = {"if", "for", "parfor", "while", "switch", "try"}
_CLOSES = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction"}
_INERT = {"else", "elseif", "case", "otherwise", "catch", "return", "break", "continue", "clc"}
_INERT |= {"define_constants", "disp", "fprintf", "warning", "error", "clear", "close", "format"}


class CaseSource:
    """`tables` holds each table as written, and `skipped` the code that might alter `used`."""

    def __init__(self, source: str, used: Mapping[str, Collection[str]]) -> None:
        self.tables: dict[str, Literal] = {}
        self.other_tables: list[str] = []
        self.skipped: list[Statement] = []
        self._used = used
        self._case = "mpc"
        self._scalars: dict[str, float] = {}
        self._depth = 0
        for statement in statements(source):
            word = re.split(r"\W", statement.text[:40], maxsplit=1)[0]
            if self.tables and (word == "function" or (word == "return" and not self._depth)):
                break
            if word == "function":
                self._take_header(statement.text)
            elif word in _OPENS | _CLOSES:
                self._depth = max(0, self._depth + (1 if word in _OPENS else -1))
                # `if flag mpc.bus(…) = …` needs no separator.
                if re.search(rf"\b{self._case}\b.*{_ASSIGNMENT.pattern}", statement.text):
                    self.skipped.append(statement)
            elif sign := _ASSIGNMENT.search(statement.text):
                self._assign(statement, sign.start())
            elif word not in _INERT and word != self._case and self.tables:
                self.skipped.append(statement)

    def _take_header(self, header: str) -> None:
        if result := re.match(r"function\s*\[?\s*(\w+)\s*\]?\s*=", header):
            self._case = result[1]
        elif "=" in header:
            self._case = ""  # Version 1 returns each table as a variable of its own.

    def _assign(self, statement: Statement, sign: int) -> None:
        target = re.sub(r"\s+", " ", statement.text[:sign]).strip()
        value = statement.text[sign + 1 :].strip()
        prefix = rf"{self._case}\." if self._case else ""
        if found := re.fullmatch(rf"{prefix}(bus|gen|branch|dcline|switch)\b ?(.*)", target):
            table, index = found.groups()
            if not index and _is_literal(value) and not (self._depth and table in self.tables):
                line = statement.line + statement.text.count("\v", 0, statement.text.index("["))
                self.tables[table] = Literal(value[1:-1], line, dict(self._scalars))
                if self._depth and table in self._used:
                    self.skipped.append(statement)
            elif table in self._used and not self._is_harmless(table, target, index, value):
                self.skipped.append(statement)
        elif self._case and re.fullmatch(rf"{prefix}\w+", target) and value[:1] in "[{":
            self.other_tables += [target.partition(".")[2]] * bool(value[1:-1].strip())
        elif self._case and re.search(rf"\b{self._case}\b(?!\.\w)", target) and self.tables:
            self.skipped.append(statement)
        elif re.fullmatch(r"[\w.]+", target) and not self._depth:
            self._scalars[target] = evaluate(value, self._scalars)
        else:
            for name in self._scalars.keys() & re.findall(r"[\w.]+", target):
                self._scalars[name] = math.nan

    def _is_harmless(self, table: str, target: str, index: str, value: str) -> bool:
        """Whether the assignment leaves the used columns alone, or only changes their unit."""
        found = re.fullmatch(r"\((.+?), ?\[?([\w, ]+)\]? ?\)", index)
        if not found or re.fullmatch(r"\[\s*\]", value):
            return False
        numbered = {str(column + 1): name for name, column in COLUMNS[table].items()}
        changed = {numbered.get(word, word) for word in re.findall(r"\w+", found[2])}
        if not all(name in COLUMNS[table] or name.isdigit() for name in changed):
            return False
        touched = changed.intersection(self._used[table])
        if not touched:
            return True
        return touched <= _SCALABLE and found[1].strip() == ":" and self._rescales(target, value)

    def _rescales(self, target: str, value: str) -> bool:
        """Whether `value` is `target` times or over one factor. Only `.*` and `./` take vectors."""
        target, value = (re.sub(r"\s", "", text) for text in (target, value))
        found = re.fullmatch(rf"{re.escape(target)}(\.?)[*/]([\w.]+|\([^()]*\))", value)
        if not found:
            return False
        factor = evaluate(found[2], self._scalars)
        return not found[1] if math.isnan(factor) else 0 < abs(factor) < math.inf


def _is_literal(value: str) -> bool:
    """One pair of square brackets that does not splice in another table."""
    return (
        value.startswith("[")
        and value.find("]") == len(value) - 1
        and not re.match(r"\[\s*(\w+\.)?(bus|gen|branch|dcline|switch)\b", value)
    )
