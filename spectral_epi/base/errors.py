"""The errors that users see."""

import difflib
import errno
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import accumulate

CENSUS = "Counts of people by age, as from a census, go in population.pyramid."


class ModelError(ValueError):
    """Bad input. The message names the cause and the mend; `file` and `key` say where it is."""

    def __init__(self, problem: str, key: str | None = None, file: str | None = None) -> None:
        super().__init__(problem, key, file)
        self.problem, self.key, self.file = problem, key, file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.problem) if part)


class MissingMember(ModelError, AttributeError):  # noqa: N818
    """A member that this kind of result cannot have. `hasattr` is false for it."""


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


def suggest(name: object, choices: Iterable[object], room: int = 240) -> str:
    """A sentence that offers the nearest of `choices`, or lists as many as fit in `room` characters."""
    names = [str(choice) for choice in choices]
    folded = {choice.lower(): choice for choice in names}
    close = difflib.get_close_matches(str(name).lower(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]][:room]!r}?"
    if not names:
        return "None is defined."
    names.sort(key=lambda choice: not (len(str(name)) > 2 and str(name).lower() in choice.lower()))
    shown = [repr(choice if len(choice) <= 70 else choice[:67] + "...") for choice in names[:room]]
    count = max(sum(length <= room for length in accumulate(len(text) + 2 for text in shown)), min(len(shown), 2))
    more = f" and {len(names) - count} more" if len(names) > count else ""
    return f"Choose from {', '.join(shown[:count])}{more}."


def is_closed_pipe(error: OSError) -> bool:
    """Whether a write failed because its reader has gone, which Windows reports as an invalid argument."""
    return isinstance(error, BrokenPipeError) or error.errno == errno.EINVAL
