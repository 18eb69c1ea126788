"""The solve with z - T where T has `Lag`s: the method of steps, with a panel for each step.

The remainders r at a panel's nodes are further inputs of its map, and the inflows j further outputs. Each r depends on
j at earlier ages only, so one pass through the panels finds them all, and the rest is the solve without lags.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from .lags import Lag, resampling


def _times(lag: Lag, blocks: list[Array], values: Array) -> Array:
    """The product with values (panel, node, ...)."""
    flat, size = values.reshape(-1, *values.shape[2:]), values.shape[1]
    firsts = lag.windows.first.tolist()
    return np.array([own @ flat[firsts[k] * size : (k + 1) * size] for k, own in enumerate(blocks)])


def _times_transposed(lag: Lag, blocks: list[Array], values: Array) -> Array:
    found = np.zeros(values.shape, dtype=np.result_type(values, blocks[0]))
    for k, first in enumerate(lag.windows.first.tolist()):
        found[first : k + 1] += (values[k] @ blocks[k]).reshape(-1, values.shape[1])
    return found


class Marching:
    """At one z. `local` is the `TransportSolver` without the lags. Values of r and j are (panel, lag, node, ...)."""

    def __init__(self, local: Any, lags: Sequence[Lag]) -> None:
        self.local, self.lags, self.mesh = local, lags, lags[0].mesh
        self.z = complex(local.z) if local.is_complex else complex(local.z).real
        self.width, self.shape = local.transport.width, (self.mesh.panels, len(lags), self.mesh.element.size)
        self.exit, self.entry, self.pulsed, self.fed = (
            np.stack([getattr(lag, name) for lag in lags], axis=1) for name in ("exit", "entry", "pulsed", "fed")
        )
        self._lift = self.mesh.element.lift / self.mesh.widths[:, None]
        self._of_inflow = [lag.of_inflow(self.z) for lag in lags]
        self._steps: Array | None = None

    @cached_property
    def _of_loss(self) -> dict[int, list[Array]]:
        return {p: lag.of_loss(self.z) for p, lag in enumerate(self.lags) if lag.lost is not None}

    def maps(self, inputs: Array, outputs: Array) -> LaggedMaps:
        """From (the outflow before a panel, r, input slots) to (its outflow, j, output slots)."""
        (panels, count, size), width, eye = self.shape, self.width, np.eye(self.shape[2])
        sources = np.zeros((panels, width, size, count * size + inputs.shape[-1]))
        densities = np.zeros((panels, count * size + outputs.shape[1], width, size))
        sources[..., count * size :], densities[:, count * size :], nodes = inputs, outputs, np.arange(size)
        for p in range(count):
            sources[:, :, nodes, p * size + nodes] = self.exit[:, p]
            densities[:, p * size + nodes, :, nodes] = (self.entry[:, p] / self.mesh.weights[:, None]).transpose(
                2, 0, 1
            )
        maps, own = self.local.maps(sources, densities), slice(width, width + count * size)
        maps[:, own, :width] += np.einsum("kpi,kn->kpni", self.pulsed, self._lift).reshape(panels, -1, width)
        passed = np.einsum("kpin,kqin->kpnq", self.fed, self.exit)[..., None] * eye[:, None]
        maps[:, own, own] += passed.reshape(panels, count * size, -1)
        maps[:, own, own.stop :] += np.einsum("kpin,kins->kpns", self.fed, inputs).reshape(panels, count * size, -1)
        self._steps = maps[:, : own.stop, : own.stop]
        lost = {p: np.einsum("kin,kins->kns", self.lags[p].lost, inputs) for p in self._of_loss}  # type: ignore[arg-type]
        return LaggedMaps(self, maps, lost)

    @property
    def steps(self) -> Array:
        """The maps with no slots."""
        if self._steps is None:
            panels, _, size = self.shape
            self.maps(np.empty((panels, self.width, size, 0)), np.empty((panels, 0, self.width, size)))
        assert self._steps is not None
        return self._steps

    @cached_property
    def _within(self) -> tuple[Array, Array]:
        """In one panel: the matrix that gives r from j, and the inverse that closes the loop between them."""
        (panels, count, size), own = self.shape, slice(self.width, None)
        matrix = np.zeros((panels, count, size, count, size), dtype=self.steps.dtype)
        for p, blocks in enumerate(self._of_inflow):
            matrix[:, p, :, p] = [block[:, -size:] for block in blocks]
        matrix = matrix.reshape(panels, count * size, -1)
        return matrix, np.linalg.inv(np.eye(count * size) - matrix @ self.steps[:, own, own])

    def remainders(self, losses: dict[int, Array], shape: tuple[int, ...], dtype: Any) -> Array:
        """The r that the losses (panel, node, ...) of some lags give."""
        found = np.zeros((*self.shape, *shape), dtype=np.result_type(dtype, self.steps))
        for p, loss in losses.items():
            found[:, p] = _times(self.lags[p], self._of_loss[p], loss)
        return found

    def forward(self, entering: Array, given: Array, remainders: Array) -> tuple[Array, Array]:
        """What enters each panel's map (panel, value and r, column), and j.

        `given` is what the sources add to each panel's outflow and j, and `remainders` what they add to r.
        """
        (panels, count, size), width, steps, (within, closed) = self.shape, self.width, self.steps, self._within
        columns, firsts = given.shape[-1], [lag.windows.first.tolist() for lag in self.lags]
        ins = np.zeros(given.shape, dtype=np.result_type(given, remainders, steps))
        ins[:, width:] = remainders.reshape(panels, -1, columns)
        inflows = np.zeros((count, panels * size, columns), dtype=ins.dtype)
        for k in range(panels):
            r = ins[k, width:]
            for p, blocks in enumerate(self._of_inflow):
                r[p * size : (p + 1) * size] += blocks[k][:, :-size] @ inflows[p, firsts[p][k] * size : k * size]
            ins[k, :width], out = entering, steps[k, :, :width] @ entering + given[k]
            r[:] = closed[k] @ (r + within[k] @ out[width:])
            out += steps[k, :, width:] @ r
            entering, inflows[:, k * size : (k + 1) * size] = out[:width], out[width:].reshape(count, size, columns)
        return ins, inflows.reshape(count, panels, size, columns).swapaxes(0, 1)

    def backward(self, worth: Array) -> tuple[Array, Array]:
        """The transpose. From the `worth` (panel, value and r) of what enters each map, that of what is added to its
        outflow and j, and that of what is added to r."""
        (panels, count, size), width, steps, (within, closed) = self.shape, self.width, self.steps, self._within
        firsts = [lag.windows.first.tolist() for lag in self.lags]
        outs = np.zeros(worth.shape, dtype=np.result_type(worth, steps))
        inflows, remainders = np.zeros((count, panels * size), dtype=outs.dtype), np.zeros(self.shape, dtype=outs.dtype)
        for k in reversed(range(panels)):
            outs[k, width:] = inflows[:, k * size : (k + 1) * size].ravel()
            r = (worth[k, width:] + outs[k] @ steps[k, :, width:]) @ closed[k]
            outs[k, width:] += r @ within[k]
            remainders[k] = r.reshape(count, size)
            for p, blocks in enumerate(self._of_inflow):
                inflows[p, firsts[p][k] * size : k * size] += remainders[k, p] @ blocks[k][:, :-size]
            if k:
                outs[k - 1, :width] = worth[k, :width] + outs[k] @ steps[k, :, :width]
        return outs, remainders

    def _losses(self, source: Array) -> dict[int, Array]:
        return {p: (self.lags[p].lost * source).sum(axis=1) for p in self._of_loss}

    def flows(self, source: Array) -> tuple[Array, Array]:
        """The j and r that a source gives."""
        field, (panels, _, _) = self.local.solve(source), self.shape
        inflows = np.einsum("kpin,kin->kpn", self.entry, field) + np.einsum("kpin,kin->kpn", self.fed, source)
        impulses = np.einsum("kpi,ki->kp", self.pulsed[1:], field[:-1] @ self.mesh.element.trace)
        inflows[1:] += impulses[..., None] * self._lift[1:, None]
        given = np.pad(inflows.reshape(panels, -1), ((0, 0), (self.width, 0)))[..., None]
        remainders = self.remainders(self._losses(source), (), source)
        ins, inflows = self.forward(np.zeros((self.width, 1)), given, remainders)
        return inflows[..., 0], ins[:, self.width :, 0].reshape(self.shape)

    def _adjoint(self, weight: Array) -> tuple[Array, Array, Array]:
        """The worth of a source as it acts in the local equations and as it acts on r, and that of r."""
        worth = np.einsum("kpin,kin->kpn", self.exit, self.local.solve(weight, transposed=True))
        outs, remainders = self.backward(np.pad(worth.reshape(len(worth), -1), ((0, 0), (self.width, 0))))
        inflows = outs[:, self.width :].reshape(self.shape)
        weight = weight + np.einsum("kpin,kpn->kin", self.entry, inflows)
        impulses = np.einsum("kpi,kpn,kn->ki", self.pulsed[1:], inflows[1:], self._lift[1:])
        weight[:-1] += impulses[..., None] * self.mesh.element.trace
        direct = np.einsum("kpin,kpn->kin", self.fed, inflows)
        for p, blocks in self._of_loss.items():
            direct += self.lags[p].lost * _times_transposed(self.lags[p], blocks, remainders[:, p])[:, None]
        return self.local.solve(weight, transposed=True), direct, remainders

    def solve(self, source: Array, transposed: bool = False) -> Array:
        if transposed:
            local, direct, _ = self._adjoint(source)
            return local + direct
        return self.field(source, self.flows(source)[1])

    def field(self, source: Array, remainders: Array) -> Array:
        return self.local.solve(source + np.einsum("kpin,kpn->kin", self.exit, remainders))

    def excess_slope(self, source: Array, weight: Array, field: Array) -> complex:
        """By how much minus the derivative in z of <weight, field> exceeds <adjoint, field>: r depends on z too."""
        (inflows, _), (_, direct, worth) = self.flows(source), self._adjoint(weight)
        slopes = np.stack([_times(lag, lag.of_inflow(self.z, 1), inflows[:, p]) for p, lag in enumerate(self.lags)], 1)
        for p, loss in self._losses(source).items():
            slopes[:, p] += _times(self.lags[p], self.lags[p].of_loss(self.z, 1), loss)
        return -complex((worth * slopes).sum() + (direct * field).sum())


@dataclass(frozen=True, eq=False)
class LaggedMaps:
    """See `Marching.maps`."""

    marching: Marching
    maps: Array
    lost: dict[int, Array]  # for some lags, the loss (panel, node, slot) that each input gives

    def _entering(self, channels: Array, inflow: Array) -> Array:
        """All that enters each map (panel, value and r and slot, column), given the slots (panel, slot, column)."""
        marching, own = self.marching, self.marching.steps.shape[1]
        given, (_, count, size) = self.maps[:, :own, own:] @ channels, marching.shape
        born = np.einsum("pin,ic,n->pnc", marching.fed[0], inflow, marching.mesh.element.lift / marching.mesh.widths[0])
        given[0, marching.width :] += born.reshape(count * size, -1)
        losses = {p: loss @ channels for p, loss in self.lost.items()}
        ins = marching.forward(inflow, given, marching.remainders(losses, channels.shape[-1:], channels))[0]
        return np.concatenate([ins, channels], axis=1)

    def integrals(self, input_index: Array, output_index: Array, inflow: Array, count: int) -> Array:
        """The `count` integrals of the response to each channel: (integral, channel)."""
        ins = self._entering(np.eye(inflow.shape[1])[input_index], inflow)
        found = np.zeros((count, inflow.shape[1]), dtype=ins.dtype)
        np.add.at(found, output_index, self.maps[:, self.marching.steps.shape[1] :] @ ins)
        return found

    def changes(self, other: LaggedMaps, inflow: Array, inputs: Array, outputs: Array) -> Array:
        """Of the sum of the `outputs` (panel, slot), to first order, as each map is replaced by the other's."""
        mine, theirs = self.marching, other.marching
        own, (panels, count, _) = mine.steps.shape[1], mine.shape
        ins = self._entering(inputs[..., None], inflow[:, None])[..., 0]
        worth = mine.backward(np.einsum("ks,ksj->kj", outputs, self.maps[:, own:, :own]))[0]

        def moved(values: Array, old: Marching, new: Marching) -> Array:
            parts = np.split(values, [old.width, old.steps.shape[1]], axis=1)
            nodal = parts[1].reshape(old.shape) @ resampling(old.mesh.element, new.mesh.element).T
            return np.concatenate([parts[0], nodal.reshape(panels, -1), parts[2]], axis=1)

        image = moved(np.einsum("kij,kj->ki", other.maps, moved(ins, mine, theirs)), theirs, mine)
        return ((image - np.einsum("kij,kj->ki", self.maps, ins)) * np.hstack([worth, outputs])).sum(axis=1)
