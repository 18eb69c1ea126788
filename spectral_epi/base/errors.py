"""The errors that users see."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_LISTED = 80


class ModelError(ValueError):
    """Bad input. The message names the cause and the mend; `file` and `key` say where it is."""

    def __init__(self, problem: str, key: str | None = None, file: str | None = None) -> None:
        super().__init__(problem, key, file)
        self.problem, self.key, self.file = problem, key, file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.problem) if part)


class AccuracyError(ArithmeticError):
    """A computation did not converge, so there is no result to return."""


@contextmanager
def located(key: str | None = None, file: str | None = None) -> Iterator[None]:
    """Put `key` in front of the key of any ModelError raised inside, and name the file if it has none."""
    try:
        yield
    except ModelError as error:
        path = ".".join(part for part in (key, error.key) if part)
        raise ModelError(error.problem, path or None, error.file or file) from None


def require_type(value: object, kinds: tuple[type, ...], mend: str, key: str | None = None) -> None:
    if not isinstance(value, kinds):
        wanted, given = (
            f"{'an' if name[0] in 'AEIOUaeio' else 'a'} {name}" for name in (kinds[0].__name__, type(value).__name__)
        )
        raise ModelError(f"expected {wanted}, but got {given}. {mend}", key)


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest of `choices`, or lists them."""
    names = [str(choice) for choice in choices]
    folded = {choice.lower(): choice for choice in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    if not names:
        return "None is defined."
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return f"Choose from {', '.join(map(repr, names[:_LISTED]))}{more}."
