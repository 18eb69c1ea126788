"""What a contact table's labels say besides ages: who the participants are, and whose age is unknown."""

import os
import re

import numpy as np

from .ages import age_cells, is_band, parse_label
from .columns import name_words
from .grid import Grid, Row, fold, quoted
from .numerals import readings

_ROLES = {  # words that say whose age a column has, in the order in which they count
    "participant": re.compile(
        r"\b(participants?|part|respondents?|resp|ego|contact[oe]r|teilnehmer\w*|participante|befragte\w*)\b"
    ),
    "contact": re.compile(r"\b(contacts?|contacte[ed]|cnt|cont|kontakt\w*|contacto)\b"),
}
_UNKNOWN = re.compile(
    r"(.*[._ ])?(x?\.?<?na>?\.?|n/a|nan|unk(nown)?|missing|not (stated|known)|others?|\?"
    r"|inconnu|autres?|unbekannt|sonstige|desconocid[ao]|otr[ao]s)( age)?"
)


def _role(name: str) -> str | None:
    return next((role for role, words in _ROLES.items() if words.search(name_words(name))), None)


def participants_by_names(down: str, across: str) -> str | None:
    """Where the participants are, by the names of the rows' ages and the columns'."""
    if _role(down) == _role(across):
        return None
    return "rows" if _role(down) == "participant" or _role(across) == "contact" else "columns"


def is_unknown(label: str) -> bool:
    return bool(_UNKNOWN.fullmatch(fold(label)))


def left_out(grid: Grid, what: str, lost: float, kept: float) -> tuple[str, ...]:
    if not lost:
        return ()
    return (
        f"{grid.name}: {what} left out: {lost / (lost + kept):.0%} of the table's sum. "
        "If these are contacts of unknown age, share them among the bands.",
    )


def sum_of(grid: Grid, cells: list[str]) -> float:
    return sum(min(readings(cell, grid.marks), default=0.0) for cell in cells)


def without_prefix(head: Row) -> Row:
    """R puts the name of a matrix in front of those of its columns, when it makes a data frame of it."""
    names = [cell for cell in head.cells if re.search(r"\d", cell) and cell[0] == head.cells[-1][:1]]
    names = names or [cell for cell in head.cells[1:] if re.search(r"\d", cell)]
    prefix = re.match(r"[^\W\d][\w.]*[._]|", os.path.commonprefix(names))
    if len(names) < 2 or all(map(parse_label, names)) or not prefix or not prefix[0]:
        return head
    stem = prefix[0].rstrip(".")
    for start in (stem + ".", stem, prefix[0]):
        cells = [
            re.sub(r"^(?=\.\d|\d+\.)", "X", cell.removeprefix(start)) if cell.startswith(start) else cell
            for cell in head.cells
        ]
        renamed = [new for new, old in zip(cells, head.cells, strict=True) if old in names]
        if all(parse_label(new) or re.fullmatch(r"V\d+", new) for new in renamed):
            return Row(head.line, cells)
    return head


def without_unknown(grid: Grid, rows: list[Row]) -> tuple[list[Row], tuple[str, ...]]:
    """Under a header of age bands, without the row and the column for an unknown age."""
    head, shift = rows[0], len(rows[-1].cells) - len(rows[0].cells)
    if sum(map(is_band, head.cells)) < 2 or shift not in (0, 1):
        return rows, ()
    first = age_cells(head.cells)[0]
    columns = [k + shift for k, cell in enumerate(head.cells) if is_unknown(cell) or (k > first and not cell)]
    columns = [k for k in columns if not any(is_band(row[k]) for row in rows[1:])]
    side = max((k for k in range(first + shift) if k not in columns), default=-1)
    body = [row for row in rows[1:] if side < 0 or not is_unknown(row[side])]
    bands = [k + shift for k in age_cells(head.cells)]
    sums = [sum_of(grid, [row[k] for k in bands]) for row in body]
    unknown = [k for k in columns if not np.allclose([sum_of(grid, [row[k]]) for row in body], sums, rtol=0.01)]
    lost, kept = sum_of(grid, [row[k] for row in body for k in unknown]), sum(sums)
    trimmed = [Row(head.line, [cell for k, cell in enumerate(head.cells) if k + shift not in columns])]
    trimmed += [Row(row.line, [cell for k, cell in enumerate(row.cells) if k not in columns]) for row in body]
    names = ", ".join(quoted(head[k - shift]) if head[k - shift] else "with no heading" for k in unknown[:3])
    return trimmed, left_out(grid, f"the column {names} is", lost, kept)


def participants_by_header(head: Row, labels: Row) -> str | None:
    """From the corner of a matrix, as in "participant / contact", or from a prefix of its columns' labels."""
    if len(age_cells(labels.cells)) < 2:
        return None
    down, slash, across = head[0].replace("/", "\\").partition("\\")
    if slash and not re.search(r"\bday\b", across.lower()):
        return participants_by_names(down, across)
    # A corner that only says "contacts" is the title of the matrix.
    down = down if _ROLES["participant"].search(name_words(down)) else ""
    return participants_by_names(down, head.cells[-1] if parse_label(labels.cells[-1]) else "")
