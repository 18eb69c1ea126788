"""Run a baseline and scenarios from one start, and carry the uncertainty of a fit to what they avert."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.analysis.analyze import analyze
from spectral_epi.base.errors import AccuracyError, ModelError, located, require_type, suggest
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.progress import computation
from spectral_epi.equations.discretization import Settings
from spectral_epi.features.serology.hosts import at_rest
from spectral_epi.features.serology.region import Region
from spectral_epi.features.serology.result import Fit, Interval, region_of
from spectral_epi.features.simulation.result import Simulation, is_in_people, total_of
from spectral_epi.features.simulation.simulate import simulate
from spectral_epi.model.model import Model, compiled_of, frozen_at, require_ages, require_effective
from spectral_epi.model.programmes import band_name, with_band_outcomes
from spectral_epi.model.rates import describe, increasing_ages
from spectral_epi.model.strata import flattened, values_of
from spectral_epi.periodic.threshold import periodic_thresholds
from spectral_epi.steady.threshold import thresholds

from .result import BASELINE, Figure, Key, Scenarios

_MOST_BANDS = 30

Changes = Mapping[str, float]


def _changes(model: Model, given: Any, key: str) -> Changes:
    if not isinstance(given, Mapping):
        raise ModelError(f"expected parameters and their values, but got {describe(given)}.", key)
    with located(key):
        changed = model.with_parameters(given)
    names = [own for name in flattened(given) for own in values_of(name, model.parameters) or [name]]
    for name in set(names) - compiled_of(model).shapes:
        require_effective(model, name)
    return {name: changed.parameters[name] for name in names}


def _scenarios(model: Model, given: Any) -> dict[str, Changes]:
    if not isinstance(given, Mapping) or not given:
        example = '{"infants": {"coverage": 0.8}}'
        raise ModelError(f"expected one or more, as in {example}, but got {describe(given)}.", "scenarios")
    for name in given:
        if not isinstance(name, str) or name.strip() in ("", BASELINE):
            raise ModelError(f"{name!r} cannot name a scenario. Give it another name.", "scenarios")
    return {BASELINE: {}} | {name: _changes(model, own, f"scenarios.{name}") for name, own in given.items()}


def _bands(model: Model, bands: Any) -> list[tuple[float, float]]:
    if bands is None:
        return []
    require_ages(model, "`bands`", "Leave them out.")
    with located("bands"):
        limits = np.asarray(increasing_ages(bands, _MOST_BANDS)).tolist()
    if limits[-1] >= (oldest := compiled_of(model).demography.max_age):
        raise ModelError(f"the last band starts at {limits[-1]:g}, but ages end at {oldest:g}. Leave it out.", "bands")
    return list(zip(limits, [*limits[1:], math.inf], strict=True))


def _settled(model: Model, tol: float) -> tuple[Any, list[str]]:
    """The state at which the baseline stays: the stable one, and of several the most infected."""
    analysis = analyze(at_rest(model), tol=float(np.clip(tol / 100, 1e-11, 1e-5 if model.period else 1e-8)))
    stable = [state for state in analysis.states if state.verdict == "stable"]
    states = stable or [*analysis.endemic] or [*analysis.states]
    state = max(states, key=lambda own: sum(own.prevalence.get(name, 0.0) for name in model.infected))
    warnings = []
    if not stable:
        warnings.append(f"The baseline's state is {state.verdict}, so the population need not be at it at the start.")
    elif len(stable) > 1:
        warnings.append(f"The baseline has {len(stable)} stable states. Every run starts from the most infected.")
    if state.kind == "disease-free":
        warnings.append("The baseline is free of disease, so there is nothing to avert. Check its parameters.")
    return state, warnings


def _ratio(doses: Estimate, averted: Estimate) -> Estimate:
    """NaN unless more doses are surely given, and some cases surely averted."""
    if not (averted.value > averted.error and doses.value > doses.error):
        return Estimate(math.nan, math.nan)
    ratio = doses.value / averted.value
    return Estimate(ratio, (doses.error + ratio * averted.error) / (averted.value - averted.error))


@dataclass(frozen=True, eq=False)
class _Plan:
    scenarios: Mapping[str, Changes]  # the baseline too
    against: str
    bands: list[tuple[float, float]]
    start: Any
    options: Mapping[str, Any]  # of `simulate`

    def run(self, model: Model) -> tuple[dict[str, Simulation], dict[Key, Estimate], list[str]]:
        names, (start, warnings) = list(model.outcomes), (self.start, list[str]())
        if start is None:
            start, warnings = _settled(model, self.options["tol"])
        banded, parts = with_band_outcomes(model, names, self.bands) if self.bands else (model, {})
        runs, totals = {}, {}
        for scenario, changes in self.scenarios.items():
            run = runs[scenario] = simulate(banded.with_parameters(changes), start=start, **self.options)
            if run.interrupted:
                raise KeyboardInterrupt
            for name in names:
                totals[scenario, name, "", ""] = total_of(run, name)
                for band, part in zip(self.bands, parts.get(name, ()), strict=True):
                    totals[scenario, name, band_name(*band), ""] = total_of(run, part)
                totals |= {(scenario, name, "", level): total_of(run, name, level) for level in run.levels}
        figures = {Key(scenario, "cumulative", *rest): total for (scenario, *rest), total in totals.items()}
        for (scenario, *rest), own in totals.items():
            if scenario not in (BASELINE, self.against):
                other = totals[self.against, *rest]  # type: ignore[index]
                figures[Key(scenario, "averted", *rest)] = Estimate(other.value - own.value, other.error + own.error)
        outcomes = compiled_of(model).outcomes
        doses = [name for name, own in outcomes.items() if own.pulses or own.campaigns or name == "doses"]
        for key, averted in list(figures.items()):
            if key.quantity == "averted" and key.outcome not in doses and not (key.ages or key.level):
                for name in doses:
                    saved = figures[key._replace(outcome=name)]
                    more = Estimate(-saved.value, saved.error)
                    figures[key._replace(quantity="per_averted", doses=name)] = _ratio(more, averted)
        return runs, figures, warnings


def _recalibrated(model: Model, scenarios: Mapping[str, Changes]) -> Iterator[str]:
    """A force with `r0` makes up for any intervention that is not a control."""
    compiled = compiled_of(model)
    targets = {name for term in compiled.targets for name in term.tree.names}
    changed = {name: value for own in scenarios.values() for name, value in own.items()}

    def scales(own: Model) -> tuple[float, ...]:
        if own.period is not None:
            return periodic_thresholds(own, 1e-6)[0].calibrated.scales
        return thresholds(frozen_at(own, 0.0), Settings(1e-7))[0].discretization.scales

    for name in sorted(changed.keys() - targets - compiled.controls.keys()) if compiled.targets else ():
        if not np.allclose(scales(model), scales(model.with_parameters({name: changed[name]})), rtol=1e-5, atol=0):
            yield (
                f"Changing {name} also rescales transmission, since a force keeps its `r0`. That may hide its effect: "
                "if it is an intervention, name it in `controls`."
            )


def _intervals(region: Region, plan: _Plan, at: Changes, centre: Array) -> tuple[Array, list[str], bool]:
    """The lower and the upper ends of the figures, warnings, and whether they were found."""
    unknown, warnings, converged = np.full((2, len(centre)), math.nan), [], True
    brief = replace(plan, options={**plan.options, "times": [plan.options["years"]]})

    def figures(point: Array) -> Array:
        nonlocal converged
        runs, found, _ = brief.run(region.likelihood.model_at(point).with_parameters(at))
        converged &= all(run.converged for run in runs.values())
        return np.array([own.value for own in found.values()])

    if any(end.kind == "lost" for end in region.ends):
        return unknown, ["There are no intervals, since an end of a parameter's was not found."], False
    if any(region.likelihood.at_end_of_search(end.trial).any() for end in region.ends):
        return unknown, ["There are no intervals, since the data set no limit on a parameter. Fix or bound it."], True
    try:
        ends = np.array(region.fresh().ranges(figures, centre))
    except (AccuracyError, ModelError) as error:
        return unknown, [f"There are no intervals, since a run failed at values that the data allow. {error}"], False
    if not converged:
        warnings.append("Some of the runs for the intervals did not reach the tolerance.")
    return ends, warnings, converged


def compare(
    model: Model | Fit,
    scenarios: Mapping[str, Mapping[str, Any]],
    years: float,
    *,
    people: float | None = None,
    discount: float = 0.0,
    bands: Any = None,
    at: Mapping[str, Any] | None = None,
    against: str = BASELINE,
    start: Any = None,
    tol: float = 1e-3,
    progress: bool = True,
) -> Scenarios:
    """Each outcome over `years` in a baseline and in `scenarios`, which are changes of its parameters by name.

    The baseline is the model, with the changes `at`. Given a fit in its place, each figure has an interval. Every run
    begins at the baseline's stable state, or at a `start` as in `simulate`, which also has `people`, `discount` and
    `tol`. What is averted is counted `against` the baseline, or a scenario. `bands` are lower limits of age.
    """
    require_type(model, (Model, Fit), "Make one with load(path), example(name) or fit(...).")
    Settings(tol)
    fit, model = (model, model.model) if isinstance(model, Fit) else (None, model)
    if not model.outcomes:
        mend = 'Add [outcomes] to it, with cases = { flow = "S -> I" } or the like.'
        raise ModelError(f"the model has no outcomes to compare. {mend}", "outcomes", model.file)
    at = _changes(model, {} if at is None else at, "at")
    model = model.with_parameters(at)
    changes = _scenarios(model, scenarios)
    if not isinstance(against, str) or against not in changes:
        raise ModelError(f"there is no scenario {against!r}. {suggest(against, changes)}", "against")
    size_matters = model.totals or any(force.incidence == "density" for force in model.forces.values())
    if fit and fit.counts and people is None and not size_matters:
        people = fit.counts.people
    options = {"years": years, "people": people, "discount": discount, "tol": tol, "progress": progress}
    plan = _Plan(changes, against, _bands(model, bands), start, options)
    with computation("compare", model.file, shown=progress):
        runs, estimates, warnings = plan.run(model)
        warnings += _recalibrated(model, changes)
        figures = {key: Figure(own.value, own.error) for key, own in estimates.items()}
        converged = all(run.converged for run in runs.values()) and (fit is None or fit.converged)
        if fit and (region := region_of(fit)):
            ends, more, found = _intervals(region, plan, at, np.array([own.value for own in figures.values()]))
            pairs = zip(figures.items(), ends.T.tolist(), strict=True)
            figures = {key: replace(own, interval=Interval(own.value, *pair)) for (key, own), pair in pairs}
            warnings, converged = warnings + more, converged and found
    for text in dict.fromkeys(text for run in runs.values() for text in run.warnings):
        names = [name for name, run in runs.items() if text in run.warnings]
        warnings.append(text if len(names) == len(runs) else f"{', '.join(names)}: {text}")
    if not (people or is_in_people(runs[BASELINE])):
        size = runs[BASELINE].population[0]
        warnings.append(f"The model has {size:.4g} people, in its own unit. For numbers of people, give --people.")
    warnings = [text for text in warnings if not (fit and text in fit.warnings)]
    return Scenarios(
        model, float(years), float(discount), against, fit, runs, tuple(warnings), converged, changes, figures, tol
    )
