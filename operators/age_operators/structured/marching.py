"""The solve with z - T where T has `Lag`s: the method of steps, with a panel for each step.

The remainders r at a panel's nodes are further inputs of its map, and the inflows j further outputs. Each r depends on
j at earlier ages only, so one pass through the panels finds them all, and the rest is the solve without lags.
Values of r and j are (panel, lag, node, ...).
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


class _Steps:
    """The passes through the panels, given their `maps` from (value at the edge, r) to (outflow, j)."""

    def __init__(self, lags: Sequence[Lag], z: complex, maps: Array) -> None:
        self.lags, self.z, self.maps, self.mesh = lags, z, maps, lags[0].mesh
        self.shape = panels, count, size = self.mesh.panels, len(lags), self.mesh.element.size
        self.width = maps.shape[1] - count * size
        self._blocks, self._firsts = [lag.of_inflow(z) for lag in lags], [lag.windows.first.tolist() for lag in lags]
        self.of_loss = {p: lag.of_loss(z) for p, lag in enumerate(lags) if lag.lost is not None}
        within = np.zeros((panels, count, size, count, size), dtype=maps.dtype)
        for p, blocks in enumerate(self._blocks):
            within[:, p, :, p] = [block[:, -size:] for block in blocks]
        self._within = within.reshape(panels, count * size, -1)  # r from the j of its own panel
        self._closed = np.linalg.inv(np.eye(count * size) - self._within @ maps[:, self.width :, self.width :])

    def forward(self, entering: Array, given: Array, losses: Array) -> tuple[Array, Array]:
        """What enters each map (panel, value and r, column), and j.

        `given` is what the sources add to each panel's outflow and j, and `losses` (panel, lag, node, column)
        are those that they cause.
        """
        (panels, count, size), width, columns = self.shape, self.width, given.shape[-1]
        ins = np.zeros(given.shape, dtype=np.result_type(given, self.maps))
        for p, blocks in self.of_loss.items():
            ins[:, width + p * size : width + (p + 1) * size] = _times(self.lags[p], blocks, losses[:, p])
        inflows = np.zeros((count, panels * size, columns), dtype=ins.dtype)
        for k, step in enumerate(self.maps):
            r = ins[k, width:]
            for p, blocks in enumerate(self._blocks):
                r[p * size : (p + 1) * size] += blocks[k][:, :-size] @ inflows[p, self._firsts[p][k] * size : k * size]
            ins[k, :width], out = entering, step[:, :width] @ entering + given[k]
            r[:] = self._closed[k] @ (r + self._within[k] @ out[width:])
            out += step[:, width:] @ r
            entering, inflows[:, k * size : (k + 1) * size] = out[:width], out[width:].reshape(count, size, columns)
        return ins, inflows.reshape(count, panels, size, columns).swapaxes(0, 1)

    def backward(self, worth: Array) -> tuple[Array, Array]:
        """The transpose. From the `worth` (panel, value and r) of what enters each map, that of what is added to its
        outflow and j, and that of what is added to r."""
        (panels, count, size), width = self.shape, self.width
        outs = np.zeros(worth.shape, dtype=np.result_type(worth, self.maps))
        inflows, remainders = np.zeros((count, panels * size), dtype=outs.dtype), np.zeros(self.shape, dtype=outs.dtype)
        for k in reversed(range(panels)):
            outs[k, width:] = inflows[:, k * size : (k + 1) * size].ravel()
            r = (worth[k, width:] + outs[k] @ self.maps[k, :, width:]) @ self._closed[k]
            outs[k, width:] += r @ self._within[k]
            remainders[k] = r.reshape(count, size)
            for p, blocks in enumerate(self._blocks):
                inflows[p, self._firsts[p][k] * size : k * size] += remainders[k, p] @ blocks[k][:, :-size]
            if k:
                outs[k - 1, :width] = worth[k, :width] + outs[k] @ self.maps[k, :, :width]
        return outs, remainders


class Marching:
    """At one z. `local` is the `TransportSolver` without the lags."""

    def __init__(self, local: Any, lags: Sequence[Lag]) -> None:
        self.local, self.lags, self.mesh = local, lags, lags[0].mesh
        self.z = complex(local.z) if local.is_complex else complex(local.z).real
        self.width, self.shape = local.transport.width, (self.mesh.panels, len(lags), self.mesh.element.size)
        self.exit, self.entry, self.pulsed, self.fed = (
            np.stack([getattr(lag, name) for lag in lags], axis=1) for name in ("exit", "entry", "pulsed", "fed")
        )
        self.lost = np.stack([0 * lag.fed if lag.lost is None else lag.lost for lag in lags], axis=1)
        self._lift = self.mesh.element.lift / self.mesh.widths[:, None]

    def _maps(self, inputs: Array, outputs: Array) -> Array:
        """From (the outflow before a panel, r, input slots) to (its outflow, j, output slots)."""
        (panels, count, size), width, nodes = self.shape, self.width, np.arange(self.shape[2])
        sources = np.zeros((panels, width, size, count * size + inputs.shape[-1]))
        densities = np.zeros((panels, count * size + outputs.shape[1], width, size))
        sources[..., count * size :], densities[:, count * size :] = inputs, outputs
        for p, entry in enumerate((self.entry / self.mesh.weights[:, None, None]).transpose(1, 3, 0, 2)):
            sources[:, :, nodes, p * size + nodes], densities[:, p * size + nodes, :, nodes] = self.exit[:, p], entry
        maps, own = self.local.maps(sources, densities), slice(width, width + count * size)
        maps[:, own, :width] += np.einsum("kpi,kn->kpni", self.pulsed, self._lift).reshape(panels, -1, width)
        passed = np.einsum("kpin,kqin->kpnq", self.fed, self.exit)[..., None] * np.eye(size)[:, None]
        maps[:, own, own] += passed.reshape(panels, count * size, -1)
        maps[:, own, own.stop :] += np.einsum("kpin,kins->kpns", self.fed, inputs).reshape(panels, count * size, -1)
        return maps

    @cached_property
    def _steps(self) -> _Steps:
        panels, _, size = self.shape
        maps = self._maps(np.empty((panels, self.width, size, 0)), np.empty((panels, 0, self.width, size)))
        return _Steps(self.lags, self.z, maps)

    def maps(self, inputs: Array, outputs: Array) -> LaggedMaps:
        maps, own = self._maps(inputs, outputs), self.width + self.shape[1] * self.shape[2]
        if "_steps" not in vars(self):  # they are a part of these
            self._steps = _Steps(self.lags, self.z, maps[:, :own, :own])
        born = np.einsum("pin,n->pni", self.fed[0], self._lift[0]).reshape(-1, self.width)
        return LaggedMaps(self._steps, maps, born, np.einsum("kpin,kins->kpns", self.lost, inputs))

    def flows(self, source: Array) -> tuple[Array, Array]:
        """The j and r that a source gives."""
        field, losses = self.local.solve(source), np.einsum("kpin,kin->kpn", self.lost, source)
        inflows = np.einsum("kpin,kin->kpn", self.entry, field) + np.einsum("kpin,kin->kpn", self.fed, source)
        impulses = np.einsum("kpi,ki->kp", self.pulsed[1:], field[:-1] @ self.mesh.element.trace)
        inflows[1:] += impulses[..., None] * self._lift[1:, None]
        if not (inflows.any() or losses.any()):
            return inflows, losses
        given = np.pad(inflows.reshape(len(field), -1), ((0, 0), (self.width, 0)))
        ins, inflows = self._steps.forward(np.zeros((self.width, 1)), given[..., None], losses[..., None])
        return inflows[..., 0], ins[:, self.width :, 0].reshape(self.shape)

    def field(self, source: Array, remainders: Array) -> Array:
        return self.local.solve(source + np.einsum("kpin,kpn->kin", self.exit, remainders))

    def _adjoint(self, weight: Array) -> tuple[Array, Array, Array]:
        """The worth of a source as it acts in the local equations and as it acts on r, and that of r."""
        worth = np.einsum("kpin,kin->kpn", self.exit, self.local.solve(weight, transposed=True))
        outs, remainders = self._steps.backward(np.pad(worth.reshape(len(worth), -1), ((0, 0), (self.width, 0))))
        inflows = outs[:, self.width :].reshape(self.shape)
        weight = weight + np.einsum("kpin,kpn->kin", self.entry, inflows)
        impulses = np.einsum("kpi,kpn,kn->ki", self.pulsed[1:], inflows[1:], self._lift[1:])
        weight[:-1] += impulses[..., None] * self.mesh.element.trace
        direct = np.einsum("kpin,kpn->kin", self.fed, inflows)
        for p, blocks in self._steps.of_loss.items():
            direct += self.lost[:, p] * _times_transposed(self.lags[p], blocks, remainders[:, p])[:, None]
        return self.local.solve(weight, transposed=True), direct, remainders

    def solve(self, source: Array, transposed: bool = False) -> Array:
        return np.add(*self._adjoint(source)[:2]) if transposed else self.field(source, self.flows(source)[1])

    def excess_slope(self, source: Array, weight: Array, field: Array) -> complex:
        """By how much minus the derivative in z of <weight, field> exceeds <adjoint, field>: r depends on z too."""
        (inflows, _), (_, direct, worth) = self.flows(source), self._adjoint(weight)
        slopes = np.stack([_times(lag, lag.of_inflow(self.z, 1), inflows[:, p]) for p, lag in enumerate(self.lags)], 1)
        for p in self._steps.of_loss:
            slopes[:, p] += _times(
                self.lags[p], self.lags[p].of_loss(self.z, 1), (self.lost[:, p] * source).sum(axis=1)
            )
        return -complex((worth * slopes).sum() + (direct * field).sum())


@dataclass(frozen=True, eq=False)
class LaggedMaps:
    """The panels' maps, with r and j among their slots."""

    steps: _Steps
    maps: Array
    born: Array  # j in the first panel, from the values at age zero
    losses: Array  # (panel, lag, node, slot)

    def _entering(self, channels: Array, inflow: Array) -> Array:
        """All that enters each map (panel, value and r and slot, column), given the slots (panel, slot, column)."""
        own = self.steps.maps.shape[1]
        given = self.maps[:, :own, own:] @ channels
        given[0, self.steps.width :] += self.born @ inflow
        losses = self.losses @ channels[:, None] if self.steps.of_loss else self.losses
        return np.concatenate([self.steps.forward(inflow, given, losses)[0], channels], axis=1)

    def integrals(self, input_index: Array, output_index: Array, inflow: Array, count: int) -> Array:
        """The `count` integrals of the response to each channel: (integral, channel)."""
        ins = self._entering(np.eye(inflow.shape[1])[input_index], inflow)
        found = np.zeros((count, inflow.shape[1]), dtype=ins.dtype)
        np.add.at(found, output_index, self.maps[:, self.steps.maps.shape[1] :] @ ins)
        return found

    def changes(self, other: LaggedMaps, inflow: Array, inputs: Array, outputs: Array) -> Array:
        """Of the sum of the `outputs` (panel, slot), to first order, as each map is replaced by the other's."""
        mine, theirs, own = self.steps, other.steps, self.steps.maps.shape[1]
        ins = self._entering(inputs[..., None], inflow[:, None])[..., 0]
        worth = mine.backward(np.einsum("ks,ksj->kj", outputs, self.maps[:, own:, :own]))[0]

        def moved(values: Array, old: _Steps, new: _Steps) -> Array:
            at_edges, nodal, slots = np.split(values, [old.width, old.maps.shape[1]], axis=1)
            nodal = nodal.reshape(old.shape) @ resampling(old.mesh.element, new.mesh.element).T
            return np.hstack([at_edges, nodal.reshape(len(values), -1), slots])

        image = moved(np.einsum("kij,kj->ki", other.maps, moved(ins, mine, theirs)), theirs, mine)
        return ((image - np.einsum("kij,kj->ki", self.maps, ins)) * np.hstack([worth, outputs])).sum(axis=1)
