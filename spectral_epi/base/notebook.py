"""Results as fragments of HTML. All text is escaped here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

from .text import analysis_rows, state_rows, state_title

if TYPE_CHECKING:
    from ..analysis.result import Analysis, State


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


def state_html(state: State, with_growth: bool = True) -> str:
    return table_html(state_rows(state, with_growth), state_title(state))


def analysis_html(analysis: Analysis) -> str:
    parts = [table_html(analysis_rows(analysis), analysis.model.name)]
    parts += [state_html(state, bool(analysis.model.vital)) for state in analysis.states]
    parts += [f"<p><b>Warning.</b> {escape(warning)}</p>" for warning in analysis.warnings]
    return f"<div>{''.join(parts)}<p><small>{escape(analysis.search)}</small></p></div>"
