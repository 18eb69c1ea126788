"""One set of row and column functions for several kernels."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .lowrank import Factored, chebyshev_grid, everywhere, independent_columns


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
    ages = grid[span.rows]

    @everywhere
    def basis(at: Array) -> Array:
        slices = np.empty((len(which), len(at)))
        for k in set(which.tolist()):
            kernel, fixed = kernels[k // 2], grid[other[which == k]]
            slices[which == k] = kernel(fixed, at) if k % 2 else kernel(at, fixed).T
        return span.in_basis(slices)

    mixings = [span.coordinates(span.coordinates(kernel(ages, ages)).T).T for kernel in kernels]
    slices = max((kernel.slices for kernel in kernels), key=lambda pair: sum(len(smooth.edges) for smooth in pair))
    common = [Factored(basis, mixing, basis, ages, edges[:-1], slices=slices) for mixing in mixings]
    exact, values = np.array([kernel(finer, finer) for kernel in kernels]), basis(finer)[0]
    return common if np.abs(values @ mixings @ values.T - exact).max() <= 1e-11 * np.abs(exact).max() else None
