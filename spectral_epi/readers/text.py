"""Bytes to text, however the file was saved."""

import codecs
import os
import re
from collections.abc import Iterable
from pathlib import Path

from ..base.errors import ModelError, suggest
from ..base.files import protect_input
from .codepages import code_page

_LARGEST = 300_000_000  # bytes; as rows of text a file takes many times its size in memory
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


def _encoding(data: bytes, names: Iterable[object]) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    for zeros, encoding in ((data[1:400:2], "utf-16-le"), (data[:400:2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return encoding
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return code_page(data, names)
    return "utf-8"


def _decode_as(data: bytes, name: str, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ModelError(
            f"{name}, row {line} is not in {encoding}. Correct this key, or remove it.", "encoding"
        ) from None
    except (LookupError, TypeError, ValueError):
        raise ModelError(
            f'{encoding!r:.40} is not an encoding. Give one such as "utf-8", "cp1250" (Central European), '
            '"cp1251" (Cyrillic), "cp1252" (Western) or "cp1253" (Greek).',
            "encoding",
        ) from None


def decode(data: bytes, name: str, encoding: str | None = None, names: Iterable[object] = ()) -> str:
    """`names` are looked for in the text, which helps to tell its code page."""
    if data.startswith(b"\x1f\x8b"):
        raise ModelError(f"{name} is compressed. Unpack it first.")
    if encoding is None or data.startswith(tuple(_MARKS)):
        text = data.decode(_encoding(data, names), errors="replace")
    else:
        text = _decode_as(data, name, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise ModelError(f"{name} is not a text file. Save it as text; tables may also be .xlsx workbooks.")
    return re.sub(r"\r+\n|\r", "\n", text)


def read_text(path: str | os.PathLike[str], *, encoding: str | None = None) -> str:
    """The text of a file in any usual encoding, with every line ending as a newline."""
    return decode(read_bytes(path), Path(path).name, encoding)
