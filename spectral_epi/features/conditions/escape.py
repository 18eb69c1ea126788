"""The integral of force(a) exp(integral of (exit - force)), which is below one in Assumption 5.4 and in (5.15).

`exit` is the rate of leaving the first infected stage. The integrand overflows for any real disease, so all is in
logarithms.
"""

import logging
from functools import partial

import numpy as np

from age_operators.arrays import EPS, Array, Function
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split
from age_operators.mesh.piecewise import approximate
from spectral_epi.analysis.result import State, equilibrium_of
from spectral_epi.base.errors import ModelError
from spectral_epi.base.estimate import Estimate

from .hypotheses import AnalysedModel
from .sampling import ages_on, edges_of, far_edges

_log = logging.getLogger(__name__)

_HALVINGS = 60  # after which a panel is narrower than the rounding of its ages


def _log_sum(logs: Array) -> float:
    return float(np.logaddexp.reduce(logs, axis=None))


def _log_integral(force: Function, exponent: Function, edges: Array) -> float:
    """Panels are halved until the exponent changes little on each that matters."""
    for _ in range(_HALVINGS):
        mesh = Mesh(edges, element("galerkin", 16))
        rates, powers, ends = force(mesh.nodes), exponent(mesh.nodes), exponent(edges)
        with np.errstate(divide="ignore"):
            logs = np.log(rates * mesh.weights) + powers
            spread = np.c_[ends[:-1], powers, ends[1:]]
            highest = np.log(rates.max(axis=1) * mesh.widths) + spread.max(axis=1)
        coarse = (np.ptp(spread, axis=1) > 4) & (highest > logs.max() - 50)
        if not coarse.any():
            break
        edges = split(edges, 1 + coarse)
    return _log_sum(logs)


def _tail(force: Function, exit_rate: Function, edges: Array, start: float) -> tuple[float, float]:
    """Bounds on the logarithm of the integral beyond the mesh, from the extremes of the rates on each piece."""
    ages, widths = ages_on(edges, 2), np.diff(edges)
    with np.errstate(all="ignore"):
        rates, exits = np.minimum(force(ages), 1e100), np.minimum(exit_rate(ages), 1e100)
        if not rates.any():
            return -np.inf, -np.inf
        bounds = []
        for pick in (np.min, np.max):
            rise = pick(exits - rates, axis=1) * widths
            mean = np.maximum(rise, 0) + np.log(-np.expm1(-np.abs(rise) - 1e-300) / (np.abs(rise) + 1e-300))
            bounds.append(np.log(pick(rates, axis=1) * widths) + mean + start + np.r_[0, np.cumsum(rise)[:-1]])
    last = np.flatnonzero(rates.any(axis=1))[-1]
    cut_off = last < len(widths) - 1 and rates[last, -1] > 1e-200  # by the model, and not by underflow
    lower, upper = bounds
    if cut_off or upper[last] < max(upper.max(), 0) - 40:
        return _log_sum(lower), _log_sum(upper)
    known = lower[np.isfinite(lower)]
    return np.inf if len(known) > 8 and (np.diff(known[-8:]) > 0).all() and known[-1] > 0 else _log_sum(lower), np.inf


def total_exit(analysed: AnalysedModel) -> Estimate:
    """The integral over all ages of the rate of leaving the first infected stage."""
    mesh = Mesh(edges_of(analysed.problem), element("galerkin", 20))
    total = (analysed.form.leaving(analysed.form.stages[0], mesh.nodes) * mesh.weights).sum()
    return Estimate(total, 100 * EPS * total)


def _log_bounds(analysed: AnalysedModel, force: Function, edges: Array) -> tuple[float, float, float]:
    """Lower and upper values of the logarithm of the integral, and their rounding error."""
    exit_rate = partial(analysed.form.leaving, analysed.form.stages[0])
    exits, infections = (approximate(rate, edges, tol=1e-13).integral() for rate in (exit_rate, force))
    head = _log_integral(force, lambda ages: exits(ages) - infections(ages), edges)
    gained, lost, tail = float(exits(edges[-1:])[0]), float(infections(edges[-1:])[0]), (-np.inf, -np.inf)
    if analysed.problem.host.unbounded:
        try:
            tail = _tail(force, exit_rate, far_edges(analysed.problem, 1e4, 4000), gained - lost)
        except ModelError as error:
            _log.info("The integral has no upper bound, as a rate is not valid at ages that nobody reaches: %s", error)
            tail = (-np.inf, np.inf)
    return np.logaddexp(head, tail[0]), np.logaddexp(head, tail[1]), 200 * EPS * (1 + gained + lost)


def escape_margin(analysed: AnalysedModel, state: State) -> Estimate:
    """Minus the logarithm of the integral: minus infinity if it diverges, and a bound if the error is infinite."""
    problem, equilibrium = analysed.problem, equilibrium_of(state)
    edges = merge(edges_of(problem), equilibrium.edges, end=problem.host.end)
    fine, rough = (partial(analysed.force, snapshot) for snapshot in (equilibrium.fine, equilibrium.rough))
    # A smooth kernel of several terms gives the force to a share of its peak, not of its value at each age.
    summed = any(force.kernel.rows(edges[:1])[0].shape[1] > 1 for force in problem.forces)
    noise = 1e-13 * fine(ages_on(edges)).max() if summed else 0.0

    def rounded(ages: Array) -> Array:
        return (1 + equilibrium.rounding) * (rates := fine(ages)) + noise * (rates > 0)

    lower, upper, error = _log_bounds(analysed, fine, edges)
    if lower == np.inf:
        return Estimate(-np.inf, 0.0)
    error += sum(abs(_log_bounds(analysed, other, edges)[0] - lower) for other in (rough, rounded))
    if upper == np.inf:
        return Estimate(error - lower, np.inf)
    return Estimate(-(lower + upper) / 2, (upper - lower) / 2 + error)
