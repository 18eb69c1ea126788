"""A grid with a header: find its columns by name, and select its rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from ..base.errors import ModelError, suggest
from .grid import FORMULA, NOT_CALCULATED, Grid, Row, fold
from .numerals import readings

AGE_WORD = r"(?:ages?|âges?|alters?|edad(?:es)?)"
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
        namesakes = [k for k, other in enumerate(self.names) if other == name and k != column]
        rivals = _words(" ".join(self.groups[k] for k in namesakes))
        own = [word for word in re.findall(r"\w+", self.groups[column]) if word.casefold() not in rivals]
        return f"{' '.join(own)} {name}" if own else f"{name}#{self.names[: column + 1].count(name)}"

    def choices(self, columns: Sequence[int] | None = None) -> list[str]:
        return [self.title(k) for k in (range(len(self.names)) if columns is None else columns) if self.names[k]]

    def matching(self, name: Any) -> list[int]:
        """The columns that the name fits, by the first of several ever looser readings under which any does."""
        wanted, names = " ".join(str(name).split()), list(enumerate(self.names))
        numbered = (f"{own}#{self.names[: k + 1].count(own)}" for k, own in names)
        ending = [(k, wanted.removesuffix(own)) for k, own in names if own and wanted.endswith(" " + own)]
        return (
            [k for k, own in names if own == wanted]  # lx and Lx differ
            or [k for k, own in names if fold(own) == fold(wanted)]
            or [k for k, own in enumerate(numbered) if own == wanted]
            or [k for k, group in ending if set(_words(group)) <= set(_words(self.groups[k]))]
            or [k for k, own in names if re.match(r"X\d", own) and own[1:] == re.sub(r"\W", ".", wanted)]  # as R has it
        )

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
        sizes = {b - a for a, b in pairwise([*starts, len(cells)])}
        repeats = any(b == a + 1 and cells[a] == cells[b] for a, b in pairwise(starts))
        above = self.rows[: min(starts, default=0)]  # may give units, or totals
        late = any(any(map(readings, row.cells)) and not any(map(is_summary, row.cells)) for row in above)
        if late or not starts or sizes == {1} or repeats or (evenly and (len(sizes) > 1 or len(starts) < 2)):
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
                labelling = [k for k, name in enumerate(self.names) if name and k not in data_columns]
                apart = [k for k in labelling if 1 < len(self.distinct(k)) <= keys.count(key)]
                options = "; ".join(
                    f"{self.names[k]}: {suggest('', filter(None, self.distinct(k)), 70)}" for k in apart[:3]
                )
                mend = f"Select rows with `where`. {options}" if apart else "Remove the duplicate."
                raise ModelError(
                    f"{self.grid.name}, rows {other.line} and {row.line}: {what}. {mend}", "where" if apart else None
                )

    def value_columns(self, ages: Sequence[int], where: Any) -> list[int]:
        """The columns that could hold the values: those with numbers, other than ages, filters, years and codes."""
        taken = [*ages, *(self.find(name, "where") for name in where or {})]
        columns = [k for k, name in enumerate(self.names) if name and k not in taken and self.numeric(k)]
        return [k for k in columns if not is_key_name(self.names[k])]

    def numeric(self, column: int) -> bool:
        cells = [row[column] for row in self.rows[:50]]
        return 2 * sum(bool(readings(cell)) or cell == FORMULA for cell in cells) > len(cells)
