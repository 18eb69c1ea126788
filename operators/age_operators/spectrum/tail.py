"""Close the contour: the turn of det(I - K(z)) along Re z = x from some height up to infinity.

With G = (z - local(a))^-1, u = outputs G and w = G inputs, two integrations by parts give

    K(z) = K0(z) + K1(z),    K0 = integral of u inputs + u(0) inflow,    |K1| <= integral of |du| |field|,

where |field| <= |w| + the variation of w so far, carried forward by the modulus of the propagator. K0 freezes the
age, so it does not oscillate along the line, and the bound on K1 does not either. Wherever
rho(|(I - K0)^-1| |K1|) < 1, Rouche's theorem says that det(I - K) turns as det(I - K0) does, and a few samples,
spaced geometrically, are enough.

Inputs and outputs that are infinite at age zero have no finite variation. Only the share min(1, a |z|) of them is
then integrated by parts, and the rest is bounded by its integral, which vanishes as z grows.

The finite part of K belongs to K0 as it is. With m pools the determinant grows like z**m, which turns by m pi on the
arc that closes the contour. An output that is a value at an edge belongs to K1, and is bounded by the field there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..structured.characteristic import log_determinant
from ..structured.operator import StructuredOperator
from ..structured.recurrence import scan
from .phase import trace

_SAFE = 0.5  # the theorem needs 1; the rest covers the gaps between samples
_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class Tail:
    start: float  # the height from which the bound holds
    turn: float  # of det(I - K0), from there to infinity and round the arc to the real axis
    frozen: Array  # K0 at the start

    def total_turn(self, transfer: Array) -> float:
        """The turn of det(I - K) from the start to infinity, given K at the start."""
        identity = np.eye(len(transfer))
        return self.turn - float(
            np.angle(np.linalg.eigvals(np.linalg.solve(identity - self.frozen, identity - transfer))).sum()
        )


def _exponentials(matrices: Array) -> Array:
    halvings = np.ceil(np.log2(np.maximum(np.abs(matrices).sum(axis=-1).max(axis=-1) * 8, 1))).astype(int)
    small, identity = matrices / 2.0 ** halvings[:, None, None], np.eye(matrices.shape[-1])
    result = identity + small / 5
    for order in (4, 3, 2, 1):
        result = identity + small @ result / order
    for done in range(halvings.max()):
        more = halvings > done
        result[more] = result[more] @ result[more]
    return result


class TailBound:
    """The bound for one operator, whose data are taken as constant in a cell round each node."""

    def __init__(self, operator: StructuredOperator) -> None:
        self.operator = operator
        size, width = operator.mesh.element.size, operator.width
        self._cells = operator.mesh.weights.ravel()
        cells = len(self._cells)
        self._local = operator.transport.matrices().reshape(cells, width, width)
        self._inputs = operator.inputs.transpose(0, 2, 1, 3).reshape(cells, width, -1)
        self._outputs = operator.outputs.transpose(0, 3, 1, 2).reshape(cells, -1, width)
        if operator.at_edges is not None:
            self._outputs = self._outputs * ~operator.at_edges[:, None]
            outflows = np.einsum("ksin,kn,s->kis", operator.outputs, operator.mesh.weights, operator.at_edges)
            self._outflows = np.abs(outflows)[..., None]
        self._ins, self._outs = (
            np.repeat(index, size, axis=0) for index in (operator.input_index, operator.output_index)
        )
        self._singular = operator.mesh.edges[1] < 1e-13 * operator.mesh.edges[-1]
        self._decay = operator.transport.slowest_decay.ravel()
        relative = self._local + self._decay[:, None, None] * np.eye(width)
        self._steps = _exponentials(relative * self._cells[:, None, None])

    def _solve(self, z: Array, sources: Array, transposed: bool) -> Array:
        """G @ sources in every cell: (cell, component, slot) -> (cell, component, slot, point)."""
        local, links = self._local, self.operator.transport.links
        local, links = (local.swapaxes(1, 2), links.T) if transposed else (local, links)
        result = np.empty((*sources.shape, len(z)), dtype=complex)
        for group in self.operator.transport.pattern.groups[:: -1 if transposed else 1]:
            result[:, group] = sources[:, group, :, None]
            for i in group:
                for j in np.flatnonzero(links[i]):
                    if j not in group:
                        result[:, i] += local[:, i, j, None, None] * result[:, j]
            if len(group) == 1:
                result[:, group[0]] *= np.reciprocal(z - local[:, group[0], group[0], None])[:, None, :]
            else:
                matrices = z[:, None, None] * np.eye(len(group)) - local[:, None, group[:, None], group]
                result[:, group] = np.linalg.solve(matrices, result[:, group].transpose(0, 3, 1, 2)).transpose(
                    0, 2, 3, 1
                )
        return result

    def _frozen(self, u: Array) -> Array:
        operator = self.operator
        panels, (_, _, slots, points) = operator.mesh.panels, u.shape
        integrals = np.zeros((operator.mixing.shape[1], operator.rank, points), dtype=complex)
        if self._inputs.size:
            inputs = (self._inputs * self._cells[:, None, None]).reshape(panels, -1, self._inputs.shape[-1])
            within = (inputs.swapaxes(1, 2) @ u.reshape(panels, inputs.shape[1], -1).view(float)).view(complex)
            where = (operator.output_index[:, None, :], operator.input_index[:, :, None])
            np.add.at(integrals, where, within.reshape(panels, -1, slots, points))
        np.add.at(integrals, operator.output_index[0], np.einsum("isz,ic->scz", u[0], operator.inflow))
        mixed = (operator.mixing @ integrals.reshape(len(integrals), -1).view(float)).view(complex)
        return mixed.reshape(operator.rank, operator.rank, points).transpose(2, 0, 1)

    def _turn_beyond(self, z: complex, frozen: Array) -> float | None:
        """Of det(I - K0) from z on, if the part that passes through the ages is small from there."""
        operator = self.operator
        if operator.direct is not None:
            finite = operator.finite_transfer(z)
            frozen = np.linalg.solve(np.eye(operator.rank) - finite, frozen - finite)
        eigenvalues = np.linalg.eigvals(frozen)
        if not np.abs(eigenvalues).max() < _SAFE:
            return None
        return -float(np.angle(1 - eigenvalues).sum() + np.angle(z - operator.pool_eigenvalues).sum())

    def sample(self, x: float, heights: Array) -> tuple[Array, Array]:
        """K0 at each height, and an upper bound on rho(|(I - K0)^-1| |K1|)."""
        operator, z = self.operator, x + 1j * heights
        u = self._solve(z, self._outputs.swapaxes(1, 2), transposed=True)
        w = self._solve(z, self._inputs, transposed=False)
        if self._singular:
            share = np.minimum(operator.mesh.nodes.reshape(-1, 1) * np.abs(z), 1)[:, None, None, :]
            u, w, rest = u * share, w * share, (1 - share) * self._cells[:, None, None, None]
        frozen = self._frozen(u) if operator.direct is None else self._frozen(u) + operator.finite_transfer(z)
        closure = np.abs(np.linalg.solve(np.eye(operator.rank) - frozen, operator.mixing))
        u_size, w_size = np.abs(u), np.abs(w)
        # A slot that changes its channel jumps down to zero and up from zero.
        ins_change, outs_change = self._ins[1:] != self._ins[:-1], self._outs[1:] != self._outs[:-1]
        w_rise = np.concatenate(
            [w_size[:1], np.where(ins_change[:, None, :, None], w_size[1:], np.abs(np.diff(w, axis=0)))]
        )
        u_fall = np.concatenate(
            [np.where(outs_change[:, None, :, None], u_size[:-1], np.abs(np.diff(u, axis=0))), u_size[-1:]]
        )
        falls, rises = np.flatnonzero(ins_change.any(axis=1)), np.flatnonzero(outs_change.any(axis=1))
        w_fall = w_size[falls] * ins_change[falls][:, None, :, None]
        u_rise = u_size[rises + 1] * outs_change[rises][:, None, :, None]
        if self._singular:
            w_rise += rest * np.abs(self._inputs)[..., None]
            u_fall += rest * np.abs(self._outputs).swapaxes(1, 2)[..., None]
        steps = self._steps * np.exp(np.minimum(-(self._decay + x) * self._cells, 300))[:, None, None]
        size = operator.mesh.element.size
        if operator.at_edges is not None:
            u_fall[size - 1 :: size] += self._outflows
        entering = np.flatnonzero(operator.inflow.any(axis=0))
        first = np.zeros((len(steps), operator.width, len(entering)))
        first[0] = steps[0] @ operator.inflow[:, entering]
        newborn = np.abs(scan(steps, first))  # the inflow keeps its signs as it is carried along
        test, ratio = np.ones((operator.rank, len(z))), np.full(len(z), np.inf)
        for _ in range(4):
            slots = test[self._ins]
            jumps = np.einsum("nisz,nsz->niz", w_rise, slots)
            jumps[falls + 1] += np.einsum("nisz,nsz->niz", w_fall, slots[falls])
            field = scan(steps, np.abs(steps) @ jumps, majorise=True) + np.einsum("nisz,nsz->niz", w_size, slots)
            field += newborn @ test[entering]
            integrals = np.zeros((operator.mixing.shape[1], len(z)))
            heard = np.einsum("nisz,niz->nsz", u_fall, field)
            np.add.at(integrals, operator.output_index, heard.reshape(-1, size, *heard.shape[1:]).sum(axis=1))
            np.add.at(integrals, self._outs[rises + 1], np.einsum("nisz,niz->nsz", u_rise, field[rises]))
            image = np.einsum("zcq,qz->cz", closure, integrals)
            ratio = np.fmin(ratio, (image / test).max(axis=0))  # Collatz-Wielandt
            if (ratio < _SAFE).all():
                break
            test = image / (image.max(axis=0) + 1e-300) + 1e-30
        return frozen, ratio

    def close(self, x: float, lowest: float, fastest: float) -> Tail | None:
        """The tail of the line Re z = x, begun as low as the bound allows but not below `lowest`."""
        frozen: dict[float, Array] = {}
        safe: dict[float, bool] = {}

        def log_function(z: Array) -> Array:
            with np.errstate(all="ignore"):
                matrices, ratios = self.sample(x, z.imag)
            frozen.update(zip(z.imag.tolist(), matrices, strict=True))
            safe.update(zip(z.imag.tolist(), (ratios < _SAFE).tolist(), strict=True))
            return log_determinant(matrices)

        # Above twice the local rates every term of the bound falls steadily.
        top = max(2 * (fastest + abs(x)), 4 * lowest)
        for _ in range(40):
            log_function(np.array([x + 1j * top]))
            if safe[top] and (beyond := self._turn_beyond(x + 1j * top, frozen[top])) is not None:
                break
            top *= 3
        else:
            return None
        bottom = top
        while all(ok for height, ok in safe.items() if height <= top) and bottom > lowest:
            heights = bottom / _RATIO ** np.arange(1, 8)
            log_function(x + 1j * heights)
            bottom = heights[-1]
        while True:
            unsafe = max((height for height, ok in safe.items() if not ok and height < top), default=0.0)
            heights = np.array(sorted(height for height in safe if unsafe < height <= top))
            if heights[0] > 1.25 * unsafe > 0:
                log_function(x + 1j * np.geomspace(unsafe, heights[0], 4)[1:-1])
                continue
            logs = log_determinant(np.array([frozen[height] for height in heights]))
            path = trace(log_function, x + 1j * heights, 300, logs)
            if not path.resolved:
                return None
            if all(safe[height] for height in path.points.imag.tolist()):
                return Tail(heights[0], path.turn + beyond, frozen[heights[0]])
