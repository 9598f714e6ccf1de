"""Turning a column of cells into numbers, once the decimal mark is settled."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from .cells import Cell, as_number, is_number
from .report import quoted
from .series import Floats
from .table import Table

_CODES_FOR_MISSING = (-99, -999, -9999, -99.9, -999.9, -99999)
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def find_decimal_marks(
    table: Table, columns: Sequence[int], *, comma_separated: bool
) -> dict[int, str]:
    """Infer each column's mark. One that does not show it follows the others, if they agree.

    Only the columns that are read have a say, since the rest may hold codes such as "39.1".
    """
    own = {index: _evident_mark(table.column(index)) for index in columns}
    shown = {mark for mark in own.values() if mark}
    shared = shown.pop() if len(shown) == 1 else None
    for index in columns:
        if not (own[index] or shared):
            _refuse_ambiguous(table, index, comma_separated)
    return {index: mark or shared or "." for index, mark in own.items()}


def _evident_mark(cells: Sequence[Cell]) -> str | None:
    votes = Counter(
        "," if as_number(cell, ".") is None else "."
        for cell in cells
        if isinstance(cell, str)
        and ("." in cell or "," in cell)
        and is_number(cell)
        and not _EITHER_MARK.fullmatch(cell)
    )
    return votes.most_common(1)[0][0] if votes else None


def _refuse_ambiguous(table: Table, index: int, comma_separated: bool) -> None:
    for row in table.rows:
        cell = row.cells[index]
        # Where commas separate cells, a point is a decimal point.
        if not isinstance(cell, str) or (comma_separated and "." in cell):
            continue
        if _EITHER_MARK.fullmatch(cell):
            raise table.report.error(
                f"{quoted(cell)} in column {quoted(table.titles[index])} could be "
                f"{cell.replace(',', '.')} or {re.sub('[.,]', '', cell)}, and no other number "
                "settles it. Set `decimal` to '.' or ','.",
                row=row.number,
            )


def read_numbers(table: Table, index: int) -> Floats:
    """The values of a column, with NaN where they are missing."""
    decimal = table.decimal_marks[index]
    codes = {as_number(word, decimal) for word in table.missing} - {None}
    values = np.full(len(table.rows), np.nan)
    for position, row in enumerate(table.rows):
        cell = row.cells[index]
        value = as_number(cell, decimal)
        if value is not None and math.isfinite(value):
            if value not in codes:
                values[position] = value
        elif not table.is_missing(cell):
            raise table.report.error(
                f"{quoted(cell)} in column {quoted(table.titles[index])} "
                f"{_complaint(cell, value, decimal)}",
                row=row.number,
            )
    return values


def warn_of_missing_codes(table: Table, index: int, values: Floats) -> None:
    """Point out a value such as -999 in a column that is otherwise never negative."""
    suspects = np.isin(values, _CODES_FOR_MISSING)
    if suspects.any() and not (values[~suspects] < 0).any():
        first = int(suspects.argmax())
        table.report.warn(
            f"{values[first]:g} in column {quoted(table.titles[index])} was read as a number. "
            "If it stands for a missing value, add it to `missing`.",
            row=table.rows[first].number,
        )


def _complaint(cell: Cell, value: float | None, decimal: str) -> str:
    if value is not None:
        return "is too large to be a number. Correct it, or add it to `missing`."
    if is_number(cell):
        return f"does not fit the decimal mark {decimal!r}. Correct it, or set `decimal`."
    if str(cell).startswith("="):
        return "is a formula without a result. Open the file in a spreadsheet and save it again."
    return "is not a number. Correct it, or add it to `missing` if it stands for no value."
