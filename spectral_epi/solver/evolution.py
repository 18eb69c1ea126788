"""The equations of motion on one mesh, for any host: its total at each age need not be the stable one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.batched import observed
from age_operators.structured.operator import StructuredOperator

from ..model.tree import evaluate
from .problem import Problem
from .rates import AgeRate
from .system import System


class _Renewing(Problem):
    @cached_property
    def newborns(self) -> Array:
        return np.array(sorted({newborn for _, newborn in self.shares}) if self.fertility else [], dtype=int)


def renewing(problem: Problem) -> Problem:
    """The problem with births that follow the mothers, even where a stable host would make them constant."""
    return _Renewing(*(getattr(problem, field.name) for field in fields(problem)))


def flow_rate(flow: AgeRate, ages: Array, forces: Mapping[str, Array]) -> Array:
    return evaluate(flow.term.tree, {**flow.values, "a": ages, **forces})


@dataclass(frozen=True, eq=False)
class Evolution:
    """Its fields are those of `System`, at several times at once: (panel, time, compartment, node)."""

    system: System

    @cached_property
    def weights(self) -> Array:
        """Of the nodes, in the population."""
        return self.system.profile * self.system.mesh.weights

    @cached_property
    def _outputs(self) -> Array:
        return self.system.outputs * self.system.mesh.weights[:, None, None]

    def masses(self, fields: Array) -> Array:
        """Each compartment's size (time, compartment), where the stable host has size one."""
        return (
            (fields.reshape(len(fields), -1, fields.shape[-1]) @ self.weights[..., None])
            .sum(axis=0)
            .reshape(fields.shape[1:3])
        )

    def channels(self, fields: Array) -> Array:
        """The x (channel, time) of `System`: the forces and births that the fields give, with no shift."""
        system = self.system
        x = observed(self._outputs, system.output_index, system.mixing, fields)
        x[: system.rank][system.by_frequency] /= x[-1]
        x[-1] = 0
        return x[: system.size]

    def rate(self, fields: Array) -> Array:
        system, x = self.system, self.channels(fields)
        problem, mesh = system.problem, system.mesh
        inflows = np.concatenate(
            [(x.T @ system.inflow.T + problem.fixed_inflow)[None], fields[:-1] @ mesh.element.trace]
        )
        slopes = (fields.reshape(-1, mesh.element.size) @ mesh.element.derivative.T).reshape(fields.shape)
        rates = (inflows[..., None] * mesh.element.lift - slopes) / mesh.widths[:, None, None, None]
        for target, origin in np.argwhere(system.transitions.any(axis=(0, 3))):
            rates[:, :, target] += system.transitions[:, None, target, origin] * fields[:, :, origin]
        parts = zip(problem.forces, system.rows, system.force_index, strict=True)
        forces = {force.name: np.maximum(rows @ x[index], 0).swapaxes(1, 2) for force, rows, index in parts}
        for (origin, target), flow in problem.driven.items():
            moved = flow_rate(flow, mesh.nodes[:, None], forces) * fields[:, :, origin]
            rates[:, :, target] += moved
            rates[:, :, origin] -= moved
        return rates

    def jacobian(self, field: Array, discounts: Array) -> StructuredOperator:
        """The derivative of `rate`, less a rate of discount for each compartment."""
        snapshot = self.system.at(self.channels(field[:, None])[:, 0], field)
        loop, mixing = snapshot.open_loop, np.zeros((self.system.size, len(self.system.mixing)))
        mixing[: len(snapshot.image)] = snapshot.to_image @ loop.mixing
        return replace(loop, local=loop.local - np.diag(discounts)[:, :, None], mixing=mixing)
