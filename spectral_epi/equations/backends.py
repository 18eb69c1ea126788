"""The optional SLEPc back end, and matrices written for other solvers."""

import atexit
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

from age_operators.spectrum import slepc
from age_operators.structured import exchange
from age_operators.structured.operator import StructuredOperator

from ..base.errors import AccuracyError, ModelError, suggest
from ..base.files import PathLike, require_writable, write_atomically

FORMATS: dict[str, Callable[[Any], bytes]] = {
    "matrix-market": exchange.matrix_market,
    "petsc": exchange.petsc_binary,
    "petsc-complex": partial(exchange.petsc_binary, complex_scalars=True),
}
_SUFFIXES = {".mtx": "matrix-market", ".petsc": "petsc", ".bin": "petsc", ".dat": "petsc"}
_REPORTS_AT_EXIT = ("log_view", "options_left", "options_view", "memory_view")


def _send_output_to_stderr() -> None:
    if sys.stdout is not None:
        sys.stdout.flush()
    os.dup2(2, 1)


@contextmanager
def _output_on_stderr() -> Iterator[None]:
    """PETSc's monitors and viewers write to standard output, which belongs to the result."""
    saved = os.dup(1)
    _send_output_to_stderr()
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


@cache
def require_slepc() -> None:
    """Start PETSc and SLEPc, or say how to get them."""
    try:
        with _output_on_stderr():
            petsc = slepc.libraries()[0]
    except ImportError as error:
        raise ModelError(
            f"SLEPc needs petsc4py and slepc4py, which could not be imported ({error}). In a conda environment, run "
            '`conda install -c conda-forge slepc4py`. Elsewhere `pip install ".[slepc]"` in the source folder '
            "compiles them, as docs/slepc.md explains. The default solver, scipy, needs neither.",
            "solver",
        ) from None
    except RuntimeError as error:
        raise ModelError(f"PETSc could not start ({error}). Correct it, or unset it.", "PETSC_OPTIONS") from None
    if any(petsc.Options().hasName(name) for name in _REPORTS_AT_EXIT):
        atexit.register(_send_output_to_stderr)


def is_first_process() -> bool:
    """Whether this process prints and writes the results of a run that uses SLEPc."""
    require_slepc()
    return bool(slepc.libraries()[0].COMM_WORLD.rank == 0)


def slepc_eigenvalue(operator: StructuredOperator, z: complex, trust: float) -> complex:
    """The eigenvalue nearest to the estimate z. One further than `trust` from it is a failure."""
    require_slepc()
    try:
        with _output_on_stderr():
            return slepc.nearest_eigenvalue(operator, z, trust)
    except slepc.BadOptions as error:
        raise ModelError(f"PETSc refused an option ({error}). Correct it, or remove it.", "PETSC_OPTIONS") from None
    except slepc.SolverFailure as error:
        mend = "Check PETSC_OPTIONS, or use" if os.environ.get("PETSC_OPTIONS") else "Use"
        raise AccuracyError(f"SLEPc failed near {z:.6g}: {error}. {mend} the solver scipy.") from None


def export_format(path: PathLike, format: str | None) -> str:
    """The format asked for, or else the one that the file's name suggests."""
    if format is None:
        if Path(path).suffix.lower() not in _SUFFIXES:
            raise ModelError(
                "its name does not tell the format. End it in .mtx or .petsc, or give a format.", file=str(path)
            )
        return _SUFFIXES[Path(path).suffix.lower()]
    if not isinstance(format, str) or format not in FORMATS:
        raise ModelError(f"{format!r} is not a format of matrices. {suggest(format, FORMATS)}", "format")
    return format


def companion(path: PathLike, ending: str) -> Path:
    """NAME.ending, beside NAME.mtx."""
    return Path(path).with_name(Path(path).stem + ending)


def _is_earlier_export(path: Path, content: bytes) -> bool:
    header = content.partition(b"\n")[0] if content[:1] != b"\0" else content[:4]
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(len(header)) == header


def export_matrices(
    matrices: Sequence[Any], path: PathLike, format: str | None = None, beside: Mapping[str, str] | None = None
) -> list[Path]:
    """Write a matrix to `path`. The second of a pencil goes to NAME.mass.EXT, and each text `beside` to its ending.

    The user did not name those other files, so they replace only the companions of an earlier export.
    """
    path = require_writable(path)
    encode = FORMATS[export_format(path, format)]
    others = {companion(path, f".mass{path.suffix}"): encode(mass) for mass in matrices[1:]}
    others |= {companion(path, ending): text.encode("utf-8") for ending, text in (beside or {}).items()}
    for other, content in others.items():
        if require_writable(other).exists() and not (path.exists() and _is_earlier_export(other, content)):
            raise ModelError("the export would replace this file. Move it, or choose another name.", file=str(other))
    return [write_atomically(name, content) for name, content in {path: encode(matrices[0]), **others}.items()]
