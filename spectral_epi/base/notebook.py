"""Results as fragments of HTML. All text is escaped here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape


def table_html(rows: Iterable[Sequence[object]], caption: str = "") -> str:
    """Rows whose first cell is a heading."""
    cell = '<{0} style="text-align:left">{1}</{0}>'
    body = "".join(
        "<tr>" + "".join(cell.format("td" if k else "th", escape(str(text))) for k, text in enumerate(row)) + "</tr>"
        for row in rows
    )
    title = (
        f'<caption style="text-align:left;font-weight:bold;caption-side:top">{escape(caption)}</caption>'
        if caption
        else ""
    )
    return f"<table>{title}{body}</table>"
