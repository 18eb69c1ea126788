"""Weighted sums of a batch of real fields, such as the stages of a step in time."""

import numpy as np

from ..arrays import Array
from . import reference, solve

if solve.implementation is not reference:
    from . import _kernel  # type: ignore[attr-defined]


def weighted_sums(weights: Array, index: Array, values: Array, count: int) -> Array:
    """(member, count): each of the `weights` (row, slot, entry) times its row of `values` (member, row, entry), added
    to the sum that `index` (row, slot) names."""
    if solve.implementation is reference:
        parts = weights @ values.transpose(1, 2, 0)
        return parts.reshape(index.size, len(values)).T @ np.eye(count)[index.ravel()]
    weights, index = np.ascontiguousarray(weights, dtype=float), np.ascontiguousarray(index, dtype=np.int64)
    values, sums = np.ascontiguousarray(values, dtype=float), np.empty((len(values), count))
    _kernel.sums(weights.shape, weights, index, sums.shape, values, sums)
    return sums
