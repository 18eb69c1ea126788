"""Upwind Galerkin for d/dt + d/da - M(a, t) on cells, each of which is a piece of the period times a panel of ages."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..failure import TooLarge
from ..structured.graphs import components, links_of
from .operator import PeriodicOperator

MOST_BYTES = 9e8  # of the inverses and the maps together
_CHUNK = 1e5  # entries of the arrays from which maps are built, so that they stay in the cache


def inverted(matrices: Array, refinements: int) -> Array:
    """Each refinement makes entries accurate that are smaller than the rest by a further factor of rounding."""
    inverse = np.linalg.inv(matrices)
    for _ in range(refinements):
        inverse += inverse @ (np.eye(matrices.shape[-1]) - matrices @ inverse)
    return inverse


class Maps(NamedTuple):
    """The blocks (piece, panel, result, argument) of the cells' maps. Each is contiguous, for speed."""

    from_start: Array
    outflow_from_inflow: Array
    end_from_inflow: Array
    integrals_from_inflow: Array
    from_slots: Array  # the ends and the outflows
    integrals_from_slots: Array


class Cells:
    """Values on cells are (component, piece, panel, time, age, column).

    A cell's map takes its values at its first time (component, age), those that flow in at its first age (component,
    time), and the signals in its slots (slot, time). It gives the values at its last time, those that flow out, and
    its part of each integral.
    """

    def __init__(self, operator: PeriodicOperator, refinements: int) -> None:
        self.operator, links = operator, links_of(operator.width, operator.transport.rates).T
        self._groups = [group.tolist() for group in components(links)]
        self._rates = {pair: operator.by_piece(rate).swapaxes(1, 2) for pair, rate in operator.transport.rates.items()}
        (pieces, q), (panels, p), width = operator.times.nodes.shape, operator.mesh.nodes.shape, operator.width
        self.ends, self.edges = slice(0, width * p), slice(width * p, width * (p + q))
        self.slots = slice(self.edges.stop, None)
        shape = [self.edges.stop + q * index.shape[1] for index in (operator.output_index, operator.input_index)]
        kinds: dict[tuple[object, ...], tuple[int, int, list[int]]] = {}
        self._kinds = np.array(
            [
                [kinds.setdefault(self._signature(k, group), (len(kinds), k, group))[0] for k in range(panels)]
                for group in self._groups
            ]
        )
        entries = sum((len(group) * p * q) ** 2 for _, _, group in kinds.values()) + panels * shape[0] * shape[1]
        if 8 * pieces * entries > MOST_BYTES:
            raise TooLarge(f"over {MOST_BYTES / 1e6:.0f} MB")
        self._inverses = [inverted(self._matrix(k, own), refinements * (len(own) > 1)) for _, k, own in kinds.values()]
        self._columns, ends, edges, slots = shape[1], self.ends, self.edges, self.slots
        blocks = [
            (slice(None), ends),
            (edges, edges),
            (ends, edges),
            (slots, edges),
            (slice(edges.stop), slots),
            (slots, slots),
        ]
        maps = [np.empty((pieces, panels, *np.empty(shape)[block].shape)) for block in blocks]
        self.maps = Maps(*maps)
        step = max(int(_CHUNK / (pieces * p * q * shape[1])), 1)
        for first in range(0, panels, step):
            chosen = slice(first, first + step)
            whole = self.observed(self.solve(self._unit_sources(chosen), chosen), chosen)
            for own, block in zip(maps, blocks, strict=True):
                own[:, chosen] = whole[:, :, *block]

    def _pairs(self, group: list[int]) -> list[tuple[int, int]]:
        return [pair for pair in self._rates if pair[0] in group and pair[1] in group]

    def _signature(self, panel: int, group: list[int]) -> tuple[object, ...]:
        """Panels and groups that have the same one, which ignores the last bits of each number, share an inverse."""
        rates = {
            (group.index(i), group.index(j)): self.operator.transport.rates[i, j][:, panel]
            for i, j in self._pairs(group)
        }
        rounded = ((np.ascontiguousarray(rate).view(np.int64) + 128 >> 8).tobytes() for rate in rates.values())
        return f"{self.operator.mesh.widths[panel]:.11e}", *rates, *rounded

    def _matrix(self, panel: int, group: list[int]) -> Array:
        times, mesh = self.operator.times, self.operator.mesh
        (pieces, q), p, g = times.nodes.shape, mesh.element.size, len(group)
        matrix, t, a = np.zeros((pieces, g, q, p, g, q, p)), np.arange(q), np.arange(p)
        for k in range(g):
            matrix[:, k, :, a, k, :, a] = times.element.derivative / times.widths[:, None, None]
            matrix[:, k, t, :, k, t, :] += mesh.element.derivative / mesh.widths[panel]
        for i, j in self._pairs(group):
            matrix[:, group.index(i), t[:, None], a, group.index(j), t[:, None], a] -= self._rates[i, j][:, panel]
        return matrix.reshape(pieces, g * q * p, -1)

    def _unit_sources(self, chosen: slice) -> Array:
        operator, times, mesh = self.operator, self.operator.times, self.operator.mesh
        (pieces, q), p, t = times.nodes.shape, mesh.element.size, np.arange(times.element.size)
        a, lifts = np.arange(p), mesh.element.lift / mesh.widths[chosen, None]
        sources = np.zeros((operator.width, pieces, len(lifts), q, p, self._columns))
        for i, source in enumerate(sources):
            source[..., a, i * p + a] = (times.element.lift / times.widths[:, None])[:, None, :, None]
            source[:, :, t, :, self.edges.start + i * q + t] = lifts
        for k, panel in enumerate(range(mesh.panels)[chosen]):
            if panel in operator.transport.jumps:
                for j, jump in enumerate(operator.by_piece(operator.transport.jumps[panel]).transpose(3, 1, 2, 0)):
                    sources[:, :, k][:, :, t, :, self.edges.start + j * q + t] = jump[..., None] * lifts[k]
        for slot, inputs in enumerate(operator.by_piece(operator.inputs[:, chosen]).transpose(5, 1, 3, 0, 2, 4)):
            sources[:, :, :, t, :, self.slots.start + slot * q + t] = inputs
        return sources

    def sources(self, starts: Array, inflows: Array, signals: Array) -> Array:
        """Those that the arguments (piece, panel, entry) of the cells' maps amount to, as one column."""
        operator, times, mesh = self.operator, self.operator.times, self.operator.mesh
        shape = times.panels, mesh.panels, operator.width, -1
        inflows = inflows.reshape(shape).copy()
        for k, jump in operator.transport.jumps.items():
            inflows[:, k] = np.einsum("ptij,pjt->pit", operator.by_piece(jump), inflows[:, k])
        lifts = times.element.lift / times.widths[:, None]
        sources = starts.reshape(shape)[..., None, :] * lifts[:, None, None, :, None]
        sources += inflows[..., None] * (mesh.element.lift / mesh.widths[:, None])[:, None, None]
        signals = signals.reshape(*shape[:2], operator.input_index.shape[1], times.element.size)
        sources += np.einsum("ptkins,pkst->pkitn", operator.by_piece(operator.inputs), signals)
        return np.ascontiguousarray(sources.transpose(2, 0, 1, 3, 4))[..., None]

    def solve(self, values: Array, chosen: slice = slice(None)) -> Array:
        """Replaces the sources by the solution in each cell, with nothing entering it."""
        pieces, panels, columns = values.shape[1], values.shape[2], values.shape[-1]
        for group, kinds in zip(self._groups, self._kinds[:, chosen], strict=True):
            for (i, j), rate in self._rates.items():
                if i in group and j not in group:
                    values[i] += rate[:, chosen, ..., None] * values[j]
            own = values[group[0]] if len(group) == 1 else np.concatenate(list(values[group]), axis=2)
            own = own.reshape(pieces, panels, -1, columns)
            for kind in set(kinds.tolist()):
                among = slice(None) if panels == 1 else kinds == kind
                own[:, among] = self._inverses[kind][:, None] @ own[:, among]
            if len(group) > 1:
                values[group] = np.moveaxis(own.reshape(pieces, panels, len(group), *values.shape[3:]), 2, 0)
        return values

    def observed(self, values: Array, chosen: slice = slice(None)) -> Array:
        """The results (piece, panel, entry, column) of the cells' maps."""
        operator, (width, pieces, panels, q, p, columns) = self.operator, values.shape
        outputs = operator.by_piece(operator.outputs[:, chosen] * operator.mesh.weights[chosen, None, None])
        rows = np.empty((width, pieces, panels, q, outputs.shape[3] + 1, p))
        rows[..., 0, :], rows[..., 1:, :] = operator.mesh.element.trace, outputs.transpose(4, 0, 2, 1, 3, 5)
        over_age = rows @ values
        ends = operator.times.element.trace @ values.reshape(width, pieces, panels, q, -1)
        parts = np.moveaxis(ends, 0, 2), np.moveaxis(over_age[..., 0, :], 0, 2)
        integrals = over_age[..., 1:, :].sum(axis=0).swapaxes(2, 3)
        return np.concatenate([part.reshape(pieces, panels, -1, columns) for part in (*parts, integrals)], axis=2)
