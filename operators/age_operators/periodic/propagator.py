"""Solve du/dt = A(t) u + source through one period, a piece at a time.

Within a piece the signal in the channels acts on the field, whose integrals give the signal. That small system is
solved here, and the march through the cells is left to the kernel or to its reference.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from . import reference
from .cells import inverted
from .operator import PeriodicOperator

implementation: Any
try:
    from . import compiled as implementation
except ImportError:  # installed without a C compiler
    implementation = reference


def _closures(operator: PeriodicOperator, responses: Array, refinements: int) -> Array:
    """See `March`. Rows are padded to whole vectors."""
    times, (pieces, q), rank, count = operator.times, operator.times.nodes.shape, operator.rank, operator.integral_count
    t, pools = np.arange(q), operator.pools
    matrices = np.empty((pieces, rank, q, rank, q))
    matrices[:] = np.eye(rank * q).reshape(rank, q, rank, q)
    matrices[:, pools, :, pools] = times.element.derivative / times.widths[:, None, None]
    matrices[:, :, t, :, t] -= operator.by_piece(operator.direct).swapaxes(0, 1)
    if count:
        mixing = operator.by_piece(operator.mixing)
        fed = mixing @ responses.reshape(pieces, rank * q, count, q).transpose(0, 3, 2, 1)
        matrices -= fed.swapaxes(1, 2).reshape(matrices.shape)
    inverses = inverted(matrices.reshape(pieces, rank * q, rank * q), refinements).reshape(pieces, rank * q, rank, q)
    closures = np.zeros((pieces, count + len(operator.pools), q, -(-rank * q // 8) * 8))
    closures[:, count:, :, : rank * q] = inverses[:, :, operator.pools].transpose(0, 2, 3, 1)
    if count:
        closures[:, :count, :, : rank * q] = (inverses.transpose(0, 3, 1, 2) @ mixing).transpose(0, 3, 1, 2)
    return closures.reshape(pieces, closures.shape[1] * q, closures.shape[3])


class Propagator:
    """`depth` is the least ratio between the sizes of two parts of the state, at which both must keep their digits."""

    def __init__(self, operator: PeriodicOperator, depth: float = 1.0) -> None:
        operator, refinements = operator.pruned(), int(-np.log10(depth) / 12 + 0.6)
        self.width, self._size, self._march = operator.width, operator.size, implementation.March(operator, refinements)
        self._closures = _closures(operator, self._march.responses, refinements)

    def source(self, values: Array) -> object:
        """From its values (time, entry)."""
        return self._march.source(values)

    def advance(self, states: Array, source: object = None, rows: Array | None = None) -> Array:
        """States (entry, column) a period later. There follow the sums of `rows` (piece, row, entry) times the state
        at the end of each piece."""
        if rows is None or not rows.size:
            return self._march.ends(self._closures, states, source, False)[0]
        ends = self._march.ends(self._closures, states, source, True)
        return np.concatenate([ends[-1], (rows @ ends).sum(axis=0)])

    def trajectory(self, state: Array, source: object = None) -> Array:
        """The solution (time, entry) from one state. It may take the place of the source's values."""
        return self._march.trajectory(self._closures, state, source)

    @cached_property
    def monodromy(self) -> Array:
        return self.advance(np.eye(self._size))

    def without_feedback(self, state: Array) -> Array:
        """(1 - M)^-1 state, where M is the monodromy operator of ageing alone."""
        return self._march.without_feedback(state)
