"""The range of a parameter, as a coordinate along a curve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from age_operators.arrays import Array

LENGTH = 6.0  # of a parameter's range, in units of a factor e in the other unknowns
_ROUNDING = 1e-14  # of the range


@dataclass(frozen=True)
class Axis:
    """A parameter's range, mapped to [0, LENGTH]; logarithmically if it is positive and wide."""

    name: str
    lo: float
    hi: float

    @property
    def logarithmic(self) -> bool:
        return 0 < 5 * self.lo < self.hi

    def value(self, position: float) -> float:
        share = position / LENGTH
        if min(abs(share), abs(share - 1)) < _ROUNDING:  # the model may not be valid beyond an end
            return self.hi if share > 0.5 else self.lo
        return float(
            self.lo * (self.hi / self.lo) ** share if self.logarithmic else self.lo + share * (self.hi - self.lo)
        )

    def position(self, value: float) -> float:
        if self.logarithmic:
            return float(LENGTH * np.log(value / self.lo) / np.log(self.hi / self.lo))
        return LENGTH * (value - self.lo) / (self.hi - self.lo)

    def where(self, position: float) -> str:
        return f"{self.name} = {self.value(position):.6g}"


def values_at(axes: Sequence[Axis], point: Array) -> Array:
    """Of the parameters, whose positions are the last of the point's unknowns."""
    return np.array([axis.value(position) for axis, position in zip(axes, point[-len(axes) :], strict=True)])


def inwards(directions: Array, positions: Array) -> Array:
    """Each direction or its opposite, whichever leads away from the nearest end of an axis."""
    k = np.abs(positions - LENGTH / 2).argmax()
    outwards = directions[:, k - len(positions)] * (positions[k] - LENGTH / 2) > 0
    return np.where(outwards[:, None], -directions, directions)
