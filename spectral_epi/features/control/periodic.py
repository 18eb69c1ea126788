"""Derivatives for a model with a period, by differences. Each state is solved again on its own meshes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np

from age_operators.arrays import Array
from spectral_epi.analysis.periodic.result import PeriodicState, cycle_of
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.base.estimate import Estimate
from spectral_epi.model.model import Model
from spectral_epi.periodic.cycle import Cycle, time_mesh
from spectral_epi.periodic.family import Family
from spectral_epi.periodic.measures import Measures
from spectral_epi.periodic.multipliers import Linearisation
from spectral_epi.periodic.newton import corrected
from spectral_epi.periodic.threshold import invasion_rate, periodic_thresholds

Sample = Callable[[float], tuple[Array, Array]]  # values at a parameter's value, and their errors
_STENCILS = (np.array([0, 1, -1, 2, -2.0]), np.arange(5.0), -np.arange(5.0))  # one-sided at the limit of a parameter
_STEPS = np.array([2e-3, 2e-4, 2e-5])  # relative; the shorter are for a parameter that is 0, whose scale is not known


def _differenced(sample: Sample, value: float) -> tuple[Array, Array]:
    """To fourth order. The errors allow for a second-order rule's distance from it, and for the samples' own."""
    cause = None
    for step, offsets in product((abs(value) or 0.3) * _STEPS, _STENCILS):
        try:
            values, errors = map(np.array, zip(*(sample(value + step * k) for k in offsets.tolist()), strict=True))
        except (ModelError, AccuracyError) as error:
            cause = error
            continue
        full, fewer = (np.linalg.inv(np.vander(offsets[:n], increasing=True))[1] / step for n in (5, 3))
        with np.errstate(invalid="ignore"):
            changes = np.where(values == values[0], 0, values - values[0])
        return full @ changes, np.abs(full @ changes - fewer @ changes[:3]) / 2 + np.abs(full) @ errors
    raise AccuracyError(f"The state does not persist when the parameter changes, so it has no derivative. {cause}")


def _of_free(cycle: Cycle) -> Array:
    measures = Measures(cycle)
    return np.r_[measures.growth_rate, measures.outcomes]


class Slopes:
    def __init__(self, model: Model, parameter: str, tol: float) -> None:
        self.value, self.tol = model.parameters[parameter], max(min(tol / 10, 1e-6), 1e-11)
        self._thresholds = cache(lambda value: periodic_thresholds(model.with_parameters({parameter: value}), self.tol))
        self._family = Family(lambda value: self._thresholds(value)[1].calibrated, (self.value, self.value))

    def _of_thresholds(self, value: float) -> tuple[Array, Array]:
        basic, controlled = self._thresholds(value)
        numbers = basic.number, controlled.number, invasion_rate(controlled, self.tol)
        own, rough = (_of_free(cycle) for cycle in (controlled.free, controlled.rough_free))
        errors = np.abs(own - rough) + 1e-13 * np.abs(own)
        errors[0] += controlled.problem.host.growth_error
        return np.r_[[number.value for number in numbers], own], np.r_[[number.error for number in numbers], errors]

    def without_disease(self) -> list[Estimate]:
        """Of R0, the reproduction number, the invasion rate, the growth rate and each outcome."""
        return list(map(Estimate, *_differenced(self._of_thresholds, self.value)))

    def _of_cycle(self, guess: Cycle, mode: int, near: complex | None) -> tuple[Array, Array]:
        def sample(value: float) -> tuple[Array, Array]:
            if not (solved := corrected(self._family.moved(guess, value), 1e-11)):
                raise AccuracyError(f"The state was lost: {solved}.")
            outcomes, z, error = Measures(solved.cycle).outcomes, 0j, 0.0
            if near is not None:
                found = Linearisation(solved.cycle).iterated(mode + 2, 1e-9)
                k = int(np.abs(found.values - near).argmin())
                z, error = complex(found.values[k]), float(found.errors[k])
            values = np.r_[z.real, z.imag, outcomes]
            return values, np.r_[error, error, 0 * outcomes] + 3 * solved.remaining * np.abs(values)

        return _differenced(sample, self.value)

    def of_state(self, state: PeriodicState, mode: int) -> list[Estimate]:
        """Of the real and imaginary parts of a multiplier, which are zero if it is not listed, and of each outcome."""
        cycle, own = replace(cycle_of(state), position=self.value), self._family.at(self.value)
        near = state.multipliers[mode].value if mode < len(state.multipliers) else None
        edges, size, times = cycle.dynamics.edges, cycle.dynamics.size, cycle.times
        fine = cycle.on(own.dynamics(edges, size, "fine"))
        rough = cycle.on(own.dynamics(edges, size - 2, "rough"), time_mesh(times.edges, times.element.size - 2))
        (slopes, errors), (others, _) = (self._of_cycle(guess, mode, near) for guess in (fine, rough))
        return list(map(Estimate, slopes, errors + np.abs(slopes - others)))
