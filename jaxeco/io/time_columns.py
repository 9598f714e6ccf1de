"""Choosing the columns that hold the time, among all that say something about it."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._errors import InputError
from .calendar_columns import CLOCK_PARTS, TimeParts, clock_reader, quarter_number, season_number
from .cells import YEAR, as_text, is_date, is_formula, is_number, loose_number
from .clocks import clock_seconds
from .dates import is_full_date, month_number
from .numerals import evident_mark
from .report import Report, listed
from .series import Floats
from .table import Table
from .time_agreement import is_calendar_part, keeps_spacing, refines
from .time_axis import TimeAxis, read_times
from .time_codes import decode
from .time_titles import DAYS_IN, TimeTitle, describes_another_time, time_title
from .titles import stem

_TIME_PHRASE = re.compile(r"t($| ?[(\[])|(?i:(time|date|elapsed)[ _.-])")
_SHORT_TITLES = {
    "month": ("mo", "mm", "mth"),
    "day": ("d", "dy", "da", "tag"),
    "minute": ("minute", "minutes", "min", "mm"),
    "second": ("second", "seconds", "sec", "ss"),
}


def named_time_parts(table: Table, columns: Sequence[int]) -> TimeParts:
    """The part that each column of `time` plays: by its title or cells, or else by its place."""
    if len(columns) == 1:
        return {"time": columns[0]}
    titles = [time_title(table.titles[i]) for i in columns]
    units = [title.unit if title else "" for title in titles]
    for day_parts in (["year", "month", "day"], ["year", "month"]):
        if sorted(units) == sorted(day_parts):
            return dict(zip(units, columns, strict=True))
    first = table.sample(columns[0])
    if (
        units[0] in ("date", "day", "yearday")
        or any(map(is_full_date, first))
        or (len(columns) == 2 and units[0] != "year" and _holds_clocks(table, columns[1]))
    ):
        day_parts = ["time"]
    elif units[0] == "hour":
        day_parts = []
    elif units[1] in ("day", "yearday"):
        day_parts = ["year", "yearday"]
    elif units[1] in ("week", "quarter", "season") and len(columns) == 2:
        day_parts = ["year", units[1]]
    else:
        day_parts = ["year", "month", "day"]
    parts = [*day_parts, *CLOCK_PARTS]
    if len(columns) > len(parts):
        raise table.report.error("`time` has more columns than a day and a time of day need.")
    return dict(zip(parts, columns, strict=False))


def find_time_parts(table: Table, columns: Sequence[int], date_format: str | None) -> TimeParts:
    """The finest account of time that these columns give."""
    candidates = _Candidates(table, columns, date_format)
    parts = candidates.best()
    if unused := candidates.finer_than(parts):
        table.report.warn(
            f"The time was read from {listed([table.titles[i] for i in parts.values()])}, so rows "
            f"that differ only in {listed([table.titles[i] for i in unused])} are replicates. If "
            "they are not, set `time`."
        )
    return parts


def describes_time(table: Table, index: int) -> bool:
    """Whether a column gives the rows' time, or a part of it, whichever one is read."""
    title = time_title(table.titles[index])
    cells = table.sample(index)
    if title and not title.qualifier and (title.unit != "season" or _all(is_date, cells)):
        return True
    return _mostly(is_full_date, cells)


class _Candidates:
    def __init__(self, table: Table, columns: Sequence[int], date_format: str | None) -> None:
        self.table, self.date_format = table, date_format
        self.columns = [i for i in columns if table.sample(i)] or list(columns)
        titles = {i: time_title(table.titles[i]) for i in self.columns}
        self.titles = {i: title for i, title in titles.items() if title}

    def best(self) -> TimeParts:
        dated, calendar = self._dated(), self._calendar()
        best = dated or calendar
        if best is None:
            return self._best_counter()
        if dated and calendar and self._is_preferred(calendar, dated):
            best = calendar
        taken = {*best.values(), *(calendar or {}).values()}
        counters = [i for i in self._counters if i not in taken]
        preferred = [i for i in counters if self._is_preferred({"time": i}, best)]
        if len(preferred) > 1:
            preferred = [i for i in preferred if self.titles[i].is_plain] or preferred
        if len(preferred) > 1:
            raise self._undecided(preferred)
        return {"time": preferred[0]} if preferred else best

    def finer_than(self, parts: TimeParts) -> list[int]:
        """The columns in a smaller unit of time that tell apart rows to which `parts` give one."""
        units = [self._unit(part, i) for part, i in parts.items()]
        if "time" in parts and parts["time"] in self.titles and units[0] in ("time", "generation"):
            return []
        step = min(DAYS_IN.get(unit, 1) for unit in units)
        return [i for i in self.columns if self._step(i) < step and self._separates(i, parts)]

    def _step(self, index: int) -> float:
        """The column's unit in days, which is infinite if it holds no time."""
        title = self.titles.get(index)
        if _mostly(is_date, self.table.sample(index)) or (title and title.unit == "date"):
            return 1
        if title is None or title.qualifier or title.unit == "season":
            return math.inf
        return DAYS_IN.get(title.unit, 0)

    def _separates(self, index: int, parts: TimeParts) -> bool:
        rows = self.table.with_cells([*parts.values(), index])
        return len(set(rows.keys([*parts.values(), index]))) > len(set(rows.keys(parts.values())))

    def _unit(self, part: str, index: int) -> str:
        return self.titles[index].unit if part == "time" and index in self.titles else part

    @cached_property
    def _counters(self) -> list[int]:
        """The titled columns that hold one number or code a row, as "day" does."""
        return [
            i
            for i, title in self.titles.items()
            if _mostly(lambda c: is_number(c) or is_formula(c), cells := self.table.sample(i))
            or (cells and decode(list(dict.fromkeys(cells)), title.unit))
        ]

    def _dated(self) -> TimeParts | None:
        """The column of dates, with the time of day if that has columns of its own."""
        found = [i for i in self.columns if self._holds_dates(i)]
        if len(found) > 1:
            # Of a date and a timestamp on that date, the second says more.
            finest = max(found, key=lambda i: len(set(self.table.column(i))))
            agreed = all(self._same_days(finest, i) for i in found if i != finest)
            ranks = {i: _rank(self.titles.get(i)) for i in found}
            found = [finest] if agreed else [i for i in found if ranks[i] == max(ranks.values())]
        if len(found) > 1:
            if any(self.titles[i].is_plain for i in self._counters):
                return None
            raise self._undecided(found)
        if not found:
            return None
        parts = {"time": found[0]}
        has_clock = any(re.search(r"[1-9]\d?:\d\d|:[1-9]", c) for c in self.table.sample(found[0]))
        return parts if has_clock else self._with_clock(parts)

    def _holds_dates(self, index: int) -> bool:
        cells, title = self.table.sample(index), self.titles.get(index)
        if describes_another_time(self.table.titles[index]) or _holds_clocks(self.table, index):
            return False
        if title is None:
            # Codes for samples can look like dates, as 1.2.10 does.
            return _mostly(lambda c: is_full_date(c) and re.search(r"\d{4}|[/a-z]", c), cells)
        if _mostly(is_full_date, cells) or _all(re.compile(r"(1[89]|20)\d{6}").fullmatch, cells):
            return True
        if title.unit == "date" and self.date_format:
            return True
        decoded = decode(list(dict.fromkeys(cells)), title.unit) if cells else None
        return decoded is not None and decoded.unit == "date" and title.unit != "week"

    def _calendar(self) -> TimeParts | None:
        """A column of years, with those that divide the year."""
        year = self._part("year", lambda cell: loose_number(cell) in range(10_000))
        if year is None:
            return None
        month = self._part("month", lambda cell: month_number(cell) is not None)
        if month is None:
            month = self._beside({"year": year}, "month", month_number)
        day = self._part("day", _is_day_of_month)
        if month is not None and day is None:
            day = self._beside({"year": year, "month": month}, "day", _is_day_of_month)
        if month is not None and day is not None and self._spans(day, 1, 32, share=0.8):
            return self._with_clock({"year": year, "month": month, "day": day})
        yearday = self._part("yearday", is_number)
        several_years = len(set(self.table.present(year))) > 1
        if yearday is None and several_years:
            yearday = self._part("day", is_number)
        if yearday is not None and self._spans(yearday, 1, 367):
            return self._with_clock({"year": year, "yearday": yearday})
        week = self._part("week", is_number)
        if week is not None and month is not None and self._spans(week, 0, 6):
            week = None
        if week is not None and several_years and self._spans(week, 0, 54):
            return {"year": year, "week": week}
        quarter = self._part("quarter", lambda cell: quarter_number(cell) is not None)
        season = self._part("season", lambda cell: season_number(cell) is not None)
        for part, index in (("month", month), ("quarter", quarter), ("season", season)):
            if index is not None and not any(map(is_date, self.table.sample(index))):
                return {"year": year, part: index}
        return None

    def _part(self, unit: str, fits: Callable[[str], bool]) -> int | None:
        """The column of a calendar's unit. Under a plain title, the cells are checked later."""
        found = [
            i
            for i, title in self.titles.items()
            if title.unit == unit and not (title.qualifier or title.is_elapsed)
            if title.is_plain or _all(fits, [as_text(cell) for cell in self.table.present(i)])
        ]
        return max(found, key=lambda i: self.titles[i].is_plain, default=None)

    def _beside(self, parts: TimeParts, unit: str, fits: Callable[[str], object]) -> int | None:
        """Beside a year that recurs, "Mo" is not molybdenum, and "May" needs no title."""
        for index in sorted({min(parts.values()) - 1, max(parts.values()) + 1} & set(self.columns)):
            cells = self.table.sample(index)
            is_named = stem(self.table.titles[index]) in _SHORT_TITLES[unit]
            is_evident = is_named or not any(map(is_number, cells))
            if is_evident and _all(fits, cells) and self._separates(index, parts):
                return index
        return None

    def _spans(self, index: int, low: float, high: float, share: float = 1) -> bool:
        numbers = [loose_number(cell) for cell in self.table.present(index)]
        return sum(n is None or low <= n < high for n in numbers) >= share * len(numbers)

    def _with_clock(self, day: TimeParts) -> TimeParts:
        hours = [i for i in self.columns if i not in day.values() and self._is_clock(i, day)]
        if not hours:
            return day
        hour = max(hours, key=lambda i: (_holds_clocks(self.table, i), _rank(self.titles.get(i))))
        return {**day, **self._clock_from(hour)}

    def _clock_from(self, hour: int) -> TimeParts:
        parts = {"hour": hour}
        if _all(lambda cell: loose_number(cell) in range(25), self.table.sample(hour)):
            for part in CLOCK_PARTS[1:]:
                after = max(parts.values()) + 1
                if (
                    after not in self.columns
                    or stem(self.table.titles[after]) not in _SHORT_TITLES[part]
                ):
                    break
                parts[part] = after
        return parts

    def _is_clock(self, index: int, day: TimeParts) -> bool:
        """Whether a column gives the time of day, and not the hours since a start."""
        table, title = self.table, self.titles.get(index)
        if describes_another_time(table.titles[index]) or (title and title.is_elapsed):
            return False
        if _holds_clocks(table, index):
            if title is None and index != max(day.values()) + 1:
                return False
        elif title is None or title.unit not in ("hour", "time") or title.qualifier:
            return False
        cells = [as_text(row.cells[index]) for row in table.with_cells(day.values()).rows]
        # Gaps under a plain title are reported when the times are read.
        if title and title.is_plain:
            cells = [cell for cell in cells if not table.is_missing(cell)]
        read = clock_reader(cells)
        seconds = [read(cell) for cell in set(cells)]
        if _holds_clocks(table, index) and title and title.is_plain:
            return all((clock_seconds(cell) or 0) <= 86400 for cell in set(cells))
        if None in seconds or not seconds:
            return False
        if any(re.match(r"0\d{3}$|.*:", cell) for cell in cells):
            return True
        is_hhmm = any(cell.isdigit() and len(cell) > 2 for cell in cells)
        if not is_hhmm and title and title.unit != "hour":
            return False
        if not is_hhmm and 86400 not in seconds:
            return True
        pair = self._paired({"time": index}, day)
        return pair is None or not keeps_spacing(*pair, self._units({"time": index}))

    def _is_preferred(self, rival: TimeParts, dates: TimeParts) -> bool:
        """Whether a count of days, say, is to be read in place of dates or a calendar."""
        is_plain, dates_are_plain = self._is_plain(rival), self._is_plain(dates)
        count, date_count = self._distinct(rival), self._distinct(dates)
        title = self.titles[next(iter(rival.values()))]
        pair = self._paired(rival, dates)
        if pair is None:
            # Dates that cannot be read as they are give way, but not to days of the month.
            if len(rival) == 1 and title.unit == "day" and self._spans(rival["time"], 1, 32):
                return not dates_are_plain and count >= date_count
            return not title.qualifier and count >= date_count and self._axis(rival) is not None
        if keeps_spacing(*pair, self._units(rival)):
            # Day 0 of an experiment means more to its owner than the first date does.
            from_a_start = len(rival) == 1 and not is_calendar_part(*pair)
            return count > date_count or (is_plain and (from_a_start or not dates_are_plain))
        if len(rival) > 1 or not is_plain or count == 1 or is_calendar_part(*pair):
            return False
        if date_count == 1 or (title.unit == "generation" and count >= date_count):
            return True
        if refines(pair[1].times, pair[0]):
            if dates_are_plain or count < date_count or title.unit not in ("day", "hour", "time"):
                return False
            if title.unit != "time" or np.corrcoef(pair[0], pair[1].times)[0, 1] < 0.999:
                self.table.report.warn(
                    f"The time was read from {self._listed(rival)}, which is not spaced as "
                    f"{self._listed(dates)} is. Set `time` to choose."
                )
            return True
        # The two disagree, as they do where flasks were started on different dates.
        if dates_are_plain:
            raise self._undecided([*dates.values(), *rival.values()])
        return True

    def _best_counter(self) -> TimeParts:
        table, titles = self.table, self.titles
        counters = [i for i in self._counters if not titles[i].qualifier]
        coded = [i for i in self.columns if any(map(is_date, table.sample(i, 1)))]
        ranked = (
            [i for i in counters if titles[i].is_plain]
            or [i for i in titles if titles[i].is_plain]
            or coded
            or [i for i in self.columns if _TIME_PHRASE.match(table.titles[i])]
            or counters
            or self._counters
            or [i for i in self.columns[:1] if not table.titles[i] and _holds_years(table, i)]
        )
        if not ranked:
            raise self._undecided([])
        coded = [i for i in coded if not any(map(is_full_date, table.sample(i, 1)))]
        options: list[TimeParts] = [{"time": i} for i in (*ranked, *self._counters, *coded)]
        for index in counters:
            whole = _all(lambda cell: not (loose_number(cell) or 0) % 1, table.sample(index))
            if titles[index].unit in ("day", "yearday") and whole:
                options.append(self._with_clock({"time": index}))
            elif titles[index].unit == "hour" and len(clock := self._clock_from(index)) > 1:
                options.append(clock)
        finest = max(options, key=lambda p: (self._distinct(p), len({*ranked} & {*p.values()})))
        if all(i in finest.values() or self._divides(finest, i) for i in ranked):
            return finest
        if len(ranked) > 1:
            raise self._undecided(ranked)
        return {"time": ranked[0]}

    def _divides(self, fine: TimeParts, coarse: int) -> bool:
        """Whether `fine` runs on through the steps of a column such as "week"."""
        pair = self._paired(fine, {"time": coarse})
        if pair is None or self._distinct(fine) <= self._distinct({"time": coarse}):
            return False
        steps, (unit, *others) = pair[1].times, self._units({"time": coarse})
        # Days of the month can rise by chance while the months do.
        most = {"month": 31, "week": 7}.get(unit, 0) if not others and np.ptp(steps) else 0
        return pair[0].max() > most and refines(pair[0], steps)

    def _same_days(self, one: int, other: int) -> bool:
        pair = self._paired({"time": one}, {"time": other})
        return pair is not None and bool((pair[0] // 1 == pair[1].times // 1).all())

    def _is_plain(self, parts: TimeParts) -> bool:
        titles = (self.titles.get(i) for part, i in parts.items() if part not in CLOCK_PARTS)
        return all(title and title.is_plain for title in titles)

    def _distinct(self, parts: TimeParts) -> int:
        return len(set(self.table.with_cells(parts.values()).keys(parts.values())))

    def _units(self, parts: TimeParts) -> list[str]:
        """The units that these times may be in."""
        if len(parts) > 1:
            return ["day" if {"day", "yearday", "week", "time"} & set(parts) else "year"]
        title = self.titles.get(parts["time"])
        return [title.unit] if title and title.unit in DAYS_IN else list(DAYS_IN)

    def _paired(self, one: TimeParts, other: TimeParts) -> tuple[Floats, TimeAxis] | None:
        """Both times of the rows that have both, or None if either cannot be read."""
        rows = self.table.with_cells([*one.values(), *other.values()])
        first, second = self._axis(one, rows), self._axis(other, rows)
        if first is None or second is None:
            return None
        if "year" in other and second.origin is None:
            second = second._replace(times=second.times * DAYS_IN["year"])
        return first.times, second

    def _axis(self, parts: TimeParts, table: Table | None = None) -> TimeAxis | None:
        table = table or self.table.with_cells(parts.values())
        marks = {i: evident_mark(table.column(i)) or "." for i in parts.values()}
        trial = replace(table, decimal_marks=marks, report=Report(""))
        date_format = self.date_format if self._holds_dates(next(iter(parts.values()))) else None
        try:
            return read_times(trial, parts, date_format=date_format) if table.rows else None
        except InputError:
            return None

    def _listed(self, parts: TimeParts) -> str:
        return listed([self.table.titles[i] for i in parts.values()])

    def _undecided(self, rivals: Sequence[int]) -> InputError:
        choices = listed([self.table.titles[i] for i in rivals] or self.table.titles)
        advice = "" if rivals else " If these are not the titles, set `header_row`."
        return self.table.report.error(
            f"Set `time` to the column of times, out of {choices}.{advice}"
        )


def _rank(title: TimeTitle | None) -> int:
    return 0 if title is None else 1 + (not title.qualifier) + title.is_plain


def _holds_clocks(table: Table, index: int) -> bool:
    return _mostly(lambda cell: clock_seconds(cell) is not None, table.sample(index))


def _is_day_of_month(cell: str) -> bool:
    return loose_number(cell) in range(1, 32)


def _holds_years(table: Table, index: int) -> bool:
    return _all(re.compile(YEAR).fullmatch, table.sample(index))


def _mostly(holds: Callable[[str], object], cells: Sequence[str]) -> bool:
    return sum(bool(holds(cell)) for cell in cells) > len(cells) / 2


def _all(holds: Callable[[str], object], cells: Sequence[str]) -> bool:
    return bool(cells) and all(map(holds, cells))
