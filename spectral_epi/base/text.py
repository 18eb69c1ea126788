"""Tables and paragraphs of plain text."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence

Rows = list[tuple[str, str]]


def printable(text: str) -> str:
    """Users' text, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def table(rows: Iterable[Sequence[object]], indent: str = "") -> str:
    """Rows in aligned columns."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells)


def paragraph(label: str, text: str) -> str:
    return textwrap.fill(printable(f"{label}: {text}"), 100, subsequent_indent="  ")
