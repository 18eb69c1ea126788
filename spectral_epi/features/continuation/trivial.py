"""The branches that exist at every parameter value: disease-free, with only the infected, and extinct."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from age_operators.arrays import Array
from spectral_epi.base.estimate import Estimate
from spectral_epi.curves.axis import LENGTH, Axis
from spectral_epi.equations.discretization import Settings
from spectral_epi.model.model import Model
from spectral_epi.steady.critical import crossing
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.newton import boundary_guess
from spectral_epi.steady.refinement import converged_state
from spectral_epi.steady.search.populations import extinct_state, net_reproduction
from spectral_epi.steady.search.states import boundary_invasion_number, disease_free_state
from spectral_epi.steady.threshold import Threshold, thresholds

GRID = np.linspace(0, LENGTH, 13)
_HALVINGS = 8  # of the grid, which show two thresholds that are 1/3000 of the range apart


@dataclass(frozen=True, eq=False)
class Trivial:
    model: Model
    axis: Axis
    settings: Settings
    _thresholds: dict[float, Threshold] = field(default_factory=dict)

    def threshold(self, value: float) -> Threshold:
        if value not in self._thresholds:
            if len(self._thresholds) >= 2 * len(GRID):
                self._thresholds.popitem()
            self._thresholds[value] = thresholds(self.model.with_parameters({self.axis.name: value}), self.settings)[1]
        return self._thresholds[value]

    def state(self, kind: str, value: float) -> Equilibrium | None:
        threshold = self.threshold(value)
        if kind == "extinct":
            return extinct_state(threshold) if threshold.problem.density_dependent else None
        if kind == "disease-free":
            return None if threshold.problem.imports or threshold.fine.free.extinct else disease_free_state(threshold)
        guess = boundary_guess(threshold.discretization.system(threshold.discretization.edges, "search"))
        return None if guess is None else converged_state(threshold.discretization, guess, threshold.mesh.edges) or None

    def invasion_number(self, kind: str, value: float) -> Estimate:
        if kind == "disease-free":
            return self.threshold(value).number
        if kind == "extinct":
            return net_reproduction(self.threshold(value))
        state = self.state(kind, value)
        return boundary_invasion_number(state) if state else Estimate(np.nan, np.nan)

    def crossings(self, kind: str) -> list[Estimate]:
        """Where the branch's invasion number passes one."""
        axis, number = self.axis, partial(self.invasion_number, kind)
        x, f = _sampled(lambda position: min(number(axis.value(position)).value, 1e100) - 1)
        f[np.abs(f) < 1e-13] = 0
        found = [crossing(number, axis.value(x[k]), axis.value(x[k + 1])) for k in np.flatnonzero(f[:-1] * f[1:] < 0)]
        if self.threshold(axis.lo).problem.limits_itself:  # the number jumps where a population vanishes
            found = [own for own in found if abs(number(own.value).value - 1) < 1e-6]
        for k in np.flatnonzero(f == 0):
            other = k + 1 if k + 1 < len(x) else k - 1
            value, slope = axis.value(x[k]), abs(f[other] / (axis.value(x[other]) - axis.value(x[k])))
            found += [Estimate(value, 10 * (number(value).error + 1e-13) / slope)] if slope else []
        return sorted(found, key=float)


def _sampled(function: Callable[[float], float]) -> Array:
    """Positions and values: on the grid, and closer wherever the function bends enough to vanish between them."""
    samples = {position: function(position) for position in GRID}
    for _ in range(_HALVINGS):
        x, f = np.array(sorted(samples.items())).T
        bends = np.abs(np.diff(np.diff(f) / np.diff(x))) / (x[2:] - x[:-2])
        reach = np.maximum(np.r_[0, bends], np.r_[bends, 0]) * np.diff(x) ** 2
        close = (f[:-1] * f[1:] > 0) & (np.minimum(np.abs(f[:-1]), np.abs(f[1:])) < reach / 2)
        samples |= {middle: function(middle) for middle in (x[:-1] + x[1:])[close] / 2}
    return np.array(sorted(samples.items())).T
