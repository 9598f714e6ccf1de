"""The time of each row: which columns hold it, in what unit, and whether it is in order."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cells import as_text, is_date, is_number
from .dates import month_number, read_dates, without_zone, year_and_month
from .numerals import read_numbers
from .report import Report, listed, quoted, row_list
from .series import Floats
from .table import Table
from .titles import is_replicate_title, is_time_title, stem

Bound = float | str | date | None

_DAY = timedelta(days=1)
_COMPACT_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_TIME_PHRASE = re.compile(r"t($| ?[(\[])|(?i:(time|date|elapsed)[ _.-])")


class TimeAxis(NamedTuple):
    """A time for each row. Where the table has dates, times are days since `origin`."""

    times: Floats
    label: str
    origin: datetime | None = None


def find_time_columns(table: Table, wanted: Sequence[str]) -> list[int]:
    """One column, or those of a year, a month and a day, or of a date and a clock time."""
    if wanted:
        return [table.find(title, "time") for title in wanted]
    columns = range(len(table.titles))
    found = (
        [i for i in columns if is_time_title(table.titles[i])]
        or [i for i in columns if any(map(is_date, table.present(i)[:1]))]
        or [i for i in columns if _TIME_PHRASE.match(table.titles[i])]
    )
    stems = [stem(table.titles[i]) for i in found]
    for parts in (["year", "month", "day"], ["year", "month"], ["date", "time"]):
        if sorted(stems) == sorted(parts):
            ordered = [found[stems.index(part)] for part in parts]
            if parts[-1] != "time" or _holds_clock_times(table, ordered[-1]):
                return ordered
    if len(found) == 1:
        return found
    choices = listed([table.titles[i] for i in found or columns])
    advice = "" if found else " If these are not the titles, set `header_row`."
    raise table.report.error(f"Set `time` to the column of times, out of {choices}.{advice}")


def read_times(table: Table, columns: Sequence[int], *, date_format: str | None) -> TimeAxis:
    """Read the times of a table in which no time is missing."""
    if len(columns) > 1 and date_format is None and not _holds_clock_times(table, columns[-1]):
        return _from_calendar_columns(table, columns)
    texts = [" ".join(as_text(row.cells[i]) for i in columns) for row in table.rows]
    if date_format is None:
        months = [year_and_month(text) for text in texts] if year_and_month(texts[0]) else [None]
        if all(months):
            return _in_years([month for month in months if month])
        if not _are_dates(texts):
            return _read_plain_times(table, columns[0])
    rows = [row.number for row in table.rows]
    return _in_days(read_dates(texts, rows, date_format=date_format, report=table.report))


def within(axis: TimeAxis, window: Sequence[Bound], report: Report) -> NDArray[np.bool_]:
    """Which rows lie in the window, both ends included."""
    start = _bound(window[0], axis, report, is_end=False)
    end = _bound(window[1], axis, report, is_end=True)
    inside = (axis.times >= start) & (axis.times <= end)
    if not inside.any():
        raise report.error(
            f"No row lies in `window`, which runs from {start:g} to {end:g}. The times run from "
            f"{axis.times.min():g} to {axis.times.max():g}, as {quoted(axis.label)}."
        )
    return inside


def report_backward_steps(times: Floats, table: Table) -> bool:
    """Say where time goes backwards, and return whether it does."""
    rows, steps = table.rows, np.flatnonzero(np.diff(times) < 0) + 1
    replicates = [i for i, title in enumerate(table.titles) if is_replicate_title(title)]
    restarts, slips = [], []
    for step in steps:
        if any(rows[step].cells[i] != rows[step - 1].cells[i] for i in replicates):
            restarts.append(rows[step].number)
        else:
            slips.append(step)
    if restarts:
        table.report.note(f"Time starts again, with the next replicate, in {row_list(restarts)}.")
    if slips:
        first, later = slips[0], [rows[step].number for step in slips[1:]]
        again = f" It does so again in {row_list(later)}." if later else ""
        table.report.warn(
            f"Time goes backwards, from {times[first - 1]:.10g} to {times[first]:.10g}.{again} "
            "The rows were not sorted. Correct the time, or choose rows with `window` or `where`.",
            row=rows[first].number,
        )
    return bool(steps.size)


def _read_plain_times(table: Table, index: int) -> TimeAxis:
    times, title = read_numbers(table, index), table.titles[index]
    _check_all(~np.isnan(times), table, index, "a time")
    if stem(title) == "date" and times.min() > 10_000:
        table.report.warn(
            f"Column {quoted(title)} holds numbers such as {times[0]:.10g}, which were read as "
            "they are. If they are dates, format them as dates, or set `date_format`.",
            row=table.rows[0].number,
        )
    return TimeAxis(times, title)


def _holds_clock_times(table: Table, index: int) -> bool:
    return any(":" in str(cell) for cell in table.present(index)[:1])


def _are_dates(texts: Sequence[str]) -> bool:
    if all(map(_COMPACT_DATE.fullmatch, texts)):
        return True
    sample = texts[:100]
    return sum(map(is_date, sample)) > sum(map(is_number, sample))


def _from_calendar_columns(table: Table, columns: Sequence[int]) -> TimeAxis:
    years = read_numbers(table, columns[0])
    is_year = (years % 1 == 0) & (years >= 0) & (years <= 9999)
    _check_all(is_year, table, columns[0], "a year (give `time` as year, month, day)")
    months = [month_number(as_text(cell)) or 0 for cell in table.column(columns[1])]
    _check_all(np.array(months) > 0, table, columns[1], "a month (give `time` as year, month, day)")
    pairs = list(zip(map(int, years), months, strict=True))
    if len(columns) == 2:
        return _in_years(pairs)
    days = read_numbers(table, columns[2])
    texts = [f"{y:04}-{m:02}-{day:02g}" for (y, m), day in zip(pairs, days, strict=True)]
    rows = [row.number for row in table.rows]
    return _in_days(read_dates(texts, rows, date_format=None, report=table.report))


def _check_all(good: NDArray[np.bool_], table: Table, index: int, what: str) -> None:
    if not good.all():
        row = table.rows[int(good.argmin())]
        raise table.report.error(
            f"{quoted(as_text(row.cells[index]))} in column {quoted(table.titles[index])} "
            f"is not {what}.",
            row=row.number,
        )


def _in_years(months: Sequence[tuple[int, int]]) -> TimeAxis:
    return TimeAxis(np.array([year + (month - 1) / 12 for year, month in months]), "year")


def _in_days(dates: Sequence[datetime]) -> TimeAxis:
    origin = min(dates).replace(hour=0, minute=0, second=0, microsecond=0)
    days = np.array([(moment - origin) / _DAY for moment in dates])
    return TimeAxis(days, f"days since {origin.date()}", origin)


def _bound(bound: Bound, axis: TimeAxis, report: Report, *, is_end: bool) -> float:
    if bound is None:
        return math.inf if is_end else -math.inf
    text = str(bound)
    with suppress(ValueError):
        if not (axis.origin and _COMPACT_DATE.fullmatch(text)) and not math.isnan(float(text)):
            return float(text)
    if axis.origin is None:
        if month := year_and_month(text):
            return float(_in_years([month]).times[0])
        raise report.error(f"The ends of `window` must be numbers, but one is {quoted(bound)}.")
    try:
        moment = without_zone(datetime.fromisoformat(text))
    except (ValueError, OverflowError):
        raise report.error(
            f"The ends of `window` must be numbers of days or dates such as '2024-03-31', "
            f"but one is {quoted(bound)}."
        ) from None
    days = (moment - axis.origin) / _DAY
    # A last day without a clock time is included in full.
    return math.nextafter(days + 1, -math.inf) if is_end and ":" not in text else days
