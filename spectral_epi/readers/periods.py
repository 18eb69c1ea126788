"""The span of time of each row of a table: from numbers, dates, ISO weeks, months or years."""

import calendar
import re
from collections.abc import Callable
from datetime import date, timedelta
from itertools import pairwise
from typing import Any

from ..base.errors import ModelError
from .columns import Table, name_words
from .grid import Row, quoted
from .numerals import readings

Span = tuple[date, date]  # the first day, and the day after the last

_DAY, _YEAR = timedelta(1), 365.25
_NAMES = {  # the first that fits a column's name is its role
    "from": r"(date |time )?(from|start|begin)( date| time)?",
    "to": r"(date |time )?(to|end|until)( date| time)?",
    "week": r"(iso |epi )?(year ?)?(iso ?|epi ?)?(week|wk)( no| number| of year)?",
    "month": r"(year ?)?month",
    "year": r"(iso ?|epi ?)?year",
    "date": r"(\w+ )*(date|day)( \w+)*|week (end|start|begin|commenc)\w*|period|time",
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def period_columns(table: Table) -> dict[str, int]:
    """Those that give the time, by their roles."""
    found: dict[str, int] = {}
    for k, name in enumerate(table.names):
        if role := next((role for role, form in _NAMES.items() if re.fullmatch(form, name_words(name))), None):
            found.setdefault(role, k)
    return found


def _week(year: str, week: str) -> Span:
    return (monday := date.fromisocalendar(int(year), int(week), 1)), monday + 7 * _DAY


def _month(year: str, month: str) -> Span:
    first = date(int(year), int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1, 1)
    return first, first + calendar.monthrange(first.year, first.month)[1] * _DAY


def _labelled(text: str, role: str) -> Span:
    """A week, month or year. `role` settles whether 2019-05 is a week or a month."""
    if re.fullmatch(r"\d{4}", text):
        return date(int(text), 1, 1), date(int(text) + 1, 1, 1)
    if found := re.fullmatch(r"(\d{4})[-/ ]*(w|week |m)?(\d\d?)", text.lower()):
        is_week = found[2] != "m" and (found[2] or role == "week")
        return (_week if is_week else _month)(found[1], found[3])
    if found := re.fullmatch(r"(\d{4})[-/ ]([a-z]+)|([a-z]+)[-/ ](\d{4})", text.lower()):
        return _month(found[1] or found[4], found[2] or found[3])
    raise ValueError(text)


def _day(text: str, day_first: bool) -> date:
    if found := re.fullmatch(r"(\d\d?)[-/. ](\d\d?|[A-Za-z]+)[-/. ](\d{4})", text):
        day, month = (found[1], found[2]) if day_first or found[2].isalpha() else (found[2], found[1])
        return _month(found[3], month)[0].replace(day=int(day))
    if found := re.fullmatch(r"(\d{4})[-/.]?(\d\d)[-/.]?(\d\d)([ T]00:00.*)?", text):
        return date(int(found[1]), int(found[2]), int(found[3]))
    raise ValueError(text)


def _each(table: Table, column: int, read: Callable[[Row], Any], what: str) -> list[Any]:
    found = []
    for row in table.rows:
        try:
            found.append(read(row))
        except (ValueError, OverflowError):
            raise ModelError(
                f"{table.grid.place(row, column)}: {quoted(row[column])} is not {what}. Write dates as 2019-01-28, ISO "
                "weeks as 2019-W05, or give numbers in columns `from` and `to`."
            ) from None
    return found


def _is_day(text: str, day_first: bool) -> bool:
    try:
        return bool(_day(text, day_first))
    except ValueError:
        return False


def _days(table: Table, columns: list[int]) -> list[list[date]]:
    texts = {row[k] for row in table.rows for k in columns}
    orders = [order for order in (True, False) if all(_is_day(text, order) for text in texts)]
    if len(orders) == 2 and (doubtful := sorted(text for text in texts if _day(text, True) != _day(text, False))):
        raise ModelError(f"{table.grid.name}: {doubtful[0]} may have its day or its month first. Write 2019-01-28.")
    day_first = orders[0] if orders else True
    return [_each(table, k, lambda row, k=k: _day(row[k], day_first), "a date") for k in columns]  # type: ignore[misc]


def _from_days(table: Table, column: int, notes: list[str]) -> list[Span]:
    """Each date stands for a day, week, month or year: the least gap between two, so that a missing one stays out."""
    (days,), name = _days(table, [column]), name_words(table.names[column])
    gaps = [(after - before).days for before, after in pairwise(sorted(set(days)))]
    step, ending = min(gaps, default=0), bool(re.search(r"\bend", name))
    step = 7 if "week" in name else step
    if 28 <= step <= 31 and (all(day.day == 1 for day in days) or all((day + _DAY).day == 1 for day in days)):
        return [_month(str(day.year), str(day.month)) for day in days]
    if step in (365, 366) and {(day.month, day.day) for day in days} in ({(1, 1)}, {(12, 31)}):
        return [_labelled(str(day.year), "year") for day in days]
    if not step or any(gap % step for gap in gaps):
        raise ModelError(f"{table.grid.name}: the dates are not evenly spaced. Give columns `from` and `to`.")
    if step > 1 and not re.search(r"\b(end|start|begin|commenc)", name):
        notes.append(
            f"{table.grid.name}: each date was taken as the first of {step} days. If not, give `from` and `to`."
        )
    return [(first := day - ending * (step - 1) * _DAY, first + step * _DAY) for day in days]


def _dated(table: Table, roles: dict[str, int], notes: list[str]) -> list[Span]:
    if {"from", "to"} <= roles.keys():
        firsts, lasts = _days(table, [roles["from"], roles["to"]])
        meeting = set(firsts) & set(lasts) and all(first < last for first, last in zip(firsts, lasts, strict=True))
        return [(first, last if meeting else last + _DAY) for first, last in zip(firsts, lasts, strict=True)]
    role = next(role for role in ("date", "from", "to", "week", "month", "year") if role in roles)
    column, text = roles[role], table.rows[0][roles[role]]
    if _is_day(text, True) or _is_day(text, False):
        return _from_days(table, column, notes)
    if role == "week" and "epi" in name_words(table.names[column]):
        notes.append(f"{table.grid.name}: the weeks were taken as ISO weeks. If they begin on Sundays, give dates.")
    if role in ("week", "month") and "year" in roles and not re.search(r"\d{4}", text):
        read, year = _week if role == "week" else _month, roles["year"]
        return _each(table, column, lambda row: read(row[year], row[column].lstrip("Ww")), f"a {role} of its year")
    return _each(table, column, lambda row: _labelled(row[column], role), "a date, or a week or month with its year")


def _zero(origin: Any) -> date:
    try:
        return (
            _labelled(str(origin), "year")[0]
            if re.fullmatch(r"\d{4}", str(origin))
            else date.fromisoformat(str(origin)[:10])
        )
    except ValueError:
        raise ModelError(f"{origin!r} is not a date. Write one as 2019-01-01, or a year.", "origin") from None


def _number(text: str, marks: str) -> float:
    (value,) = readings(text, marks)
    return value


def periods(table: Table, roles: dict[str, int], origin: Any, notes: list[str]) -> list[tuple[float, float]]:
    """From the `origin`: in years if they are dates, and otherwise as they are written."""
    first = table.rows[0][roles["from"]] if {"from", "to"} <= roles.keys() else ""
    if readings(first, table.grid.marks) and not _is_day(first, True):
        if len(zero := readings(str(origin or 0), ".")) != 1:
            raise ModelError(f"{origin!r} is not a number, as the times in {table.grid.name} are.", "origin")
        starts, ends = (
            _each(table, k, lambda row, k=k: _number(row[k], table.grid.marks) - min(zero), "a time")  # type: ignore[misc]
            for k in (roles["from"], roles["to"])
        )
        times = list(zip(starts, ends, strict=True))
    else:
        spans = _dated(table, roles, notes)
        earliest, after = min(spans)
        start = date((earliest + (after - earliest) / 2).year, 1, 1) if origin is None else _zero(origin)
        times = [((a - start).days / _YEAR, (b - start).days / _YEAR) for a, b in spans]
    for row, (lower, upper) in zip(table.rows, times, strict=True):
        if not lower < upper:
            raise ModelError(f"{table.grid.place(row)}: its time does not end after it starts. Correct it.")
    return times
