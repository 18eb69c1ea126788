"""Periodic solutions of transport in age, by characteristics and Fourier series.

Time has an odd number of equal steps in a period, and one characteristic is born at each. A field is
(characteristic, panel, component, node); a signal is (channel, time).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..arrays import Array, Function
from ..mesh.panels import Mesh
from ..structured.operator import integrate
from ..structured.solve import TransportSolver


def resampled(signal: Array, count: int) -> Array:
    """The same Fourier series at another number of times."""
    return np.fft.irfft(np.fft.rfft(signal), count) * count / signal.shape[-1]


def differentiated(signal: Array, axis: int = -1) -> Array:
    """With respect to the phase."""
    spectrum = np.fft.rfft(np.moveaxis(signal, axis, -1))
    return np.moveaxis(np.fft.irfft(1j * np.arange(spectrum.shape[-1]) * spectrum, signal.shape[axis]), -1, axis)


@dataclass(frozen=True, eq=False)
class Clock:
    mesh: Mesh
    count: int
    period: float

    @cached_property
    def delays(self) -> Array:
        """The turn (harmonic, panel, node) of each harmonic between birth and each age."""
        return np.exp(2j * np.pi / self.period * np.arange(self.count // 2 + 1)[:, None, None] * self.mesh.nodes)

    def met(self, signal: Array, rows: Array, index: Array) -> Array:
        """What each characteristic meets (characteristic, panel, node) of the sum of rows times signal[index]."""
        return np.fft.irfft((rows @ np.fft.rfft(signal)[index]).transpose(2, 0, 1) * self.delays, self.count, axis=0)

    def observe(self, field: Array, integrals: Function) -> Array:
        """The signal of linear `integrals` over age, which take a batch of fields."""
        return np.fft.irfft(integrals(np.fft.rfft(field, axis=0) * self.delays.conj()[:, :, None]).T, self.count)

    def interpolation(self, panel: int) -> Array:
        """From a signal's values to those met in a panel: (characteristic, node, time)."""
        times = np.arange(self.count)
        return np.fft.irfft(self.delays[:, panel], self.count, axis=0)[times[:, None] - times].swapaxes(1, 2).copy()


@dataclass(frozen=True, eq=False)
class PeriodicLoop:
    """The periodic counterpart of an open `StructuredOperator`: signals feed a field, whose integrals are signals."""

    clock: Clock
    solver: TransportSolver
    inputs: Array  # (characteristic, panel, component, node, slot)
    input_index: Array
    outputs: Array  # (panel, slot, component, node), with quadrature weights
    output_index: Array
    inflow: Array
    mixing: Array

    def observe(self, field: Array) -> Array:
        return self.clock.observe(field, partial(integrate, self.outputs, self.output_index, self.mixing))

    def fed(self, signal: Array) -> Array:
        turned = np.fft.rfft(signal)[self.input_index].transpose(2, 0, 1)[:, :, None] * self.clock.delays[..., None]
        sources = np.einsum("ckins,ckns->ckin", self.inputs, np.fft.irfft(turned, self.clock.count, axis=0))
        return self.solver.solve(sources + self.solver.transport.lifted((self.inflow @ signal).T))

    def _maps(self, k: int, outputs: Array) -> Array:
        """A panel's map on each characteristic, with a slot for each node, as each is met at its own time."""
        transport, nodes = self.solver.transport, np.eye(self.clock.mesh.element.size)
        inputs = (self.inputs[:, k, ..., None] * nodes[:, None]).reshape(self.clock.count, 1, *outputs.shape[1:], -1)
        rows = (outputs[:, None] / self.clock.mesh.weights[k] * nodes[:, None]).reshape(1, -1, *outputs.shape[1:])
        solver = TransportSolver(transport.on_panel(k), np.full(len(inputs), self.solver.z), keep=False)
        maps = solver.maps(inputs, rows)
        if k in transport.jumps:
            maps[:, 0, :, : transport.width] = maps[:, 0, :, : transport.width] @ transport.jumps[k]
        return maps[:, 0]

    def transfer(self) -> Array:
        """The matrix (channel, time, channel, time) of observe(fed(signal))."""
        count, (width, channels), size = self.clock.count, self.inflow.shape, self.clock.mesh.element.size
        state = np.einsum("ic,st->sict", self.inflow, np.eye(count))  # the inflow to each panel in turn
        integrals = np.zeros((self.mixing.shape[1], count, channels, count))
        for k, (ins, outs) in enumerate(zip(self.input_index, self.output_index, strict=True)):
            live = self.outputs[k].any(axis=(1, 2)) & self.mixing[:, outs].any(axis=0)
            met, maps = self.clock.interpolation(k), self._maps(k, self.outputs[k, live])
            fed = (maps[..., width:].reshape(count, -1, size) @ met).reshape(*maps.shape[:2], -1, count)
            for slot, out in enumerate(outs[live]):
                rows = slice(width + slot * size, width + (slot + 1) * size)
                carried = (maps[:, rows, :width].swapaxes(1, 2) @ met).reshape(-1, count).T
                integrals[out] += (carried @ state.reshape(count * width, -1)).reshape(integrals.shape[1:])
                own = met.reshape(-1, count).T @ fed[:, rows].reshape(count * size, -1)
                integrals[out][:, ins] += own.reshape(count, -1, count)
            state = (maps[:, :width, :width] @ state.reshape(count, width, -1)).reshape(state.shape)
            state[:, :, ins] += fed[:, :width]
        return np.tensordot(self.mixing, integrals, 1)
