"""The outcomes of a run, and the sizes against which their errors count.

Doses depend on the density at one age, which jumps as the edge of a campaign's cohorts passes it. A mesh smears that
jump, so they come from each cohort's own characteristic.
"""

import numpy as np

from age_operators.arrays import Array
from spectral_epi.equations.coefficients.pulses import by_age, jump_of
from spectral_epi.equations.system import System

from .cohorts import cohorts, newborns
from .history import History, infected_channels
from .start import Start

_JUST_BEFORE = 1 - 1e-12


def _arriving(history: History, start: Start, age: float, times: Array) -> Array:
    """The densities (time, compartment) over those of the stable host, just before the pulses of this age."""
    if age:
        return cohorts(history, start, np.full(len(times), age * _JUST_BEFORE), times)
    x, depth, log_size = history.channels(times)
    x = x * np.exp(depth[:, None] * infected_channels(history.problem))
    return newborns(history.problem, x) * np.exp(log_size)[:, None]


def log_outcomes(history: History, start: Start, times: Array) -> Array:
    """Of every outcome (time, outcome): the doses from the cohorts, and the others as they were recorded."""
    problem, logs = history.problem, history.log_outcomes(times)
    counted = {pair for outcome in problem.outcomes.values() for pair in outcome.pulses}
    if not counted:
        return logs
    given = np.zeros_like(logs)
    for age, doses in by_age(problem.at_times(history.within_steps(times), kernels=False).pulses):
        if counted.isdisjoint(dose.pair for dose in doses):
            continue
        people = _arriving(history, start, age, times) * problem.host.profile(np.array([age]))
        for dose, row in jump_of(doses, problem.width)[1].items():
            for k, outcome in enumerate(problem.outcomes.values()):
                for part in (part for part in outcome.parts if dose.pair in part.pulses):
                    given[:, k] += (row * people).sum(axis=-1) * problem.weights[part.weight](np.array([age]))
    with np.errstate(divide="ignore"):
        per_person = np.log(given) - history.logs(times)[1][:, None]
    return np.where([bool(outcome.pulses) for outcome in problem.outcomes.values()], per_person, logs)


def campaign_totals(history: History, rate: float, times: Array) -> Array:
    """What the campaigns before each time add to the outcomes (time, outcome), for a host that began at size one.

    Each counts with the exponential of `rate` times its delay.
    """
    begin, totals = history.times[0], np.zeros((len(times), len(history.problem.outcomes)))
    for record in (record for record in history.records if np.any(record.doses)):
        factor = np.exp(rate * (record.begin - begin) - history.logs(history.times[:1])[1][0])
        totals[times > record.begin] += factor * record.doses
    return totals


def outcome_bounds(system: System, x: Array, fields: Array) -> Array:
    """The most that each outcome would be in these states, if every age had its greatest weight.

    It is zero for doses, which are as accurate however few they are.
    """
    problem, space = system.problem, system.space
    if not problem.outcomes:
        return np.zeros(0)
    forces, sizes, totals = system.forces(x), space.masses(fields), {}
    for flows, compartments in {(own.flows, own.compartments) for own in problem.outcomes.values()}:
        moving = space.taking(problem, forces, fields, flows, np.ones((1, 1)))
        totals[flows, compartments] = ((moving + sizes[:, list(compartments)].sum(axis=1)) / sizes.sum(axis=1)).max()
    return np.array(
        [
            totals[own.flows, own.compartments]
            * max(problem.weights[part.weight](problem.probes).max() for part in own.parts)
            for own in problem.outcomes.values()
        ]
    )
