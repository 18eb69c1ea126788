"""Bytes to text, however the file was saved."""

from __future__ import annotations

import codecs
import os
import re
from pathlib import Path

from ..base.errors import ModelError, suggest
from ..base.files import protect_input

_LARGEST = 300_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    path = Path(path)
    try:
        with path.open("rb") as stream:
            data = stream.read(_LARGEST + 1)
    except FileNotFoundError:
        neighbours = (
            sorted(other.name for other in path.parent.glob(f"*{path.suffix[:8]}")) if path.parent.is_dir() else []
        )
        raise ModelError(
            f"there is no file {str(path)!r}. {suggest(path.name, neighbours) if neighbours else 'Check the path.'}"
        ) from None
    except (OSError, ValueError) as error:
        raise ModelError(
            f"{str(path)!r} cannot be read ({getattr(error, 'strerror', error)}). Give the path of a file."
        ) from None
    if len(data) > _LARGEST:
        raise ModelError(f"{path.name} is larger than {_LARGEST // 10**6} MB. Save the part that you need.")
    protect_input(path)
    return data


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    for zeros, encoding in ((data[1:400:2], "utf-16-le"), (data[:400:2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        # A code page changes names and never digits. Lone accents are Western; whole words need a detector.
        if re.search(rb"[\x80-\xff]{3}", data):
            from charset_normalizer import from_bytes

            if best := from_bytes(data[:200_000]).best():
                return best.encoding
        return "cp1252"
    return "utf-8"


def decode(data: bytes, name: str) -> str:
    if data.startswith(b"\x1f\x8b"):
        raise ModelError(f"{name} is compressed. Unpack it first.")
    text = data.decode(_encoding(data), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ModelError(f"{name} is not a text file. Save it as text; tables may also be .xlsx workbooks.")
    return re.sub(r"\r+\n|\r", "\n", text)


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file in any usual encoding, with every line ending as a newline."""
    return decode(read_bytes(path), Path(path).name)
