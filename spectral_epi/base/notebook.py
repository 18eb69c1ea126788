"""Results as fragments of HTML. All text is escaped here."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from html import escape

from .text import printable


def text_html(text: object) -> str:
    return escape(printable(str(text)))


def table_html(rows: Iterable[Sequence[object]], caption: str = "", headings: bool = False) -> str:
    """Rows whose first cell is a heading; or with `headings`, of which the first holds those of the columns."""
    cell = '<{0} style="text-align:left;white-space:pre-wrap">{1}</{0}>'
    body = ""
    for j, row in enumerate(rows):
        cells = (cell.format("td" if (j if headings else k) else "th", text_html(text)) for k, text in enumerate(row))
        body += f"<tr>{''.join(cells)}</tr>"
    body = re.sub(r"(?<=[ >])-?\d[\d.]*e-\d+", r'<span style="white-space:nowrap">\g<0></span>', body)
    title = f'<caption style="text-align:left;font-weight:bold;caption-side:top">{text_html(caption)}</caption>'
    return f"<table>{title if caption else ''}{body}</table>" if body else ""
