"""The resolvent of a structured operator: two solves through the ages, and one small system."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .operator import StructuredOperator
from .solve import TransportSolver


class Resolvent:
    """(z - T - B C)^-1. With an array of z, `solve` applies each to its own member of a batch of fields."""

    def __init__(self, operator: StructuredOperator, z: complex | Array) -> None:
        self._operator, self._solver = operator, TransportSolver(operator.transport, z)
        self._closure = np.linalg.inv(np.eye(operator.rank) - operator.transfer(self._solver))

    def solve(self, source: Array) -> Array:
        free = self._solver.solve(source)
        channels = (self._closure @ self._operator.observe(free)[..., None])[..., 0]
        return free + self._solver.solve(self._operator.feed(channels))

    def solve_transposed(self, source: Array) -> Array:
        free = self._solver.solve(source, transposed=True)
        channels = self._operator.feed_transposed(free) @ self._closure
        return free + self._solver.solve(self._operator.observe_transposed(channels), transposed=True)
