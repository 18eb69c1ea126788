"""One set of row and column functions for several kernels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .lowrank import Factored, chebyshev_grid, pivots_of


def _substituted(triangle: Array, values: Array) -> Array:
    """The solution of a lower triangular system, which is stable however widely the pivots range."""
    values = np.array(values, dtype=float, order="C")
    for k in range(len(triangle)):
        values[k] = (values[k] - np.tensordot(triangle[k, :k], values[:k], 1)) / triangle[k, k]
    return values


@dataclass(frozen=True, eq=False)
class Span:
    """A few columns that span a matrix, and as many rows that determine a combination of them."""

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
    """None if its rank is not low."""
    found = pivots_of(matrix) if matrix.any() else ([0], [0], np.eye(1), np.eye(1))
    return Span(*found) if found else None


def common_factors(kernels: Sequence[Factored], edges: Array, features: Array) -> list[Factored] | None:
    """The kernels with the same factors, or None if that takes too many. `features` are ages that a grid needs."""
    first = kernels[0]
    if len(kernels) == 1 or all(k.rough_mixing is not None and np.array_equal(k.edges, first.edges) for k in kernels):
        return list(kernels)
    grid, finer = (np.append(chebyshev_grid(edges, size), features) for size in (160, 301))
    sampled = [kernel(grid, grid) for kernel in kernels]
    span = independent_columns(np.hstack([part for matrix in sampled for part in (matrix, matrix.T)]))
    if span is None or any(kernel.rough_mixing is not None for kernel in kernels):
        return None
    which, other = np.divmod(span.columns, len(grid))
    slots, ages = np.arange(len(which)), grid[span.rows]

    def basis(at: Array) -> tuple[Array, Array]:
        slices = np.empty((len(slots), len(at)))
        for k in set(which.tolist()):
            kernel, fixed = kernels[k // 2], grid[other[which == k]]
            slices[which == k] = kernel(fixed, at) if k % 2 else kernel(at, fixed).T
        return span.in_basis(slices).T, np.broadcast_to(slots, (len(at), len(slots)))

    mixings = [span.coordinates(span.coordinates(kernel(ages, ages)).T).T for kernel in kernels]
    slices = max((kernel.slices for kernel in kernels), key=lambda pair: sum(len(smooth.edges) for smooth in pair))
    common = [replace(Factored(basis, mixing, basis, ages, edges[:-1]), slices=slices) for mixing in mixings]
    exact, values = np.array([kernel(finer, finer) for kernel in kernels]), basis(finer)[0]
    return common if np.abs(values @ mixings @ values.T - exact).max() <= 1e-11 * np.abs(exact).max() else None
