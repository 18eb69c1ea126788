"""Any source of a table as rows of text: delimited files, workbooks, arrays and data frames."""

import csv
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..base.errors import ModelError, suggest
from .numerals import decimal_marks, readings
from .text import decode, read_bytes

EMPTY = {"", "na", "n/a", "nan", "<na>", "#n/a", "null", "none", ".", "..", "...", ":", "-", "–"}
FORMULA = "#formula"  # stands for a workbook's formula that has no stored value
MISSING = {*EMPTY, FORMULA}
NOT_CALCULATED = "a formula has no stored value. Open the workbook in a spreadsheet program, and save it again."
_INTERVAL = re.compile(r'(?<!")([\[(]\d+, ?(?:\d+|Inf)[)\]])(?!")')
_COMMENT = re.compile(r"\s*#(?!N/A|NV\b|[A-Z/0]+[!?]|##+[,;\t])")  # a spreadsheet's error value is a cell
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_BLANKS = " \t\u00a0\u3000\ufeff\u200b"


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    def __getitem__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


@dataclass(frozen=True)
class Grid:
    """Blank rows, comments and blank columns at the sides are gone; each row keeps its number in the file."""

    name: str
    rows: list[Row]
    marks: str = "."
    bare: bool = False  # known to have no header or labels
    notes: tuple[str, ...] = ()  # about labels that were rewritten

    def place(self, row: Row, column: int | None = None) -> str:
        return f"{self.name}, row {row.line}" + ("" if column is None else f", column {column + 1}")

    def value(self, row: Row, column: int) -> float:
        text = row[column]
        values = readings(text, self.marks)
        if len(values) == 1 and 0 <= min(values) < 1e300:
            return values.pop()
        if len(values) > 1:
            either = " or ".join(f"{value:g}" for value in sorted(values))
            fault = f"{text!r} could be {either}. Save it as comma-separated values, with no thousands marks."
        elif text == FORMULA:
            fault = NOT_CALCULATED
        elif text.lower() in MISSING:
            fault = "the value is missing. Fill it in."
        else:
            fault = f"{quoted(text)} is not a finite number of zero or more. Correct it."
        raise ModelError(f"{self.place(row, column)}: {fault}")


def quoted(text: str) -> str:
    """A cell as a message shows it."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def fold(text: object) -> str:
    """`text` without the differences of case, spacing and typography that a reader would not notice."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).replace("’", "'").replace("–", "-").split()).casefold()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) < 1e15
        return "" if value != value else str(int(value)) if whole else repr(float(value))
    text = "" if value is None else str(value).strip(_BLANKS)
    if not text.isascii():
        text = text.translate(_FULL_WIDTH)
    if text[:1] not in "='":
        return text
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text.removeprefix("'").removesuffix("'")


def _tidy(name: str, lines: list[tuple[int, list[Any]]], delimiter: str | None = None) -> Grid:
    rows = [Row(line, list(map(_cell, values))) for line, values in lines]
    rows = [row for row in rows if row.filled]
    if not rows:
        raise ModelError(f"{name} is empty. Give a table.")
    wide = [row for row in rows if row.filled > 1] or rows
    first = min(next(k for k, cell in enumerate(row.cells) if cell) for row in wide)
    last = max(next(k for k in reversed(range(len(row.cells))) if row.cells[k]) for row in wide)
    rows = [Row(row.line, row.cells[first : last + 1]) for row in rows if any(row.cells[first : last + 1])]
    cells = (cell for row in rows[:3000] for cell in row.cells)
    return Grid(name, rows, "." if delimiter is None else decimal_marks(cells, delimiter))


def _delimiter(lines: list[str]) -> str:
    """Judged on the lines with numbers in them, outside quotes, so that titles and notes do not count."""
    sample = [line for line in lines[:400] if re.search(r"\d", line)]
    sample = sample[:: len(sample) // 40 + 1]
    data = [_INTERVAL.sub("x", re.sub(r'"[^"]*"', "0", line[:2000])[:300]) for line in sample]
    data = [line for line in data if len(re.findall(r"[^\W\d]", line)) < 0.75 * len(line.strip())] or data

    def usual(pattern: str) -> bool:
        return sum(bool(re.search(pattern, line)) for line in data) > 0.6 * len(data)

    for mark in "\t;|":
        if usual(re.escape(mark) + r"(?!\s*$)"):
            return mark
    if usual(r"(?:[^\d\s]|\d-\d+),\d"):  # after a label, so no decimal comma: 0-4,6 900,6 100
        return ","
    return "," if usual(",") and not usual(r"[\d+)] +\d+,\d+(?:[eE][-+]?\d+)?(?: |$)") else " "


def _eurostat(lines: list[str]) -> list[str]:
    """Eurostat's TSV packs its keys into one cell with commas, and writes flags after the values."""
    if not re.match(r"\w+(,\w+)+\\\w+ *\t", lines[0]):
        return lines
    parts = [line.partition("\t") for line in lines]
    return [
        keys.split("\\")[0].replace(",", "\t") + tab + re.sub(r" [a-z]+(?=\t|$)", "", values)
        for keys, tab, values in parts
    ]


def _delimited(name: str, text: str) -> Grid:
    lines = _eurostat(["" if _COMMENT.match(line) else line for line in text.split("\n")])
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "))
    lines[0] = "" if declared else lines[0]
    delimiter = declared[1] if declared else _delimiter(lines)
    if delimiter == " ":
        cells = [
            [token.strip('"') for token in re.findall(r'"[^"]*"|[\[(]\d+, \w+[)\]]|\S+', line)]
            if '"' in line or "," in line
            else line.split()
            for line in lines
        ]
        return _tidy(name, list(enumerate(cells, 1)), delimiter)
    reader = csv.reader(
        ((_INTERVAL.sub(r'"\1"', line) if "[" in line or "(" in line else line) + "\n" for line in lines),
        delimiter=delimiter,
        skipinitialspace=delimiter != "\t",
    )
    try:
        return _tidy(
            name, [(reader.line_num, [cell.replace("\n", " ") for cell in cells]) for cells in reader], delimiter
        )
    except csv.Error as error:
        raise ModelError(
            f"{name}, row {reader.line_num}: {error}. Look for a quotation mark that is not closed."
        ) from None


def _cells(sheet: Any) -> list[list[Any]]:
    sheet.reset_dimensions()
    return [list(cells) for cells in sheet.iter_rows()]


def _sheet_values(sheet: Any, data: bytes) -> list[list[Any]]:
    """Programs that write workbooks leave a formula's value out, or store zero for every one."""
    import openpyxl

    rows = _cells(sheet)
    formulas = [(i, j) for i, row in enumerate(rows) for j, cell in enumerate(row) if cell.data_type == "f"]
    if formulas:
        rows = _cells(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)[sheet.title])
    values = [[cell.value for cell in row] for row in rows]
    zeros = len(formulas) > 1 and all(values[i][j] == 0 for i, j in formulas)
    if zeros:
        import zipfile

        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            zeros = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    for i, j in formulas:
        if zeros or (values[i][j] is None and rows[i][j].data_type != "str"):
            values[i][j] = FORMULA
    return values


def _workbook(name: str, data: bytes, sheet: Any) -> Grid:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            titles = [title for title in book.sheetnames if sheet is None or fold(title) == fold(sheet)]
            if len(titles) == 1:
                lines = list(enumerate(_sheet_values(book[titles[0]], data), 1))
    except Exception as error:  # a damaged archive can fail in any of its parsers
        raise ModelError(
            f"{name} cannot be read as an .xlsx workbook ({str(error)[:100]}). "
            "Unpack it, or save it again as .xlsx or CSV."
        ) from None
    if len(titles) != 1:
        fault = "has several sheets" if sheet is None else f"has no sheet {sheet!r}"
        raise ModelError(f"{name} {fault}. {suggest(sheet or '', book.sheetnames)}", "sheet")
    grid = _tidy(f"{name}, sheet {titles[0]!r}", lines)
    cells = {cell for row in grid.rows for cell in row.cells}
    if FORMULA in cells and not any(map(readings, cells)):
        raise ModelError(f"{grid.name}: {NOT_CALCULATED}")
    typed = [value.strip() for _, values in lines for value in values if isinstance(value, str)]
    if decimal_marks(typed, "\t") != ",":
        return grid
    stored = [
        (line, [str(value).replace(".", ",") if isinstance(value, float) else value for value in values])
        for line, values in lines
    ]
    return _tidy(grid.name, stored, ";")


def _has_labels(frame: Any) -> bool:
    """Whether the index of a data frame says something, and does not only number the rows."""
    if frame.index.name or frame.index.dtype.kind not in "iu":
        return True
    has_ages = any(isinstance(name, str) and re.match("age|x$", name, re.I) for name in frame.columns)
    return type(frame.index).__name__ != "RangeIndex" and not has_ages


def _frame(frame: Any) -> Grid:
    is_series = not hasattr(frame, "columns")
    frame = frame.to_frame(frame.name or "value") if is_series else frame
    head, body = list(frame.columns), frame.to_numpy(object).tolist()
    if is_series or _has_labels(frame):
        head = [name or ("age" if is_series else "") for name in frame.index.names] + head
        body = [[*(key if isinstance(key, tuple) else [key]), *row] for key, row in zip(frame.index, body, strict=True)]
    head = [" ".join(map(str, name)) if isinstance(name, tuple) else name for name in head]
    unnamed = type(frame.columns).__name__ == "RangeIndex" and len(head) == len(frame.columns)
    return _array(body, "the data frame") if unnamed else _tidy("the data frame", list(enumerate([head, *body])))


def _array(source: Any, name: str = "the array") -> Grid:
    """Nothing in an array is padding, so a row or column of NaN stays, to be reported."""
    rows = source.tolist() if hasattr(source, "tolist") else source
    if isinstance(rows, list | tuple):
        rows = [row.tolist() if hasattr(row, "tolist") else row for row in rows]
    if not isinstance(rows, list | tuple) or not all(isinstance(row, list | tuple) for row in rows):
        raise ModelError("expected the path of a file, a data frame, or an array with two dimensions.")
    if any(isinstance(value, str) for row in rows for value in row) or not any(rows):
        return _tidy(name, list(enumerate(map(list, rows), 1)))
    cells = [[_cell(value) or "NaN" for value in row] for row in rows]
    return Grid(name, [Row(line, row) for line, row in enumerate(cells, 1)], bare=True)


def grid_of(
    source: Any,
    sheet: Any = None,
    encoding: str | None = None,
    names: Iterable[object] = (),
    prepare: Callable[[str], str] = str,
) -> Grid:
    """`names` will be looked for in the table. `prepare` rewrites the text of a file before it is split."""
    if isinstance(source, str | os.PathLike):
        name, data = Path(source).name, read_bytes(source)
        if data.startswith(b"PK\x03\x04"):
            return _workbook(name, data, sheet)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ModelError(f"{name} is an old .xls workbook. Save it as .xlsx or CSV.")
        if sheet is not None:
            raise ModelError(f"{name} is not a workbook. Remove this key.", "sheet")
        return _delimited(name, prepare(decode(data, name, encoding, names)))
    if sheet is not None:
        raise ModelError("only a workbook has sheets. Remove this key.", "sheet")
    return _frame(source) if hasattr(source, "iloc") else _array(source)
