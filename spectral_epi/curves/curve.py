"""What the follower asks of a curve, and the ways in which a curve ends."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Generic, Protocol, TypeVar

import numpy as np

from age_operators.failure import Cause, Failure, TooLarge

from ..base.errors import AccuracyError, ModelError
from .steps import StepControl

Point = TypeVar("Point")  # converged, and with all that is needed to predict the next
Rough = TypeVar("Rough")  # a guess, or a solution of the cheapest equations
Seen = TypeVar("Seen", contravariant=True)
Result = TypeVar("Result")


class End(Enum):
    """The ends that any curve can have."""

    RANGE = "range"
    CLOSED = "closed"
    BOUNDARY = "boundary"  # the solutions go on, but have no meaning
    STEPS = "steps"
    RESOLUTION = "resolution"
    LOST = "lost"


@dataclass(frozen=True, eq=False)
class Limit(Generic[Seen]):
    """A test function for an end of a curve. The equations are often singular there, so it is never stepped over.

    `room` takes the points so far, and gives the greatest length of the next step: zero once the end is reached.
    """

    value: str
    room: Callable[[Sequence[Seen]], float]


@dataclass(frozen=True)
class Stop:
    reason: End | Limit
    failure: Failure | None = None  # of the last attempt at a step

    @property
    def failed(self) -> bool:
        """Whether the curve goes on, but was not followed."""
        return self.reason in (End.STEPS, End.RESOLUTION, End.LOST)

    def __str__(self) -> str:
        if self.failure is not None:
            return str(self.failure)
        return "the steps ran out" if self.reason is End.STEPS else self.reason.value


@dataclass(frozen=True, eq=False)
class Trial(Generic[Rough]):
    solution: Rough
    length: float  # of the step that was taken
    error: float  # of the prediction, as a share of the most that is allowed


class Curve(Protocol[Point, Rough]):
    """Any of the three parts of a step may raise the errors that `attempt` catches."""

    control: StepControl

    def longest(self, here: Point) -> float:
        """A bound on the next step, which is zero where the curve leaves its range."""

    def predict(self, here: Point, length: float) -> Rough: ...

    def correct(self, here: Point, guess: Rough, length: float) -> Trial[Rough] | Failure: ...

    def converge(self, here: Point, trial: Trial[Rough]) -> Point | Failure | Stop:
        """The dear part of a step, which is done only once the step holds."""

    def passes(self, before: Point, after: Point, point: Point) -> bool:
        """Whether a point is on the step between two others. A curve that cannot close need not say."""
        return False


def attempt(work: Callable[[], Result]) -> Result | Failure:
    """A step may well leave the values at which the model is valid or can be solved. That is a failure of the step."""
    try:
        return work()
    except np.linalg.LinAlgError as error:
        return Failure(Cause.SINGULAR, error)
    except ModelError as error:
        return Failure(Cause.INVALID, error)
    except AccuracyError as error:
        return Failure(Cause.INACCURATE, error)
    except TooLarge as error:
        return Failure(Cause.TOO_LARGE, error)


def required(found: Result | Failure | Stop) -> Result:
    """For work inside an `attempt` that cannot go on without a solution."""
    if isinstance(found, Failure | Stop):
        raise AccuracyError(str(found))
    return found
