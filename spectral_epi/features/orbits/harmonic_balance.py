"""Harmonic balance: periodic forces and births fix every cohort's history, and must reproduce themselves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from age_operators.arrays import Array
from age_operators.evolution.harmonics import Clock, PeriodicLoop
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Transport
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
    def _transport(self) -> Transport:
        return self.system.transport(self._forces)

    @cached_property
    def _solver(self) -> TransportSolver:
        return TransportSolver(self._transport, self.shift)

    @cached_property
    def field(self) -> Array:
        return self._solver.propagate(self.system.boundary(self.x.T))

    @cached_property
    def _observed(self) -> Array:
        return self.clock.observe(self.field, self.system.observe)

    @cached_property
    def image(self) -> Array:
        return self.system.image(self._observed.T).T

    def to_image(self, changes: Array) -> Array:
        """The changes in `image` that changes (channel, time, ...) in the integrals give."""
        by_time = changes.reshape(*changes.shape[:2], -1).swapaxes(0, 1)
        return (self._to_image @ by_time).swapaxes(0, 1).reshape(-1, *changes.shape[1:])

    @cached_property
    def _to_image(self) -> Array:
        return self.system.to_image(self._observed.T)

    @cached_property
    def masses(self) -> Array:
        """Each compartment's size (compartment, time)."""
        return self.clock.observe(self.field, self.system.masses)

    def loop(self, discount: float = 0.0) -> PeriodicLoop:
        """The linearisation, for perturbations that grow at the rate `discount`."""
        system, slots = self.system, sum(rows.shape[-1] for rows in self.system.rows)
        mixing = system.mixing.copy()
        mixing[-1] *= not system.problem.conserved  # the total does not vary
        return PeriodicLoop(
            self.clock,
            TransportSolver(self._transport, self.shift + discount) if discount else self._solver,
            system.inputs(self._forces, self.field)[..., :slots],
            system.input_index[:, :slots],
            system.weighted_outputs,
            system.output_index,
            system.inflow[:, system.layout.reproduced],
            mixing,
        )
