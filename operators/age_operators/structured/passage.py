"""A passage of fixed length whose length depends on the age at entry, as one of constant length at a varying speed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ..arrays import Array, Function
from ..mesh.elements import gauss

_TERMS = (8, 12, 18, 26, 38, 56, 84, 120)  # that are tried for a speed
_MISFIT = 3e-13


@dataclass(frozen=True)
class Passage:
    """It ends once the integral of the speed over age reaches its `length`. Nobody overtakes anybody."""

    length: float
    series: tuple[float, ...] = (1.0,)  # Chebyshev's, of the speed on the ages up to `end`
    end: float = np.inf

    def speed(self, ages: Array) -> Array:
        return chebyshev.chebval(2 * ages / self.end - 1, self.series)

    def time(self, ages: Array, direction: int) -> Array:
        """From each of these ages, or with `direction` -1 up to each. Beyond the ages the speed is level."""
        times = np.full(ages.shape, self.length)
        if len(self.series) == 1:
            return times / self.series[0]
        grid, (nodes, weights) = np.linspace(0, self.end, 1000), gauss(len(self.series) // 2 + 1)
        covered = chebyshev.chebval(2 * grid / self.end - 1, chebyshev.chebint(self.series, scl=self.end / 2))
        ages = np.clip(ages, 0, self.end)
        times = np.abs(np.interp(np.interp(ages, grid, covered) + direction * self.length, covered, grid) - ages)
        for _ in range(5):  # Newton's method
            within = np.clip(ages + direction * times, 0, self.end) - ages
            mean, last = self.speed(ages[..., None] + within[..., None] * nodes) @ weights, self.speed(ages + within)
            times = np.abs(within) + (self.length - mean * np.abs(within)) / last
        return times


def passage_for(lengths: Function, end: float) -> Passage | None:
    """With these lengths by the age at entry, which is Abel's functional equation. None if no smooth speed has them."""
    from scipy.optimize import brentq

    last = brentq(lambda age: age + lengths(np.array(age)) - end, 0, end)  # who enters later never leaves
    for terms in _TERMS:
        entries, (nodes, weights) = last * (1 + chebyshev.chebpts2(3 * terms)) / 2, gauss(terms // 2 + 1)
        own = lengths(entries)
        rows = weights @ chebyshev.chebvander(2 * (entries[:, None] + own[:, None] * nodes) / end - 1, terms - 1)
        rows, scales = rows * own[:, None] / own.mean(), 1e-4 ** (np.arange(terms) / terms)  # the smoothest is chosen
        series = scales * np.linalg.lstsq(rows * scales, np.ones(len(own)), rcond=1e-15)[0]
        if np.abs(rows @ series - 1).max() < _MISFIT:
            found = Passage(float(own.mean()), tuple(series.tolist()), end)
            return found if found.speed(np.linspace(0, end, 1000)).min() > 0 else None
    return None
