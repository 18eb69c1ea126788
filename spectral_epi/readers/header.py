"""Find the header of a table, below its titles."""

import re
from typing import Any

from ..base.errors import ModelError
from .ages import OLDEST_AGE, is_band, parse_label
from .columns import AGE_WORD, Table, is_summary
from .grid import Grid, Row, fold
from .numerals import readings

HEADER_ROWS = 60  # in which a header is looked for; publishers put long notes above it
_AGE_NAME = re.compile(
    r"(?:(?:exact|mother's|lower|min|start|completed|(?:groupe|classe|tranche)s? d'|grupos? de)[ _.]?)?"
    rf"{AGE_WORD}(?:[ _.(]*(?:gro?u?ps?|gruppen?|klassen?|bands?|class(?:es)?|cat(?:egory)?|interval"
    r"|start|lower|low?|from|min|in|en|years?|yrs?|ans|années|jahren?|años|x|of mother"
    r"|completed|révolus?|cumplid[oa]s?|(?:at )?last birthday)[ _.()]*)*|x"
)


def _names_ages(cell: str, age_column: Any) -> bool:
    return bool(_AGE_NAME.fullmatch(fold(cell))) if age_column is None else fold(cell) == fold(age_column)


def _spread(row: Row, width: int) -> list[str]:
    """A heading holds for the blank cells to its right."""
    cells = [row[0]]
    for k in range(1, width):
        cells.append(row[k] or cells[-1])
    return cells


def headed(grid: Grid, first: int, last: int) -> Table:
    """The table whose header is grid.rows[first:last]; it has none if they are equal."""
    head, body = grid.rows[first:last], grid.rows[last:]
    if not body:
        raise ModelError(f"{grid.name} has no rows below its header. Give a table with data in it.")
    widest = max((len(row.cells) for row in head), default=0) + 1
    body = [row for row in body if not (head and len(row.cells) >= widest > len(body[0].cells) and is_summary(row[0]))]
    width = max(len(row.cells) for row in head + body[:200])
    if not head:
        return Table(grid, [str(k + 1) for k in range(width)], [""] * width, body, grid.notes)
    if len(head) == 1 and head[0][0] and all(len(row.cells) == widest and row.cells[-1] for row in body):
        head = [Row(head[0].line, ["", *head[0].cells])]  # R leaves out the name of its column of row names
    if head[0].filled == width:  # the rows below a complete header give units, or the label of the first group
        body = [row for row in head[1:][-1:] if row.filled == 1] + body
        head, last = head[:1], first + 1
    elif len(head) > 1 and fold(head[-1][0]).strip("()") == "years":
        head, last = head[:-1], last - 1
    above = [_spread(row, width) for row in grid.rows[max(first - 1, 0) : last - 1] if row.filled > 1]
    names = [" ".join(next((row[k] for row in head[::-1] if row[k]), "").split()) for k in range(width)]
    body = [row for row in body if row.cells != head[-1].cells]
    for row in body:
        if row.filled > 1 and any(row.cells[max(len(line.cells) for line in head) :]):
            raise ModelError(
                f"{grid.place(row)} has more cells than the header. Look for a decimal comma or a stray separator."
            )
    return Table(grid, names, [" ".join(line[k] for line in above) for k in range(width)], body, grid.notes)


def _has_bands(row: Row) -> bool:
    return sum(map(is_band, row.cells)) > 2


def first_wide_row(grid: Grid) -> int:
    """Where the table starts: titles above it have fewer cells, or many words."""
    filled = sorted(row.filled for row in grid.rows[:200])
    usual = filled[len(filled) // 2] if len(filled) > 2 else filled[-1]
    for k, (row, below) in enumerate(zip(grid.rows, [*grid.rows[1:], grid.rows[-1]], strict=True)):
        prose = abs(row.filled - below.filled) > 1 and not any(map(readings, row.cells[1:]))
        wide = row.filled > usual + 1 or _has_bands(below)
        sentence = wide and 2 * sum(cell.isalpha() for cell in row.cells) > row.filled > len(below.cells)
        if row.filled >= max(min(usual, 2), usual - 1) and not (prose or sentence):
            return k
    return 0


def _is_measure(cell: str) -> bool:
    """Whether a cell is a number that no heading would be; years do head columns."""
    return any(not (value.is_integer() and 1700 < value < 2300) for value in readings(cell))


def _is_title(grid: Grid, first: int, named: dict[int, list[int]]) -> bool:
    """Whether a row that has the word "age" is prose: a row below it names the ages, or fits the data better."""
    row, between = grid.rows[first], list[Row]()
    for k, below in enumerate(grid.rows[first + 1 : first + 12], first + 1):
        is_header = named.get(k) and not any(map(_is_measure, below.cells))
        if is_header and (len(below.cells), named[k]) != (len(row.cells), named[first]):
            return below.filled > 1
        if 2 * sum(bool(readings(cell) or parse_label(cell)) for cell in below.cells) >= below.filled > 1:
            rest = grid.rows[k : k + 5]
            fits = any(len(other.cells) == len(below.cells) == other.filled for other in between)
            labels = [parse_label(other[named[first][0]]) for other in rest]
            no_ages = _has_bands(below) or not any(label and label.lower < OLDEST_AGE for label in labels)
            wider = row.filled > max(len(other.cells) for other in rest)
            return fits + wider + no_ages >= 2  # one sign alone may come from a ragged or mistyped table
        between.append(below)
    return False


def ages_down(grid: Grid, age_column: Any) -> tuple[Table, list[int]] | None:
    """The table, and its columns of ages, if a header names one."""
    head = enumerate(grid.rows[:HEADER_ROWS])
    naming = {first: [k for k, cell in enumerate(row.cells) if _names_ages(cell, age_column)] for first, row in head}
    for first, named in naming.items():
        row = grid.rows[first]
        if not named or row.filled < 2 or all(map(_is_measure, row.cells)) or _is_title(grid, first, naming):
            continue
        for last in range(first + 1, min(first + 5, len(grid.rows))):
            below = grid.rows[last]
            shifted = len(below.cells) == len(row.cells) + 1
            if parse_label(below[named[0] + shifted]) or any(map(_is_measure, below.cells)):
                table, names = headed(grid, first, last), [" ".join(row[j].split()) for j in named]
                return table, [k for k, name in enumerate(table.names) if name in names] or named
    return None
