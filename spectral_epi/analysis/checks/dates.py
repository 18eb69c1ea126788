"""Warnings about when campaigns are held, and when rates change, in a model that has no period."""

from collections.abc import Iterator, Mapping

import numpy as np

from spectral_epi.equations.coefficients.time_checks import sample_in_time
from spectral_epi.equations.problem import Problem
from spectral_epi.model.compiled import Term
from spectral_epi.model.model import compiled_of
from spectral_epi.model.timing import timed_terms
from spectral_epi.model.tree import TIME, Node, evaluate, limits_of

from .implied import human_span

_CALENDAR = (1800, 2200)  # the years by which people date what they model


def _dates(problem: Problem) -> dict[str, list[float]]:
    """By key, the times after 0 at which a rate jumps, and those at which a campaign is held."""
    compiled, parameters = compiled_of(problem.model), problem.model.parameters
    dates: dict[str, list[float]] = {}
    for campaign in compiled.campaigns:
        dates.setdefault(campaign.time.key, []).append(float(evaluate(campaign.time.tree, parameters)))
    for term in timed_terms(compiled):
        dates.setdefault(term.key, []).extend(time for time in limits_of(term.tree, TIME, parameters) if time > 0)
    return {key: sorted(times) for key, times in dates.items() if times}


def _out_of_reach(problem: Problem, end: float | None) -> Iterator[str]:
    """Later dates of a series may be meant for a longer run, so they are reported only if they look like years."""
    for key, times in _dates(problem).items():
        late = [time for time in times if end is None or time >= end]
        years = [time for time in late if _CALENDAR[0] <= time <= _CALENDAR[1] and human_span(problem)]
        if years:
            unreached = "" if end is None else f", and this run ends at {end:g}"
            yield (
                f"{key}: the time {years[0]:g} looks like a year of the calendar, but time starts at 0{unreached}. "
                f"Count from the start: if that is in {int(years[0]) - 1}, write {years[0] - int(years[0]) + 1:.6g}. "
                "Or give the model file a start_year, and write `years` in place of `times`."
            )
        elif end is not None and late == times:
            yield (
                f"{key}: nothing happens until time {times[0]:g}, and this run ends at {end:g}. "
                "Times count from 0, in the unit of age. Correct them, or simulate for longer."
            )


def _may_begin_late(problem: Problem, term: Term) -> bool:
    """Whether it adds to a model that works without it, as imports, a pulse, or a second way out of a compartment."""
    exits = [(origin, flow.term) for (origin, _), flow in problem.flows.items()]
    exits += [(origin, rate.term) for origin, rate in problem.excess_mortality.items()]
    origins = [origin for origin, _ in exits]
    second_exit = any(own.key == term.key and origins.count(origin) > 1 for origin, own in exits)
    driven = bool(term.tree.names & problem.model.forces.keys())
    added = term.key.startswith(("pulses", "campaigns", "vital")) or term.key.endswith(".imported")
    return added or (second_exit and not driven)


def _first_time(node: Node, values: Mapping[str, float]) -> float:
    """Of steps in time; 0 for any other node, and for steps that return to zero, which is then their usual value."""
    if node.operator != "steps" or node.arguments[0].data != TIME:
        return 0.0
    last = node.arguments[-1]
    returns = not last.names and not evaluate(last, {})
    return 0.0 if returns else float(evaluate(node.arguments[1], values))


def _late_steps(problem: Problem, begin: float) -> Iterator[str]:
    values = {**dict.fromkeys(problem.model.forces, 1.0), **problem.model.parameters}
    for term in timed_terms(compiled_of(problem.model)):
        first = max(_first_time(node, values) for node in term.tree.walk())
        if first <= begin or _may_begin_late(problem, term):
            continue
        if not sample_in_time(term, values, problem.probes, np.array([begin])).any():
            yield (
                f"{term.key} is zero before time {first:g}, where its steps begin. "
                f"Give its value until then, even if that is 0: times = [0, {first:g}, ...]."
            )


def misdated(problem: Problem, run: tuple[float, float] | None) -> list[str]:
    """`run` is the span of time that is simulated, if any is."""
    if problem.model.period is not None or not compiled_of(problem.model).timed:
        return []
    begin, end = run or (0.0, None)
    return list(dict.fromkeys([*_out_of_reach(problem, end), *_late_steps(problem, begin)]))
