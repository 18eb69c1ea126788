"""The march through a period in NumPy. The kernel is tested against it, and it serves where there is no kernel."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from .cells import Cells
from .operator import PeriodicOperator


@dataclass(frozen=True, eq=False)
class Source:
    cells: Array  # on the cells, as one column
    observed: Array  # what it adds to the results of their maps
    pools: Array  # (piece, pool, time, 1)


@dataclass(frozen=True, eq=False)
class _Piece:
    start: Array  # after any impulse
    inflows: Array
    signal: Array  # (channel, time, column)
    end: Array


class March:
    """The `closures` (piece, known, channel and time) give a piece's signal from what is known without it: the
    integrals, and then the right sides of the pools' equations, at each time. They may end in idle columns."""

    def __init__(self, operator: PeriodicOperator, refinements: int) -> None:
        self.operator, times = operator, operator.times
        self._cells = Cells(operator, refinements) if operator.width else None
        self._inflow = operator.by_piece(operator.inflow)
        self._scatter = np.eye(operator.integral_count)[:, operator.output_index.ravel()] if self._cells else None
        self._lifts = times.element.lift[:, None] / times.widths[:, None, None]

    @cached_property
    def responses(self) -> Array:
        """(piece, channel, time, integral, time): the integrals that follow from a unit signal within a piece."""
        operator, (pieces, q) = self.operator, self.operator.times.nodes.shape
        unit = np.eye(operator.rank * q).reshape(operator.rank, q, operator.rank * q)
        found = np.zeros((pieces, operator.rank, q, operator.integral_count, q))
        for piece, maps in enumerate(self._cells.maps.integrals_from_slots if self._cells and operator.rank else ()):
            slots, _, inflows = self._fed(piece, unit)
            found[piece] = self._integrals(piece, maps @ slots, inflows).T.reshape(found.shape[1:])
        return found

    def _inflows(self, piece: int, born: Array | float, outflows: Array) -> Array:
        """Into each cell, given what would flow out of each if nothing flowed in."""
        assert self._cells is not None
        inflows, dot = np.empty(outflows.shape), np.dot
        inflows[0], inflows[1:] = born, outflows[:-1]
        rows = list(inflows)
        for matrix, before, after in zip(self._cells.maps.outflow_from_inflow[piece], rows, rows[1:], strict=False):
            after += dot(matrix, before)
        return inflows

    def _fed(self, piece: int, signal: Array) -> tuple[Array, Array, Array]:
        """From a signal alone: what is in the cells' slots, what that leaves at their ends, and their inflows."""
        assert self._cells is not None
        cells, index, columns = self._cells, self.operator.input_index, signal.shape[-1]
        slots = signal[index].reshape(len(index), index.shape[1] * signal.shape[1], columns)
        born = (self._inflow[piece] @ signal.swapaxes(0, 1)).swapaxes(0, 1).reshape(-1, columns)
        results = cells.maps.from_slots[piece] @ slots
        return slots, results[:, cells.ends], self._inflows(piece, born, results[:, cells.edges])

    def _integrals(self, piece: int, integrals: Array, inflows: Array) -> Array:
        """(integral and time, column), from the cells' parts, to which those of their inflows are added."""
        assert self._cells is not None and self._scatter is not None
        q, columns = self.operator.times.element.size, inflows.shape[-1]
        integrals = integrals + self._cells.maps.integrals_from_inflow[piece] @ inflows
        return (self._scatter @ integrals.reshape(-1, q * columns)).reshape(-1, columns)

    def source(self, values: Array) -> Source:
        """From its values (time, entry)."""
        operator, cells = self.operator, self._cells
        values = operator.by_piece(values)
        pools = values[..., operator.field_size :].swapaxes(1, 2)[..., None]
        if cells is None:
            return Source(pools, pools, pools)
        fields = values[..., : operator.field_size].reshape(*values.shape[:2], operator.mesh.panels, operator.width, -1)
        fields = np.ascontiguousarray(fields.transpose(3, 0, 2, 1, 4))[..., None]
        return Source(fields, cells.observed(cells.solve(fields.copy())), pools)

    def _pieces(self, closures: Array, state: Array, source: Source | None) -> Iterator[_Piece]:
        operator, cells, columns = self.operator, self._cells, state.shape[1]
        size, times = operator.field_size, operator.times
        for piece in range(times.panels):
            start = operator.impulses[piece](state) if piece in operator.impulses else state
            if cells:
                results = cells.maps.from_start[piece] @ start[:size].reshape(operator.mesh.panels, -1, columns)
                if source:
                    results += source.observed[piece]
                inflows = self._inflows(piece, 0.0, results[:, cells.edges])
                integrals = self._integrals(piece, results[:, cells.slots], inflows)
            else:
                inflows, integrals = start, start[:0]
            of_pools = self._lifts[piece] * start[size:, None] + (source.pools[piece] if source else 0)
            signal = closures[piece].T @ np.concatenate([integrals, of_pools.reshape(-1, columns)])
            signal = signal[: operator.rank * times.element.size].reshape(operator.rank, times.element.size, columns)
            state = times.element.trace @ signal[operator.pools]
            if cells:
                _, ends, more = self._fed(piece, signal)
                inflows += more
                ends = ends + results[:, cells.ends] + cells.maps.end_from_inflow[piece] @ inflows
                state = np.concatenate([ends.reshape(size, columns), state])
            yield _Piece(start, inflows, signal, state)

    def ends(self, closures: Array, states: Array, source: Source | None, every: bool) -> Array:
        """States (entry, column) at the end of `every` piece, or of the last alone: (piece, entry, column)."""
        ends = (piece.end for piece in self._pieces(closures, states, source))
        return np.array(deque(ends, maxlen=None if every else 1))

    def trajectory(self, closures: Array, state: Array, source: Source | None) -> Array:
        """The solution (time, entry) from one state."""
        operator, cells, pieces = self.operator, self._cells, list(self._pieces(closures, state[:, None], source))
        signals, count = np.array([piece.signal[..., 0] for piece in pieces]), operator.times.nodes.size
        amounts = signals[:, operator.pools].swapaxes(1, 2).reshape(count, len(operator.pools))
        if cells is None:
            return amounts
        starts = np.array([piece.start[: operator.field_size] for piece in pieces])
        values = cells.sources(starts, np.array([piece.inflows for piece in pieces]), signals[:, operator.input_index])
        fields = cells.solve(values + source.cells if source else values)[..., 0]
        return np.concatenate([fields.transpose(1, 3, 2, 0, 4).reshape(count, -1), amounts], axis=1)

    @cached_property
    def _ageing(self) -> tuple[Array, Array, Array]:
        """For each panel without feedback: its maps from the end of one piece to the end of the next and to the
        outflow, and the inverse of one less its monodromy matrix."""
        assert self._cells is not None
        cells, operator = self._cells, self.operator
        steps, outflows = (cells.maps.from_start[:, :, rows].copy() for rows in (cells.ends, cells.edges))
        unit = product = np.eye(cells.ends.stop)
        for piece, impulse in operator.impulses.items():
            matrix = np.einsum("knij,nm->kinjm", impulse.field, np.eye(operator.mesh.element.size))
            steps[piece] @= matrix.reshape(steps.shape[1:])
            outflows[piece] @= matrix.reshape(steps.shape[1:])
        for piece, step in enumerate(steps):
            outflows[piece] @= product
            product = step @ product
        return steps, outflows, np.linalg.inv(unit - product)

    def without_feedback(self, state: Array) -> Array:
        """(1 - M)^-1 state, where M is the monodromy operator of ageing alone. It is solved from the youngest panel."""
        if (cells := self._cells) is None:
            return state
        (steps, free, closures), operator, solution = self._ageing, self.operator, state.copy()
        inflow = np.zeros((len(steps), cells.edges.stop - cells.edges.start, 1))
        for k, own in enumerate(solution[: operator.field_size].reshape(operator.mesh.panels, -1, 1)):
            ends, inflow = cells.maps.end_from_inflow[:, k] @ inflow, cells.maps.outflow_from_inflow[:, k] @ inflow
            for matrix, before, after in zip(steps[1:, k], ends, ends[1:], strict=False):
                after += np.dot(matrix, before)
            starts = ends[:-1].copy()
            for piece, impulse in operator.impulses.items():
                if piece:
                    before = starts[piece - 1].reshape(operator.width, -1)
                    before[:] = np.einsum("nij,jn->in", impulse.field[k], before)
            own[:] = closures[k] @ (own + ends[-1])
            inflow += free[:, k] @ own
            inflow[1:] += cells.maps.from_start[1:, k, cells.edges] @ starts
        return solution
