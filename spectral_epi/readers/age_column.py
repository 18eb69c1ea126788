"""Find a table's ages: in which column, or across its header."""

import re
from itertools import pairwise
from typing import Any

from ..base.errors import ModelError
from .ages import OLDEST_AGE, Label, parse_label
from .columns import AGE_WORD, Table, is_summary, name_words
from .grid import MISSING, Grid
from .header import ages_down, first_wide_row, headed
from .limits import upper_columns
from .numerals import readings
from .survey_ages import age_label, label_and_units, unit_named

_GROUP = re.compile(r"\b(gro?u?p\w*|class\w*|klasse|cat\w*|band|bin|code|id|strat\w+|tranche|index|level)\b")
_LOWER = re.compile(r"\b(from|start|begin|min|low\w*|lo|lb|von|ab|desde|début|inf\w*)\b")


def _could_be_ages(table: Table, column: int, strictly: bool) -> bool:
    """`strictly`, they are whole or half numbers, or ranges, and none is missing."""
    texts = {row[column] for row in table.rows if row.filled > 1 and not is_summary(row[column])}
    texts = {text for text in texts if strictly or text.lower() not in MISSING}
    words = {text for text in texts if text.lower() not in MISSING and not re.search(r"\d", text)}
    texts -= words if len(words) == 1 < len(texts) - 1 else set()  # a total, in a language that is not known
    if not strictly:
        return len(texts) > 1 and all(map(label_and_units, texts))
    return len(texts) > 1 and all(label and label.lower % 0.5 == 0 for label in map(age_label, texts))


def _are_codes(ages: set[float], first: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the ages only count, with few numbers left out."""
    whole = len(ages) > 1 and all(age % 1 == 0 for age in ages)
    return whole and min(ages) in first and max(ages) <= min(len(ages) + 2, 25)


def refuse_codes(table: Table, age: int, labels: list[Label], first: tuple[int, ...] = (0, 1)) -> None:
    """Refuse bare ages that count from `first`, in a column that is named as groups."""
    if _GROUP.search(name_words(table.names[age])) and _are_codes({label.lower for label in labels}, first):
        raise ModelError(
            f"{table.grid.name}: the numbers in {table.names[age]!r} look like codes of age groups, not ages. Write "
            "each band as a range, such as 5-9; if they are ages, name the column.",
            "age_column",
        )


def _without_codes(table: Table, ages: list[int]) -> list[int]:
    """A column that only numbers the age groups gives way to one that has their ages."""
    rows = [row for row in table.rows[:2000] if parse_label(row[ages[0]])]
    codes = [label for row in rows if (label := parse_label(row[ages[0]])) and label.upper is None]
    if not rows or len(codes) < len(rows) or not _are_codes({label.lower for label in codes}):
        return ages
    grouped = bool(_GROUP.search(name_words(table.names[ages[0]])))
    for k in (k for k in range(len(table.names)) if k != ages[0]):
        labels = [label for row in rows if (label := age_label(row[k]))]
        if len(labels) < len(rows) or len(set(labels)) < len(set(codes)) or labels == codes:
            continue
        of_ages = bool(re.search(rf"\b({AGE_WORD}|mid\w*)\b", name_words(table.names[k])))
        if any(label.upper is not None for label in labels):
            bands = sorted(set(labels), key=lambda label: label.lower)  # or they may be confidence intervals
            meet = sum(0 <= b.lower - (a.upper or a.lower) <= 1 for a, b in pairwise(bands))
            if of_ages or 2 * meet >= len(bands):
                return [k]
        elif grouped and of_ages and k not in upper_columns(table, ages[0]):
            return [k]
    return ages


def _unnamed_ages(table: Table) -> int:
    """The column of ages, where no name is just that."""
    words = [name_words(name) for name in table.names]
    named = [k for k, own in enumerate(words) if re.search(rf"\b{AGE_WORD}\b", own) and _could_be_ages(table, k, False)]
    named = [k for k in named if not any(k in upper_columns(table, j) for j in named if j < k)]
    whole = [k for k in range(len(words)) if _could_be_ages(table, k, True)]
    if len(whole) == 1 or (whole and len(words) == 2):
        return named[0] if len(named) == 1 else whole[0]
    ranges = [k for k in whole if any(label_and_units(cell) and not readings(cell) for cell in table.distinct(k))]
    lower = [k for k in named or whole if _LOWER.search(words[k])]
    hinted = [k for k in whole if unit_named(words[k]) or _GROUP.fullmatch(words[k])]
    found = next((own for own in (named, ranges, lower, hinted) if len(own) == 1), whole)
    return table.only(found, "has no one column that is plainly the age", "age_column")


def table_by_age(grid: Grid, age_column: Any, any_unit: bool = False) -> tuple[Table, list[int]]:
    """The table and its columns of ages; there are none if the ages run across."""
    if found := ages_down(grid, age_column):
        table, ages = found
        return table.filled_down(ages[0], evenly=True), ages if age_column is not None else _without_codes(table, ages)
    first = first_wide_row(grid)
    head = grid.rows[first]
    named = not parse_label(head[0]) or any(cell and not readings(cell) for cell in head.cells[1:])
    table = headed(grid, first, first + (named and not grid.bare))
    if age_column is not None:
        return table, [table.find(age_column, "age_column")]
    across = [table.names[k] for k in ages_across(table)]
    if table.rows[0] is not head and len(across) > (2 if all(map(readings, across)) else 1):
        return table, []
    age = _without_codes(table, [_unnamed_ages(table)])[0]
    if not any_unit and unit_named(table.names[age]):
        raise ModelError(
            f"{grid.name}: the ages in {table.names[age]!r} are not in years. "
            "Convert them, or name this column if the model uses the same unit.",
            "age_column",
        )
    return table, [age]


def ages_across(table: Table) -> list[int]:
    return [k for k, name in enumerate(table.names) if (label := parse_label(name)) and label.lower < OLDEST_AGE]
