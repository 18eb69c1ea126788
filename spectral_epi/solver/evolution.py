"""The equations of motion on one mesh, for any host: its total at each age need not be the stable one."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.operator import StructuredOperator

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
    """Its fields are those of `System`, at one time or several."""

    system: System

    def channels(self, fields: Array) -> Array:
        """The x of `System`: the forces and births that the fields give, with no shift."""
        system, x = self.system, np.zeros((*fields.shape[:-3], self.system.size))
        x[..., system.layout.reproduced] = system.image(system.observe(fields))
        return x

    def rate(self, fields: Array) -> Array:
        system, x = self.system, self.channels(fields)
        forces = {name: np.maximum(force, 0) for name, force in system.forces(x).items()}
        return system.transport(forces).apply(fields, system.boundary(x))

    def jacobian(self, field: Array, discounts: Array) -> StructuredOperator:
        """The derivative of `rate`, less a rate of discount for each compartment."""
        snapshot, layout = self.system.at(self.channels(field), field), self.system.layout
        closure = np.zeros((layout.size, len(snapshot.observed)))
        closure[layout.reproduced] = snapshot.to_image
        return replace(snapshot.open_loop.mixed(closure), transport=snapshot.transport.discounted(discounts))
