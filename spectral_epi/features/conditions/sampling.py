"""The ages at which a condition on the rates is examined, and the search for its worst case."""

from collections.abc import Callable

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import gauss
from age_operators.mesh.panels import merge, split
from spectral_epi.equations.coefficients.rates import declared_breaks
from spectral_epi.equations.problem import Problem
from spectral_epi.model.model import compiled_of
from spectral_epi.model.tree import Node

_INSIDE = 1e-13  # how far from an edge, relative to the last age, a one-sided value is taken
_PIECES = 48  # the fewest into which the ages are cut


def edges_of(problem: Problem) -> Array:
    """Edges between which every rate is smooth and has no narrow feature."""
    end = problem.host.end
    edges = merge(problem.breaks, *(rate.smooth.edges for rate in problem.rates if rate.smooth), end=end)
    return split(edges, np.ceil(np.diff(edges) * _PIECES / end))


def ages_on(edges: Array, size: int = 4, ends: bool = True) -> Array:
    """Ages (piece, point), in order, with those just inside the ends of each piece."""
    ages = edges[:-1, None] + np.diff(edges)[:, None] * gauss(size)[0]
    gap = np.minimum(_INSIDE * np.maximum(edges[1:], 1e-3 * edges[-1]), 1e-3 * np.diff(edges))
    return np.c_[edges[:-1] + gap, ages, edges[1:] - gap] if ends else ages


def far_edges(problem: Problem, reach: float = 8, pieces: int = 12) -> Array:
    """Edges from the end of the mesh to `reach` times that age, through any jumps; only the end if ages are bounded."""
    end = problem.host.end
    if not problem.host.unbounded:
        return np.array([end])
    edges = end * np.geomspace(1, reach, pieces + 1)
    kernels = [force.kernel for force in compiled_of(problem.model).forces]
    trees = [rate.term.tree for rate in problem.rates] + [k for k in kernels if isinstance(k, Node)]
    jumps = [declared_breaks(tree, problem.model.parameters, np.r_[0, edges], age) for tree in trees for age in "ab"]
    edges = merge(edges, *jumps, *(k.ages for k in kernels if not isinstance(k, Node)), end=edges[-1])
    return edges[edges >= end]


def all_ages(problem: Problem, size: int = 4) -> Array:
    """Ages inside every piece, in order."""
    return ages_on(np.r_[edges_of(problem), far_edges(problem)[1:]], size, ends=False).ravel()


def least(function: Callable[[Array, Array], Array], a: Array, b: Array) -> float:
    """The minimum of function(a, b), which gives a matrix: the best of the given ages, then a search from there."""
    from scipy.optimize import minimize

    grids = a.ravel(), b.ravel()
    rows = max(1, 2_000_000 // b.size)
    values = np.concatenate([function(part, grids[1]) for part in np.split(grids[0], range(rows, a.size, rows))])
    best = np.unravel_index(values.argmin(), values.shape)
    start = np.array([x[k] for x, k in zip(grids, best, strict=True)])
    # Step towards the farther neighbour: the nearer may be just across a jump.
    gaps = [x[max(k - 1, 0) : k + 2] - x[k] for x, k in zip(grids, best, strict=True)]
    simplex = start + np.r_[np.zeros((1, 2)), np.diag([gap[np.abs(gap).argmax()] / 2 for gap in gaps])]
    bounds = [(x[0], x[-1]) for x in grids]
    options = {"initial_simplex": simplex, "xatol": 1e-3 * np.abs(simplex - start).max(), "fatol": 1e-13, "maxfev": 300}
    found = minimize(
        lambda x: function(x[:1], x[1:])[0, 0], start, method="Nelder-Mead", bounds=bounds, options=options
    )
    return float(min(values.min(), found.fun))
