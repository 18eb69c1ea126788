"""The resolvent of a structured operator: two solves through the ages, and one small system."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .operator import StructuredOperator
from .solve import TransportSolver


class Resolvent:
    """(z - T - B C)^-1. With an array of z, `solve` applies each to its own member of a batch of states."""

    def __init__(self, operator: StructuredOperator, z: complex | Array) -> None:
        self._operator, self._solver = operator, TransportSolver(operator.transport, z)
        self._closure = np.linalg.inv(np.eye(operator.rank) - operator.transfer(self._solver))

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
