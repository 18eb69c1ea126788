"""Outcomes added up over a run, as numbers of people."""

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split

from .fronts import fronts_of
from .history import History
from .outcomes import campaign_totals, log_outcomes
from .start import Start

_NODES = 8  # of Gauss's rule, which is exact for a step's outcome times its population
_REACH = 3.0  # the most that an exponent changes by within one piece
_RANGE = 1500.0  # of the exponents of floats


def running_totals(history: History, start: Start, discount: float, times: Array) -> Array:
    """From the start to each of the times (time, outcome), discounted to the start, for a host that began at size one.

    The times must increase, and be after the start.
    """
    problem, begin = history.problem, history.times[0]
    rate, span = problem.host.growth_rate - discount, times[-1] - begin
    counted = {pair for outcome in problem.outcomes.values() for pair in outcome.pulses}
    ages = [dose.age for dose in problem.pulses if dose.pair in counted]
    passing = np.subtract.outer(ages, fronts_of(history, start)).ravel() + (history.ending.time - begin)
    edges = merge(times - begin, history.times - begin, passing, end=span)
    steps = history.step_of(begin + (edges[1:] + edges[:-1]) / 2)
    growths = np.array([abs(record.growth) for record in history.records])[steps]
    exponents = np.minimum((abs(rate) + growths) * np.diff(edges), _RANGE)
    mesh = Mesh(split(edges, np.ceil(exponents / _REACH)), element("galerkin", _NODES))
    elapsed = mesh.nodes.ravel()
    logs = log_outcomes(history, start, begin + elapsed) + (history.logs(begin + elapsed)[1] + rate * elapsed)[:, None]
    with np.errstate(over="ignore"):
        values = np.exp(logs - history.logs(history.times[:1])[1]).reshape(*mesh.nodes.shape, -1)
        totals = np.cumsum((values * mesh.weights[..., None]).sum(axis=1), axis=0)
    totals = totals[np.maximum(mesh.midpoints.searchsorted(times - begin) - 1, 0)]
    return totals + campaign_totals(history, rate, times)
