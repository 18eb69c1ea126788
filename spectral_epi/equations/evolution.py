"""The equations of motion on one mesh, for any host: its total at each age need not be the stable one."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.operator import StructuredOperator, pack, unpack
from age_operators.structured.solve import applied

from .flows import driven_rates
from .problem import Problem
from .spaces.ageless_linear import discounted_linearisation
from .system import AgelessSnapshot, System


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

    The last panel of a lumped system is not in the state's field. Its means are further pools. So are the
    amounts of a host without ages, whose state has a field only for the compartments that are followed in tau.
    """

    system: System

    def at_times(self, times: Array | float) -> Evolution:
        """With the rates of one time, or of one for each state in a batch."""
        return Evolution(self.system.at_times(times)) if self.system.problem.schedule else self

    def pack(self, fields: Array, amounts: Array) -> Array:
        """The state: a flat vector, or with no pools the field itself."""
        if ageless := self.system.ageless:
            v, own = ageless.split(fields)
            return pack(v, np.concatenate([amounts, own], axis=-1))
        if not self.system.lumped:
            return pack(fields, amounts)
        means = fields[..., -1, :, :] @ self.system.mesh.element.weights
        return pack(fields[..., :-1, :, :], np.concatenate([amounts, means], axis=-1))

    def unpack(self, states: Array) -> tuple[Array, Array]:
        """The fields on the system's whole mesh, and the amounts in the model's pools."""
        mesh, width, pools = self.system.mesh, self.system.problem.width, len(self.system.problem.infected_pools)
        if ageless := self.system.ageless:
            shape = mesh.panels, len(ageless.followed), mesh.element.size
            v, amounts = unpack(states, shape, pools + len(ageless.amounts))
            return ageless.joined(v, amounts[..., pools:]), amounts[..., :pools]
        if not self.system.lumped:
            return unpack(states, (mesh.panels, width, mesh.element.size), pools)
        young, amounts = unpack(states, (mesh.panels - 1, width, mesh.element.size), pools + width)
        old = amounts[..., None, pools:, None].repeat(mesh.element.size, axis=-1)
        return np.concatenate([young, old], axis=-3), amounts[..., :pools]

    def spread(self, values: Array) -> Array:
        """A value for each compartment and then each pool, as factors on states."""
        system, width = self.system, self.system.problem.width
        if not (system.pools or system.lumped or system.ageless):
            return values[..., None, :, None]
        fields = np.broadcast_to(values[..., None, :width, None], (*values.shape[:-1], *system.profiles.shape))
        if ageless := system.ageless:
            amounts = np.concatenate([values[..., width:], values[..., ageless.owners[ageless.amounts]]], axis=-1)
            return pack(fields[..., ageless.followed, :], amounts)
        return self.pack(fields, values[..., width:])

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
        of_pools = system.pools.change(x, amounts) if system.pools else amounts
        if ageless := system.ageless:
            rates = driven_rates(system.problem, system.mesh.nodes, forces, system.fixed_rates)
            of_v, own = ageless.change(rates, *ageless.split(fields))
            return pack(of_v, np.concatenate([of_pools, own], axis=-1))
        return self.pack(applied(system.transport(forces), fields, system.boundary(x)), of_pools)

    def jacobian(self, state: Array, discounts: Array) -> StructuredOperator:
        """The derivative of `rate`, less a rate of discount for each compartment and then each pool."""
        (field, amounts), layout, width = self.unpack(state), self.system.layout, self.system.problem.width
        snapshot = self.system.at(self._channels(field, amounts), field, amounts)
        if isinstance(snapshot, AgelessSnapshot):
            return discounted_linearisation(snapshot, discounts)
        closure = np.zeros((layout.size, len(snapshot.observed)))
        closure[layout.reproduced] = snapshot.to_image
        operator = replace(
            snapshot.open_loop.mixed(closure), transport=snapshot.transport.discounted(discounts[:width])
        )
        if self.system.pools:
            discounted = np.diag(np.concatenate([np.zeros(layout.size), -discounts[width:]]))
            operator = snapshot.with_pools(operator).extended(discounted, np.empty(0, dtype=int))
        return self.system.with_tail(operator) if self.system.lumped else operator
