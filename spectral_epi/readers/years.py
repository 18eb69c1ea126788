"""The calendar years of a table by age and year."""

import re
from typing import Any

from ..base.errors import ModelError
from .grid import Grid, fold
from .options import open_grid

_PERIOD = re.compile(r"([12]\d{3})(?:\s*[-–/]\s*([12]\d{3}))?")
_HEADER_ROWS = 30  # within which the headings stand


def _middles(labels: list[str]) -> dict[str, float]:
    """2015 has its middle at 2015.5. So has 2013-2017 if the next period begins in 2018, as the HMD's do; but the
    UN's 2015-2020 runs from one July to another, and the next begins in 2020."""
    spans = {label: found for label in labels if (found := _PERIOD.fullmatch(label))}
    middles = {label: (int(own[1]) + int(own[2] or own[1]) + 1) / 2 for label, own in spans.items()}
    return dict(sorted(middles.items(), key=lambda pair: pair[1]))


def read_years(
    source: Any, years: Any, sheet: Any = None, encoding: Any = None, where: Any = None
) -> tuple[Grid, dict[str, float]]:
    """The table, as a source for the other readers; and the label of each year or period, with the time of its middle.

    `years` is "columns" if they are the headings, and otherwise the name of the column that has them.
    """
    if not isinstance(years, str):
        raise ModelError('expected "columns", or the name of the column that has the years.', "years")
    rows = (grid := open_grid(source, sheet, encoding, where)).rows
    for k, row in enumerate(rows[:_HEADER_ROWS]):
        labels = row.cells if years == "columns" else []
        if years != "columns" and fold(years) in (headings := list(map(fold, row.cells))):
            column, wanted = headings.index(fold(years)), {fold(name): value for name, value in (where or {}).items()}
            tests = [(j, fold(wanted[name])) for j, name in enumerate(headings) if name in wanted]
            labels = [own[column] for own in rows[k + 1 :] if all(fold(own[j]) == value for j, value in tests)]
        if len(found := _middles(labels)) > 1:
            return grid, found
    place = "no row of headings has" if years == "columns" else f"no column {years!r} has"
    raise ModelError(f'{place} several years, such as 2015 or 2015-2020. Give "columns", or a column\'s name.', "years")
