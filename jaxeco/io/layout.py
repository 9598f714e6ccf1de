"""Which cells hold which quantity: a column each (wide), or a name beside each value (long)."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .cells import as_text, check_cell_count, is_date, is_number
from .numerals import read_numbers, warn_of_missing_codes
from .report import listed, quoted
from .series import Floats
from .table import Table
from .time_axis import report_backward_steps
from .titles import find, folded, is_replicate_title, matches, stem

_QUANTITY = re.compile(r"species|taxon|taxa|variable|organism")


class Observations(NamedTuple):
    times: Floats
    values: dict[str, Floats]
    labels: dict[str, str]


class Wide(NamedTuple):
    """Each quantity has a column, given here by the quantity's name."""

    by_name: dict[str, int]

    @property
    def value_columns(self) -> list[int]:
        return list(self.by_name.values())

    def gather(self, table: Table, times: Floats) -> Observations:
        values = {name: read_numbers(table, i) for name, i in self.by_name.items()}
        for name, index in self.by_name.items():
            warn_of_missing_codes(table, index, values[name])
        report_backward_steps(times, table)
        labels = {name: table.titles[index] for name, index in self.by_name.items()}
        return Observations(times, values, labels)


class Long(NamedTuple):
    """One column names the quantity of each row, and another has its value."""

    name_column: int
    value_column: int
    labels: dict[str, str]

    @property
    def value_columns(self) -> list[int]:
        return [self.value_column]

    def gather(self, table: Table, times: Floats) -> Observations:
        positions = defaultdict(list)
        for position, cell in enumerate(table.column(self.name_column)):
            positions[as_text(cell)].append(position)
        # The second value of a quantity at some time goes in that time's second row, and so on.
        found: dict[str, dict[tuple[float, int], float]] = {}
        in_order = True
        for name, label in self.labels.items():
            part = replace(table, rows=[table.rows[i] for i in positions[label]])
            own_times = times[positions[label]]
            numbers = read_numbers(part, self.value_column)
            warn_of_missing_codes(part, self.value_column, numbers)
            in_order &= not report_backward_steps(own_times, part)
            found[name] = dict(zip(_numbered(own_times), numbers, strict=True))
        slots = list(dict.fromkeys(slot for own in found.values() for slot in own))
        if not slots:
            raise table.report.error("No row in `window` has a name that `observe` asks for.")
        check_cell_count(len(slots) * len(found), table.report)
        if in_order:
            # This only interleaves the quantities: each keeps its own order.
            slots.sort()
        values = {
            name: np.array([own.get(slot, np.nan) for slot in slots]) for name, own in found.items()
        }
        return Observations(np.array([time for time, _ in slots]), values, self.labels)


def find_layout(
    table: Table, time_columns: Sequence[int], observe: Mapping[str, str], long: Sequence[str]
) -> Wide | Long:
    if long:
        return _long(table, table.find(long[0], "long"), table.find(long[1], "long"), observe)
    others = [i for i in range(len(table.titles)) if i not in time_columns]
    replicates = [i for i in others if is_replicate_title(table.titles[i])]
    candidates = [i for i in others if table.titles[i] and i not in replicates]
    numeric = [i for i in candidates if _is_numeric(table, i)]
    not_numeric = sorted(set(candidates) - set(numeric))
    groups = [i for i in not_numeric if _groups_rows(table, i, time_columns)]
    varying = [i for i in numeric if len(set(table.present(i))) > 1]
    names_columns = any(matches(title, table.titles) for title in observe.values())
    if len(groups) == 1 and len(varying) == 1 and not names_columns:
        if not observe:
            _report_unread(table, [i for i in others if i not in (groups[0], varying[0])])
        return _long(table, groups[0], varying[0], observe)
    if groups:
        _report_groups(table, groups, fatal=bool(observe) and not names_columns)
    if observe:
        return Wide({name: table.find(title, "observe") for name, title in observe.items()})
    if not numeric:
        raise table.report.error(
            f"No column of numbers was found beside the time, among {listed(table.titles)}. "
            "Name one in `observe` to see which cell is in the way."
        )
    _report_unread(table, sorted(set(others) - set(numeric)))
    for title, count in Counter(table.titles[i] for i in numeric).items():
        if count > 1:
            raise table.report.error(
                f"{count} columns have the title {quoted(title)}. Rename them, or choose others "
                "with `observe`."
            )
    return Wide({table.titles[i]: i for i in numeric})


def _long(table: Table, name_column: int, value_column: int, observe: Mapping[str, str]) -> Long:
    title, report = quoted(table.titles[name_column]), table.report
    for row in table.rows:
        if row.cells[name_column] == "" and not table.is_missing(row.cells[value_column]):
            raise report.error(f"There is a value, but no name in column {title}.", row=row.number)
    counts = Counter(as_text(cell) for cell in table.column(name_column) if cell != "")
    names = list(counts)
    if not names:
        raise report.error(f"Column {title}, which `long` asks for, holds no names.")
    spellings = Counter(map(folded, names))
    # They are not merged, since case can matter: genotypes AA, Aa and aa.
    if alike := [name for name in names if spellings[folded(name)] > 1]:
        report.warn(f"Column {title} has {listed(alike)}, which were read as different names.")
    lone = [name for name in names if counts[name] == spellings[folded(name)] == 1]
    if lone and max(counts.values()) > 4:
        first = next(row for row in table.rows if as_text(row.cells[name_column]) == lone[0])
        report.warn(
            f"Only one row each has {listed(lone, most=4)} in column {title}. Check the spelling.",
            row=first.number,
        )
    report.note(f"Long format: names in {title}, values in {quoted(table.titles[value_column])}.")
    what = f"name in column {title}"
    labels = {
        name: names[find(wanted, names, what=what, option="observe", report=report)]
        for name, wanted in observe.items()
    }
    return Long(name_column, value_column, labels or {name: name for name in names})


def _numbered(times: Floats) -> list[tuple[float, int]]:
    seen: Counter[float] = Counter()
    slots = []
    for time in times.tolist():
        slots.append((time, seen[time]))
        seen[time] += 1
    return slots


def _is_numeric(table: Table, index: int) -> bool:
    """Whether most cells are numbers. The rest are then mistakes, and will be reported."""
    cells = table.present(index)[:1000]
    return bool(cells) and sum(map(is_number, cells)) >= len(cells) / 2


def _groups_rows(table: Table, index: int, time_columns: Sequence[int]) -> bool:
    """Whether a column of text tells apart rows of the same time, as species or sites do."""
    cells = table.present(index)
    if len(cells) <= len(table.rows) / 2 or len(set(cells)) < 2:
        return False
    if _QUANTITY.fullmatch(stem(table.titles[index])):
        return True
    times = [tuple(row.cells[i] for i in time_columns) for row in table.rows]
    labelled_times = set(zip(times, table.column(index), strict=True))
    # Labels that never recur are remarks or sample numbers.
    return len(labelled_times) > len(set(times)) and len(set(cells)) <= len(cells) / 2


def _report_groups(table: Table, groups: Sequence[int], *, fatal: bool) -> None:
    described = " and ".join(
        f"{quoted(table.titles[i])} ({listed(list(dict.fromkeys(table.present(i))), most=3)})"
        for i in groups
    )
    advice = "Set `long` to the columns of names and of values, or choose rows with `where`."
    if fatal:
        raise table.report.error(
            f"`observe` names none of the columns {listed(table.titles)}. The rows differ in "
            f"{described}. {advice}"
        )
    table.report.warn(f"Rows that differ in {described} were read as replicates. {advice}")


def _report_unread(table: Table, columns: Sequence[int]) -> None:
    for index in columns:
        title, cells = table.titles[index], table.present(index)
        if not (title or cells):
            continue
        name = f"Column {quoted(title)}" if title else f"Column {index + 1}, which has no title,"
        numberlike = (c for c in cells if re.match(r"[-<>~ ]*\d", str(c)) and not is_date(c))
        example = next(numberlike, None)
        # An untitled first column is the row index that R and pandas write.
        if example is None or (index == 0 and not title) or (title and _is_numeric(table, index)):
            table.report.note(f"{name} was not read.")
        else:
            table.report.warn(
                f"{name} was not read, though it has cells such as {quoted(example)}. A column "
                "needs a title and plain numbers. Choose the columns with `observe`."
            )
