"""Write files so that no input is overwritten, a failure never leaves half of one, and text never becomes a formula."""

import csv
import io
import os
import re
import stat
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

from .errors import ModelError

PathLike = str | os.PathLike[str]

# Where a spreadsheet may begin a cell: one that splits at semicolons or tabs does not honour quotes within a line.
_START_OF_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])')
_inputs: set[Path] = set()


class ReadFromFiles(Protocol):
    """A model, with the file that it came from and the checksums of the files that that one names."""

    @property
    def file(self) -> str | None: ...
    @property
    def checksums(self) -> Mapping[str, str]: ...


def protect_input(path: PathLike) -> None:
    """Keep this process from overwriting a file. A model built in Python does not know where its tables came from."""
    _inputs.add(Path(os.path.realpath(path)))


def _is_input(path: Path, model: ReadFromFiles | None) -> bool:
    inputs = list(_inputs)
    if model and model.file:  # it may have been read by another process
        inputs += [Path(model.file).parent / name.replace("\\", "/") for name in model.checksums]
    for other in inputs if path.is_file() else ():
        with suppress(OSError, ValueError):
            if path.samefile(other):
                return True
    return False


def require_writable(path: PathLike, model: ReadFromFiles | None = None) -> Path:
    """Refuse, before any work is done, a path that cannot be written or that is a model file or a table in use."""
    path = Path(path)
    if path.is_dir():
        raise ModelError("this is a folder. Give the name of a file.", file=str(path))
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ModelError(
            "its folder does not exist or cannot be written to. Make it, or choose another.", file=str(path)
        )
    if _is_input(path, model):
        raise ModelError(
            "this is one of the model's own files, or a table that was read. Choose another name for the output.",
            file=str(path),
        )
    return path


def _copy_permissions(source: Path, target: Path) -> None:
    with suppress(OSError):  # there may be no source, and some file systems have no permissions
        old = source.stat()
        if hasattr(os, "chown"):
            for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
                with suppress(OSError):
                    os.chown(target, owner, group)
        target.chmod(stat.S_IMODE(old.st_mode))


def write_atomically(path: PathLike, content: str | bytes, model: ReadFromFiles | None = None) -> Path:
    """Every output goes through here. A file that is replaced keeps its permissions."""
    path = require_writable(path, model)
    data = content.encode("utf-8") if isinstance(content, str) else content
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        path.write_bytes(data)
        return path
    target = path.resolve()
    temporary = target.with_name(f".{target.name[:100]}.{os.urandom(6).hex()}.tmp")
    try:
        with temporary.open("xb") as stream:
            _copy_permissions(target, temporary)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise ModelError(f"it could not be written ({error.strerror}). Choose another place.", file=str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
    return path


def require_figure_path(path: PathLike) -> str:
    """The format that a figure's file name asks for."""
    kind = require_writable(path).suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf"):
        raise ModelError("a figure's name must end in .png, .svg or .pdf.", file=str(path))
    return kind


def save_figure(figure: Any, path: PathLike) -> None:
    """Write a figure atomically, and close it."""
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format=require_figure_path(path), dpi=150)
    plt.close(figure)
    write_atomically(path, buffer.getvalue())


def escape_formulas(text: str) -> str:
    """Text with an apostrophe in front of whatever a spreadsheet would run as a formula."""
    return _START_OF_FORMULA.sub("'", text)


def _csv_line(row: Sequence[object]) -> str:
    buffer = io.StringIO()
    # Before Python 3.13, a carriage return is quoted only if it is part of the line ending.
    csv.writer(buffer, lineterminator="\r\n").writerow(
        [escape_formulas(cell) if isinstance(cell, str) else cell for cell in row]
    )
    return buffer.getvalue()[:-2] + "\n"


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Rows as CSV, in which no text is a formula."""
    return "".join(map(_csv_line, rows))
