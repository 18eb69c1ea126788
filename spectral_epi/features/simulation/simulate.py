"""The full nonlinear system in time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from age_operators.convergence import ROUNDS, Round, converge
from spectral_epi.analysis.checks.cautions import cautions
from spectral_epi.analysis.periodic.result import PeriodicState, cycle_of
from spectral_epi.analysis.result import State, equilibrium_of, is_solved
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.base.progress import computation, progress_bar
from spectral_epi.equations.clocks import at_level, resolution_of
from spectral_epi.equations.discretization import Settings
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.schedule import period_of
from spectral_epi.model.model import Model, compiled_of, require_model
from spectral_epi.model.rates import describe, is_number
from spectral_epi.steady.search.states import steady_states
from spectral_epi.steady.threshold import Threshold

from .bands import with_bands
from .calibration import prepared
from .census import on_census
from .comparison import Comparison
from .initial import start_of
from .levels import levels_of, with_level_outcomes
from .periodic_start import from_periodic_state
from .polynomials import at_resolution_of, damped, enlarged, passed_frequency, slower_than_steps
from .result import Simulation, first_problem, last_states, numbers_within, unit_of
from .resuming import resumed
from .run import Run
from .start import Start
from .troughs import deep_troughs

Prepare = Callable[[Model, int], tuple[Problem, Threshold]]  # for an effort
Begin = Callable[[Model, int, bool], Start]  # the same, and whether the run is the crude one

_FINEST = 1e-13  # the least tolerance of one run
_BUDGET = 4e7  # of unknowns times steps, a few minutes; a finer run that would take more is not begun
_FOR_KINKS = 0.02  # its share for more polynomials than the epidemic needs, which gain only as a power of their number
_EFFORTS = 3  # on kernels whose rank is not low, each of which multiplies the channels
_PER_STEP = 8  # times that are reported, unless others are asked for
_INHERITED = "The earlier run's error is carried on, and may grow: give that run a smaller tol."
_DAMPED = (
    "The errors are unbounded after time {:.4g}: the infected change too fast for the stages that stand for a fixed "
    "stay or a step in tau, which damp what the stay returns. Give the stay as a gamma, start nearer to a steady "
    "state, or use ages = false."
)
_SEED = 1e-6
_MOST_DISCOUNT = 700.0  # times the length of a run: its end then counts for less than the smallest float
_MOST_PERIODS = 100_000


def _first_tolerance(problem: Problem, start: Start, tol: float, given: bool) -> float:
    """`given` is whether the start is a user's densities."""
    # The error is taken as twice the distance between the runs, which is often near half of the cruder one's tolerance.
    # A jump in age doubles the steps for each digit of a run's tolerance, yet leaves far less error than that.
    if (given and len(start.edges)) or (problem.schedule and problem.schedule.rounds):
        return 0.7 * float(np.clip(100 * tol, 1e-5, 1e-3))
    return float(np.clip(0.7 * tol * start.strictness, 1e-9, 1e-3))


def _side_by_side(fine: Run, crude: Run, label: str, progress: bool) -> Comparison:
    """So that an interruption leaves the two at about the same time."""
    with progress_bar(label, fine.end - fine.time, progress) as tick:
        while fine.time < fine.end:
            before = fine.time
            fine.advance()
            while crude.time < fine.time:
                crude.advance()
            tick(fine.time - before)
    return Comparison(fine, crude)


@dataclass(frozen=True, eq=False)
class _Pair:
    comparison: Comparison
    bounded_until: float  # see `polynomials.damped`

    @property
    def error(self) -> float:
        return self.comparison.worst if self.comparison.end <= self.bounded_until else np.inf


def _converge(
    prepare: Prepare,
    begin: Begin,
    models: tuple[Model, Model],
    first_tol: float,
    end: float,
    tol: float,
    progress: bool,
) -> tuple[_Pair, str]:
    """The last two runs, and what stopped them early, if anything did. The `models` are the crude and the fine one."""
    projected = any(force.kernel.rough_mixing is not None for force in prepare(models[1], 0)[0].forces)

    def run(level: int, model: Model, rough: bool = False) -> Run:
        """Each level is ten times as strict, and has finer kernels where their rank is not low."""
        problem, threshold = prepare(model, effort := level if projected else 0)
        start = begin(model, effort if problem.clock_places else 0, rough)
        return Run(at_level(problem, rough), threshold.discretization.scales, start, first_tol / 10**level, end)

    first, best = (run(1, models[1]), run(0, models[0], True)), None

    def compared(level: int, models: tuple[Model, Model], fine: Run, crude: Run, budget: float) -> Round[_Pair]:
        """The `budget` is for more polynomials."""
        nonlocal best
        found = _side_by_side(fine, crude, "refine" if best else "simulate", progress)
        needed, until = damped(found, prepare(models[0], 0)[1].problem)
        best, passed = _Pair(found, until), passed_frequency(prepare(models[1], 0)[1].problem)
        budget, work = _BUDGET if needed else budget, fine.work**2 / crude.work
        grows = best.error > tol and work <= budget and (needed or slower_than_steps(found.fine, passed))
        larger = enlarged(models[1], passed, needed) if grows else None

        def finer() -> Round[_Pair] | None:
            if fine.tol / 10 < _FINEST / 2 or work > _BUDGET:
                return None
            if not larger and (until < end or work > budget and models[0] is not models[1]):
                return None
            own, deeper = larger or models, level + (until >= end)
            serves = not fine.problem.clock_places and begin(own[1], 0, True) is fine.start
            return compared(deeper, own, run(deeper, own[1]), fine if serves else run(deeper - 1, own[0], True), budget)

        # Progress is not judged from runs that differ by two polynomials, as later ones differ by half of theirs.
        error = np.inf if larger and models[0] is models[1] else best.error
        return Round(best, error, tol, f"{len(fine.records)} steps and {fine.problem.width} stages", finer)

    try:
        rounds = _EFFORTS if projected else ROUNDS
        return converge("the simulation", compared(1, models, *first, _FOR_KINKS * _BUDGET), rounds=rounds).value, ""
    except (KeyboardInterrupt, AccuracyError) as error:
        if best is None and not all(own.records for own in first):
            raise
        best = best or _Pair(found := Comparison(*first), damped(found, prepare(models[0], 0)[1].problem)[1])
        return best, "Interrupted." if isinstance(error, KeyboardInterrupt) else str(error)


def _own_times(found: Comparison) -> np.ndarray:
    """A few times in each step, every peak and trough of the infected, and the moment after each campaign."""
    history = found.fine
    after = [record.begin + 1e-6 * (record.end - record.begin) for record in history.records if record.campaigns]
    turns = [history.turning_points(i) for i in set(history.problem.owners[history.problem.infected].tolist())]
    times = np.unique(np.concatenate([history.samples(_PER_STEP), *turns, after, [found.end]]))
    return times[np.r_[np.diff(times) > 1e-12 * times[1:], True]]


def _by_name(problem: Problem, series: np.ndarray) -> list[dict[str, np.ndarray]]:
    """Those of the compartments, of the pools and of the outcomes."""
    model, (shares, amounts, outcomes) = problem.model, np.hsplit(series, [problem.width, len(problem.infected_places)])
    parts = problem.by_compartment(shares), problem.by_pool(amounts), outcomes[:, : len(model.outcomes)]
    names = model.compartments, model.pools, model.outcomes
    return [dict(zip(own, part.T, strict=True)) for own, part in zip(names, parts, strict=True)]


def _require_free_size(problem: Problem) -> None:
    if problem.totals or problem.density_dependent:
        raise ModelError("the size of this population acts on its rates. Set it by the start's densities.", "people")
    for force in problem.forces:
        if force.density and force.r0 is None:
            raise ModelError(
                f"the force {force.name!r} acts by mass action, so another number of people would be another epidemic. "
                "Set the size by `births` or by the start's densities, or give the force an `r0`.",
                "people",
            )


def simulate(
    model: Model,
    years: float,
    *,
    start: Any = "invasion",
    tol: float = 1e-4,
    times: Any = None,
    bands: Any = None,
    seed: float = _SEED,
    pyramid: Any = None,
    people: float | None = None,
    discount: float = 0.0,
    progress: bool = True,
) -> Simulation:
    """The shares of the compartments and the size of the population over `years`, with their errors.

    `start` is "invasion" (a share `seed` of each age is infected), "steady" (the endemic state), "endemic" (1% off
    it), a State or PeriodicState, or a dict of densities by compartment, in people per year of age, and of amounts by
    pool. Without ages, the dict has numbers of people, or densities in tau. These begin at time 0. It may also be a
    Simulation, which is continued from its end, on its clock. With a `pyramid`, as `Population` takes one, the start
    has its number of people at each age, and `start` gives only their shares.

    `tol` is relative to the peak of each compartment and outcome. `times` are where to report; by default they follow
    the steps, and include every peak and trough of the infected. `bands` are the lower limits of bands of age, and add
    the new infections in each to the outcomes. Ctrl-C returns what has been done, with `interrupted` set.

    `people` is the size of the population at the start, and sets the unit of every number of people. The `cumulative`
    outcomes are discounted to the start at the continuous rate `discount`.
    """
    require_model(model)
    Settings(tol)
    model = model if bands is None else with_bands(model, bands)
    if not is_number(years) or not 1e-12 < years < 1e12:
        raise ModelError(f"{describe(years)} is not a length of time. Give a positive number, such as 100.", "years")
    if not is_number(seed) or not 1e-200 <= seed <= 1:
        raise ModelError(f"{describe(seed)} is not a share. Give a number above 0 and at most 1, such as 1e-6.", "seed")
    if people is not None and not (is_number(people) and 1e-100 < people < 1e100):
        raise ModelError(f"{describe(people)} is not a number of people. Give a positive one, such as 1e6.", "people")
    if not is_number(discount) or not 0 <= discount * years <= _MOST_DISCOUNT:
        limit = f"from 0 to {_MOST_DISCOUNT / years:.3g}, such as {min(0.03, 3 / years):.2g}"
        raise ModelError(f"{describe(discount)} is not a rate of discount for this run. Give one {limit}.", "discount")
    earlier = last_states(start) if isinstance(start, Simulation) else None
    if earlier and pyramid is not None:
        raise ModelError("a continued run keeps its people. Leave this out.", "pyramid")
    now = earlier[0].ending.time if earlier else 0.0
    end = now + float(years)
    if end - now < 1e-9 * now or years > _MOST_PERIODS * (period_of(model) or np.inf):
        limit = f"at most {_MOST_PERIODS:,} periods" if years > now else f"at least {1e-9 * now:g}"
        raise ModelError(f"{years:g} is out of reach. Give {limit}.", "years")
    if times is not None:
        times = np.minimum(numbers_within(times, end * (1 + 1e-14), "times", now), end)
        if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
            raise ModelError("give a list of times that increase.", "times")
    settings = Settings(float(np.clip(tol / 100, 1e-12, 1e-8)))
    reference = first_problem(start) if earlier else None
    recorded = with_level_outcomes(model)
    models = recorded, recorded
    if earlier:
        models = at_resolution_of(earlier[2].problem, recorded), at_resolution_of(earlier[0].problem, recorded)
        models = models if resolution_of(models[0]) != resolution_of(models[1]) else (models[1], models[1])
    elif isinstance(start, PeriodicState) and start.kind != "extinct" and compiled_of(model).clocks:
        models = (at_resolution_of(cycle_of(start).problem, recorded),) * 2
    elif isinstance(start, State) and is_solved(start):
        models = (at_resolution_of(equilibrium_of(start).problem, recorded),) * 2
    prepare = cache(lambda own, effort: prepared(own, settings, effort, (now, end), reference))
    steady = cache(lambda: steady_states(prepare(models[1], 0)[1]))

    @cache
    def start_for(own: Model, effort: int, crude: bool) -> Start:
        problem, threshold = prepare(own, effort)
        if earlier:  # each of the two runs goes on from its own end, so that the errors go on too
            return resumed(problem, *earlier[:2], earlier[2] if crude else earlier[0])
        if crude:
            return start_for(own, effort, False)
        periodic = isinstance(start, PeriodicState)
        made = from_periodic_state(problem, start) if periodic else start_of(threshold, start, seed, steady)
        return made if pyramid is None else on_census(problem, made, pyramid)

    with computation("simulate", model.file, shown=progress):
        problem, threshold = prepare(models[1], 0)
        if people is not None:
            _require_free_size(problem)
        begin, given = start_for(models[1], 0, False), isinstance(start, Mapping) or pyramid is not None
        first = max(earlier[2].ending.tol, min(tol, 1e-3)) if earlier else _first_tolerance(problem, begin, tol, given)
        pair, stopped = _converge(prepare, start_for, models, first, end, tol, progress)
    pair = replace(pair, bounded_until=min(pair.bounded_until, earlier[3] if earlier else np.inf))
    found, problem, begin = pair.comparison, pair.comparison.fine.problem, pair.comparison.start
    notes = [*begin.warnings, *deep_troughs(found.fine, bool(earlier))]
    if seed != _SEED and not (isinstance(start, str) and start == "invasion"):
        notes.append(f'`seed` had no effect: it is for the start "invasion", and this run is from {begin.account}.')
    failures = [f"{stopped} This is what had been done, up to time {found.end:.6g}."] if stopped else []
    if found.end > pair.bounded_until:
        in_one = " A run in one piece may take more stages." if earlier else ""
        failures.append(_DAMPED.format(pair.bounded_until) + in_one)
    elif found.worst > tol:
        failures.append(
            f"The tolerance {tol:g} was not reached: the error is up to {found.worst:.1e} of {found.worst_part}. "
            + (_INHERITED if earlier else "The errors show from when; a shorter run or a smoother start is easier.")
        )
    times = _own_times(found) if times is None else times
    times = times[times <= found.end] if times[0] <= found.end else np.array([found.end])
    host, (values, errors, log_size, relative) = threshold.problem.host, found.at(times)
    shares, amounts, outcomes = _by_name(problem, values)
    unbounded = np.where(times > pair.bounded_until, np.inf, 0.0)
    share_errors, pool_errors, outcome_errors = (
        {name: error + unbounded for name, error in own.items()} for own in _by_name(problem, errors)
    )
    with np.errstate(over="ignore"):
        at_start = np.exp(found.fine.logs(np.array([now]))[1][0] + host.growth_rate * now) * host.births * host.size
        unit = people / at_start if people else unit_of(start) if earlier else 1.0
        population = unit * host.births * host.size * np.exp(log_size + host.growth_rate * times)
        totals, total_errors = (
            dict(zip(problem.outcomes, (unit * at_start * own).tolist(), strict=True))
            for own in found.cumulative(discount)
        )
    if found.end > pair.bounded_until:
        total_errors = dict.fromkeys(total_errors, np.inf)
    return Simulation(
        model,
        begin.account,
        times,
        shares,
        share_errors,
        population,
        population * (relative + host.growth_error * times) + unbounded,
        pair.error,
        (*cautions(threshold.problem, verdicts=False, run=(now, end)), *notes, *failures),
        not failures,
        stopped == "Interrupted.",
        found.fine,
        begin,
        _crude=replace(found.crude, records=()),
        _bounded_until=pair.bounded_until,
        _first=reference,
        pools=amounts,
        pool_error=pool_errors,
        outcomes=outcomes,
        outcome_error=outcome_errors,
        cumulative={name: totals[name] for name in model.outcomes},
        cumulative_error={name: total_errors[name] for name in model.outcomes},
        _totals=(totals, total_errors),
        discount=float(discount),
        _unit=float(unit),
        levels=levels_of(problem, values, errors, unbounded),
    )
