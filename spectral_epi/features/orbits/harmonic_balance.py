"""Harmonic balance: periodic forces and births fix every cohort's history, and must reproduce themselves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.harmonics import Clock, PeriodicLoop
from age_operators.structured.batched import Bundle, bundle
from spectral_epi.solver.evolution import flow_rate
from spectral_epi.solver.system import System


@dataclass(frozen=True, eq=False)
class Balance:
    """The periodic counterpart of `Snapshot`. `x` is (channel, time), and `shift` that of the mean growth rate."""

    system: System
    x: Array
    period: float
    shift: float

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.system.mesh, self.x.shape[1], self.period)

    @cached_property
    def _forces(self) -> dict[str, Array]:
        parts = zip(self.system.problem.forces, self.system.rows, self.system.force_index, strict=True)
        return {force.name: self.clock.met(self.x, rows, index) for force, rows, index in parts}

    @cached_property
    def _local(self) -> Array:
        system = self.system
        local = np.repeat(system.transitions[:, None], self.clock.count, axis=1)
        for (origin, target), flow in system.problem.driven.items():
            rate = flow_rate(flow, system.mesh.nodes[:, None], self._forces)
            local[:, :, target, origin] += rate
            local[:, :, origin, origin] -= rate
        return local

    def _sweeps(self, discount: float) -> Bundle:
        return bundle(self.system.mesh, self._local, np.array([self.shift + discount]))

    @cached_property
    def sweeps(self) -> Bundle:
        return self._sweeps(0.0)

    @cached_property
    def _inflow(self) -> Array:
        return self.system.inflow[:, : len(self.x)]

    @cached_property
    def field(self) -> Array:
        empty = np.zeros(self.sweeps.responses.shape[:-1])
        return self.sweeps.joined(empty, (self._inflow @ self.x).T + self.system.problem.fixed_inflow)

    @cached_property
    def _outputs(self) -> Array:
        return self.system.outputs * self.system.mesh.weights[:, None, None]

    @cached_property
    def _observed(self) -> Array:
        return self.clock.observe(self.field, self._outputs, self.system.output_index, self.system.mixing)

    @cached_property
    def _by_frequency(self) -> Array:
        return np.r_[self.system.by_frequency, np.zeros(len(self.system.newborns), dtype=bool)][:, None]

    @cached_property
    def _divisor(self) -> Array:
        return np.where(self._by_frequency, self._observed[-1], 1.0)

    @cached_property
    def image(self) -> Array:
        return self._observed[:-1] / self._divisor

    def to_image(self, changes: Array) -> Array:
        """The changes in `image` that changes (channel, time, ...) in the integrals give."""
        return ((changes[:-1].T - (self.image * self._by_frequency).T * changes[-1:].T) / self._divisor.T).T

    @cached_property
    def masses(self) -> Array:
        """Each compartment's size (compartment, time)."""
        weights = self.system.profile * self.system.mesh.weights
        return np.fft.irfft(np.einsum("khin,kn->ih", self.clock.harmonics(self.field), weights), self.clock.count)

    def loop(self, discount: float = 0.0) -> PeriodicLoop:
        """The linearisation, for perturbations that grow at the rate `discount`."""
        system, problem = self.system, self.system.problem
        index, start = np.concatenate(system.force_index, axis=1), 0
        inputs = np.zeros((*self.field.shape, index.shape[1]))
        slopes = {
            pair: problem.driven_rate(flow, system.mesh.nodes[:, None], self._forces)[1]
            for pair, flow in problem.driven.items()
        }
        for force, rows in zip(problem.forces, system.rows, strict=True):
            slots = slice(start, start := start + rows.shape[-1])
            for (origin, target), slope in slopes.items():
                if force.name in slope:
                    moved = (slope[force.name] * self.field[:, :, origin])[..., None] * rows[:, None]
                    inputs[:, :, target, :, slots] += moved
                    inputs[:, :, origin, :, slots] -= moved
        mixing = system.mixing.copy()
        mixing[-1] *= not problem.conserved  # the total does not vary
        sweeps = self._sweeps(discount) if discount else self.sweeps
        return PeriodicLoop(self.clock, sweeps, inputs, index, self._outputs, system.output_index, self._inflow, mixing)
