"""A result's summary, laid out as text and as HTML: a finding in plain sentences, and then tables and notes."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

from .text import printable, table


@dataclass(frozen=True)
class Section:
    """A table whose cells are shown by `str`. With `headings`, its first row names the columns."""

    title: str
    rows: Sequence[Sequence[object]] = ()
    headings: bool = False


@dataclass(frozen=True)
class Note:
    label: str
    text: str


Part = str | Section | Note  # a str is a paragraph, and is left out if it is empty


def warning_notes(warnings: Iterable[str]) -> list[Part]:
    return [Note("Warning", warning) for warning in warnings]


def counted(number: int, noun: str, plural: str = "") -> str:
    """Such as "1 state" and "2 states"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listed(items: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def _text(part: Part) -> str:
    if isinstance(part, Note):
        return textwrap.fill(printable(f"{part.label}: {part.text}"), 100, subsequent_indent="  ")
    if isinstance(part, Section):
        return "\n".join(filter(None, [printable(part.title), table(part.rows, "  " if part.title else "")]))
    return textwrap.fill(printable(part), 100, break_on_hyphens=False)


def text_html(text: object) -> str:
    """All text in HTML goes through here."""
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


def _html(part: Part) -> str:
    if isinstance(part, Note):
        return f"<p><strong>{text_html(part.label)}:</strong> {text_html(part.text)}</p>"
    if isinstance(part, Section) and part.rows:
        return table_html(part.rows, part.title, part.headings)
    return f"<p>{text_html(part.title if isinstance(part, Section) else part)}</p>"


class Summary(str):
    """Text, which a notebook shows as HTML."""

    _page: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._page


def summary_of(parts: Iterable[Part]) -> Summary:
    parts, text, previous = [part for part in parts if part], "", None
    for part in parts:
        gap = "" if previous is None else "\n" if isinstance(previous, Note) and isinstance(part, Note) else "\n\n"
        text, previous = text + gap + _text(part), part
    summary = Summary(text)
    page = "".join(map(_html, parts))  # the classes keep a notebook from reading $ in a user's name as mathematics
    summary._page = f'<div class="tex2jax_ignore mathjax_ignore">{page}</div>'  # noqa: SLF001
    return summary
