"""A grid with a header: find its columns by name, and select its rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from ..base.errors import ModelError, suggest
from .ages import parse_label
from .grid import FORMULA, NOT_CALCULATED, Grid, Row, fold
from .numerals import readings

AGE_WORD = r"(?:ages?|âges?|alters?|edad(?:es)?)"
_AGE_NAME = re.compile(
    r"(?:(?:exact|mother's|lower|min|start|completed|(?:groupe|classe|tranche)s? d'|grupos? de)[ _.]?)?"
    rf"{AGE_WORD}(?:[ _.(]*(?:gro?u?ps?|gruppen?|klassen?|bands?|class(?:es)?|cat(?:egory)?|interval"
    r"|start|lower|low?|from|min|in|en|years?|yrs?|ans|années|jahren?|años|x|of mother"
    r"|completed|révolus?|cumplid[oa]s?|(?:at )?last birthday)[ _.()]*)*|x"
)
_SUMMARY = re.compile(
    r"^(?:all|sum|unk|not stated|tfr|source|note)\b"
    r"|\b(?:(?:sub)?totale?s?|overall|unknown|general|gfr|crude|cbr|cdr|standardi[sz]ed|(?:mean|median|average) age"
    r"|all ages|(?:ins)?gesamt|zusammen(?:gefasste)?|summe|allgemeine|unbekannt"
    r"|ensemble|tous|inconnu|conjoncturel|tod[ao]s|desconocid[ao]|no consta)\b"
)
_DITTO = {"", '"', "〃", "”", "ditto", "do.", "idem"}
_KEY_NAME = re.compile(r"year|time(?:_period)?|period|(?:.*[ _.])?(?:code|id)|locid")


def _words(text: str) -> list[str]:
    return re.findall(r"\w+", text.casefold())


def name_words(name: str) -> str:
    """The words of a name such as AgeGrpSpan, age_max or agemax, with spaces between them."""
    words = " ".join(re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))
    return re.sub(r"^(age|edad|alter(?!s)|alters)(?=[a-z]{2})|^(max|min|upper|end)(?=age$)", r"\g<0> ", words)


def _garbled(name: object) -> str:
    return "" if str(name).isascii() else " If the file's letters are garbled, give its `encoding`."


def is_key_name(name: str) -> bool:
    return bool(_KEY_NAME.fullmatch(fold(name)))


def is_summary(text: str) -> bool:
    """Whether a label is that of a total, a rate for all ages, the people of unknown age, or a note."""
    return bool(_SUMMARY.search(fold(text)))


@dataclass(frozen=True)
class Table:
    grid: Grid
    names: list[str]
    groups: list[str]  # the headings above the names, such as Males and Females
    rows: list[Row]
    notes: tuple[str, ...] = ()  # about rows that were left out

    def title(self, column: int) -> str:
        """A name for the column that `find` accepts."""
        name = self.names[column]
        if self.names.count(name) == 1:
            return name
        rivals = {
            word
            for k, other in enumerate(self.names)
            if other == name and k != column
            for word in _words(self.groups[k])
        }
        own = [word for word in re.findall(r"\w+", self.groups[column]) if word.casefold() not in rivals]
        return f"{' '.join(own)} {name}" if own else f"{name}#{self.names[: column + 1].count(name)}"

    def choices(self, columns: Sequence[int] | None = None) -> list[str]:
        return [self.title(k) for k in (range(len(self.names)) if columns is None else columns) if self.names[k]]

    def matching(self, name: Any) -> list[int]:
        wanted, every = " ".join(str(name).split()), range(len(self.names))
        numbered = re.fullmatch(r"(.*)#(\d+)", wanted)
        tests = [
            lambda k: self.names[k] == wanted,  # lx and Lx differ
            lambda k: fold(self.names[k]) == fold(wanted),
            lambda k: (
                numbered and self.names[k] == numbered[1] and self.names[: k + 1].count(numbered[1]) == int(numbered[2])
            ),
            lambda k: (
                self.names[k]
                and wanted.endswith(" " + self.names[k])
                and set(_words(wanted.removesuffix(self.names[k]))) <= set(_words(self.groups[k]))
            ),
            lambda k: (
                re.fullmatch(r"X\d.*", self.names[k]) and self.names[k][1:] == re.sub(r"\W", ".", wanted)
            ),  # as R renames it
        ]
        return next((found for test in tests if (found := [k for k in every if test(k)])), [])

    def only(self, columns: Sequence[int], fault: str, key: str) -> int:
        if len(columns) != 1:
            raise ModelError(f"{self.grid.name} {fault}. {suggest('', self.choices(columns or None))}", key)
        return columns[0]

    def find(self, name: Any, key: str) -> int:
        if not (columns := self.matching(name)):
            raise ModelError(
                f"{self.grid.name} has no column {name!r}. {suggest(name, self.choices())}{_garbled(name)}", key
            )
        return self.only(columns, f"has several columns named {name!r}", key)

    def distinct(self, column: int) -> list[str]:
        return list(dict.fromkeys(row[column] for row in self.rows))

    def filled_down(self, column: int, evenly: bool = False) -> Table:
        """With a label that stands only on the first row of its group, as in merged cells, on every row of it.

        A column that repeats a label on the next row means its blanks. With `evenly`, the groups must be of one size.
        """
        cells = [row[column] for row in self.rows]
        starts = [k for k, cell in enumerate(cells) if cell.lower() not in _DITTO]
        sizes = {b - a for a, b in zip(starts, [*starts[1:], len(cells)], strict=True)} if starts else set()
        repeats = any(b == a + 1 and cells[a] == cells[b] for a, b in zip(starts, starts[1:], strict=False))
        if starts[:1] != [0] or sizes == {1} or repeats or (evenly and (len(sizes) > 1 or len(starts) < 2)):
            return self
        rows, label = [], ""
        for row, cell in zip(self.rows, cells, strict=True):
            label = label if cell.lower() in _DITTO else cell
            rows.append(
                Row(row.line, [label if k == column else row[k] for k in range(max(len(row.cells), column + 1))])
            )
        return replace(self, rows=rows)

    def where(self, filters: Any) -> Table:
        table = self
        for name, value in (filters or {}).items():
            table = table.filled_down(self.find(name, "where")) if value != "" else table
        for name, value in (filters or {}).items():
            column, number = self.find(name, "where"), readings(str(value), ".")
            values = table.distinct(column)
            if FORMULA in values:
                raise ModelError(f"{self.grid.name}, column {column + 1}: {NOT_CALCULATED}")
            wanted = {
                text
                for text in values
                if fold(text) == fold(value) or (number and readings(text, self.grid.marks) == number)
            }
            if not wanted:
                fault = f"{self.grid.name} has no rows with {name} = {value!r}"
                raise ModelError(f"{fault}. {suggest(value, filter(None, values))}{_garbled(value)}", f"where.{name}")
            table = replace(table, rows=[row for row in table.rows if row[column] in wanted])
        return table

    def require_unique(self, keys: Sequence[object], what: str, data_columns: Sequence[int]) -> None:
        """Refuse rows with the same key, and say which columns tell them apart."""
        first: dict[object, Row] = {}
        for key, row in zip(keys, self.rows, strict=True):
            if (other := first.setdefault(key, row)) is not row:
                repeats = sum(k == key for k in keys)
                apart = [
                    k
                    for k, name in enumerate(self.names)
                    if name and k not in data_columns and 1 < len(self.distinct(k)) <= repeats
                ]
                options = "; ".join(
                    f"{self.names[k]}: {suggest('', filter(None, self.distinct(k)), 70)}" for k in apart[:3]
                )
                mend = f"Select rows with `where`. {options}" if apart else "Remove the duplicate."
                raise ModelError(
                    f"{self.grid.name}, rows {other.line} and {row.line}: {what}. {mend}", "where" if apart else None
                )

    def value_columns(self, taken: Sequence[int]) -> list[int]:
        """The columns that could hold the values: those with numbers, other than years and codes."""
        columns = [k for k, name in enumerate(self.names) if name and k not in taken and self.numeric(k)]
        return [k for k in columns if not is_key_name(self.names[k])]

    def numeric(self, column: int) -> bool:
        cells = [row[column] for row in self.rows[:50]]
        return 2 * sum(bool(readings(cell)) or cell == FORMULA for cell in cells) > len(cells)


def is_age_name(name: str) -> bool:
    return bool(_AGE_NAME.fullmatch(fold(name)))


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
        return Table(grid, [str(k + 1) for k in range(width)], [""] * width, body)
    if (
        len(head) == 1
        and head[0][0]
        and all(len(row.cells) == len(head[0].cells) + 1 for row in body)
        and all(row.cells[-1] for row in body)
    ):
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
    return Table(grid, names, [" ".join(line[k] for line in above) for k in range(width)], body)


def first_wide_row(grid: Grid) -> int:
    """Where the table starts: titles above it have fewer cells."""
    filled = sorted(row.filled for row in grid.rows[:200])
    usual = filled[len(filled) // 2] if len(filled) > 2 else filled[-1]
    for k, row in enumerate(grid.rows):
        prose = (
            k + 1 < len(grid.rows)
            and row.filled != grid.rows[k + 1].filled
            and row.filled - grid.rows[k + 1].filled not in (-1, 1)
        )
        too_wide = (
            k + 1 < len(grid.rows)
            and row.filled > filled[-min(4, len(filled) // 2 + 1)]
            and not any(map(parse_label, row.cells[-2:]))
        )
        too_wide = (
            too_wide
            and 2 * sum(cell.isalpha() for cell in row.cells) > row.filled
            and any(not readings(cell) for cell in grid.rows[k + 1].cells[1:])
        )
        if (
            row.filled >= max(min(usual, 2), usual - 1)
            and not too_wide
            and not (prose and not any(map(readings, row.cells[1:])))
        ):
            return k
    return 0


def _is_measure(cell: str) -> bool:
    """Whether a cell is a number that no heading would be; years do head columns."""
    return any(not (value.is_integer() and 1700 < value < 2300) for value in readings(cell))


def _is_title(grid: Grid, first: int, named: dict[int, list[int]]) -> bool:
    """Whether a row that has the word "age" is prose: a row below it names the ages, or fits the data better."""
    row, between = grid.rows[first], []
    for k, below in enumerate(grid.rows[first + 1 : first + 12], first + 1):
        if named.get(k) and (len(below.cells), named[k]) != (len(row.cells), named[first]):
            return below.filled > 1
        if 2 * sum(bool(readings(cell) or parse_label(cell)) for cell in below.cells) >= below.filled > 1:
            rest = grid.rows[k : k + 5]
            fits = any(len(other.cells) == len(below.cells) == other.filled for other in between)
            ages = any(parse_label(other[named[first][0]]) for other in rest)
            return row.filled > max(len(other.cells) for other in rest) or (fits and not ages)
        between.append(below)
    return False


def ages_down(grid: Grid, age_column: Any) -> tuple[Table, list[int]] | None:
    """The table, and its columns of ages, if a header names one."""
    naming = {
        first: [
            k
            for k, cell in enumerate(row.cells)
            if (is_age_name(cell) if age_column is None else fold(cell) == fold(age_column))
        ]
        for first, row in enumerate(grid.rows[:60])
    }
    for first, named in naming.items():
        row = grid.rows[first]
        if not named or row.filled < 2 or all(map(_is_measure, row.cells)) or _is_title(grid, first, naming):
            continue
        for last in range(first + 1, min(first + 5, len(grid.rows))):
            below = grid.rows[last]
            shifted = len(below.cells) == len(row.cells) + 1
            if parse_label(below[named[0] + shifted]) or any(map(_is_measure, below.cells)):
                table = headed(grid, first, last)
                return table, [
                    k for k, name in enumerate(table.names) if name in [" ".join(row[j].split()) for j in named]
                ] or named
    return None
