"""Fit parameters to seroprevalence by age, and to counts by age and time."""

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
from spectral_epi.equations.schedule import period_of
from spectral_epi.model.model import Model, frozen_at, require_effective, require_model, require_parameter
from spectral_epi.model.parts import Outcome
from spectral_epi.model.pools import infected_share
from spectral_epi.model.rates import Steps, describe, is_number
from spectral_epi.readers import Counts, Serology, read_counts, read_serology

from .bands import sample_means
from .counts import LEAST_MEAN, Surveillance, count_residuals, saturated, surveillance
from .hosts import at_rest, require_at_rest, with_ages
from .intervals import Profiles
from .likelihood import FLOOR, Likelihood, Trial, deviance_residuals, free_parameter
from .maximum import minimise
from .predictions import require_quantity
from .region import Region
from .result import Fit, FittedCounts, Interval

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


def _test(model: Model, sensitivity: Any, specificity: Any) -> tuple[float | str, float | str]:
    """Each is a number, or the name of a parameter."""
    shares = []
    for key, given in (("sensitivity", sensitivity), ("specificity", specificity)):
        shares.append(require_parameter(model, given) if isinstance(given, str) else given)
        if not is_number(shares[-1]) or not 0 < shares[-1] <= 1:
            raise ModelError(f"{describe(shares[-1])} is not a share. Give one above 0 and up to 1, such as 0.95.", key)
    if sum(shares) <= 1:
        raise ModelError("with these the test is no better than chance. Their sum must exceed 1.", "sensitivity")
    return sensitivity, specificity


def _bounded(
    model: Model, parameters: Any, test: Sequence[float | str]
) -> tuple[Model, dict[str, tuple[float, float] | None]]:
    """The bounds that were given, and the model with each start moved inside them."""
    bounds: dict[str, tuple[float, float] | None] = dict.fromkeys(_names(parameters, "parameters"))
    for name in bounds:
        start = require_parameter(model, name) if name in test else require_effective(model, name)
        if isinstance(parameters, Mapping) and parameters[name] is not None:
            lo, hi = bounds[name] = interval(parameters[name], f"parameters.{name}", infinite=True)
            model = model.with_parameters({name: min(max(start, lo), hi)})
        if name in test:
            lo, hi = bounds[name] or (0.0, 1.0)
            bounds[name] = max(lo, 0.0), min(hi, 1.0)
    return model, bounds


def _wanted(model: Model, predict: Any, at: Any) -> list[tuple[str, Mapping[str, float]]]:
    """The predictions to make, checked before the work of the fit."""
    quantities, settings = _names(predict, "predict") if predict else [], [at] if isinstance(at, Mapping) else at
    if not isinstance(settings, Sequence) or not all(isinstance(changes, Mapping) for changes in settings):
        raise ModelError(f"expected parameters and their values, or a list of such, but got {describe(at)}.", "at")
    if settings and not quantities:
        raise ModelError("there is nothing to predict at these values. Name a quantity with --predict.", "at")
    for quantity in quantities:
        require_quantity(model, quantity, [name for changes in settings for name in changes])
    for changes in settings:
        bind(frozen_at(model.with_parameters(changes), 0.0))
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
        f"there is no endemic state at the starting values, where the reproduction number is {trial.numbers()[1]:.3g}, "
        "nor at others that were tried. Start from values at which it exceeds 1, within the bounds.",
        "parameters",
    )


def _minimum(likelihood: Likelihood, start: Trial) -> tuple[Trial, bool]:
    """A phase has no true bounds. If the search rests on one, it goes on from the same season at the other end."""
    best, converged = minimise(likelihood, start, _GAIN)
    for k, free in enumerate(likelihood.free if likelihood.model.period is not None else ()):
        if (value := free.value(best.point[k])) in free.limits:
            later = value + (period_of(likelihood.model) or 0.0) if free.unbounded[1] else sum(free.limits) - value
            twin = likelihood.attempt(
                np.where(np.arange(len(best.point)) == k, free.coordinate(later), best.point), best
            )
            if twin and math.isclose(twin.deviance, best.deviance, rel_tol=1e-3):
                found = minimise(likelihood, twin, _GAIN)
                best, converged = min((best, converged), found, key=lambda pair: pair[0].deviance)
    return best, converged


def _optimum(likelihood: Likelihood, z: float, intervals: bool) -> tuple[Profiles, list[Interval], bool]:
    """The best fit, and intervals of the parameters and then of R0.

    It starts again if another steady state, or a point that a profile passes, turns out to fit better.
    """
    best = _start(likelihood)
    for _ in range(_RESTARTS):
        best, converged = _minimum(likelihood, best)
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


def _about_states(analysis: Analysis, state: State, rivals: list[Trial]) -> Iterator[str]:
    # A cycle of several periods counts once, from the one that fits best, and only if it is stable.
    worst_first = sorted(rivals, key=lambda own: -own.deviance)
    deviances = sorted({own.solution.infected: own.deviance for own in worst_first if own.solution.stable}.values())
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


def _chance(statistic: float, freedom: int) -> str:
    """Of so great a chi-squared, if that is under 1%."""
    from scipy.special import chdtrc

    chance = chdtrc(freedom, statistic) if freedom > 0 else 1.0
    return "" if chance >= 0.01 else "p < 1e-10" if chance < 1e-10 else f"p = {chance:.1g}"


def _about_counts(own: Surveillance, means: Array, freedom: int) -> Iterator[str]:
    counts = own.data.counts
    if ((means <= LEAST_MEAN) & (counts > 0)).any():
        yield "The fitted model has no cases at some ages or times at which the data do. Check the outcome."
    # Pearson's statistic has its mean even where counts are small, as the deviance does not. They widen it, though.
    means = np.maximum(means, 1e-3)
    pearson, widening = ((counts - means) ** 2 / means).sum(), 1 + np.mean(0.5 / means)
    if own.distribution == "poisson" and (chance := _chance(pearson / widening, math.ceil(freedom / widening))):
        yield (
            f"The counts are overdispersed: they vary {pearson / freedom:.3g} times as much about the fit as Poisson "
            f"counts would ({chance}), so the intervals are too narrow. Use --distribution negative-binomial, and "
            "look for a pattern in the residuals."
        )


def _about_serology(data: Serology, shares: Array, freedom: int) -> Iterator[str]:
    deviance = float(np.square(deviance_residuals(data, shares)).sum())
    impossible = ((shares <= FLOOR) & (data.positive > 0)) | ((shares >= 1 - FLOOR) & (data.positive < data.tested))
    if impossible.any():
        yield (
            f"The fitted model all but rules out the sample at age {data.ages[impossible][0]:g}, so its share there "
            f"was held {FLOOR:g} from 0 or 1. Check the seropositive compartments, or leave the sample out."
        )
    if np.median(data.tested) >= 5 and (chance := _chance(deviance, freedom)):
        yield (
            f"The model fits badly: a deviance of {deviance:.1f} on {freedom} degrees of freedom has "
            f"{chance}. The intervals assume that the model is right, "
            "so they are too narrow."
        )


def _log_likelihood(data: Serology, shares: Array) -> float:
    shares, negative = np.clip(shares, FLOOR, 1 - FLOOR), data.tested - data.positive
    log_factorial = np.vectorize(lambda count: math.lgamma(count + 1))
    ways = log_factorial(data.tested) - log_factorial(data.positive) - log_factorial(negative)
    return float(ways.sum() + data.positive @ np.log(shares) + negative @ np.log1p(-shares))


def _observed(model: Model, samples: Serology | None, counts: Counts | None, fitted: Sequence[str]) -> Model:
    """The model whose states give what was observed."""
    if samples is None and counts is None:
        raise ModelError("there are no data. Give serology, or counts with --counts, or both.", "serology")
    span = (counts.start.min(), counts.end.max()) if counts and counts.timed else (0.0, 0.0)
    require_at_rest(model, fitted, *span)
    return with_ages(model) if samples or (counts and counts.bands != [(0, math.inf)]) else model


def _resolving(model: Model, data: Serology, cutoff: float) -> Model:
    """A periodic state keeps only the mean of the ages past the last at which anything changes. This moves that age."""
    oldest = np.r_[data.lower, data.upper[data.upper < cutoff]].max()
    marker = Outcome(compartment=model.compartments[0], weight=Steps([0, 1.01 * oldest + 1e-3], [1, 0]))
    return replace(model, outcomes={**model.outcomes, "people of the ages surveyed": marker})


def _fitted_state(analysis: Analysis, best: Trial) -> Any:
    """The state of the analysis that the trial is."""

    def distance(state: Any) -> tuple[bool, float]:
        other_period = bool(best.solution.cycle and not math.isclose(state.period, best.solution.cycle.period))
        return other_period, abs(infected_share(analysis.model, state.prevalence) - best.solution.infected)

    return min(analysis.states, key=distance)


def fit(
    model: Model,
    serology: Any = None,
    parameters: str | Sequence[str] | Mapping[str, tuple[float, float] | None] = (),
    *,
    counts: Any = None,
    outcome: str | None = None,
    people: float | None = None,
    distribution: str = "poisson",
    seropositive: str | Sequence[str] | Mapping[str, float] | None = None,
    sensitivity: float | str = 1.0,
    specificity: float | str = 1.0,
    level: float = 0.95,
    intervals: bool = True,
    predict: str | Sequence[str] = (),
    at: Mapping[str, float] | Sequence[Mapping[str, float]] = (),
    tol: float = 1e-9,
    method: str = "chebyshev",
) -> Fit:
    """Fit `parameters` so that the endemic state, or with a period the stable cycle, gives the data observed.

    `parameters` are names, or names with (lower, upper) bounds; the model's values are the start.

    `serology` is a file, a data frame or a `readers.Serology`. `seropositive` names the compartments with antibodies:
    by default, all but the susceptible ones, which a force can infect. A mapping gives the share of each that tests
    positive. The test's `sensitivity` and `specificity` are numbers, or names of parameters.

    `counts` is a file, a data frame or a `readers.Counts`: of the `outcome`, among so many `people`. Their
    `distribution` is "poisson", or "negative-binomial" with its dispersion fitted.

    Intervals are by profile likelihood, at the confidence `level`.
    `predictions` in the result holds `Fit.predict` of each quantity in `predict`, for each set of changes in `at`.
    """
    require_model(model)
    if not is_number(level) or not 0.01 <= level < 1 - 1e-9:
        raise ModelError(f"{describe(level)} is not a confidence level. Give a share, such as 0.95.", "level")
    Settings(tol, method)
    # Differences of the likelihood need so much of a steady state. A cycle keeps its meshes for them, and its error.
    settings = Settings(float(np.clip(tol, *((1e-11, 1e-8) if model.period is None else (1e-6, 1e-4)))), method)
    if counts is None and (outcome, people, distribution) != (None, None, "poisson"):
        raise ModelError("outcome, people and distribution describe counts. Give those with --counts.", "counts")
    if serology is None and (seropositive, sensitivity, specificity) != (None, 1, 1):
        raise ModelError("seropositive, sensitivity and specificity describe serology. Give its table.", "serology")
    test = _test(model, sensitivity, specificity)
    model, bounds = _bounded(model, parameters, test)
    data = serology if serology is None or isinstance(serology, Serology) else read_serology(serology)
    counts = counts if counts is None or isinstance(counts, Counts) else read_counts(counts, outcome=outcome)
    observed, wanted = _observed(model, data, counts, list(bounds)), _wanted(model, predict, at)
    problem, weights, warnings, counted = bind(frozen_at(observed, 0.0)), dict[str, float](), list[str](), None
    if data:
        data, (weights, warnings) = _samples(data, problem), _seropositive(seropositive, problem)
    if counts:
        observed, counted = surveillance(observed, problem, counts, outcome, people, distribution)
    if data and model.period is not None:
        observed = _resolving(observed, data, problem.host.cutoff)
    with computation("fit", model.file):
        free = [free_parameter(model, name, own) for name, own in bounds.items()]
        seropositives = np.array([weights.get(name, 0.0) for name in problem.names])
        likelihood = Likelihood(observed, free, data, seropositives, settings, [], counted, test, model)
        profiles, found, converged = _optimum(likelihood, NormalDist().inv_cdf((1 + level) / 2), intervals)
        warnings += _about_parameters(profiles, intervals)
        best, expected = profiles.best, profiles.best.expected
        rivals = [trial for trial in likelihood.candidates(best.point) if trial.endemic == best.endemic]
    fitted = likelihood.model_at(best.point)
    analysis = analyze(at_rest(fitted), tol=tol if model.period is None else settings.tol, method=method)
    if not converged or not np.isclose([own.deviance for own in rivals], best.deviance, rtol=1e-4, atol=_BETTER).any():
        converged = False
        warnings.insert(0, "The search for the best fit did not converge. Try other starting values, or give bounds.")
    lost = intervals and any(math.isnan(own.lower) or math.isnan(own.upper) for own in found)
    if lost and math.isnan(found[-1].upper - found[-1].lower):
        warnings.append("An end of the interval of R0 was not found.")
    points, fitted_counts, log_likelihood = len(expected.shares) + len(expected.means), None, 0.0
    freedom = points - len(free) - (distribution != "poisson")
    if data:  # each kind of data has its share of the degrees of freedom
        warnings = [*data.notes, *warnings, *_about_serology(data, expected.shares, freedom * len(data.ages) // points)]
        log_likelihood += _log_likelihood(data, expected.shares)
    if counted:
        own, size = counted.data, expected.size
        warnings = [*own.notes, *warnings, *_about_counts(counted, expected.means, freedom * len(own.counts) // points)]
        residuals = -count_residuals(own.counts, expected.means, size)
        log_likelihood += saturated(own.counts, size) - residuals @ residuals / 2
        fitted_counts = FittedCounts(
            own, counted.outcome, counted.people, distribution, size, expected.means, residuals
        )
    state = _fitted_state(analysis, best)
    warnings += _about_states(analysis, state, rivals)
    region = None
    if intervals:
        ends = [end for pair in profiles.ends for end in pair]
        region = Region(replace(likelihood, trials=[]), best, profiles.z, ends)
    accuracy = (fitted.parameters[own] if isinstance(own, str) else float(own) for own in test)
    result = Fit(
        dict(zip(bounds, found[:-1], strict=True)),
        found[-1],
        float(level),
        float(np.square(best.residuals[:points]).sum()),
        freedom,
        float(log_likelihood),
        data,
        tuple(weights),
        expected.seroprevalence,
        analysis,
        state,
        tuple(warnings),
        converged and analysis.converged and not lost,
        seropositive_weights=weights,
        sensitivity=next(accuracy),
        specificity=next(accuracy),
        counts=fitted_counts,
        _shares=expected.shares,
        _model=fitted,
        _region=region,
    )
    made = tuple(result.predict(quantity, changes) for quantity, changes in wanted)
    return replace(result, predictions=made, converged=result.converged and all(own.converged for own in made))
