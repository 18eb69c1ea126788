"""Decide whether a step along a curve holds, and how long the next one is."""

from __future__ import annotations

import math
from dataclasses import dataclass

from age_operators.failure import Cause, Failure

_GROWTH = 2.0  # the most by which a step exceeds the one before
_ISOLATED = 20  # times `finest`: locating an event is dear, so it is given up sooner than telling events apart


@dataclass(frozen=True)
class Decision:
    length: float  # of the next attempt
    failure: Failure | None = None  # why the step is refused

    @property
    def holds(self) -> bool:
        return self.failure is None


@dataclass(frozen=True)
class StepControl:
    """An error is the prediction's, as a share of the most that a curve allows."""

    shortest: float  # the curve is lost where a shorter step would be needed
    most: int  # steps
    aim: float = 0.5  # the error for which the next step is chosen
    order: int = 1  # the power of the length with which the error grows
    finest: float = math.inf  # a longer step is refused if its events cannot be told apart

    def judge(self, length: float, error: float) -> Decision:
        if not error <= 1:
            return self.refuse(length, Failure(Cause.STRAYED))
        return Decision(length * min(_GROWTH, (self.aim / error) ** (1 / self.order) if error else math.inf))

    def refuse(self, length: float, failure: Failure) -> Decision:
        return Decision(length / 2, failure)

    def may_separate(self, length: float) -> bool:
        """Whether a shorter step is worth taking to make out which events there are."""
        return length > self.finest

    def may_isolate(self, length: float) -> bool:
        """Whether a shorter step is worth taking to have one event in it, and to locate that."""
        return length > _ISOLATED * self.finest
