"""A sweep's CSV file, which grows a row at a time and is all that is needed to resume.

Each row is one line and ends in the fingerprint, so a row that was cut short, or is another sweep's, is known as such.
"""

import csv
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

from spectral_epi.base.errors import ModelError, located
from spectral_epi.base.files import csv_text, escape_formulas, write_atomically

from .fingerprint import changes
from .points import Point, matching
from .rows import COUNTS, STATUSES, TEXTS, Row

_FINGERPRINT = re.compile(r"m[0-9a-f]{10}-p[0-9a-f]{10}-s[0-9a-f]{10}")
_START_OF_ROW = re.compile(rb"[-+.,0-9e]*(?:(?<=,)[a-z]*|(?<=,)(?:%s),.*)?\0*" % "|".join(STATUSES).encode(), re.S)
_MEND = "It was left as it is. Choose another name for the output, or delete the file to start again."


@dataclass(frozen=True)
class Layout:
    parameters: Sequence[str]
    results: Sequence[str]
    fingerprint: str

    @cached_property
    def columns(self) -> list[str]:
        return [*self.parameters, *self.results, "fingerprint"]

    def cells(self, point: Point, row: Row) -> list[object]:
        return [*point, *map(row.get, self.results), self.fingerprint]

    def line(self, point: Point, row: Row) -> bytes:
        return csv_text([self.cells(point, row)]).encode()

    def content(self, outcomes: Iterable[tuple[Point, Row]]) -> bytes:
        return csv_text([self.columns]).encode() + b"".join(self.line(*outcome) for outcome in outcomes)

    def parse(self, cells: list[str]) -> tuple[Point, Row]:
        """Raises ValueError unless the cells are a whole row."""
        count = len(self.parameters)
        row = {
            name: cell if name in TEXTS else int(float(cell)) if name in COUNTS else float(cell)
            for name, cell in zip(self.results, cells[count:-1], strict=True)
            if cell
        }
        if row.get("status") not in STATUSES or "regime" not in row or not _FINGERPRINT.fullmatch(cells[-1]):
            raise ValueError(cells)
        return tuple(map(float, cells[:count])), row


def _cells(line: bytes) -> list[str]:
    try:
        return next(csv.reader([line.decode("utf-8-sig")]), [])
    except (UnicodeError, csv.Error):
        return []


def _read(stream: BinaryIO, layout: Layout) -> tuple[dict[Point, Row], int]:
    """The rows of a file, and the length of the part that is whole."""
    first = stream.readline(1 << 20)
    header, rows, length = _cells(first), {}, len(first)
    if first and list(map(escape_formulas, header)) != list(map(escape_formulas, layout.columns)):
        ours = header[-1:] == ["fingerprint"] and "regime" in header
        fault = "holds a sweep with other parameters or columns" if ours else "exists, and is not a sweep's"
        raise ModelError(f"this file {fault}. {_MEND}")
    for number, line in enumerate(stream, 2):
        if line.strip():
            cells = _cells(line)
            try:
                point, row = layout.parse(cells)
            except (ValueError, OverflowError):
                if not line.endswith(b"\n") and _START_OF_ROW.fullmatch(line):
                    break
                raise ModelError(f"line {number} is not a row of a sweep. Remove that line to resume.") from None
            if cells[-1] != layout.fingerprint:
                raise ModelError(
                    f"its rows are of a sweep that differs in {changes(cells[-1], layout.fingerprint)}. {_MEND}"
                )
            rows[point] = row
        length += len(line)
    return rows, length


def _lock(stream: BinaryIO, path: Path) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            busy = not os.path.samestat(os.fstat(stream.fileno()), path.stat())
        except OSError as error:  # some network file systems have no locks
            busy = isinstance(error, BlockingIOError)
        if busy:
            raise ModelError("another sweep is writing to this file. Wait for it, or choose another name.")


class Journal:
    """The rows that are known, each written to the stream, if there is one, as it is added."""

    def __init__(self, layout: Layout, rows: dict[Point, Row], stream: BinaryIO | None = None) -> None:
        self.layout, self.rows, self.stream = layout, rows, stream

    def add(self, point: Point, row: Row) -> None:
        self.rows[point] = row
        if self.stream:
            self.stream.write(self.layout.line(point, row))
            self.stream.flush()


def _resume(stream: BinaryIO, path: Path, layout: Layout, points: Sequence[Point]) -> Journal:
    with located(file=str(path)):
        _lock(stream, path)
        stream.seek(0)
        rows, length = _read(stream, layout)
    stream.truncate(length)
    stream.seek(max(length - 1, 0))
    last = stream.read(1)
    stream.write(layout.content([]) if not last else b"" if last == b"\n" else b"\n")
    stream.flush()
    return Journal(layout, dict(zip(matching(rows, points), rows.values(), strict=True)), stream)


@contextmanager
def open_journal(path: Path | None, layout: Layout, points: Sequence[Point]) -> Iterator[Journal]:
    """At the end the file is put in the order of `points`, after any rows that it had for other points."""
    if path is None:
        yield Journal(layout, {})
        return
    if path.exists() and not path.is_file():
        raise ModelError("a sweep reads its output back, so it needs an ordinary file. Name one.", file=str(path))
    with path.open("a+b") as stream:
        journal = _resume(stream, path, layout, points)
        yield journal
        rows, asked = journal.rows, set(points)
        order = [point for point in rows if point not in asked] + [point for point in points if point in rows]
        content = layout.content((point, rows[point]) for point in order)
        if not path.exists() or content != path.read_bytes():
            if sys.platform == "win32":  # where an open file cannot be replaced
                stream.close()
            write_atomically(path, content)
