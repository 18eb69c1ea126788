"""Critical values: where the reproduction number is one."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from spectral_epi.analysis.arguments import interval
from spectral_epi.analysis.checks.cautions import cautions
from spectral_epi.base.documents import document
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.base.estimate import Estimate, about
from spectral_epi.base.progress import computation
from spectral_epi.base.result import Result
from spectral_epi.base.summary import Part, Section, warning_notes
from spectral_epi.equations.discretization import Settings, tolerance_for
from spectral_epi.equations.schedule import period_of
from spectral_epi.model.model import Model, compiled_of, require_disease, require_effective, require_model
from spectral_epi.model.tree import TIME, evaluate
from spectral_epi.periodic.reproduction import Reproduction
from spectral_epi.periodic.threshold import periodic_thresholds
from spectral_epi.steady.critical import crossing, polished
from spectral_epi.steady.threshold import thresholds

_log = logging.getLogger(__name__)

_FAILURES = 14  # on one side, by which the limit of a valid model is known to 1e-4 of a step
_HALVINGS = 10  # round an extremum, which find a dip that is a thousandth as wide as the gaps between samples
_CONSTANT = 1e-5  # a reproduction number that varies less than this does not depend on the parameter
_IMPORTED = "The reproduction number leaves out imported infection, which goes on causing cases when it is below 1."


@dataclass(frozen=True, eq=False)
class Critical(Result):
    """`critical` is None when no value that was searched gives a reproduction number of one."""

    parameter: str
    critical: Estimate | None
    eradicates: str | None  # on which side of it the reproduction number is below one: "above" or "below"
    reproduction_number: Estimate  # at the model's own value
    searched: tuple[float, float]
    message: str
    warnings: tuple[str, ...]
    converged: bool

    def to_dict(self) -> dict[str, Any]:
        return document(**vars(self))

    def _summary(self) -> list[Part]:
        rows = [("reproduction number at the model's own value", self.reproduction_number)]
        if self.critical is None:
            return [self.message.splitlines()[0], Section("", rows), *warning_notes(self.warnings)]
        finding = (
            f"The reproduction number is 1 at {self.parameter} = {about(self.critical)}. "
            f"Just {self.eradicates} this value it is less, and the infection cannot invade."
        )
        title = f"Critical {self.parameter}: {self.critical}" + ("" if self.converged else " (tolerance not reached)")
        return [finding, Section(title, rows), *warning_notes(self.warnings)]


def _is_coverage(model: Model, parameter: str) -> bool:
    """Whether a pulse's or a campaign's share is in proportion to it, on a scale on which 1 is everyone."""
    compiled, parameters = compiled_of(model), model.parameters
    dates = [*(pulse.age for pulse in compiled.pulses), *(campaign.time for campaign in compiled.campaigns)]
    if not 0 <= parameters[parameter] <= 1 or any(parameter in date.tree.names for date in dates):
        return False
    times = np.linspace(0, period_of(model) or 0.0, 50)
    shares = [(pulse.share.tree, evaluate(pulse.age.tree, parameters), times) for pulse in compiled.pulses]
    ages = np.geomspace(1e-4, 1, 3000) * min(compiled.demography.max_age, 1e5)
    shares += [(campaign.share.tree, ages, evaluate(campaign.time.tree, parameters)) for campaign in compiled.campaigns]
    for tree, age, time in shares:
        known = {**parameters, "a": age, TIME: time}
        if parameter in tree.names and tree.names <= set(known):
            none, half, full = (np.max(evaluate(tree, known | {parameter: value})) for value in (0.0, 0.5, 1.0))
            if none == 0 and full > 0.02 and np.isclose(2 * half, full):
                return True
    return False


def _trial_values(start: float, bounds: tuple[float, float] | None) -> list[list[float]]:
    """Values to try above and below the start, nearest first."""
    if bounds:
        grid = np.union1d(np.linspace(*bounds, 17), np.geomspace(*bounds, 9) if bounds[0] > 0 else [])
        return [grid[grid > start].tolist(), grid[grid < start][::-1].tolist()]
    factors = np.r_[1.5, 2.25, 4.0 ** np.arange(1, 12)]
    if not start:
        return [(sign * 1e-3 * factors[1:]).tolist() for sign in (1, -1)]
    return [(start * factors).tolist(), [*(start / factors[:7]).tolist(), 0.0, *(-start * factors[:4]).tolist()]]


def _between(valid: float, invalid: float) -> float:
    """Where to look for the limit of a valid model. It is usually a whole number, as 1 is for a share."""
    lo, hi = sorted((valid, invalid))
    return next((x for x in (round(invalid), round(valid), 1.0) if lo < x < hi), (lo + hi) / 2)


def _scan(number: Callable[[float], Estimate], start: float, directions: list[list[float]]) -> dict[float, float]:
    """Sample outwards until the number passes one. Where the model stops being valid, close in on the limit."""
    samples, reached = {start: number(start).value}, [start, start]
    failures = [0, 0]
    while any(directions):
        for side, queue in enumerate(directions):
            if not queue:
                continue
            value = queue.pop(0)
            try:
                samples[value] = number(value).value
            except (ModelError, AccuracyError) as error:
                _log.debug("There is no reproduction number at %g: %s", value, error)
                failures[side] += 1
                queue[:] = [_between(reached[side], value), value] if failures[side] < _FAILURES else []
                continue
            reached[side] = value
            if (samples[value] - 1) * (samples[start] - 1) <= 0:
                return samples
    return samples


def _probe_extremum(number: Callable[[float], Estimate], samples: dict[float, float], sign: float) -> None:
    """The number may dip past one between samples: narrow in on the sample that comes nearest."""
    for _ in range(_HALVINGS):
        values = sorted(samples)
        best = int(np.argmin([sign * samples[value] for value in values]))
        if best in (0, len(values) - 1) or sign * (samples[values[best]] - 1) <= 0:
            return
        for neighbour in (values[best - 1], values[best + 1]):
            middle = (values[best] + neighbour) / 2
            samples[middle] = number(middle).value


def _no_value(model: Model, parameter: str, samples: dict[float, float]) -> str:
    numbers, span = np.array(list(samples.values())), f"from {min(samples):.4g} to {max(samples):.4g}"
    if np.isfinite(numbers).all() and np.ptp(numbers) <= _CONSTANT * numbers.max():
        recalibrated = any(force.r0 is not None for force in model.forces.values()) and parameter not in model.controls
        mend = f" The force is recalibrated to its r0 at every value; to prevent that, list {parameter} in `controls`."
        return f"The reproduction number does not depend on {parameter}.{mend if recalibrated else ''}"
    if numbers.min() > 1 and 1 in samples and _is_coverage(model, parameter):
        return (
            f"Even full coverage is not enough: at {parameter} = 1 the reproduction number is {samples[1]:.5g}. "
            f"No value {span} eradicates."
        )
    if numbers.min() > 1:
        return f"No value of {parameter} {span} eradicates: the least reproduction number found is {numbers.min():.5g}."
    return f"The disease cannot invade at any value of {parameter} {span}: R is at most {numbers.max():.5g}."


def critical_value(
    model: Model, parameter: str, bounds: Any = None, *, tol: float | None = None, method: str = "chebyshev"
) -> Critical:
    """The value of `parameter` at which the reproduction number is one; of several, the first that is met.

    Without `bounds`, the coverage of a pulse or campaign is searched from 0 to 1. With a period the number is the
    periodic one, and `tol` is 1e-7 by default in place of 1e-9.
    """
    require_model(model)
    require_disease(model, "control")
    tol = tolerance_for(model, tol)
    start, settings = require_effective(model, parameter), Settings(tol, method)
    if bounds is not None:
        bounds = interval(bounds, "range")
    elif _is_coverage(model, parameter):
        bounds = (0.0, 1.0)

    along, periodic = Reproduction(model, parameter), model.period is not None
    finest, loose = (1e-10, Settings(max(tol, 1e-4), method)) if periodic else (1e-13, settings)

    worst: dict[Settings, float] = {}  # the greatest error that each has left

    @cache
    def number(value: float, settings: Settings) -> Estimate:
        found = along.at(value, settings)[0]
        worst[settings] = max(worst.get(settings, 0.0), found.error)
        return found

    def rough_number(value: float) -> Estimate:
        """Good enough to tell on which side of one it lies."""
        found = number(value, loose)
        return found if abs(found.value - 1) > 10 * found.error else number(value, settings)

    def root(lo: float, hi: float, settings: Settings) -> Estimate:
        if periodic:
            return polished(lambda value: number(value, settings), lambda value: number(value, loose), lo, hi)
        return crossing(lambda value: number(value, settings), lo, hi)

    with computation("critical value", model.file):
        own, problem = along.at(start, settings)
        start = float(np.clip(start, *bounds)) if bounds else start
        samples = _scan(rough_number, start, _trial_values(start, bounds))
        if np.ptp(np.minimum(list(samples.values()), 1e300)) > _CONSTANT:
            _probe_extremum(rough_number, samples, np.sign(samples[start] - 1))
        values = sorted(samples)
        pairs = [(a, b) for a, b in pairwise(values) if np.sign(samples[a] - 1) != np.sign(samples[b] - 1)]
        critical, side, message = None, None, _no_value(model, parameter, samples)
        if pairs:
            lo, hi = min(pairs, key=lambda pair: abs(pair[0] + pair[1] - 2 * start))
            critical, side = root(lo, hi, settings), "above" if samples[hi] < samples[lo] else "below"
            missed = critical.error > tol * max(1, abs(critical.value)) and tol > 10 * finest
            if missed and (not periodic or worst[settings] < tol):  # the number changes slowly
                finer = root(lo, hi, Settings(max(tol / 1000, finest), method))
                critical = min(critical, finer, key=lambda found: found.error)
            message = (
                f"Critical {parameter}: {critical}\nThe reproduction number is less than 1 just {side} this value."
            )
    converged = critical is None or critical.error <= tol * max(1, abs(critical.value))
    message += "" if converged else f"\nThe tolerance {tol:g} was not reached."
    message += f"\nAt {parameter} = {model.parameters[parameter]:g} the reproduction number is {own}."
    warnings = cautions(problem) + ([_IMPORTED] if problem.imports else [])
    return Critical(parameter, critical, side, own, (values[0], values[-1]), message, tuple(warnings), converged)


def critical_population(model: Model, *, tol: float | None = None, method: str = "chebyshev") -> Estimate:
    """Under mass action, the size of the disease-free population above which the disease can invade.

    With a period it is the mean size.
    """
    require_model(model)
    require_disease(model, "critical_population")
    with computation("critical population", model.file):
        if model.totals or compiled_of(model).density_dependent:
            raise ModelError(
                "this population sets its own size. Find the critical value of its carrying capacity.",
                "population",
            )
        for name, force in model.forces.items():
            if force.incidence != "density":
                raise ModelError(
                    'only mass action has a critical population size. Set incidence = "density".', f"forces.{name}"
                )
        settings = Settings(tolerance_for(model, tol), method)
        if model.period is None:
            steady = thresholds(model, settings)[1]
            host, number, totals = steady.problem.host, steady.number, [steady.fine.free.total, steady.rough.free.total]
        else:
            found = periodic_thresholds(model, settings.tol)[1]
            host, number, width = found.problem.host, found.number, found.problem.width
            totals = [float(free.mean(free.masses[:, :width].sum(axis=1))) for free in (found.free, found.rough_free)]
    if not number.value:
        return Estimate(np.inf, 0.0)
    size = host.births * host.size * totals[0] / number.value
    return Estimate(size, size * (number.error / number.value + abs(totals[0] - totals[1]) + 1e-13))
