"""Write files so that a failure never leaves half of one, and text never becomes a formula."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from .errors import ModelError

if TYPE_CHECKING:
    from ..model.model import Model

PathLike = str | os.PathLike[str]


def require_writable(path: PathLike, model: Model | None = None) -> Path:
    """Refuse, before any work is done, a path that cannot be written or that is one of the model's inputs."""
    path = Path(path)
    if path.is_dir():
        raise ModelError("this is a folder. Give the name of a file.", file=str(path))
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ModelError(
            "its folder does not exist or cannot be written to. Make it, or choose another.", file=str(path)
        )
    if (
        model
        and model.file
        and path.resolve() in {(Path(model.file).parent / name).resolve() for name in model.checksums}
    ):
        raise ModelError("this is one of the model's own files. Choose another name for the output.", file=str(path))
    return path


def write_atomically(path: PathLike, content: str | bytes) -> Path:
    path = require_writable(path)
    data = content.encode("utf-8") if isinstance(content, str) else content
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        path.write_bytes(data)
        return path
    target = path.resolve()
    temporary = target.with_name(f".{target.name[:100]}.{os.urandom(6).hex()}.tmp")
    try:
        with temporary.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise ModelError(f"it could not be written ({error.strerror}). Choose another place.", file=str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
    return path


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Rows as CSV. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [
            "'" + cell if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
            for cell in row
        ]
        for row in rows
    )
    return buffer.getvalue()
