"""Periodic solutions of transport in age, by characteristics and Fourier series.

Time has an odd number of equal steps in a period, and one characteristic is born at each. A field is
(panel, characteristic, component, node); a signal is (channel, time).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..mesh.panels import Mesh
from ..structured.batched import Bundle, observed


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
        """The turn (panel, harmonic, node) of each harmonic between birth and each age."""
        return np.exp(2j * np.pi / self.period * np.arange(self.count // 2 + 1)[:, None] * self.mesh.nodes[:, None])

    def met(self, signal: Array, rows: Array, index: Array) -> Array:
        """What each characteristic meets (panel, characteristic, node) of the sum of rows times signal[index]."""
        return np.fft.irfft((rows @ np.fft.rfft(signal)[index]).swapaxes(1, 2) * self.delays, self.count, axis=1)

    def harmonics(self, field: Array) -> Array:
        """The field's Fourier coefficients in time at fixed ages."""
        return np.fft.rfft(field, axis=1) * self.delays.conj()[:, :, None]

    def observe(self, field: Array, outputs: Array, index: Array, mixing: Array) -> Array:
        return np.fft.irfft(observed(outputs, index, mixing, self.harmonics(field)), self.count)

    def interpolation(self, panel: int) -> Array:
        """From a signal's values to those met in a panel: (characteristic, node, time)."""
        times = np.arange(self.count)
        return np.fft.irfft(self.delays[panel], self.count, axis=0)[times[:, None] - times].swapaxes(1, 2).copy()


@dataclass(frozen=True, eq=False)
class PeriodicLoop:
    """The periodic counterpart of an open `StructuredOperator`: signals feed a field, whose integrals are signals."""

    clock: Clock
    sweeps: Bundle
    inputs: Array  # (panel, characteristic, component, node, slot)
    input_index: Array
    outputs: Array  # (panel, slot, component, node), with quadrature weights
    output_index: Array
    inflow: Array
    mixing: Array

    def observe(self, field: Array) -> Array:
        return self.clock.observe(field, self.outputs, self.output_index, self.mixing)

    def fed(self, signal: Array) -> Array:
        turned = np.fft.rfft(signal)[self.input_index].swapaxes(1, 2)[:, :, None] * self.clock.delays[..., None]
        met = np.fft.irfft(turned, self.clock.count, axis=1)
        return self.sweeps.solve(np.einsum("kcins,kcns->kcin", self.inputs, met), (self.inflow @ signal).T)

    def _greens(self, k: int) -> Array:
        """The field in a panel (characteristic, component, node, slot, node) for an input at one node."""
        sweeps, size = self.sweeps, self.clock.mesh.element.size
        alone = replace(
            sweeps,
            mesh=Mesh(sweeps.mesh.edges[k : k + 2], sweeps.mesh.element),
            local=sweeps.local[k : k + 1],
            inverses=[inverse[k : k + 1] for inverse in sweeps.inverses],
        )
        sources = self.inputs[k][..., None] * np.eye(size)[:, None]
        return alone.within_panels(sources.reshape(1, *sources.shape[:3], -1)).reshape(sources.shape)

    def transfer(self) -> Array:
        """The matrix (channel, time, channel, time) of observe(fed(signal))."""
        count, (width, channels), element = self.clock.count, self.inflow.shape, self.clock.mesh.element
        state = np.einsum("ic,st->sict", self.inflow, np.eye(count))  # the inflow to each panel in turn
        heard = np.zeros((self.mixing.shape[1], count, channels, count))
        for k, (ins, outs) in enumerate(zip(self.input_index, self.output_index, strict=True)):
            met, greens = self.clock.interpolation(k), self._greens(k)
            for outputs, out in zip(self.outputs[k], outs, strict=True):
                if outputs.any() and self.mixing[:, out].any():
                    carried = np.einsum("in,sinj->sjn", outputs, self.sweeps.responses[k]) @ met
                    heard[out] += (carried.reshape(-1, count).T @ state.reshape(count * width, -1)).reshape(
                        heard.shape[1:]
                    )
                    own = np.einsum("in,sincm->sncm", outputs, greens).reshape(count, -1, element.size) @ met
                    own = met.reshape(-1, count).T @ own.reshape(count * element.size, -1)
                    heard[out][:, ins] += own.reshape(count, -1, count)
            state = (self.sweeps.steps[k] @ state.reshape(count, width, -1)).reshape(state.shape)
            leaving = np.einsum("n,sincm->sicm", element.trace, greens).reshape(count, -1, element.size) @ met
            state[:, :, ins] += leaving.reshape(count, width, -1, count)
        return np.tensordot(self.mixing, heard, 1)
