"""Derivatives for a model with a period, by differences. Each state is solved again on its own meshes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np

from age_operators.arrays import Array
from spectral_epi.analysis.periodic.conversion import mean_totals
from spectral_epi.analysis.periodic.result import PeriodicAnalysis, PeriodicState, cycle_of
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.base.estimate import Estimate
from spectral_epi.model.model import Model
from spectral_epi.periodic.cycle import Cycle, time_mesh
from spectral_epi.periodic.family import Calibrated, Family
from spectral_epi.periodic.measures import Measures
from spectral_epi.periodic.multipliers import Linearisation
from spectral_epi.periodic.newton import Solved, corrected
from spectral_epi.periodic.states import extinction_threshold, healthy_family
from spectral_epi.periodic.threshold import bind_periodic, invasion_rate, periodic_thresholds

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


def _means(cycle: Cycle) -> Array:
    """Of the outcomes and then the totals."""
    return np.r_[Measures(cycle).outcomes, mean_totals(cycle)]


def _of_free(cycle: Cycle) -> Array:
    return np.r_[Measures(cycle).growth_rate, _means(cycle)]


class Slopes:
    def __init__(self, analysis: PeriodicAnalysis, parameter: str) -> None:
        self._model, self._parameter, self._invadable = analysis.model, parameter, not np.isnan(analysis.r0.value)
        self.value, self.tol = self._model.parameters[parameter], max(min(analysis.settings["tol"] / 10, 1e-6), 1e-11)
        self._thresholds = cache(lambda value: periodic_thresholds(self._at(value), self.tol))
        self._family, self._first = Family(self._calibrated, (self.value, self.value)), analysis.states[0]

    def _at(self, value: float) -> Model:
        return self._model.with_parameters({self._parameter: value})

    def _calibrated(self, value: float) -> Calibrated:
        if self._invadable:
            return self._thresholds(value)[1].calibrated
        return Calibrated(problem := bind_periodic(self._at(value)), problem.scales, problem.scales)

    def _of_thresholds(self, value: float) -> tuple[Array, Array]:
        basic, controlled = self._thresholds(value)
        numbers = basic.number, controlled.number, invasion_rate(controlled, self.tol)
        own, rough = (_of_free(cycle) for cycle in (controlled.free, controlled.rough_free))
        errors = np.abs(own - rough) + 1e-13 * np.abs(own)
        errors[0] += controlled.problem.host.growth_error
        return np.r_[[number.value for number in numbers], own], np.r_[[number.error for number in numbers], errors]

    def without_disease(self) -> list[Estimate]:
        """Of R0, the reproduction number, the invasion rate, the growth rate and each outcome and total."""
        if self._invadable:
            return list(map(Estimate, *_differenced(self._of_thresholds, self.value)))
        grows = self._first.population is None
        growth = self._of_cycles(self._first, lambda solved: (_of_free(solved.cycle)[:1], np.zeros(1))) if grows else []
        return [*[Estimate(np.nan, np.nan)] * 3, *(growth or [Estimate(0.0, 0.0)])]

    def of_extinct(self) -> Estimate:
        """Of its greatest multiplier."""

        def sample(value: float) -> tuple[Array, Array]:
            number = extinction_threshold(self._family.at(value), self.tol).number
            return np.array([number.value]), np.array([number.error])

        return next(map(Estimate, *_differenced(sample, self.value)))

    def _of_cycles(self, state: PeriodicState, values: Callable[[Solved], tuple[Array, Array]]) -> list[Estimate]:
        """Of any values and their errors."""
        cycle = replace(cycle_of(state), position=self.value)
        family = healthy_family(self._family) if cycle.problem.by_size else self._family
        edges, size, times, own = cycle.dynamics.edges, cycle.dynamics.size, cycle.times, family.at(self.value)

        def sample(guess: Cycle, value: float) -> tuple[Array, Array]:
            if not (solved := corrected(family.moved(guess, value), 1e-11)):
                raise AccuracyError(f"The state was lost: {solved}.")
            found, errors = values(solved)
            return found, errors + 3 * solved.remaining * np.abs(found)

        fine = cycle.on(own.dynamics(edges, size, "fine"))
        rough = cycle.on(own.dynamics(edges, size - 2, "rough"), time_mesh(times.edges, times.element.size - 2))
        (slopes, errors), (others, _) = (_differenced(partial(sample, guess), self.value) for guess in (fine, rough))
        return list(map(Estimate, slopes, errors + np.abs(slopes - others)))

    def of_state(self, state: PeriodicState, mode: int | None) -> list[Estimate]:
        """Of the real and imaginary parts of a multiplier, which are zero for None, and of each outcome and total."""

        def values(solved: Solved) -> tuple[Array, Array]:
            means, z, error = _means(solved.cycle), 0j, 0.0
            if mode is not None:
                found = Linearisation(solved.cycle).iterated(mode + 2, 1e-9)
                k = int(np.abs(found.values - state.multipliers[mode].value).argmin())
                z, error = complex(found.values[k]), float(found.errors[k])
            return np.r_[z.real, z.imag, means], np.r_[error, error, 0 * means]

        return self._of_cycles(state, values)
