"""Reading dates, without ever guessing whether the day or the month comes first."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import MAXYEAR, MINYEAR, UTC, datetime
from functools import lru_cache

from .cells import as_number
from .report import Report, quoted

# Marks between the parts are reduced to single spaces before these are tried.
_DAY_FORMATS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_CLOCK_FORMATS = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)


def read_dates(
    texts: Sequence[str], rows: Sequence[int], *, date_format: str | None, report: Report
) -> list[datetime]:
    """Read a column of dates that share one format. Those with a time zone become UTC."""
    if date_format is None:
        dates = _infer(texts, rows, report)
    else:
        dates = _leading_dates(texts, date_format, exact=True)
        if (bad := len(dates)) < len(texts):
            raise report.error(
                f"{quoted(texts[bad])} does not fit `date_format`, which is {date_format!r}.",
                row=rows[bad],
            )
    for date, text, row in zip(dates, texts, rows, strict=True):
        if date.tzinfo and date.year in (MINYEAR, MAXYEAR):
            raise report.error(f"{quoted(text)} is a placeholder, not a date. Correct it.", row=row)
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            raise report.error(
                f"Only one of {quoted(text)} and {quoted(texts[0])} has a time zone. "
                "Give one for all dates or for none.",
                row=row,
            )
    return [without_zone(date) for date in dates]


def without_zone(date: datetime) -> datetime:
    return date.astimezone(UTC).replace(tzinfo=None) if date.tzinfo else date


def month_number(text: str) -> int | None:
    """The month that "3", "03", "Mar" or "March" names."""
    text = text.casefold().rstrip(".")
    number = as_number(text.replace(",", "."), ".")
    if number is not None:
        return int(number) if number in range(1, 13) else None
    named = (i for i, name in enumerate(_MONTHS, 1) if len(text) > 2 and name.startswith(text))
    return next(named, None)


def year_and_month(text: str) -> tuple[int, int] | None:
    """The parts of a date without a day, such as "1977-03" or "March 1977"."""
    parts = re.fullmatch(r"(\d{4})[-/ ](\w+)|(\w+)[-/ ](\d{4})", text)
    month = month_number(parts[2] or parts[3]) if parts else None
    return (int(parts[1] or parts[4]), month) if parts and month else None


def _infer(texts: Sequence[str], rows: Sequence[int], report: Report) -> list[datetime]:
    with suppress(ValueError):
        return [datetime.fromisoformat(text) for text in texts]
    readings = [_leading_dates(texts, day_format, exact=False) for day_format in _DAY_FORMATS]
    best = max(readings, key=len)
    if (bad := len(best)) < len(texts):
        raise report.error(
            f"{quoted(texts[bad])} is not a date{' like those above it' if bad else ''}, with a "
            "year of four digits. Correct it, or set `date_format`, as in '%d/%m/%y'.",
            row=rows[bad],
        )
    for other in (reading for reading in readings if len(reading) == len(texts)):
        for text, row, one, another in zip(texts, rows, best, other, strict=True):
            if one != another:
                mark = re.sub(r"\d", "", text)[0]
                raise report.error(
                    f"{quoted(text)} could be {one:%d %B} or {another:%d %B}. Set `date_format`, "
                    f"as in '%d{mark}%m{mark}%Y' or '%m{mark}%d{mark}%Y'.",
                    row=row,
                )
    return best


def _leading_dates(texts: Sequence[str], date_format: str, *, exact: bool) -> list[datetime]:
    """The dates up to the first text that does not fit the format."""
    dates = []
    # A directive that is given twice raises re.error.
    with suppress(ValueError, re.error):
        for text in texts:
            dates.append(
                datetime.strptime(text, date_format) if exact else _parse(text, date_format)
            )
    return dates


def _parse(text: str, day_format: str) -> datetime:
    clock = re.search(r"[ T](\d\d?:\d\d.*)", text)
    day = _parse_day(text[: clock.start()] if clock else text, day_format)
    if clock is None:
        return day
    for clock_format in _CLOCK_FORMATS:
        with suppress(ValueError):
            return datetime.combine(day, datetime.strptime(clock[1], clock_format).time())
    raise ValueError(text)


@lru_cache(maxsize=64)
def _parse_day(text: str, day_format: str) -> datetime:
    return datetime.strptime(re.sub(r"[-/., ]+", " ", text).strip(), day_format)
