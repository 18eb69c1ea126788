"""Kernels in factored form: kernel(a, b) = rows(a) @ mixing @ columns(b).

A factor is *local* when only a few of its functions are nonzero at any one age, as with contact bands.
So each is sampled as the values of those functions together with their indices.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array
from .elements import gauss
from .panels import merge, split
from .piecewise import Piecewise, Unresolved

Kernel = Callable[[Array, Array], Array]
Lines = Sequence[tuple[float, float]]  # b = slope * a + intercept
Factor = Callable[[Array], tuple[Array, Array]]  # flat ages -> values (age, slot), indices (age, slot)

MAX_RANK = 110  # about that of a projection, which is used beyond it
_ACCURACY = 1e-13  # relative to the kernel's peak: just above the rounding of a sum of that many terms
_MINOR = 1e-6  # a pivot this far below the first gives a minor channel
_LEGENDRE = 10  # the polynomials on each piece of a projection


@dataclass(frozen=True, eq=False)
class Factored:
    rows: Factor
    mixing: Array
    columns: Factor
    ages: Array  # the values of a combination of the rows at these ages determine it
    edges: Array = field(default_factory=lambda: np.empty(0))  # where the factors jump
    rough_mixing: Array | None = None  # a cruder version; the difference in a result measures the approximation
    minor: Array = field(default_factory=lambda: np.empty(0, dtype=int))  # channels too faint to matter to a count
    slices: tuple[Piecewise, ...] = ()  # along each age in turn, summed over a few of the other; they show its features

    @property
    def rank(self) -> int:
        return self.mixing.shape[-2]

    def times(self, factor: float | Array) -> Factored:
        rough = None if self.rough_mixing is None else factor * self.rough_mixing
        return replace(self, mixing=factor * self.mixing, rough_mixing=rough)

    def row_matrix(self, ages: Array) -> Array:
        return _expand(self.rows, ages, self.rank)

    @cached_property
    def to_values(self) -> Array:
        """From the coefficients of the rows to the values at `ages`."""
        return self.row_matrix(self.ages)

    @cached_property
    def from_values(self) -> Array:
        return np.linalg.inv(self.to_values)

    def column_matrix(self, ages: Array) -> Array:
        return _expand(self.columns, ages, self.mixing.shape[-1])

    def __call__(self, a: Array, b: Array) -> Array:
        """The kernel on the grid of two flat arrays."""
        return self.row_matrix(a) @ self.mixing @ self.column_matrix(b).T


def _expand(factor: Factor, ages: Array, size: int) -> Array:
    values, indices = factor(ages)
    if values.shape[1] == size:  # every function is nonzero at every age
        return values
    matrix = np.zeros((len(ages), size))
    np.put_along_axis(matrix, indices, values, axis=1)
    return matrix


def banded(limits: Array, values: Array, end: float) -> Factored:
    """A kernel that is constant between the lower `limits` of its bands, and zero before the first."""

    def indicator(ages: Array) -> tuple[Array, Array]:
        band = np.searchsorted(limits, ages, side="right")[:, None] - 1
        return (band >= 0).astype(float), np.maximum(band, 0)

    return Factored(indicator, values, indicator, (limits + np.r_[limits[1:], end]) / 2, limits)


def chebyshev_grid(edges: Array, size: int) -> Array:
    """Chebyshev points on each piece, about `size` in all."""
    counts = np.maximum(np.ceil(size * np.sqrt(np.diff(edges)) / np.sqrt(np.diff(edges)).sum()), 3).astype(int)
    pieces = zip(edges[:-1], edges[1:], counts, strict=True)
    return np.concatenate(
        [lo + (hi - lo) * np.sin(np.pi * (np.arange(n) + 0.5) / (2 * n)) ** 2 for lo, hi, n in pieces]
    )


def _substituted(triangle: Array, values: Array) -> Array:
    """The solution of a lower triangular system. Unlike a product with the inverse, it is stable for any pivots."""
    solution = np.array(values, dtype=float, order="C")
    rows = solution.reshape(len(triangle), -1)
    for k in range(len(triangle)):
        rows[k] = (rows[k] - triangle[k, :k] @ rows[:k]) / triangle[k, k]
    return solution


@dataclass(frozen=True, eq=False)
class Span:
    """A few columns that span a matrix, as many rows that determine a combination of them, and their LU factors."""

    rows: list[int]
    columns: list[int]
    lower: Array
    upper: Array

    def in_basis(self, columns: Array) -> Array:
        """A well-conditioned basis, from anything that is linear in the chosen columns (column, ...)."""
        return _substituted(self.upper.T, columns)

    def coordinates(self, values: Array) -> Array:
        """In that basis, of the combination that has these values (row, ...) in the chosen rows."""
        return _substituted(self.lower, values)


def independent_columns(matrix: Array) -> Span | None:
    """By Gaussian elimination with complete pivoting. None if the rank is not low."""
    if not matrix.any():
        return Span([0], [0], np.eye(1), np.eye(1))
    residual, floor = matrix.copy(), _ACCURACY / 10 * np.abs(matrix).max()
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
    return Span(rows, columns, np.tril(np.array(lower)[:, rows].T), np.triu(np.array(upper)[:, columns]))


def everywhere(functions: Callable[[Array], Array]) -> Factor:
    """The factor of functions that are all nonzero at every age. They take flat ages to (function, age)."""

    def factor(ages: Array) -> tuple[Array, Array]:
        values = functions(ages).T
        return values, np.broadcast_to(np.arange(values.shape[1]), values.shape)

    return factor


def _skeleton(kernel: Kernel, grid: Array, span: Span) -> Factored:
    a, b, pivots = grid[span.rows], grid[span.columns], np.abs(np.diag(span.upper))
    return Factored(
        everywhere(lambda ages: span.in_basis(kernel(ages[:, None], b).T)),
        np.eye(len(a)),
        everywhere(lambda ages: span.coordinates(kernel(a, ages[:, None]).T)),
        a,
        minor=np.flatnonzero(pivots < _MINOR * pivots[0]),
    )


def _reproduces(factored: Factored, ages: Array, values: Array, ordinary: int) -> bool:
    """Whether it gives the `values` on a grid. Beside a pole, errors are relative to the size of the slices there."""
    misfit, size = np.abs(factored(ages, ages) - values), np.abs(values)
    peak = size[:ordinary, :ordinary].max() or size.max()
    if misfit.max() <= 10 * _ACCURACY * peak:
        return True
    rows, columns = (np.maximum(part[:, :ordinary].max(axis=1) / peak, 1) for part in (size, size.T))
    allowed = 10 * _ACCURACY * np.maximum(peak * np.outer(rows, columns), size)
    return bool((misfit <= allowed).all())


def cross_approximation(kernel: Kernel, edges: Array, features: Array, tests: Array) -> Factored | None:
    """A kernel that is smooth between `edges`, through a few of its own slices; None if its rank is not low.

    `features` are ages that its slices need besides an even spread. It is checked at those, and at the `tests` too.
    """
    finer = check = np.empty(0)
    for size in (48, 120, 300):
        grid = np.append(chebyshev_grid(edges, size), features)
        if size != 120:
            finer = np.concatenate([chebyshev_grid(edges, max(2 * size + 1, 301)), features, tests])
            check = kernel(finer[:, None], finer)
        if not check.any():
            return banded(np.zeros(1), np.zeros((1, 1)), edges[-1])
        samples = kernel(grid[:, None], grid)
        if not samples.any():
            continue
        if (span := independent_columns(samples)) is None:
            break
        factored = _skeleton(kernel, grid, span)
        if _reproduces(factored, finer, check, len(finer) - len(tests)):
            return factored
    return None


def _quadrature(cuts: Array, size: int) -> tuple[Array, Array]:
    """Gauss points and weights between the cuts along the last axis."""
    (x, w), widths = gauss(size), np.diff(cuts)[..., None]
    return (cuts[..., :-1, None] + widths * x).reshape(*cuts.shape[:-1], -1), (widths * w).reshape(*cuts.shape[:-1], -1)


def _along_rows(kernel: Kernel, a: Array, cuts: Array, lines: Lines, offsets: Array, size: int) -> tuple[Array, Array]:
    """For each age a, the points b and the weighted values of a rule that is cut at `offsets` from each line."""
    crossings = [slope * a[:, None] + c + offsets for slope, c in lines]
    every = np.concatenate([np.broadcast_to(cuts, (len(a), len(cuts))), *crossings], axis=1)
    b, weights = _quadrature(np.sort(np.clip(every, 0, cuts[-1]), axis=1), size)
    b = np.where(weights > 0, b, cuts[-1] / np.pi)
    return b, weights * kernel(a[:, None], b)


def _ridge_offsets(kernel: Kernel, cuts: Array, lines: Lines, size: int) -> Array:
    """The distances from the lines at which quadrature must be cut, as few as resolve a ridge or a cusp on them."""
    a = cuts[-1] * (np.arange(1, 13) * 0.61803398875 % 1)
    gaps = cuts[-1] / 30 / 4.0 ** np.arange(18)

    def offsets(count: int) -> Array:
        return np.concatenate([[0.0], gaps[:count], -gaps[:count]])

    def integrals(count: int) -> Array:
        return _along_rows(kernel, a, cuts, lines, offsets(count), size)[1].sum(axis=1)

    best = integrals(len(gaps))
    for count in range(0, len(gaps) - 3, 2):
        if np.abs(integrals(count) - best).max() <= 10 * _ACCURACY * np.abs(best).max():
            return offsets(count)
    raise Unresolved(float(a[np.abs(integrals(len(gaps) - 4) - best).argmax()]))


def projection(kernel: Kernel, edges: Array, lines: Lines, cuts: Array) -> Factored:
    """Any kernel, projected on Legendre polynomials on each piece.

    The kernel may have a kink, a jump or a ridge on each line b = slope * a + intercept. The quadrature is cut there,
    and at the ages `cuts`. Raises Unresolved if the kernel is infinite on a line.
    """
    pieces, widths, size = len(edges) - 1, np.diff(edges), _LEGENDRE

    def polynomials(ages: Array) -> tuple[Array, Array]:
        piece = np.clip(np.searchsorted(edges, ages, side="right") - 1, 0, pieces - 1)
        x = np.clip(2 * (ages - edges[piece]) / widths[piece] - 1, -1, 1)
        return legendre.legvander(x, size - 1), piece[:, None] * size + np.arange(size)

    end, norms = edges[-1], ((2 * np.arange(size) + 1) / widths[:, None]).ravel()
    cuts = merge(edges, cuts, end=end)
    offsets = _ridge_offsets(kernel, cuts, lines, size + 6)
    crossings = (((edges[:, None] + offsets[np.abs(offsets) > 1e-6 * end] - c) / s).ravel() for s, c in lines if s)
    outer_cuts = merge(cuts, *((edges - c) / s for s, c in lines if s), *crossings, end=end)

    def coefficients(points: int) -> Array:
        a, weights = _quadrature(outer_cuts, points)
        inner = []
        for part in np.array_split(a, len(a) // 32 + 1):
            b, values = _along_rows(kernel, part, cuts, lines, offsets, points)
            basis, indices = polynomials(b.ravel())
            # The points of one Gauss rule lie in one piece, or have no weight.
            sums = np.einsum("kp,kps->ks", values.reshape(-1, points), basis.reshape(-1, points, size))
            rows = np.repeat(np.arange(len(part)), b.shape[1] // points)[:, None] * len(norms)
            totals = np.bincount((rows + indices[points // 2 :: points]).ravel(), sums.ravel(), len(part) * len(norms))
            inner.append(totals.reshape(len(part), -1))
        return norms[:, None] * (_expand(polynomials, a, len(norms)).T * weights) @ np.concatenate(inner) * norms

    mixing = coefficients(size + 6)
    # Across a kink that no cut follows, two rules can differ by much less than their errors.
    rough = mixing + 30 * (coefficients(size + 3) - mixing)
    low = np.tile(np.where(np.arange(size) < size - 2, 1, 1e-30), pieces)  # not zero: both keep the same structure
    ages, minor = _quadrature(edges, size)[0], np.flatnonzero(np.arange(len(norms)) % size >= 6)
    return Factored(polynomials, mixing, polynomials, ages, edges, rough * np.outer(low, low), minor)


def projection_edges(breaks: Array, pieces: int) -> Array:
    """About `pieces` equal pieces through `breaks`, and shorter ones after birth, where sources change fastest."""
    edges = split(breaks, np.ceil(np.diff(breaks) * pieces / breaks[-1]))
    return merge(edges, edges[1] * np.array([0.08, 0.35]), end=breaks[-1])
