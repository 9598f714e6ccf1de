"""Reading a time series from a table, as people save them."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._errors import InputError
from .cells import MAX_BYTES, MISSING, Row, as_number, as_text, check_byte_count
from .delimited import read_delimited
from .layout import find_layout
from .numerals import find_decimal_marks
from .read_options import ReadOptions, checked_options
from .report import DataWarning, Report, listed, quoted, row_list
from .series import Series
from .table import Table, find_table
from .time_axis import Bound, find_time_columns, read_times, within
from .titles import folded, matches
from .workbook import read_workbook

_ZIP_SIGNATURE = b"PK\x03\x04"
_OLD_OFFICE_SIGNATURE = b"\xd0\xcf\x11\xe0"


def read_series(
    path: str | os.PathLike[str],
    *,
    time: str | Sequence[str] | None = None,
    observe: Mapping[str, str] | Sequence[str] | None = None,
    window: tuple[Bound, Bound] | None = None,
    where: Mapping[str, str | float] | None = None,
    long: tuple[str, str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    header_row: int | None = None,
) -> Series:
    """Read a time series from a CSV, TSV or xlsx file.

    What the table makes evident needs no option. Where it is ambiguous, the error names the
    row, the value and the option that settles it. Titles match whatever their letter case and
    spacing, and units in brackets may be left off. Rows are never sorted.

    Args:
        path: The file, of at most 50 MB and 5 million cells.
        time: Title of the time column; or those of year and month; of year, month and day; or
            of date and clock time. Dates become days since the earliest one. A year and month
            become `year + (month - 1) / 12`.
        observe: Titles of the columns to read, or a mapping from new names to titles. In a long
            table, entries of the column of names. By default, every column of numbers.
        window: First and last time to keep, both included. `None` leaves an end open. In a
            table of dates, an end may be a date such as `"2024-03-31"`.
        where: Keep only the rows with these values, as in `{"site": "north"}`.
        long: For a table with one value a row, titles of the columns of names and of values.
        missing: Further spellings of a missing value, such as `-999` or `"n.d."`.
        decimal: The decimal mark, `"."` or `","`.
        date_format: The format of dates, as for `datetime.strptime`.
        separator: The character between cells. `" "` stands for any run of spaces.
        encoding: The encoding of a text file that is neither Unicode nor Western European.
        sheet: Name of the workbook's sheet.
        header_row: Number of the row of titles, from 1.

    Returns:
        The observations, with NaN where one is missing. Replicates are repeated times.

    Raises:
        InputError: If the table is ambiguous or has a mistake, or an option does not fit it.
        OSError: If the file cannot be opened.

    Warns:
        DataWarning: If time goes backwards, or something that may be data was left out.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("counts.csv").write_text("day;algae\\n0;1,5\\n1;2,25\\n2;4,5\\n")
        >>> read_series("counts.csv", observe={"x": "algae"}, window=(1, 2))["x"].tolist()
        [2.25, 4.5]
    """
    options = checked_options(
        time=time,
        observe=observe,
        window=window,
        where=where,
        long=long,
        missing=missing,
        decimal=decimal,
        date_format=date_format,
        separator=separator,
        encoding=encoding,
        sheet=sheet,
        header_row=header_row,
    )
    series, report = read_with_report(path, options)
    for message in report.warnings:
        warnings.warn(message, DataWarning, stacklevel=2)
    return series


def read_with_report(path: str | os.PathLike[str], options: ReadOptions) -> tuple[Series, Report]:
    """Read a series, and return with it an account of every decision taken on the way."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"`path` must be the name of a file, but it is a {type(path).__name__}.")
    report = Report(os.fspath(path))
    rows, separator = _read_rows(Path(os.path.expanduser(path)), options, report)
    expected = [*options.time, *options.observe.values(), *options.where, *options.long]
    table = find_table(
        rows,
        header_row=options.header_row,
        expected=expected,
        spaced=separator == " ",
        report=report,
    )
    table = replace(table, missing=MISSING | options.missing)
    for title, value in options.where.items():
        table = _rows_where(table, title, value)

    time_columns = find_time_columns(table, options.time)
    layout = find_layout(table, time_columns, options.observe, options.long)
    table = _rows_with_times(table, time_columns, layout.value_columns)
    table = _with_decimal_marks(
        table, [*time_columns, *layout.value_columns], options.decimal, separator
    )
    axis = read_times(table, time_columns, date_format=options.date_format)
    report.note(f"Time: {listed([table.titles[i] for i in time_columns])}.")

    inside = within(axis, options.window, report)
    if not inside.all():
        report.note(f"In the window: {inside.sum()} of {len(inside)} rows.")
    times, values, labels = layout.gather(table.keep(inside), axis.times[inside])
    if empty := [labels[name] for name in options.observe if np.isnan(values[name]).all()]:
        report.warn(f"Every value of {listed(empty)} is missing in the rows that were read.")
    return Series(times, values, labels=labels, time_label=axis.label, source=report.file), report


def _read_rows(path: Path, options: ReadOptions, report: Report) -> tuple[list[Row], str | None]:
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    check_byte_count(len(content), report)
    # The content decides, since exports often have the wrong extension.
    if content.startswith(_ZIP_SIGNATURE):
        return read_workbook(content, sheet=options.sheet, report=report), None
    if content.startswith(_OLD_OFFICE_SIGNATURE):
        raise report.error("This is an xls file, or has a password. Save it as plain xlsx or CSV.")
    if options.sheet is not None:
        raise report.error("`sheet` is set, but this is a text file and not a workbook.")
    return read_delimited(
        content, encoding=options.encoding, separator=options.separator, report=report
    )


def _rows_where(table: Table, title: str, value: str) -> Table:
    index = table.find(title, "where")
    cells = [as_text(cell) for cell in table.column(index)]
    choices = list(dict.fromkeys(cells))
    if (number := as_number(value, ".")) is None:
        chosen = {choices[i] for i in matches(value, choices)}
    else:
        chosen = {c for c in choices if as_number(c.replace(",", "."), ".") == number}
    column = quoted(table.titles[index])
    if not chosen:
        raise table.report.error(
            f"`where` asks for {quoted(value)} in column {column}, which has {listed(choices)}."
        )
    if alike := [c for c in choices if c not in chosen and folded(c) == folded(value)]:
        table.report.warn(
            f"`where` asks for {quoted(value)} in column {column}, so rows with {listed(alike)} "
            "were left out."
        )
    kept = table.keep(cell in chosen for cell in cells)
    table.report.note(
        f"With {listed(sorted(chosen))} in column {column}: {len(kept.rows)} of {len(cells)} rows."
    )
    return kept


def _with_decimal_marks(
    table: Table, columns: Sequence[int], decimal: str | None, separator: str | None
) -> Table:
    if decimal is None:
        marks = find_decimal_marks(table, columns, comma_separated=separator == ",")
    else:
        marks = dict.fromkeys(columns, decimal)
    if commas := [table.titles[i] for i, mark in marks.items() if mark == ","]:
        table.report.note(f"Decimal commas in: {listed(commas, most=6)}.")
    return replace(table, decimal_marks=marks)


def _rows_with_times(table: Table, time_columns: Sequence[int], values: Sequence[int]) -> Table:
    """Drop the rows that have neither a time nor a value. A value without a time is an error."""
    blank = []
    for row in table.rows:
        for index in time_columns:
            if not table.is_missing(row.cells[index]):
                continue
            if not all(table.is_missing(row.cells[i]) for i in values):
                raise table.report.error(
                    f"There are values, but no time: column {quoted(table.titles[index])} has "
                    f"{quoted(row.cells[index])}. Fill it in, or start the row with # to skip it.",
                    row=row.number,
                )
            blank.append(row.number)
            break
    if len(blank) == len(table.rows):
        raise table.report.error("No row has a time. Check `time`.")
    if blank:
        table.report.note(f"Skipped, with neither a time nor a value: {row_list(blank)}.")
    skipped = set(blank)
    return table.keep(row.number not in skipped for row in table.rows)
