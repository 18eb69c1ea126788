"""Floating-point faults: NumPy says nothing of them to the user, and what they spoil does not become a result.

Code that expects an overflow says so with `np.errstate`, and deals with it. Any other overflow, division by zero or
invalid operation is recorded here. It may be harmless, as in a trial step that is rejected, so the work goes on. But
after one, a number that is not finite cannot be trusted. The tests set `VARIABLE`, which makes each fault a warning.
"""

import cmath
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

import numpy as np

from .errors import AccuracyError
from .estimate import Estimate

VARIABLE = "SPECTRAL_EPI_NUMPY_WARNINGS"
_OVERFLOWED = "the arithmetic overflowed. Look for a rate or a size that is far too great or too small."
_faults: ContextVar[set[str] | None] = ContextVar("faults", default=None)  # of the innermost computation


def _record(kind: str, flag: int) -> None:
    if (faults := _faults.get()) is not None:
        faults.add(kind)
    if os.environ.get(VARIABLE):
        warnings.warn(f"{kind} encountered", RuntimeWarning, stacklevel=2)


@contextmanager
def checked_arithmetic() -> Iterator[None]:
    """Also a decorator. Within another, it keeps any `np.errstate` of its caller."""
    outermost, faults = _faults.get() is None, set[str]()
    token = _faults.set(faults)
    try:
        with np.errstate(all="call", under="ignore", call=_record) if outermost else nullcontext():
            yield
    except (OverflowError, ValueError) as error:
        # SciPy and NumPy refuse a matrix that is not finite with one of these. A ModelError has its own message.
        refused = bool(faults) and type(error) in (ValueError, np.linalg.LinAlgError)
        if refused or isinstance(error, OverflowError):
            raise AccuracyError(f"There is no result, because {_OVERFLOWED}") from error
        raise
    finally:
        _faults.reset(token)


def _is_finite(value: object) -> bool:
    if isinstance(value, Mapping):
        return all(map(_is_finite, value.values()))
    number = value.value if isinstance(value, Estimate) else value
    return not isinstance(value, Estimate | complex) or cmath.isfinite(number)  # type: ignore[arg-type]


def require_no_overflow(members: Mapping[str, object]) -> None:
    """Of a result. An estimate may be truly infinite, as R0 can be, but that is not believed after a fault."""
    for name, value in members.items() if _faults.get() else ():
        if not _is_finite(value):
            raise AccuracyError(f"The {name.replace('_', ' ')} could not be computed, because {_OVERFLOWED}")
