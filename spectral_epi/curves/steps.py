"""How long the steps along a curve are."""

import math
from dataclasses import dataclass

_GROWTH = 2.0  # the most by which a step exceeds the one before
_ISOLATED = 20  # times `finest`: locating an event is dear, so it is given up sooner than telling events apart


@dataclass(frozen=True)
class StepControl:
    """An error is the prediction's, as a share of the most that a curve allows."""

    shortest: float  # the curve is lost where a shorter step would be needed
    most: int  # steps
    aim: float = 0.5  # the error for which the next step is chosen
    order: int = 1  # the power of the length with which the error grows
    finest: float = math.inf  # a longer step is refused if its events cannot be told apart

    def next_length(self, length: float, error: float) -> float:
        """After a step that holds."""
        return length * min(_GROWTH, (self.aim / error) ** (1 / self.order) if error else math.inf)

    def may_separate(self, length: float) -> bool:
        """Whether a shorter step is worth taking to make out which events there are."""
        return length > self.finest

    def may_isolate(self, length: float) -> bool:
        """Whether a shorter step is worth taking to have one event in it, and to locate that."""
        return length > _ISOLATED * self.finest
