"""The binomial likelihood of serology under a model's steady state, as a function of some of its parameters."""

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
from spectral_epi.equations.problem import Problem, bind
from spectral_epi.model.model import Model, without_controls
from spectral_epi.readers import Serology
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.newton import carry
from spectral_epi.steady.refinement import converged_state
from spectral_epi.steady.search.states import infected_share, steady_states
from spectral_epi.steady.threshold import Threshold, thresholds

from .bands import sample_means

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
                bind(variant)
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
class Trial:
    """The steady state at one point of the coordinates. It is the disease-free one if there is no other."""

    point: Array
    residuals: Array
    r0: float
    number: float  # the reproduction number with controls
    endemic: bool
    problem: Problem
    x: Array
    seroprevalence: AgeFunction

    @property
    def deviance(self) -> float:
        return float(self.residuals @ self.residuals)


@dataclass(eq=False)
class Likelihood:
    model: Model
    free: Sequence[Free]
    data: Serology
    seropositive: Array  # the share of each compartment that tests positive
    settings: Settings
    trials: list[Trial] = field(default_factory=list)

    def model_at(self, point: Array) -> Model:
        return self.model.with_parameters({own.name: own.value(u) for own, u in zip(self.free, point, strict=True)})

    @cached_property
    def box(self) -> Array:
        """The lower limits of the coordinates, and then the upper."""
        return np.array([free.box for free in self.free]).T

    def at_end_of_search(self, trial: Trial) -> Array:
        """A flag for each parameter."""
        unbounded = np.array([free.unbounded for free in self.free]).T
        return np.asarray((unbounded & (np.abs(self.box - trial.point) < 1e-9)).any(axis=0))

    def _trial(self, point: Array, state: Equilibrium, r0: float, number: float) -> Trial:
        mesh, living = state.fine.system.mesh, state.fine.field.sum(axis=1)
        share = AgeFunction(mesh, self.seropositive @ state.fine.field / (living + 1e-300))

        def density(ages: Array) -> Array:
            return mesh.interpolate(living, ages) * state.problem.host.profile(ages)

        residuals = deviance_residuals(self.data, sample_means(self.data, share, density, mesh.edges))
        endemic = infected_share(state) > 0
        return Trial(point, residuals, r0, number, endemic, state.discretization.problem, state.fine.x, share)

    def _continued(self, threshold: Threshold, near: Trial) -> Equilibrium | None:
        """Newton's method from a known state."""
        x = carry(near.x, near.problem, threshold.problem)
        found = converged_state(threshold.discretization, x, threshold.mesh.edges)
        return found if found and infected_share(found) > 1e-14 and found.fine.prevalence.min() > -1e-12 else None

    def solve(self, point: Array, near: Trial | None = None) -> Trial:
        """The state that continues `near`; failing that, of all that a search finds, the one that fits best."""
        basic, controlled = thresholds(self.model_at(point), self.settings)
        found = self._continued(controlled, near) if near and near.endemic else None
        states = [found] if found else steady_states(controlled).equilibria
        trials = [self._trial(point, state, basic.number.value, controlled.number.value) for state in states]
        self.trials.append(min(trials, key=lambda trial: (not trial.endemic, trial.deviance)))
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
