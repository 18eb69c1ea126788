"""Test functions, whose zeros are the events on a curve, and the location of those zeros within a step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic

from age_operators.failure import Failure
from age_operators.newton import bracketed_root

from .curve import Curve, Point, required

_ROUGHLY, _EXACTLY = 1e-4, 1e-10  # shares of a step, for a zero that is polished afterwards and for one that is not


@dataclass(frozen=True, eq=False)
class Step(Generic[Point]):
    curve: Curve[Point, Any]
    path: Sequence[Point]  # up to the start of the step
    after: Point
    length: float

    @property
    def before(self) -> Point:
        return self.path[-1]

    def point_at(self, share: float) -> Point:
        curve, here, length = self.curve, self.before, share * self.length
        return required(curve.converge(here, required(curve.correct(here, curve.predict(here, length), length))))


@dataclass(frozen=True, eq=False)
class Crossing:
    """A test function has changed sign within a step. `locate` returns the event, or fails as an `attempt` does."""

    kind: str
    ends: tuple[complex, complex]  # the values of the function, whose real part is the test
    locate: Callable[[], Any]


@dataclass(frozen=True, eq=False)
class Zero(Generic[Point]):
    kind: str
    point: Point


@dataclass(frozen=True, eq=False)
class Unresolved(Generic[Point]):
    """Even the shortest step that is worth taking has a `crossing` that was not located, or unknown ones."""

    before: Point
    after: Point
    failure: Failure
    crossing: Crossing | None = None

    def __str__(self) -> str:
        return str(self.failure)


# Eigenvalues are many test functions, which must be matched from one point to the next. That can fail.
Test = Callable[[Step[Point]], list[Crossing] | Failure]


def zero_within(value: Callable[[float], float], ends: tuple[complex, complex], tol: float = _ROUGHLY) -> float:
    """The share of a step at which a function of that share vanishes."""
    return bracketed_root(value, 0.0, 1.0, ends[0].real, ends[1].real, tol)


@dataclass(frozen=True, eq=False)
class SignChange(Generic[Point]):
    """The test of one function of the points. Its event is a `Zero`, unless it has its own way to `locate` one."""

    kind: str
    value: Callable[[Point], float]
    locate: Callable[[Point, Point], Any] | None = None
    noise: float = 0.0  # in the values, about which a change of sign means nothing

    def __call__(self, step: Step[Point]) -> list[Crossing]:
        ends = self.value(step.before), self.value(step.after)
        if (ends[0] < 0) == (ends[1] < 0) or abs(ends[0] * ends[1]) < self.noise**2:
            return []
        locate = partial(self.locate, step.before, step.after) if self.locate else partial(self._zero, step, ends)
        return [Crossing(self.kind, ends, locate)]

    def _zero(self, step: Step[Point], ends: tuple[float, float]) -> Zero[Point]:
        share = zero_within(lambda share: self.value(step.point_at(share)), ends, _EXACTLY)
        return Zero(self.kind, step.point_at(share))
