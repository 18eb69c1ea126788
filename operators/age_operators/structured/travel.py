"""Size as age. In the time s that it takes to grow to a size, the flux w = g u moves at the speed one."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import EPS, Array, Function
from ..mesh.lowrank import Kernel
from ..mesh.panels import split
from ..mesh.piecewise import Piecewise
from .coefficients import Coefficients

_TABLE, _NEWTON_STEPS = 32, 4  # sizes in each piece, from between which so many steps reach rounding


@dataclass(frozen=True, eq=False)
class Travel:
    """Beyond the last of the `breaks`, which are sizes, the speed is constant."""

    slowness: Piecewise  # 1 / g
    breaks: Array

    @cached_property
    def _integral(self) -> Piecewise:
        return self.slowness.integral()

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        sizes = split(self.slowness.edges, _TABLE)
        return self._integral(sizes), sizes

    @cached_property
    def times_of_breaks(self) -> Array:
        return np.r_[0.0, self.time(self.breaks[1:])]

    def time(self, sizes: Array) -> Array:
        return self._integral(sizes) + np.maximum(sizes - self.breaks[-1], 0) * self.slowness(self.breaks[-1:])

    def size(self, times: Array) -> Array:
        sizes = np.interp(times, *self._table)
        for _ in range(_NEWTON_STEPS):
            sizes = sizes - (self.time(sizes) - times) / self.slowness(sizes)
        return sizes.reshape(np.shape(times))

    def _inside(self, times: Array) -> Array:
        """The sizes, which rounding must not carry across a jump."""
        k = self.times_of_breaks[1:-1].searchsorted(times, side="right")
        return np.clip(self.size(times), self.breaks[k] * (1 + 16 * EPS), self.breaks[k + 1] * (1 - 16 * EPS))

    def speed(self, times: Array) -> Array:
        return 1 / self.slowness(self._inside(times))

    def _function(self, function: Function, times: Array) -> Array:
        return function(self._inside(times))

    def _kernel(self, kernel: Kernel, first: Array, second: Array) -> Array:
        return self.speed(first) * kernel(self._inside(first), self._inside(second))

    def at_unit_speed(self, given: Coefficients) -> Coefficients:
        """For the flux, as a function of the time."""
        local, births, gathered = (
            {entry: partial(self._function, function) for entry, function in matrix.items()}
            for matrix in (given.M, given.B, given.C)
        )
        kernels = {entry: partial(self._kernel, kernel) for entry, kernel in given.K.items()}
        leaving = given.D * self.slowness(self.breaks[-1:])
        return replace(given, M=local, K=kernels, B=births, C=gathered, D=leaving, speed=None)
