"""The range of a parameter, as a coordinate along a curve."""

from dataclasses import dataclass

import numpy as np

LENGTH = 6.0  # of a parameter's range, in units of a factor e in the other unknowns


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
        if share in (0, 1):
            return self.hi if share else self.lo
        return float(
            self.lo * (self.hi / self.lo) ** share if self.logarithmic else self.lo + share * (self.hi - self.lo)
        )

    def position(self, value: float) -> float:
        if self.logarithmic:
            return float(LENGTH * np.log(value / self.lo) / np.log(self.hi / self.lo))
        return LENGTH * (value - self.lo) / (self.hi - self.lo)

    def where(self, position: float) -> str:
        return f"{self.name} = {self.value(position):.6g}"
