"""The first mesh of a problem: through its breakpoints, fine enough for its data, and graded after its jumps."""

import math

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.lowrank import Factored
from age_operators.mesh.panels import Mesh, grade, merge, split
from age_operators.mesh.piecewise import Piecewise

from ..model.tree import TIME
from .coefficients.poles import check_poles
from .flows import unabsorbed
from .lags import polynomial_lines
from .problem import Problem

_MOST_FOR_COHORTS = 200  # panels that resolve a wave of seasonal births
_PER_STAY = 0.5  # the rate that stands for a fixed stay, over its length


def fastest_rate(problem: Problem) -> float:
    """The greatest rate of leaving a compartment with no force acting, and not less than a brisk one for the host."""
    return problem.reused("fastest rate", lambda: _fastest_rate(problem))


def _fastest_rate(problem: Problem) -> float:
    leaving, ages = np.zeros((problem.width, len(problem.probes))), problem.probes
    exits = [*problem.flows.items(), *(((origin, None), rate) for origin, rate in problem.excess_mortality.items())]
    for (origin, target), rate in exits:
        leaving[origin] += rate(ages) * unabsorbed(problem, origin, target, ages)
    for line in polynomial_lines(problem, idle=True):  # the modes of the polynomials leave no layer that matters
        leaving[line.places] = np.minimum(leaving[line.places], _PER_STAY / line.stages.lengths.min())
    return float(max(leaving.max(), problem.host.brisk_rate))


def _offsets(end: float, rate: float) -> Array:
    count = np.log(max(end * rate / 10, 1)) / np.log(4.5)
    return 10 / rate * 4.5 ** np.arange(min(int(count) + 1, 30))


def graded(problem: Problem, edges: Array, rate: float) -> Array:
    """Panels that grow geometrically after each jump, from the width of a layer that decays at `rate`."""
    if not problem.host.has_densities:
        return edges
    return grade(edges, problem.jumps, _offsets(problem.host.end, rate))


def graded_backwards(problem: Problem, edges: Array, rate: float) -> Array:
    """The same before each breakpoint, where adjoint solutions have their layers."""
    end = problem.host.end
    mirrored = grade(end - edges[::-1], end - problem.breaks[:0:-1], _offsets(end, rate))
    return merge(edges, end - np.setdiff1d(mirrored, end - edges), end=end)


def _middles(smooth: Piecewise) -> Array:
    """An age in each piece, so one in each spike, but none in a pole at zero."""
    middles = (smooth.edges[1:] + smooth.edges[:-1]) / 2
    return middles[middles > 1e-9 * middles[-1]]


def _smooth_kernels(problem: Problem) -> list[tuple[Factored, Array, Array]]:
    """Each kernel that is not piecewise polynomial, with a combination of its rows and one of its columns."""
    found = []
    for kernel in (force.kernel for force in problem.forces if force.kernel.slices):
        mixture = 1 + np.sin(np.arange(kernel.rank)) / 2
        of_rows = kernel.mixing @ (
            np.abs(kernel.column_matrix(np.append(kernel.ages, _middles(kernel.slices[1])))).max(axis=0) * mixture
        )
        found.append((kernel, of_rows, mixture @ kernel.row_matrix(kernel.ages) @ kernel.mixing))
    return found


def _data_in_tau(problem: Problem, times: Array) -> Array:
    """Of a host without ages: survival in each compartment, and its products with the rates there."""
    data = [np.ones(len(times))]
    for i, stay in problem.stays.items():
        survival = stay.survival(times)
        rates = [flow for (origin, to), flow in problem.flows.items() if origin == i and to not in stay.absorbed]
        rates += [force.sources[i] for force in problem.forces if i in force.sources]
        rates += [problem.excess_mortality[i]] if i in problem.excess_mortality and None not in stay.absorbed else []
        data += [survival, *(stay.density(target, times) for target in stay.hazards)]
        data += [survival * rate.smooth(times) for rate in rates if rate.smooth]
    return np.array(data)


def _data(problem: Problem, kernels: list[tuple[Factored, Array, Array]], ages: Array) -> Array:
    """The functions (function, age) that the mesh must resolve, weighted by how much each age matters."""
    if not problem.host.ages:
        return _data_in_tau(problem, ages)
    profile = problem.host.profile(ages)
    weight = np.minimum(1, 1e3 * profile * problem.host.mean_age)
    data = [profile]
    for rate in problem.rates:
        if rate.smooth and rate is not problem.host.deaths:
            values = rate.smooth(ages)
            data.append(values * weight / (1 + np.abs(values) * 1e-6 * problem.host.end))  # the last age may be a pole
    for kernel, of_rows, of_columns in kernels:
        data += [weight * (kernel.row_matrix(ages) @ of_rows), profile * (kernel.column_matrix(ages) @ of_columns)]
    return np.array(data)


def _towards_pole(smooth: Piecewise, size: int, tol: float) -> Array:
    """Edges that close in on a pole at zero, in ratios that widen as less of the integral is left."""
    assert smooth.pole is not None
    cumulative, ages = smooth.integral(), [smooth.edges[-1] / 50]
    logs = np.log(np.maximum(cumulative.coefficients.sum(axis=1), 1e-300))
    logs, log_ages = logs - min(logs[-1], 0), np.log(smooth.edges[1:])
    while ages[-1] > smooth.pole.age:
        # Interpolation of a power on [1, ratio] converges at the rate (sqrt(ratio) + 1) / (sqrt(ratio) - 1).
        rate = max(np.exp((np.interp(np.log(ages[-1]), log_ages, logs) - np.log(tol)) / size), 1.6)
        ages.append(ages[-1] / max(((rate + 1) / (rate - 1)) ** 2, 2))
    return np.array(ages)


def _for_seasonal_cohorts(problem: Problem, edges: Array, size: int, tol: float) -> Array:
    """Births or deaths in season leave a wave in age that never fades. A panel passes it on with an error of about
    (e frequency width / 4 size)^(2 size)."""
    period, rates = problem.schedule and problem.schedule.period, [problem.mortality, *problem.gains.values()]
    if not (period and problem.host.ages and any(rate and TIME in rate.term.tree.names for rate in rates)):
        return edges
    last = problem.tail.age if problem.tail else problem.host.cutoff
    widest = max(2 * size * period / (math.pi * math.e) * tol ** (0.5 / size), last / _MOST_FOR_COHORTS)
    return split(edges, np.where(edges[:-1] < last, np.ceil(np.diff(edges) / widest), 1))


def first_edges(problem: Problem, size: int, tol: float) -> Array:
    """Edges on which `size` nodes a panel resolve the data to `tol` in the mean."""
    return problem.reused(("first edges", size, tol), lambda: _first_edges(problem, size, tol)).copy()


def _first_edges(problem: Problem, size: int, tol: float) -> Array:
    end = problem.host.end
    check_poles(problem)
    surveys = [rate.smooth for rate in problem.rates if rate.smooth]
    surveys += [smooth for force in problem.forces for smooth in force.kernel.slices]
    surveys += [smooth for stay in problem.stays.values() for smooth in stay.surveys]
    # The surveys of the rates have seen their narrow features; a panel is tested at those ages too.
    surveyed = [smooth.edges[smooth.edges > 1e-13 * end] for smooth in surveys]
    smooth_kernel = any(force.kernel.rank > 1 or len(force.kernel.edges) > 1 for force in problem.forces)
    witness = merge(problem.breaks, *surveyed, np.linspace(0, end, 64 if smooth_kernel else 8), end=end)
    edges = graded(problem, problem.breaks, fastest_rate(problem))
    # Mortality is integrated apart from the mesh. Of the other poles, the steepest sets the grading.
    deaths = problem.host.deaths and problem.host.deaths.smooth
    poles = {s.pole.age: s for s in surveys if s.pole and s.pole.negligible and s is not deaths}
    if poles:
        edges = merge(edges, _towards_pole(poles[min(poles)], size, 10 * max(tol, 1e-13)), end=end)
    sharp = np.concatenate([witness[:0], *(s.edges[1:][np.diff(s.edges) < 1e-9 * end] for s in surveys)])
    kernels = _smooth_kernels(problem)
    for _ in range(60):
        mesh = Mesh(edges, element("chebyshev", size))
        fine = Mesh(merge(edges, witness, end=end), element("galerkin", 7))
        ages = fine.nodes.ravel()
        values = _data(problem, kernels, np.append(mesh.nodes, ages))
        sampled, exact = np.split(values, [mesh.nodes.size], axis=1)
        misfit = np.abs(mesh.interpolate(sampled.reshape(-1, *mesh.nodes.shape).swapaxes(0, 1), ages).T - exact)
        misfit *= fine.weights.ravel() / (np.abs(exact) @ fine.weights.ravel() + 1e-300)[:, None]
        errors = np.bincount(np.searchsorted(edges, ages) - 1, misfit.max(axis=0), mesh.panels)
        # At a singular point convergence in the degree is slow, so two degrees differ by less than their error.
        errors[np.searchsorted(edges, sharp) - 1] *= 100
        rough = (errors > max(tol, 1e-13)) & (mesh.widths > 1e-11 * end)
        if not rough.any() or mesh.panels > 20_000:
            break
        ends = np.array([edges[1] / 8, end - mesh.widths[-1] / 8])[rough[[0, -1]]]  # poles sit at the ends
        edges = merge(split(edges, 1 + rough), ends, end=end)
    return _for_seasonal_cohorts(problem, edges, size, tol)


def fewest_edges(problem: Problem, edges: Array, size: int, tol: float) -> tuple[Array, Array]:
    """For a mesh that follows its solution: those of the `first_edges` that the data need, and those for layers.

    The equations have no mortality, so a panel may span the rows of a life table while the host's profile stays
    within a hundredth of a polynomial. The error is then a hundredth of the solution's own on that panel.
    """
    host, rule = problem.host, element("galerkin", size)
    if not host.ages:
        return edges, edges[:0]
    layers = np.setdiff1d(graded(problem, problem.breaks, fastest_rate(problem)), problem.breaks)
    ends = host.cutoff, problem.tail.age if problem.tail else 0.0
    needed = merge(
        problem.jumps, ends, *(rate.breaks for rate in problem.rates if rate is not host.deaths), end=host.end
    )
    rows = problem.breaks[np.abs(problem.breaks[:, None] - needed).min(axis=1) > 1e-12 * problem.breaks]
    rows = np.intersect1d(rows, host.deaths.breaks if host.deaths else [])
    kept, fine, kernels = ~np.isin(edges, np.r_[layers, rows]), Mesh(edges, rule), _smooth_kernels(problem)

    def shapes(ages: Array) -> Array:
        """The data, without their kinked factor."""
        data = [rate.smooth(ages) for rate in problem.rates if rate.smooth and rate is not host.deaths]
        for kernel, of_rows, of_columns in kernels:
            data += [kernel.row_matrix(ages) @ of_rows, kernel.column_matrix(ages) @ of_columns]
        return np.array([*data, host.discounted(ages)]).T

    ages, exact = fine.nodes.ravel(), shapes(fine.nodes.ravel())
    weights = fine.weights.ravel() * np.minimum(1, 1e3 * host.profile(ages) * host.mean_age)
    while True:
        mesh = Mesh(edges[kept], rule)
        sampled = shapes(mesh.nodes.ravel()).reshape(*mesh.nodes.shape, -1).swapaxes(1, 2)
        misfit, panel = np.abs(mesh.interpolate(sampled, ages) - exact), mesh.panel_of(ages)
        spanning = np.isin(panel, mesh.panel_of(edges[~kept & np.isin(edges, rows)]))
        uneven = spanning & (misfit[:, -1] > 1e-2 * exact[:, -1])
        misfit[spanning, -1] = 0
        errors = (misfit * weights[:, None] / (weights @ np.abs(exact) + 1e-300)).max(axis=1)
        rough = ~(np.bincount(panel, errors + uneven, mesh.panels) <= max(tol, 1e-13))
        spare = np.flatnonzero(~kept)
        within = mesh.panel_of(edges[spare])
        if not rough[within].any():
            return edges[kept], layers
        for k in np.unique(within[rough[within]]).tolist():
            kept[spare[within == k][(within == k).sum() // 2]] = True
