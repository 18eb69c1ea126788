"""Tables of plain text."""

from collections.abc import Iterable, Sequence

Rows = list[tuple[str, object]]  # labels, and values that are shown by `str`


def printable(text: str) -> str:
    """Users' text, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def table(rows: Iterable[Sequence[object]], indent: str = "") -> str:
    """Rows in aligned columns."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells)
