"""MATLAB source text as data: statements, tables of numbers and arithmetic. Nothing is run."""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..._errors import InputError
from ..._model import Floats

_CONTINUED = "\v"
"""Stands for `...` and its line end: white space that still counts as a line."""
_NOT_CODE = re.compile(r"""(?<![\w\])}.'])'(?:[^']|'')*'|"[^"]*"|[%#].*|\.\.\..*""")
_BRACKET = re.compile(r"[\[\](){}]")
_BRACKET_OR_END = re.compile(r"[\[\](){};,\n]")
_ROW = re.compile(r"[^;\n]+")
_SPACE_IN_CELL = re.compile(r"\s+(?=\.?[*/^]|[-+]\s)|(?<=[-+*/^])\s+")
_NUMBER = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")
_CONSTANTS = {"pi": math.pi, "eps": math.ulp(1), "Inf": math.inf, "inf": math.inf}
_CONSTANTS |= {"true": 1.0, "false": 0.0}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "acos")
} | {"abs": abs}
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_ARITHMETIC = ("*", "/", "^", "+ ", "- ", "+\t", "-\t")
_LONGEST_EXPRESSION = 200


@dataclass(frozen=True)
class Statement:
    text: str
    line: int


def statements(source: str) -> Iterator[Statement]:
    """Each statement, without comments and with every string emptied."""
    code = "".join(_code_lines(source)) + "\n"
    start = position = depth = 0
    line = 1
    while mark := (_BRACKET if depth else _BRACKET_OR_END).search(code, position):
        position = mark.end()
        depth += (mark[0] in "[({") - (mark[0] in "])}")
        if depth < 0:
            line += _line_ends(code[start:position])
            raise InputError(f"this {mark[0]} closes nothing", line=line, remedy="Remove it")
        if mark[0] in ";,\n":
            if text := code[start : mark.start()].strip():
                yield Statement(text, line)
            line += _line_ends(code[start:position])
            start = position
    if depth:
        remedy = "Close it, or check that the file is complete"
        raise InputError("a bracket opened here is never closed", line=line, remedy=remedy)


def _code_lines(source: str) -> Iterator[str]:
    in_comment = 0
    for line in source.split("\n"):
        end = "\n"
        if in_comment or "%" in line or "#" in line or "'" in line or '"' in line or "..." in line:
            in_comment += line.strip() in ("%{", "#{")
            if in_comment:
                in_comment -= line.strip() in ("%}", "#}")
                line = ""
            elif "..." in line and any(part.startswith("...") for part in _NOT_CODE.findall(line)):
                end = _CONTINUED
            line = _NOT_CODE.sub(lambda part: "''" if part[0][0] in "'\"" else "", line)
        yield line + end


def _line_ends(code: str) -> int:
    return code.count("\n") + code.count(_CONTINUED)


@dataclass(frozen=True)
class Literal:
    """The text between the brackets of a table, and the scalars defined above it."""

    body: str
    line: int
    scalars: Mapping[str, float]

    def line_of(self, row: int) -> int:
        return self.line + _line_ends(self.body[: self._rows()[row].start()])

    def numbers(self, wanted: Collection[int]) -> Floats:
        """The table, with NaN for each cell that is not plain arithmetic, or not `wanted`."""
        rows = self.body.replace(",", " ").replace(";", "\n").split("\n")
        if not any(map(str.strip, rows)):
            return np.zeros((0, 0))
        try:
            if any(sign in self.body for sign in _ARITHMETIC):
                return np.loadtxt(rows, comments=None, ndmin=2)
            return _plain_numbers(rows, wanted)
        except ValueError:
            cells = [_cells(row[0]) for row in self._rows()]
        for row, found in enumerate(cells):
            if len(found) != len(cells[0]):
                raise InputError(
                    f"this row has {len(found)} columns, but the first has {len(cells[0])}",
                    line=self.line_of(row),
                    remedy="Give every row the same columns, with decimal points and no commas",
                )
        return np.array([[evaluate(cell, self.scalars) for cell in row] for row in cells])

    def _rows(self) -> list[re.Match[str]]:
        return [row for row in _ROW.finditer(self.body) if row[0].replace(",", "").strip()]


def _plain_numbers(rows: list[str], wanted: Collection[int]) -> Floats:
    """Converts only the `wanted` columns, which is several times quicker."""
    first = np.loadtxt([next(filter(str.strip, rows))], comments=None, ndmin=1)
    kinds = [(str(k), "f8" if k in wanted else "S1") for k in range(len(first))]
    records = np.loadtxt(rows, kinds, comments=None, ndmin=1)
    table = np.full((len(records), len(first)), np.nan, order="F")
    for column in set(wanted).intersection(range(len(first))):
        table[:, column] = records[str(column)]
    return table


def _cells(row: str) -> list[str]:
    """As in MATLAB, `1 - 2` is one cell and `1 -2` is two."""
    cells: list[str] = []
    depth = 0
    for piece in _SPACE_IN_CELL.sub("", row).replace(",", " ").split():
        if depth:
            cells[-1] += f" {piece}"
        else:
            cells.append(piece)
        depth += piece.count("(") - piece.count(")")
    return cells


def evaluate(expression: str, scalars: Mapping[str, float]) -> float:
    """The value of arithmetic on numbers and known scalars; NaN for anything else."""
    try:
        return float(expression)
    except ValueError:
        if len(expression) > _LONGEST_EXPRESSION or "**" in expression:
            return math.nan
    python = _NUMBER.sub(
        lambda number: repr(float(number[0].lower().replace("d", "e"))), expression
    )
    python = re.sub(r"\.(?=[*/^])", "", python).replace("^", "**")
    try:
        return _value(ast.parse(python.strip(), mode="eval").body, {**_CONSTANTS, **scalars})
    except (SyntaxError, ValueError, KeyError, ArithmeticError):
        return math.nan


def _value(node: ast.expr, scalars: Mapping[str, float]) -> float:
    match node:
        case ast.Constant(float(number)):
            return number
        case ast.Name() | ast.Attribute():
            return scalars[ast.unparse(node)]
        case ast.UnaryOp(sign, operand):
            return _OPERATORS[type(sign)](_value(operand, scalars))
        case ast.BinOp(_, ast.Pow(), exponent) if "**" in ast.unparse(exponent):
            raise ValueError("MATLAB groups a^b^c from the left, and Python from the right")
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)](_value(left, scalars), _value(right, scalars))
        case ast.Call(ast.Name(function), [argument], []):
            return _FUNCTIONS[function](_value(argument, scalars))
    raise ValueError("not arithmetic")
