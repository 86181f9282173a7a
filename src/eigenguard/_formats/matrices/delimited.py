"""One matrix in delimited text, with or without titles, a header and row labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._model import Floats
from ..tables import Row, Table, is_missing, is_word, open_table, without_settings
from .variables import Doubts, Labels, MatrixFile

_SPOILT = re.compile(r"^[-+(#]|^\d|\d[.,]\d")


def open_csv(path: Path) -> MatrixFile:
    """The matrix in a text file, with any doubts about where its numbers begin."""
    with open_table(path) as table:
        every = list(table.rows)
        rows = without_settings([row for row in every if not row.is_comment])
        start = _first_data_row(rows)
        header, rows = rows[start - 1] if start else None, rows[start:]
        if _numbers_the_columns(rows) and not _names_each_column(header, rows):
            header, rows = rows[0], rows[1:]
        columns = range(_label_columns(header, rows), _width(header, rows))
        matrix = np.array([_numbers(table, row, columns) for row in rows])
    doubts = Doubts(
        rows=_doubt_on_header(path.name, header, rows) or _doubt_on_gaps(path.name, every, rows),
        columns=_doubt_on_commas(path.name, rows) if table.delimiter == "," else "",
    )
    above = [row for row in every if row.line < rows[0].line]
    labels = _row_labels(rows, columns), _column_labels(above, header, columns)
    return MatrixFile(path, {"": lambda: matrix}, doubts=doubts, labels=labels)


def _row_labels(rows: Sequence[Row], columns: range) -> Labels:
    every = tuple(tuple(row.cell(column) for row in rows) for column in range(columns.start))
    return Labels(every[-1] if every else (), every)


def _column_labels(above: Sequence[Row], header: Row | None, columns: range) -> Labels:
    """A comment may hold them too, as `numpy.savetxt` writes it."""

    def words(row: Row) -> tuple[str, ...]:
        cells = [cell.strip("#% ") for cell in row.cells[: row.width]]
        if row.is_comment:
            cells = (
                re.findall(r"[^,;\s]+", " ".join(cells))
                if len(cells) != len(columns) or not cells[0]
                else cells
            )
        fits = len(cells) in (len(columns), columns.stop)
        return tuple(cells[-len(columns) :]) if fits else ()

    return Labels(words(header) if header else (), tuple(filter(None, map(words, above))))


def _doubt_on_header(name: str, header: Row | None, rows: Sequence[Row]) -> str:
    if header:
        bare = header.cells[0].strip() == "0"
        return f"The first row of {name} counts from 0 and is taken as a header." * bare
    if len(rows) < 2 or not _counts(rows[0].cells, (0,)):
        return ""
    if rows[0].width < 3 and not _all_decimal(rows[1:]):
        return ""
    return (
        f"The first row of {name} counts from 0 and is read as data. If it is a header, remove it."
    )


def _doubt_on_gaps(name: str, every: Sequence[Row], rows: Sequence[Row]) -> str:
    """In a single column, an empty cell looks like an empty row. Even spacing is only layout."""
    lines = np.array([row.line for row in every if row.line >= rows[0].line])
    spacing = np.diff(lines)
    if rows[0].width > 1 or len(set(spacing.tolist())) < 2:
        return ""
    line = lines[spacing.argmax()] + 1
    return f"Line {line} of {name} is empty and is skipped. If it is a cell, give its number."


def _doubt_on_commas(name: str, rows: Sequence[Row]) -> str:
    if not all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", ",".join(row.cells)) for row in rows):
        return ""
    return (
        f"{','.join(rows[0].cells)!r} in {name} is read as two cells. "
        "If it is one number, write decimal points."
    )


def _all_decimal(rows: Sequence[Row]) -> bool:
    return all(re.search(r"[.,eE]", cell) for row in rows for cell in row.cells)


def _width(header: Row | None, rows: Sequence[Row]) -> int:
    """A column that has a heading counts even if it is empty."""
    headed = header and all(map(str.strip, header.cells)) and header.width == len(rows[0].cells)
    return len(rows[0].cells) if headed else rows[0].width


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


def _names_each_column(header: Row | None, rows: Sequence[Row]) -> bool:
    return header is not None and header.width == rows[-1].width > 1 and bool(header.cell(0))


def _numbers_the_columns(rows: Sequence[Row]) -> bool:
    """Whether the first row is column numbers: beside an empty corner, or bare above decimals."""
    corner, *rest = rows[0].cells
    if len(rows) < 2:
        return False
    if not corner.strip():
        return bool(rows[1].cells[0].strip()) and _counts(rest)
    return len(rest) > 1 and _counts(rows[0].cells, (0,)) and _all_decimal(rows[1:])


def _label_columns(header: Row | None, rows: Sequence[Row]) -> int:
    """How many leading columns are empty or name the rows."""
    count = 0
    while count < min(row.width for row in rows) - 1:
        cells = [row.cells[count].strip() for row in rows]
        unheaded = header is not None and not any(map(str.strip, header.cells[: count + 1]))
        named = all(map(is_word, cells))
        if any(cells) and not named and not (unheaded and _counts(cells)):
            break
        count += 1
    return count


def _numbers(table: Table, row: Row, columns: range) -> Floats:
    if not (row.width <= columns.stop <= len(row.cells) or row.is_text):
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
