"""One matrix in delimited text, with or without titles, a header and row labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._model import Floats
from .tables import Row, Table, is_missing, is_number, open_table
from .variables import MatrixFile

_SPOILT = re.compile(r"^[-+(#]|^\d|\d[.,]\d")


def open_csv(path: Path) -> MatrixFile:
    with open_table(path) as table:
        rows = [row for row in table.rows if not row.is_comment]
        start = _first_data_row(rows)
        header, rows = rows[start - 1] if start else None, rows[start:]
        if _numbers_the_columns(rows):
            header, rows = rows[0], rows[1:]
        columns = range(_label_columns(header, rows), rows[0].width)
        matrix = np.array([_numbers(table, row, columns) for row in rows])
    warnings = []
    if header is None and len(rows) > 1 and len(columns) > 2 and _counts(rows[0].cells, (0,)):
        warnings.append(
            f"The first row of {path.name} counts 0, 1, 2, … and is read as data. "
            "If it is a header, remove it."
        )
    return MatrixFile(path, {"": lambda: matrix}, warnings=tuple(warnings))


def _first_data_row(rows: Sequence[Row]) -> int:
    """A row of spoilt numbers, such as `n/a` or `1.5 V`, is data to refuse and not a title."""
    start = next((n for n, row in enumerate(rows) if not row.is_text), None)
    if start is None:
        raise InputError("there are no numbers", remedy="Give one matrix row a line")
    above = rows[start - 1].cells[: rows[start - 1].width] if start else []
    spoilt = all(is_missing(cell) or _SPOILT.search(cell.strip()) for cell in above)
    return start - (spoilt and len(above) == rows[start].width)


def _counts(cells: Sequence[str], starts: Sequence[int] = (0, 1)) -> bool:
    """Whether these number rows or columns, as pandas and R do."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    return any(filled == [str(start + n) for n in range(len(filled))] for start in starts)


def _numbers_the_columns(rows: Sequence[Row]) -> bool:
    """Whether the first row is an empty corner and column numbers, above labelled rows."""
    corner, *rest = rows[0].cells
    return len(rows) > 1 and not corner.strip() and bool(rows[1].cells[0].strip()) and _counts(rest)


def _label_columns(header: Row | None, rows: Sequence[Row]) -> int:
    """How many leading columns are empty or name the rows."""
    count = 0
    while count < min(row.width for row in rows) - 1:
        cells = [row.cells[count].strip() for row in rows]
        unheaded = header is not None and not any(map(str.strip, header.cells[: count + 1]))
        named = all(re.match(r"[^\W\d]", c) and not (is_number(c) or is_missing(c)) for c in cells)
        if any(cells) and not named and not (unheaded and _counts(cells)):
            break
        count += 1
    return count


def _numbers(table: Table, row: Row, columns: range) -> Floats:
    if row.width != columns.stop and not row.is_text:
        raise InputError(
            f"this row ends in column {row.width}, but the first ends in column {columns.stop}",
            line=row.line,
            remedy="Give every row the same length; decimal commas need semicolons between cells",
        )
    if table.delimiter == "," and len(row.cells) == 2 and re.fullmatch(r"0\d+", row.cells[1]):
        remedy = "Write a single column with decimal points"
        problem = f"{','.join(row.cells)!r} could be one number or two"
        raise InputError(problem, line=row.line, remedy=remedy)
    values = table.numbers(row, columns)
    if not np.isfinite(values).all():
        column = columns[int(np.isfinite(values).argmin())]
        raise InputError(
            f"column {column + 1} is empty, NaN or infinite",
            line=row.line,
            remedy="Give a finite number in every cell, zeros too",
        )
    return values
