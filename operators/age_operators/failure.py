"""Why an iteration gave no answer."""

from dataclasses import dataclass
from enum import Enum
from typing import Literal


class TooLarge(ArithmeticError):
    """A resolution for which there is no room."""


class Cause(Enum):
    NOT_FINITE = "the equations are not finite there"
    SINGULAR = "the Jacobian is singular"
    DIVERGED = "Newton's method diverged"
    ITERATIONS = "the iterations ran out"
    INVALID = "the model is not valid there"
    INACCURATE = "a computation did not converge there"
    TOO_LARGE = "the meshes would be too large"
    UNDERFLOW = "the infected are too few to represent"
    STRAYED = "the solution is far from its prediction"
    UNCLEAR = "the changes of stability cannot be told apart"


@dataclass(frozen=True)
class Failure:
    """Returned in place of an answer, and false as a condition. `error` is the exception behind it, if any."""

    cause: Cause
    error: Exception | None = None

    def __bool__(self) -> Literal[False]:
        return False

    def __str__(self) -> str:
        return self.cause.value if self.error is None else f"{self.cause.value} ({self.error})"
