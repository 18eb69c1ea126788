"""The likelihood of serology and counts under a model's steady or periodic state, as a function of some parameters."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.base.functions import AgeFunction
from spectral_epi.equations.discretization import Settings
from spectral_epi.equations.problem import bind
from spectral_epi.model.model import Model, frozen_at, without_controls
from spectral_epi.readers import Serology

from .bands import sample_means
from .counts import Surveillance
from .hosts import at_rest
from .states import Numbers, Solution, periodic_solutions, steady_solutions

_log = logging.getLogger(__name__)

FLOOR = 1e-12  # shares are kept this far from 0 and 1, so that an impossible sample costs much but not everything
_REACH = 1e3  # a parameter without a bound is searched up to this many times its starting value
_HALVINGS = 32  # which find where a model ceases to be valid to 2e-10 of the range searched


@dataclass(frozen=True)
class Free:
    """A parameter to fit. Its coordinate is logarithmic far from zero and linear near it, so zero can be reached."""

    name: str
    unit: float
    limits: tuple[float, float]
    unbounded: tuple[bool, bool]  # whether each limit only ends the search

    def coordinate(self, value: float) -> float:
        return math.asinh(value / self.unit)

    @property
    def box(self) -> tuple[float, float]:
        return self.coordinate(self.limits[0]), self.coordinate(self.limits[1])

    def value(self, coordinate: float) -> float:
        if coordinate <= self.box[0] or coordinate >= self.box[1]:
            return self.limits[int(coordinate >= self.box[1])]
        return self.unit * math.sinh(coordinate)


def _last_valid(model: Model, name: str, limit: float) -> float:
    """`limit`, or the nearest value to it at which no rate is negative and no share exceeds one."""

    def valid(value: float) -> bool:
        try:
            changed = model.with_parameters({name: value})
            for variant in {changed, without_controls(changed)}:
                bind(frozen_at(variant, 0.0))
        except ModelError as error:
            _log.debug("The model is not valid at %s = %g: %s", name, value, error)
            return False
        return True

    if valid(limit):
        return limit
    good, bad = model.parameters[name], limit
    for _ in range(_HALVINGS):
        middle = (good + bad) / 2
        good, bad = (middle, bad) if valid(middle) else (good, middle)
    short = float(f"{good:.5g}")
    return short if valid(short) else good


def free_parameter(model: Model, name: str, bounds: tuple[float, float] | None) -> Free:
    """By default a parameter keeps the sign that it starts with."""
    start = model.parameters[name]
    lo, hi = bounds or ((0.0, math.inf) if start >= 0 else (-math.inf, 0.0))
    size = abs(start) or min(hi - lo, 1.0)
    wanted = (lo if lo > -math.inf else -_REACH * size, hi if hi < math.inf else _REACH * size)
    limits = (_last_valid(model, name, wanted[0]), _last_valid(model, name, wanted[1]))
    if not limits[0] < limits[1]:
        raise ModelError(f"the model is valid only at {name} = {start:g}, so it cannot be fitted.", "parameters")
    return Free(name, size / 30, limits, (lo < limits[0] == wanted[0], hi > limits[1] == wanted[1]))


def deviance_residuals(data: Serology, shares: Array) -> Array:
    """Signed, so that they are smooth in the shares. Their squares sum to the deviance."""
    shares, observed = np.clip(shares, FLOOR, 1 - FLOOR), data.positive / data.tested
    halves = np.zeros(len(shares))
    for seen, expected in ((observed, shares), (1 - observed, 1 - shares)):
        excess = (seen - expected) / expected
        halves += seen * np.log1p(np.where(seen > 0, excess, 0)) - (seen - expected)
    return np.sign(shares - observed) * np.sqrt(2 * data.tested * np.maximum(halves, 0))


@dataclass(frozen=True, eq=False)
class Expected:
    """What a state gives for the data. The parts for data that were not given are empty."""

    seroprevalence: AgeFunction | None  # the share that tests positive
    shares: Array  # its mean in each sample
    means: Array  # of the counts
    size: float  # of their negative binomial distribution; infinite if it is Poisson's


@dataclass(frozen=True, eq=False)
class Trial:
    """The state at one point of the coordinates. It is the disease-free one if there is no other."""

    point: Array
    residuals: Array
    numbers: Numbers
    endemic: bool
    solution: Solution
    expected: Expected

    @property
    def deviance(self) -> float:
        return float(self.residuals @ self.residuals)

    @cached_property
    def r0(self) -> float:
        return self.numbers()[0]


@dataclass(eq=False)
class Likelihood:
    model: Model
    free: Sequence[Free]
    data: Serology | None
    seropositive: Array  # the share of each compartment that has antibodies
    settings: Settings
    trials: list[Trial] = field(default_factory=list)
    counts: Surveillance | None = None
    test: tuple[float | str, float | str] = (1.0, 1.0)  # its sensitivity and specificity, or the parameters that are
    given: Model | None = None  # the user's, which `model` may add ages and outcomes to
    _searched: dict[bytes, list[Trial]] = field(default_factory=dict, init=False)  # by point

    def values_at(self, point: Array) -> dict[str, float]:
        return {own.name: own.value(u) for own, u in zip(self.free, point, strict=True)}

    def model_at(self, point: Array) -> Model:
        return (self.given or self.model).with_parameters(self.values_at(point))

    @cached_property
    def box(self) -> Array:
        """The lower limits of the coordinates, and then the upper."""
        return np.array([free.box for free in self.free]).T

    def at_end_of_search(self, trial: Trial) -> Array:
        """A flag for each parameter."""
        unbounded = np.array([free.unbounded for free in self.free]).T
        return np.asarray((unbounded & (np.abs(self.box - trial.point) < 1e-9)).any(axis=0))

    def _serology(self, data: Serology, state: Solution) -> tuple[AgeFunction, Array]:
        parameters, mesh, living = state.problem.model.parameters, state.mesh, state.field.sum(axis=1)
        sensitivity, specificity = (parameters[own] if isinstance(own, str) else own for own in self.test)
        positive = sensitivity * self.seropositive + (1 - specificity) * (1 - self.seropositive)
        share = AgeFunction(mesh, positive @ state.field / (living + 1e-300))

        def density(ages: Array) -> Array:
            return mesh.interpolate(living, ages) * state.problem.host.profile(ages)

        return share, sample_means(data, share, density, mesh.edges)

    def _trial(self, point: Array, state: Solution, numbers: Numbers) -> Trial:
        curve, shares, means, size, residuals = None, np.empty(0), np.empty(0), math.inf, np.empty(0)
        if self.data:
            curve, shares = self._serology(self.data, state)
            residuals = deviance_residuals(self.data, shares)
        if self.counts:
            more, size = self.counts.residuals(means := self.counts.means(state.totals))
            residuals = np.r_[residuals, more]
        return Trial(point, residuals, numbers, state.infected > 0, state, Expected(curve, shares, means, size))

    def candidates(self, point: Array, near: Trial | None = None) -> list[Trial]:
        """The state that continues `near`, or all that a search finds."""
        model, near = self.model.with_parameters(self.values_at(point)), near if near and near.endemic else None
        if not near and point.tobytes() in self._searched:
            return self._searched[point.tobytes()]
        if model.period is None:
            states, numbers = steady_solutions(at_rest(model), self.settings, near.solution if near else None)
        else:
            states, numbers = periodic_solutions(
                model, self.settings.tol, point, (near.solution, near.point) if near else None
            )
        trials = [self._trial(point, state, numbers) for state in states]
        if not near:
            self._searched = {point.tobytes(): trials}
        return trials

    def solve(self, point: Array, near: Trial | None = None) -> Trial:
        """The candidate that fits best."""
        trials = self.candidates(point, near)
        self.trials.append(min(trials, key=lambda own: (not own.endemic, not own.solution.stable, own.deviance)))
        return self.trials[-1]

    def attempt(self, point: Array, near: Trial | None = None) -> Trial | Failure:
        """As `solve` at the nearest point within the limits, but a failure is returned."""
        try:
            with np.errstate(all="ignore"):
                trial = self.solve(np.clip(point, *self.box), near)
        except (ModelError, AccuracyError, np.linalg.LinAlgError) as error:
            _log.debug("A trial of the fit failed: %s", error)
            return Failure(Cause.INVALID if isinstance(error, ModelError) else Cause.INACCURATE, error)
        return trial if math.isfinite(trial.deviance) else Failure(Cause.NOT_FINITE)
