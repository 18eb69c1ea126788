"""The resolvent of a structured operator: two solves through the ages, and one small system."""

import numpy as np

from ..arrays import Array
from .graphs import components
from .operator import StructuredOperator
from .solve import TransportSolver


def _inverse_by_blocks(matrices: Array) -> Array:
    """The inverse, with no pivot taken across the blocks of a nearly triangular matrix.

    Pools may differ in size by hundreds of digits, and such a pivot would bury the small in the rounding of the large.
    """
    sizes = np.abs(matrices).reshape(-1, *matrices.shape[-2:]).max(axis=0)
    order = np.concatenate(components(sizes > 1e-7 * sizes.diagonal()[:, None]))
    inverse = np.empty_like(matrices)
    inverse[..., order, order[:, None]] = np.linalg.inv(matrices[..., order, order[:, None]])
    return inverse


class Resolvent:
    """(z - T - B C)^-1. With an array of z, `solve` applies each to its own member of a batch of states."""

    def __init__(self, operator: StructuredOperator, z: complex | Array) -> None:
        self._operator, self._solver = operator, TransportSolver(operator.transport, z)
        matrix = operator.characteristic(self._solver)
        self._closure = _inverse_by_blocks(matrix) if len(operator.pools) else np.linalg.inv(matrix)

    def solve(self, source: Array) -> Array:
        operator = self._operator
        field, amounts = operator.unpack(source)
        free = self._solver.solve(field)
        channels = (self._closure @ (operator.observe(free) + amounts)[..., None])[..., 0]
        return operator.pack(free + self._solver.solve(operator.feed(channels)), channels)

    def solve_transposed(self, source: Array) -> Array:
        operator = self._operator
        field, amounts = operator.unpack(source)
        free = self._solver.solve(field, transposed=True)
        channels = (operator.feed_transposed(free) + amounts) @ self._closure
        return operator.pack(free + self._solver.solve(operator.observe_transposed(channels), True), channels)
