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
_NOT_CODE = re.compile(r"""'(?<![\w\])}.']')[^'\n]*(?:''[^'\n]*)*'|"[^"\n]*"|[%#].*|\.\.\..*\n""")
_BLOCK_COMMENT_MARK = re.compile(r"^[^\S\n]*[%#]([{}])[^\S\n]*$", re.MULTILINE)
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
_SPACED_SIGNS = re.compile(r"-[ \t]"), re.compile(r"\+[ \t]")
_STRETCH = 8192
"""Megabytes of plain numbers are passed over this many characters at a time."""
_LONGEST_EXPRESSION = 200


@dataclass(frozen=True)
class Statement:
    text: str
    line: int


def statements(source: str) -> Iterator[Statement]:
    """Each statement, without comments and with every string emptied."""
    code = "".join(_code(source + "\n")) + "\n"
    start = position = depth = 0
    line = 1
    while mark := (_next_bracket if depth else _BRACKET_OR_END.search)(code, position):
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


def _code(source: str) -> Iterator[str]:
    """Stretches of whole lines, with comments removed and strings emptied."""
    stand_in = {"'": "''", '"': "''", "%": "", "#": "", ".": _CONTINUED}
    start = depth = 0
    while start < len(source):
        end = source.find("\n", start + _STRETCH) + 1 or len(source)
        lines, start = source[start:end], end
        if depth or "%" in lines or "#" in lines:
            lines, depth = _without_block_comments(lines, depth)
        if any(sign in lines for sign in ("'", '"', "%", "#", "...")):
            lines = _NOT_CODE.sub(lambda part: stand_in[part[0][0]], lines)
        yield lines


def _without_block_comments(lines: str, depth: int) -> tuple[str, int]:
    """Their line ends stay. They nest, and `depth` is how many are open before and after."""
    pieces = _BLOCK_COMMENT_MARK.split(lines)
    for k, piece in enumerate(pieces):
        if k % 2:
            pieces[k], depth = "", max(depth + (1 if piece == "{" else -1), 0)
        elif depth:
            pieces[k] = "\n" * piece.count("\n")
    return "".join(pieces), depth


def _next_bracket(code: str, start: int) -> re.Match[str] | None:
    for position in range(start, len(code), _STRETCH):
        if any(code.find(bracket, position, position + _STRETCH) >= 0 for bracket in "[](){}"):
            return _BRACKET.search(code, position)
    return None


def _line_ends(code: str) -> int:
    return code.count("\n") + (code.count(_CONTINUED) if _CONTINUED in code else 0)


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
            if _has_arithmetic(self.body):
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


def _has_arithmetic(body: str) -> bool:
    return any(sign in body for sign in "*/^") or any(s.search(body) for s in _SPACED_SIGNS)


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
