"""Fit parameters to seroprevalence by age."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.analysis.analyze import analyze
from spectral_epi.analysis.arguments import interval
from spectral_epi.analysis.checks.implied import course_of
from spectral_epi.analysis.result import Analysis, State
from spectral_epi.base.errors import ModelError, suggest
from spectral_epi.base.progress import computation
from spectral_epi.equations.discretization import Settings
from spectral_epi.equations.problem import Problem, bind
from spectral_epi.model.model import Model, require_ages, require_autonomous, require_effective, require_model
from spectral_epi.model.rates import describe, is_number
from spectral_epi.readers import Serology, read_serology

from .bands import expected_shares, sample_means, seroprevalence_of
from .intervals import Profiles
from .likelihood import FLOOR, Likelihood, Trial, deviance_residuals, free_parameter
from .maximum import minimise
from .predictions import require_quantity
from .region import Region
from .result import Fit, Interval

_GAIN = 1e-9  # in the deviance, below which a step of the search is not worth taking
_BETTER = 1e-2  # a fit that is better by this much is another optimum
_RESTARTS = 4  # each gains at least that much; a fit that needs more is reported as not converged
_MOVES = (0.7, 1.5, 3, 5, 8)  # in search of an endemic start, as logarithms of factors: from 2 to the end of the search


def _samples(serology: Any, problem: Problem) -> Serology:
    data = serology if isinstance(serology, Serology) else read_serology(serology)
    try:
        columns = np.array([data.ages, data.positive, data.tested, data.lower, data.upper], dtype=float)
    except (TypeError, ValueError):
        raise ModelError("ages, positive and tested must be lists of numbers of one length.", "serology") from None
    ages, positive, tested, lower, upper = columns
    if ages.ndim != 1 or not (np.isfinite(tested) & (positive >= 0) & (positive <= tested)).all() or not tested.any():
        raise ModelError("each age needs counts with 0 <= positive <= tested, and someone must be tested.", "serology")
    ages, positive, tested, lower, upper = columns[:, tested > 0]
    host = problem.host
    if (lower > ages).any() or (upper < ages).any() or np.isnan(upper + lower)[~np.isnan(ages)].any():
        raise ModelError("each age must lie between its lower and upper limits.", "serology")
    if len(outside := lower[~((lower >= 0) & ((upper <= host.cutoff) | (lower < host.cutoff)))]):
        raise ModelError(
            f"there is a sample at age {outside[0]:g}, but the model's ages run from 0 to {host.cutoff:g}. "
            "Raise max_age, or check the unit of age.",
            "serology",
        )
    # A band that runs past the model's last age ends there, and is shown at the mean age of its people.
    cut = Serology(ages, positive, tested, lower, np.minimum(upper, host.cutoff))
    ages = np.where(upper > host.cutoff, sample_means(cut, lambda a: a, host.profile, problem.breaks), ages)
    return Serology(ages, positive, tested, cut.lower, cut.upper, data.notes)


def _names(given: Any, key: str) -> list[str]:
    names = [given] if isinstance(given, str) else list(given) if isinstance(given, Sequence | Mapping) else []
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ModelError(f"expected one or more different names, but got {describe(given)}.", key)
    return names


def _seropositive(given: Any, problem: Problem) -> tuple[dict[str, float], list[str]]:
    """The share that tests positive in each compartment where any do, and a warning if the default is doubtful."""
    compartments = np.array(problem.model.compartments, dtype=object)
    if given is None:
        at_risk = problem.by_compartment(course_of(problem).risk) > 0
        warning = (
            f"{', '.join(compartments[at_risk])} can all be infected, so all were counted as seronegative. "
            "If some of them have antibodies, name them all with --seropositive."
        )
        return dict.fromkeys(compartments[~at_risk], 1.0), [warning] if at_risk.sum() > 1 else []
    weights = dict.fromkeys(compartments, 0.0)
    for name in _names(given, "seropositive"):
        if name not in weights:
            raise ModelError(f"unknown compartment {name!r}. {suggest(name, compartments)}", "seropositive")
        weight = given[name] if isinstance(given, Mapping) else 1.0
        if not (is_number(weight) or isinstance(weight, bool)) or not 0 <= weight <= 1:
            raise ModelError(
                f"{describe(weight)} is not a weight. Give the share that tests positive, as a number from 0 to 1.",
                f"seropositive.{name}",
            )
        weights[name] = float(weight)
    if min(weights.values()) == 1:
        raise ModelError("every compartment is listed, so nobody is seronegative. Leave some out.", "seropositive")
    if len(set(weights.values())) == 1:
        raise ModelError("every compartment has the same weight, so the data say nothing. Vary them.", "seropositive")
    return {name: weight for name, weight in weights.items() if weight}, []


def _bounded(model: Model, parameters: Any) -> tuple[Model, dict[str, tuple[float, float] | None]]:
    """The bounds that were given, and the model with each start moved inside them."""
    bounds: dict[str, tuple[float, float] | None] = dict.fromkeys(_names(parameters, "parameters"))
    for name in bounds:
        start = require_effective(model, name)
        if isinstance(parameters, Mapping) and parameters[name] is not None:
            lo, hi = bounds[name] = interval(parameters[name], f"parameters.{name}", infinite=True)
            model = model.with_parameters({name: min(max(start, lo), hi)})
    return model, bounds


def _wanted(model: Model, predict: Any, at: Any) -> list[tuple[str, Mapping[str, float]]]:
    """The predictions to make, checked before the work of the fit."""
    quantities, settings = _names(predict, "predict") if predict else [], [at] if isinstance(at, Mapping) else at
    if not isinstance(settings, Sequence) or not all(isinstance(changes, Mapping) for changes in settings):
        raise ModelError(f"expected parameters and their values, or a list of such, but got {describe(at)}.", "at")
    if settings and not quantities:
        raise ModelError("there is nothing to predict at these values. Name a quantity with --predict.", "at")
    for quantity in quantities:
        require_quantity(model, quantity)
    for changes in settings:
        bind(model.with_parameters(changes))
    return [(quantity, changes) for quantity in quantities for changes in settings or [{}]]


def _start(likelihood: Likelihood) -> Trial:
    """The model's own values; or if the disease dies out there, the best of some at which it does not."""
    point = np.array([free.coordinate(likelihood.model.parameters[free.name]) for free in likelihood.free])
    if (trial := likelihood.solve(point)).endemic:
        return trial
    for size in _MOVES:
        moves = size * np.r_[np.eye(len(point)), np.ones((1, len(point)))]
        points = np.unique(np.clip(point + np.r_[moves, -moves], *likelihood.box), axis=0)
        if found := [trial for trial in map(likelihood.attempt, points) if trial and trial.endemic]:
            return min(found, key=lambda trial: trial.deviance)
    raise ModelError(
        f"there is no endemic state at the starting values, where the reproduction number is {trial.number:.3g}, "
        "nor at others that were tried. Start from values at which it exceeds 1, within the bounds.",
        "parameters",
    )


def _optimum(likelihood: Likelihood, z: float, intervals: bool) -> tuple[Profiles, list[Interval], bool]:
    """The best fit, and intervals of the parameters and then of R0.

    It starts again if another steady state, or a point that a profile passes, turns out to fit better.
    """
    best = _start(likelihood)
    for _ in range(_RESTARTS):
        best, converged = minimise(likelihood, best, _GAIN)
        profiles, other = Profiles(likelihood, best, z), likelihood.attempt(best.point)
        values = [*(free.value(u) for free, u in zip(likelihood.free, best.point, strict=True)), best.r0]
        found = [Interval(value, math.nan, math.nan) for value in values]
        if intervals and not (other and other.deviance < best.deviance - _BETTER):
            found = [*map(profiles.interval, range(len(best.point))), profiles.r0_interval()]
        best = min(likelihood.trials, key=lambda trial: trial.deviance)
        if best.deviance > profiles.best.deviance - _BETTER:
            return profiles, found, converged
    return profiles, found, False


def _about_parameters(profiles: Profiles, intervals: bool) -> Iterator[str]:
    names = [free.name for free in profiles.likelihood.free]
    ends = dict(zip(names, profiles.ends, strict=True)) if intervals else {}
    # A parameter that is flat by itself only near the best fit is better described by its interval.
    limited = [[name] for name, pair in ends.items() if any(end.kind == "crossed" for end in pair)]
    groups = [group for group in profiles.flat_directions() if group not in limited]
    flat = list(dict.fromkeys(name for group in groups for name in group))
    if flat:
        yield (
            f"The data do not identify {', '.join(flat)}: other values fit as well as those shown. "
            + ("Fix some of them, and fit the rest." if len(flat) > 1 else "Fix it from other evidence.")
        )
    for k, free in enumerate(profiles.likelihood.free):
        value = free.value(profiles.best.point[k])
        for side, word in enumerate(("lower", "upper")):
            kind, limit = profiles.ends[k][side].kind if intervals else None, free.limits[side]
            edge = f"the end of the search, {limit:.4g}" if free.unbounded[side] else f"its {word} bound, {limit:.4g}"
            if kind == "lost":
                yield (
                    f"The {word} end of the interval of {free.name} was not found: beyond "
                    f"{free.value(profiles.ends[k][side].trial.point[k]):.5g} the fit jumps, or could not be solved."
                )
            elif value == limit:
                yield f"{free.name} is at {edge}. A better fit may lie beyond, and intervals are only approximate."
            elif kind == "limit" and free.name not in flat:
                yield f"The data set no {word} limit on {free.name}: its interval reaches {edge}."


def _about_states(analysis: Analysis, state: State, deviances: list[float]) -> Iterator[str]:
    if state.kind == "disease-free":
        yield "The best fit has no endemic state, so the data say only that transmission is below the threshold."
    elif len(deviances) > 1:
        yield (
            f"The fitted model has {len(deviances)} states with infection, whose deviances are "
            f"{', '.join(f'{deviance:.1f}' for deviance in deviances)}. The fit and its intervals follow the best; "
            "other starting values may lead to a better fit on another."
        )
    if state.verdict != "stable":
        yield f"The fitted state is {state.verdict}, so the population need not be at it, as the fit assumes."
    yield from analysis.warnings


def _about_data(data: Serology, shares: Array, deviance: float, freedom: int) -> Iterator[str]:
    from scipy.special import chdtrc

    impossible = ((shares <= FLOOR) & (data.positive > 0)) | ((shares >= 1 - FLOOR) & (data.positive < data.tested))
    if impossible.any():
        yield (
            f"The fitted model all but rules out the sample at age {data.ages[impossible][0]:g}, so its share there "
            f"was held {FLOOR:g} from 0 or 1. Check the seropositive compartments, or leave the sample out."
        )
    if freedom > 0 and np.median(data.tested) >= 5 and (chance := chdtrc(freedom, deviance)) < 0.01:
        yield (
            f"The model fits badly: a deviance of {deviance:.1f} on {freedom} degrees of freedom has "
            f"p {'< 1e-10' if chance < 1e-10 else f'= {chance:.1g}'}. The intervals assume that the model is right, "
            "so they are too narrow."
        )


def _log_likelihood(data: Serology, shares: Array) -> float:
    shares, negative = np.clip(shares, FLOOR, 1 - FLOOR), data.tested - data.positive
    log_factorial = np.vectorize(lambda count: math.lgamma(count + 1))
    ways = log_factorial(data.tested) - log_factorial(data.positive) - log_factorial(negative)
    return float(ways.sum() + data.positive @ np.log(shares) + negative @ np.log1p(-shares))


def fit(
    model: Model,
    serology: Any,
    parameters: str | Sequence[str] | Mapping[str, tuple[float, float] | None],
    *,
    seropositive: str | Sequence[str] | Mapping[str, float] | None = None,
    level: float = 0.95,
    intervals: bool = True,
    predict: str | Sequence[str] = (),
    at: Mapping[str, float] | Sequence[Mapping[str, float]] = (),
    tol: float = 1e-9,
    method: str = "chebyshev",
) -> Fit:
    """Fit `parameters` so that the endemic state gives the seroprevalence observed, by binomial likelihood.

    `serology` is a file, a data frame or a `readers.Serology`. `parameters` are names, or names with (lower, upper)
    bounds; the model's values are the start. `seropositive` names the compartments with antibodies: by default, all
    but the susceptible ones, which a force can infect. A mapping gives the share of each that tests positive.
    Intervals are by profile likelihood, at the confidence `level`.
    `predictions` in the result holds `Fit.predict` of each quantity in `predict`, for each set of changes in `at`.
    """
    require_model(model)
    require_autonomous(model, "fit")
    require_ages(model, "`fit`, to seroprevalence by age,", "Give it a max_age in place of ages = false.")
    if not is_number(level) or not 0.01 <= level < 1 - 1e-9:
        raise ModelError(f"{describe(level)} is not a confidence level. Give a share, such as 0.95.", "level")
    Settings(tol, method)
    settings = Settings(float(np.clip(tol, 1e-11, 1e-8)), method)  # differences of the likelihood need this much
    model, bounds = _bounded(model, parameters)
    problem, wanted = bind(model), _wanted(model, predict, at)
    data, (weights, warnings) = _samples(serology, problem), _seropositive(seropositive, problem)
    with computation("fit", model.file):
        free = [free_parameter(model, name, own) for name, own in bounds.items()]
        seropositives = np.array([weights.get(name, 0.0) for name in problem.names])
        likelihood = Likelihood(model, free, data, seropositives, settings)
        profiles, found, converged = _optimum(likelihood, NormalDist().inv_cdf((1 + level) / 2), intervals)
        warnings += _about_parameters(profiles, intervals)
    analysis = analyze(likelihood.model_at(profiles.best.point), tol=tol, method=method)
    states = (*analysis.endemic, *analysis.boundary) or analysis.states
    expected = [expected_shares(data, state, weights) for state in states]
    deviances = [float(np.square(deviance_residuals(data, shares)).sum()) for shares in expected]
    chosen = int(np.argmin(np.abs(np.array(deviances) - profiles.best.deviance)))
    deviance, shares, freedom = deviances[chosen], expected[chosen], len(data.ages) - len(free)
    if not converged or abs(deviance - profiles.best.deviance) > _BETTER:
        converged = False
        warnings.insert(0, "The search for the best fit did not converge. Try other starting values, or give bounds.")
    lost = intervals and any(math.isnan(own.lower) or math.isnan(own.upper) for own in found)
    if lost and math.isnan(found[-1].upper - found[-1].lower):
        warnings.append("An end of the interval of R0 was not found.")
    warnings += [*_about_data(data, shares, deviance, freedom), *_about_states(analysis, states[chosen], deviances)]
    region = None
    if intervals:
        ends = [end for pair in profiles.ends for end in pair]
        region = Region(replace(likelihood, trials=[]), profiles.best, profiles.z, ends)
    result = Fit(
        dict(zip(bounds, found[:-1], strict=True)),
        found[-1],
        float(level),
        deviance,
        freedom,
        _log_likelihood(data, shares),
        data,
        tuple(weights),
        seroprevalence_of(states[chosen], weights),
        analysis,
        states[chosen],
        (*data.notes, *warnings),
        converged and analysis.converged and not lost,
        seropositive_weights=weights,
        _region=region,
    )
    made = tuple(result.predict(quantity, changes) for quantity, changes in wanted)
    return replace(result, predictions=made, converged=result.converged and all(own.converged for own in made))
