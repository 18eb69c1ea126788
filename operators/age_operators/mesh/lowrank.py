"""Kernels in factored form: kernel(a, b) = rows(a) @ mixing @ columns(b).

A factor is *local* when only a few of its functions are alive at any one age, as with contact bands.
So each is sampled as values of the live functions together with their indices.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array
from .elements import gauss
from .panels import merge, split

Kernel = Callable[[Array, Array], Array]
Factor = Callable[[Array], tuple[Array, Array]]  # flat ages -> values (age, slot), indices (age, slot)

MAX_RANK = 110
_ACCURACY = 1e-13
_MINOR = 1e-6


@dataclass(frozen=True, eq=False)
class Factored:
    rows: Factor
    mixing: Array
    columns: Factor
    ages: Array  # the values of a combination of the rows at these ages determine it
    edges: Array = field(default_factory=lambda: np.empty(0))  # where the factors jump
    rough_mixing: Array | None = None  # a cruder version; the difference in a result measures the approximation
    minor: Array = field(default_factory=lambda: np.empty(0, dtype=int))  # channels too faint to matter to a count

    @property
    def rank(self) -> int:
        return len(self.mixing)

    def row_matrix(self, ages: Array) -> Array:
        return _expand(self.rows, ages, self.rank)

    def column_matrix(self, ages: Array) -> Array:
        return _expand(self.columns, ages, self.mixing.shape[1])

    def __call__(self, a: Array, b: Array) -> Array:
        """The kernel on the grid of two flat arrays."""
        return self.row_matrix(a) @ self.mixing @ self.column_matrix(b).T


def _expand(factor: Factor, ages: Array, size: int) -> Array:
    values, indices = factor(ages)
    matrix = np.zeros((len(ages), size))
    np.put_along_axis(matrix, indices, values, axis=1)
    return matrix


def banded(limits: Array, values: Array, end: float) -> Factored:
    """A kernel that is constant between the lower `limits` of its bands, and zero before the first."""

    def indicator(ages: Array) -> tuple[Array, Array]:
        band = np.searchsorted(limits, ages, side="right")[:, None] - 1
        return (band >= 0).astype(float), np.maximum(band, 0)

    return Factored(indicator, values, indicator, (limits + np.r_[limits[1:], end]) / 2, limits)


def _grid(edges: Array, size: int) -> Array:
    """Chebyshev points on each piece, about `size` in all."""
    counts = np.maximum(np.ceil(size * np.sqrt(np.diff(edges)) / np.sqrt(np.diff(edges)).sum()), 3).astype(int)
    pieces = zip(edges[:-1], edges[1:], counts, strict=True)
    return np.concatenate(
        [lo + (hi - lo) * np.sin(np.pi * (np.arange(n) + 0.5) / (2 * n)) ** 2 for lo, hi, n in pieces]
    )


def _pivots(samples: Array) -> tuple[list[int], list[int], Array, Array] | None:
    """Gaussian elimination with complete pivoting: the pivots, and the triangular factors of their submatrix."""
    residual, floor = samples.copy(), _ACCURACY / 10 * np.abs(samples).max()
    rows, columns, lower, upper = list[int](), list[int](), list[Array](), list[Array]()
    while True:
        i, j = divmod(int(np.abs(residual).argmax()), residual.shape[1])
        if abs(residual[i, j]) <= floor:
            break
        if len(rows) == MAX_RANK:
            return None
        rows.append(i)
        columns.append(j)
        lower.append(residual[:, j] / residual[i, j])
        upper.append(residual[i].copy())
        residual -= np.outer(lower[-1], upper[-1])
    return rows, columns, np.tril(np.array(lower)[:, rows].T), np.triu(np.array(upper)[:, columns])


def _skeleton(kernel: Kernel, a: Array, b: Array, lower: Array, upper: Array) -> Factored:
    slots = np.arange(len(a))

    def substitute(values: Array, triangle: Array) -> tuple[Array, Array]:
        # The pivots span many orders of magnitude: substitution is stable where a product with the inverse is not.
        values = np.array(values.T, order="C")
        for k in slots:
            values[k] = (values[k] - triangle[k, :k] @ values[:k]) / triangle[k, k]
        return values.T, np.broadcast_to(slots, values.T.shape)

    return Factored(
        lambda ages: substitute(kernel(ages[:, None], b), upper.T),
        np.eye(len(a)),
        lambda ages: substitute(kernel(a, ages[:, None]), lower),
        a,
        minor=np.flatnonzero(np.abs(np.diag(upper)) < _MINOR * abs(upper[0, 0])),
    )


def cross_approximation(kernel: Kernel, edges: Array) -> Factored | None:
    """A kernel that is smooth between `edges`, through a few of its own slices; None if its rank is not low."""
    for size in (48, 120, 300):
        grid, finer = _grid(edges, size), _grid(edges, max(2 * size + 1, 301))
        samples, check = kernel(grid[:, None], grid), kernel(finer[:, None], finer)
        if not check.any():
            return banded(np.zeros(1), np.zeros((1, 1)), edges[-1])
        if not samples.any():
            continue
        pivots = _pivots(samples)
        if pivots is None:
            break
        factored = _skeleton(kernel, grid[pivots[0]], grid[pivots[1]], *pivots[2:])
        if np.abs(factored(finer, finer) - check).max() <= 10 * _ACCURACY * np.abs(check).max():
            return factored
    return None


def projection(kernel: Kernel, edges: Array, lines: Sequence[tuple[float, float]], size: int = 10) -> Factored:
    """Any kernel, projected on `size` Legendre polynomials a piece.

    The kernel may have a kink or a jump on each line b = slope * a + intercept; the quadrature is cut there.
    """
    pieces, widths = len(edges) - 1, np.diff(edges)

    def polynomials(ages: Array) -> tuple[Array, Array]:
        piece = np.clip(np.searchsorted(edges, ages, side="right") - 1, 0, pieces - 1)
        x = np.clip(2 * (ages - edges[piece]) / widths[piece] - 1, -1, 1)
        return legendre.legvander(x, size - 1), piece[:, None] * size + np.arange(size)

    x, w = gauss(size + 6)

    def quadrature(cuts: Array) -> tuple[Array, Array]:
        return (cuts[:-1, None] + np.diff(cuts)[:, None] * x).ravel(), (np.diff(cuts)[:, None] * w).ravel()

    outer, outer_weights = quadrature(merge(edges, *((edges - c) / s for s, c in lines if s), end=edges[-1]))
    inner = np.zeros((len(outer), pieces * size))
    for row, a in zip(inner, outer, strict=True):
        b, weights = quadrature(np.union1d(edges, np.clip([s * a + c for s, c in lines], 0, edges[-1])))
        values, indices = polynomials(b)
        row[:] = np.bincount(indices.ravel(), (values * (weights * kernel(np.array(a), b))[:, None]).ravel(), len(row))
    norms = ((2 * np.arange(size) + 1) / widths[:, None]).ravel()
    mixing = norms[:, None] * (_expand(polynomials, outer, len(norms)).T * outer_weights) @ inner * norms
    low = np.tile(np.where(np.arange(size) < size - 2, 1, 1e-30), pieces)  # not zero: both keep the same structure
    ages = (edges[:-1, None] + widths[:, None] * gauss(size)[0]).ravel()
    return Factored(
        polynomials,
        mixing,
        polynomials,
        ages,
        edges,
        mixing * np.outer(low, low),
        np.flatnonzero(np.arange(len(norms)) % size >= 6),
    )


def projection_edges(breaks: Array, pieces: int) -> Array:
    """About `pieces` equal pieces through `breaks`, and shorter ones after birth, where sources change fastest."""
    edges = split(breaks, np.ceil(np.diff(breaks) * pieces / breaks[-1]))
    return merge(edges, edges[1] * np.array([0.08, 0.35]), end=breaks[-1])
