"""The branches that exist at every parameter value: disease-free, and with only the infected."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from spectral_epi.base.estimate import Estimate
from spectral_epi.curves.axis import LENGTH, Axis
from spectral_epi.equations.discretization import Settings
from spectral_epi.model.model import Model
from spectral_epi.steady.critical import crossing
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.newton import boundary_guess
from spectral_epi.steady.refinement import converged_state
from spectral_epi.steady.search.states import boundary_invasion_number, disease_free_state
from spectral_epi.steady.threshold import Threshold, thresholds

GRID = np.linspace(0, LENGTH, 13)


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
        if kind == "disease-free":
            return None if threshold.problem.imports else disease_free_state(threshold)
        guess = boundary_guess(threshold.discretization.system(threshold.discretization.edges, "search"))
        return None if guess is None else converged_state(threshold.discretization, guess, threshold.mesh.edges) or None

    def invasion_number(self, kind: str, value: float) -> Estimate:
        if kind == "disease-free":
            return self.threshold(value).number
        state = self.state(kind, value)
        return boundary_invasion_number(state) if state else Estimate(np.nan, np.nan)

    def crossings(self, kind: str) -> list[Estimate]:
        """Where the branch's invasion number passes one."""
        return _crossings(lambda value: self.invasion_number(kind, value), self.axis)


def _crossings(number: Callable[[float], Estimate], axis: Axis) -> list[Estimate]:
    samples = {position: min(number(axis.value(position)).value, 1e100) - 1 for position in GRID}
    for _ in range(8):  # look closer wherever the curve bends enough to reach one between samples
        x, f = np.array(sorted(samples.items())).T
        bends = np.abs(np.diff(np.diff(f) / np.diff(x))) / (x[2:] - x[:-2])
        reach = np.maximum(np.r_[0, bends], np.r_[bends, 0]) * np.diff(x) ** 2
        for k in np.flatnonzero((f[:-1] * f[1:] > 0) & (np.minimum(np.abs(f[:-1]), np.abs(f[1:])) < reach / 2)):
            middle = (x[k] + x[k + 1]) / 2
            samples[middle] = min(number(axis.value(middle)).value, 1e100) - 1
    x, f = np.array(sorted(samples.items())).T
    f[np.abs(f) < 1e-13] = 0
    found = [crossing(number, axis.value(x[k]), axis.value(x[k + 1])) for k in np.flatnonzero(f[:-1] * f[1:] < 0)]
    for k in np.flatnonzero(f == 0) if f.any() else []:
        other = k + 1 if k + 1 < len(x) else k - 1
        value, slope = axis.value(x[k]), abs(f[other] / (axis.value(x[other]) - axis.value(x[k])))
        found += [Estimate(value, 10 * (number(value).error + 1e-13) / slope)] if slope else []
    return sorted(found, key=float)
