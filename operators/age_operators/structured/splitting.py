"""K(z) far from the real axis, as a part that does not oscillate along a line Re z = x and a bound on the rest.

With G = (z - M(a))^-1, u = outputs G and w = G inputs, two integrations by parts give

    K(z) = K0(z) + K1(z),    K0 = integral of u inputs + u(0) inflow,    |K1| <= integral of |du| |field|,

where |field| <= |w| + the variation of w so far, carried forward by the modulus of the propagator. The data are taken
as constant in a cell round each node. Where a slot changes its channel, and at a jump of the transport, u and w fall
to zero and rise from it again.

Inputs and outputs that are infinite at age zero have no finite variation. Only the share min(1, a |z|) of them is
then integrated by parts, and the rest is bounded by its integral, which vanishes as z grows.

The finite part of K belongs to K0 as it is. An output that is a value at an edge belongs to K1, and is bounded by the
field there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array
from .frozen import LocalResolvent, Vectors, cell_exponentials
from .operator import StructuredOperator
from .recurrence import BlockScan, products, scan

_ROTATING = 4  # pairs of components that feed each other with opposite signs, from which on a `BlockScan` pays
_MOST_ENTRIES = 1.2e7  # of its matrices, about


class _Side:
    """The inputs or the outputs (component, slot, cell), and the cells after which their slots begin anew."""

    def __init__(self, data: Array, index: Array, jumps: list[int]) -> None:
        self.data, size = data, data.shape[2] // len(index)
        self.sources = {i: data[i] for i in np.flatnonzero(data.any(axis=(1, 2))).tolist() if data.size}
        self.index = index.T.repeat(size, axis=1)
        changes = index[1:] != index[:-1]
        changes[[k - 1 for k in jumps]] = True
        panels = np.flatnonzero(changes.any(axis=1))
        self.cuts, self.changes = (panels + 1) * size - 1, changes[panels].T

    def moduli(self, vectors: Vectors, points: int) -> tuple[Array, Array]:
        """Their moduli (component, point, slot, cell), and those of their changes from each cell to the next."""
        sizes, changes = np.zeros((2, len(self.data), points, *self.data.shape[1:]))
        for i, vector in vectors.items():
            np.abs(vector, out=sizes[i])
            np.abs(vector[..., 1:] - vector[..., :-1], out=changes[i, ..., :-1])
        return sizes, changes


@dataclass(frozen=True, eq=False)
class _Propagators:
    """The moduli of those of one line."""

    cells: Array  # across each cell
    carry: Callable[[Array], Array]  # sources through those, with the jump before each cell
    newborn: Array  # (cell, component, channel that flows in): the inflow keeps its signs as it is carried along


@dataclass(frozen=True, eq=False)
class Remainder:
    """The terms of the bound on K1 at some points, as (component, point, slot, cell)."""

    propagators: _Propagators
    w: Array
    rise: Array  # of w, into each cell
    w_fall: Array  # at the cuts of the inputs
    fall: Array  # of u, out of each cell
    u_rise: Array  # after the cuts of the outputs


class Splitting:
    """Of an operator that has one part."""

    def __init__(self, operator: StructuredOperator) -> None:
        self.operator, transport, mesh = operator, operator.transport, operator.mesh
        width, size, self._cells = operator.width, mesh.element.size, mesh.weights.ravel()
        inputs = operator.inputs.transpose(1, 3, 0, 2).reshape(width, -1, mesh.nodes.size)
        outputs = operator.outputs.transpose(2, 1, 0, 3).reshape(width, -1, mesh.nodes.size)
        self._at_edges = None
        if operator.at_edges is not None:
            outputs = outputs * ~operator.at_edges[:, None]
            self._at_edges = np.abs(np.einsum("ksin,kn,s->isk", operator.outputs, mesh.weights, operator.at_edges))
        self._ins = _Side(inputs, operator.input_index, list(transport.jumps))
        self._outs = _Side(outputs, operator.output_index, list(transport.jumps))
        self._jumps = {k * size: jump for k, jump in transport.jumps.items()}
        self._entering = np.flatnonzero(operator.inflow.any(axis=0))
        self._singular = mesh.edges[1] < 1e-13 * mesh.edges[-1]
        self._decay = transport.slowest_decay.ravel()
        self._steps, self._step_of = cell_exponentials(transport)
        last = {pair: rate.item(-1) for pair, rate in transport.rates.items()}
        rotating = sum(rate > 0 > last.get((j, i), 0.0) for (i, j), rate in last.items())
        self._in_blocks = rotating >= _ROTATING and 2 * mesh.nodes.size ** (4 / 3) * width**2 < _MOST_ENTRIES
        self._line: tuple[float, _Propagators] | None = None

    def _propagators(self, x: float) -> _Propagators:
        if self._line is None or self._line[0] != x:
            steps = self._steps[self._step_of]
            steps *= np.exp(np.minimum(-(self._decay + x) * self._cells, 300))[:, None, None]
            cells, first = np.abs(steps), np.zeros((len(steps), self.operator.width, len(self._entering)))
            first[0] = steps[0] @ self.operator.inflow[:, self._entering]
            for cell, jump in self._jumps.items():
                steps[cell] = steps[cell] @ jump
            levels = products(steps)
            newborn = np.abs(scan(levels, first)) if first.size else first
            carry = BlockScan(steps) if self._in_blocks else partial(scan, [np.abs(own, out=own) for own in levels])
            self._line = x, _Propagators(cells, carry, newborn)
        return self._line[1]

    def _across_jumps(self, values: Array, cuts: Array, transposed: bool) -> Array:
        """Moduli (component, point, slot, cut) on the other side of any jumps at the cuts."""
        for cell, jump in self._jumps.items():
            if len(cuts):
                k = cuts.searchsorted(cell - 1)
                values[..., k] = np.tensordot(np.abs(jump.T if transposed else jump), values[..., k], 1)
        return values

    def _frozen(self, u: Vectors, z: Array) -> Array:
        operator, (panels, size) = self.operator, self.operator.mesh.nodes.shape
        count, rank, outs = operator.mixing.shape[1], operator.rank, operator.output_index
        within = np.zeros((panels, len(z) * outs.shape[1], operator.input_index.shape[1]), dtype=complex)
        born = np.zeros((len(z), outs.shape[1], rank), dtype=complex)
        for i, vector in u.items():
            born += vector[..., :1] * operator.inflow[i]
            if i in self._ins.sources:
                weighted = (operator.inputs[:, i] * operator.mesh.weights[..., None]).astype(complex)
                within += vector.reshape(-1, panels, size).swapaxes(0, 1) @ weighted
        rows = (np.arange(len(z))[:, None] * count + outs[:, None]).reshape(panels, -1, 1) * rank
        integrals = np.zeros(len(z) * count * rank, dtype=complex)
        np.add.at(integrals, (rows + operator.input_index[:, None]).ravel(), within.ravel())
        np.add.at(integrals, (rows[0] + np.arange(rank)).ravel(), born.ravel())
        return (operator.mixing @ integrals.view(float).reshape(len(z), count, -1)).view(complex)

    def at(self, x: float, heights: Array) -> tuple[Array, Remainder]:
        """The part of K0 that passes through the ages, at each height on the line, and what `bound` needs."""
        z, ins, outs = x + 1j * heights, self._ins, self._outs
        resolvent = LocalResolvent(self.operator.transport, z)
        u, w = resolvent.solve(outs.sources, transposed=True), resolvent.solve(ins.sources)
        if self._singular:
            share = np.minimum(self.operator.mesh.nodes.ravel() * np.abs(z)[:, None, None], 1)
            u, w = ({i: vector * share for i, vector in vectors.items()} for vectors in (u, w))
        (u_size, fall), (w_size, changes) = outs.moduli(u, len(z)), ins.moduli(w, len(z))
        rise = np.concatenate([w_size[..., :1], changes[..., :-1]], axis=-1)
        rise[..., ins.cuts + 1] = np.where(ins.changes, w_size[..., ins.cuts + 1], changes[..., ins.cuts])
        fall[..., outs.cuts] = np.where(outs.changes, u_size[..., outs.cuts], fall[..., outs.cuts])
        fall[..., -1] = u_size[..., -1]
        if self._singular:
            rise += (1 - share) * self._cells * np.abs(ins.data)[:, None]
            fall += (1 - share) * self._cells * np.abs(outs.data)[:, None]
        if self._at_edges is not None:
            size = self.operator.mesh.element.size
            fall[..., size - 1 :: size] += self._at_edges[:, None]
        w_fall = self._across_jumps(w_size[..., ins.cuts] * ins.changes, ins.cuts, False)
        u_rise = self._across_jumps(u_size[..., outs.cuts + 1] * outs.changes, outs.cuts, True)
        return self._frozen(u, z), Remainder(self._propagators(x), w_size, rise, w_fall, fall, u_rise)

    def bound(self, terms: Remainder, channels: Array) -> Array:
        """On the integrals (point, integral) that K1 gives from channels (point, channel) of the given moduli."""
        ins, outs, propagators, count = self._ins, self._outs, terms.propagators, self.operator.mixing.shape[1]
        slots = channels[:, ins.index]
        sources = np.einsum("izsn,zsn->izn", terms.rise, slots)
        sources[..., ins.cuts + 1] += (terms.w_fall * slots[..., ins.cuts]).sum(axis=2)
        carried = propagators.carry(propagators.cells @ np.ascontiguousarray(sources.transpose(2, 0, 1)))
        if len(self._entering):
            cells, width, _ = carried.shape
            born = propagators.newborn.reshape(cells * width, -1) @ channels[:, self._entering].T
            carried += born.reshape(carried.shape)
        field = np.einsum("izsn,zsn->izn", terms.w, slots)
        field += carried.transpose(1, 2, 0)
        parts = np.einsum("izsn,izn->zsn", terms.fall, field)
        parts[..., outs.cuts + 1] += (terms.u_rise * field[:, :, None, outs.cuts]).sum(axis=0)
        places = np.arange(len(channels))[:, None, None] * count + outs.index
        return np.bincount(places.ravel(), parts.ravel(), len(channels) * count).reshape(-1, count)
