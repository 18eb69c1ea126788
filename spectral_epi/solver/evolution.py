"""The equations of motion on one mesh, for any host: its total at each age need not be the stable one."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.operator import StructuredOperator, pack, unpack

from .problem import Problem
from .system import System


class _Renewing(Problem):
    @cached_property
    def newborns(self) -> Array:
        return np.array(sorted({newborn for _, newborn in self.shares}) if self.fertility else [], dtype=int)


def renewing(problem: Problem) -> Problem:
    """The problem with births that follow the mothers, even where a stable host would make them constant."""
    return _Renewing(*(getattr(problem, field.name) for field in fields(problem)))


@dataclass(frozen=True, eq=False)
class Evolution:
    """A state is a field of `System` and the amounts in any pools, at one time or several (see `pack`).

    The last panel of a lumped system is not in the state's field. Its means are further pools.
    """

    system: System

    def at_times(self, times: Array | float) -> Evolution:
        """With the rates of one time, or of one for each state in a batch."""
        return Evolution(self.system.at_times(times)) if self.system.problem.schedule else self

    def pack(self, fields: Array, amounts: Array) -> Array:
        """The state: a flat vector, or with no pools the field itself."""
        if not self.system.lumped:
            return pack(fields, amounts)
        means = fields[..., -1, :, :] @ self.system.mesh.element.weights
        return pack(fields[..., :-1, :, :], np.concatenate([amounts, means], axis=-1))

    def unpack(self, states: Array) -> tuple[Array, Array]:
        """The fields on the system's whole mesh, and the amounts in the model's pools."""
        mesh, width, pools = self.system.mesh, self.system.problem.width, len(self.system.problem.infected_pools)
        if not self.system.lumped:
            return unpack(states, (mesh.panels, width, mesh.element.size), pools)
        young, amounts = unpack(states, (mesh.panels - 1, width, mesh.element.size), pools + width)
        old = amounts[..., None, pools:, None].repeat(mesh.element.size, axis=-1)
        return np.concatenate([young, old], axis=-3), amounts[..., :pools]

    def _channels(self, fields: Array, amounts: Array) -> Array:
        system, x = self.system, np.zeros((*fields.shape[:-3], self.system.size))
        x[..., system.layout.reproduced] = system.image(system.observe(fields))
        if system.pools:
            x[..., system.layout.reproduced] += (system.pools.exerted @ amounts[..., None])[..., 0]
        return x

    def channels(self, states: Array) -> Array:
        """The x of `System`: the forces and births that the states give, with no shift."""
        return self._channels(*self.unpack(states))

    def rate(self, states: Array) -> Array:
        system, (fields, amounts) = self.system, self.unpack(states)
        x = self._channels(fields, amounts)
        forces = {name: np.maximum(force, 0) for name, force in system.forces(x).items()}
        change = system.transport(forces).apply(fields, system.boundary(x))
        return self.pack(change, system.pools.change(x, amounts) if system.pools else amounts)

    def jacobian(self, state: Array, discounts: Array) -> StructuredOperator:
        """The derivative of `rate`, less a rate of discount for each compartment and then each pool."""
        (field, amounts), layout, width = self.unpack(state), self.system.layout, self.system.problem.width
        snapshot = self.system.at(self._channels(field, amounts), field, amounts)
        closure = np.zeros((layout.size, len(snapshot.observed)))
        closure[layout.reproduced] = snapshot.to_image
        operator = replace(
            snapshot.open_loop.mixed(closure), transport=snapshot.transport.discounted(discounts[:width])
        )
        if self.system.pools:
            discounted = np.diag(np.concatenate([np.zeros(layout.size), -discounts[width:]]))
            operator = snapshot.with_pools(operator).extended(discounted, np.empty(0, dtype=int))
        return self.system.with_tail(operator) if self.system.lumped else operator
