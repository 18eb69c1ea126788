"""One state of a system: the equations of a steady state there, and the linearisations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.transport import Implicit, Transport

from .feedback.totals import birth_rate, totals_of
from .flows import Pairs, crowding_slopes

if TYPE_CHECKING:
    from .system import System


class Profiles(NamedTuple):
    """A steady state as results show it. Each value is an array on the mesh, or a number for a constant."""

    mesh: Mesh
    shares: Array  # (compartment, ...) of each age
    densities: Array  # (compartment, ...) per person of the population
    forces: Mapping[str, Array]
    incidence: Callable[[Pairs], Array]


@dataclass(frozen=True, eq=False)
class Snapshot(ABC):
    """Each `Space` has its own subclass. With a leading axis for time, only the linearisations may be asked for."""

    system: System
    x: Array  # the feedbacks, but for the pools
    field: Array
    amounts: Array  # in the pools
    forces: Mapping[str, Array]  # at the nodes
    transport: Transport  # of the space's components
    last_jacobian: Array | None = None  # of the Newton step that led here

    @cached_property
    def observed(self) -> Array:
        """y, the integrals that the feedbacks observe."""
        return self.system.coupling.observe(self.field)

    @property
    def total(self) -> float:
        """Of the field; one if nobody is there, so that it can be divided by."""
        return float(self.observed[-1]) or 1.0

    @property
    def extinct(self) -> bool:
        return self.system.problem.density_dependent and not self.observed[-1]

    @property
    def growth_rate(self) -> float:
        system = self.system
        return system.space.host.growth_rate + (float(self.x[system.layout.shift].sum()) if system.shifts else 0.0)

    @cached_property
    def prevalence(self) -> Array:
        masses = self.system.problem.gathered(self.system.space.masses(self.field))
        return masses / (masses.sum() or 1.0)

    @property
    def totals(self) -> Array:
        return np.array([*totals_of(self.system.problem, self.x).values()])

    @property
    def population(self) -> float:
        """The number of people, if the problem has a size."""
        problem, host = self.system.problem, self.system.space.host
        return float(birth_rate(problem, self.x)) * host.size * (1.0 if problem.conserved else self.observed[-1])

    def slopes_in_size(self) -> Array:
        """The derivatives (panel, compartment, node, channel) of the field's rate of change with respect to the
        totals in x, and then any shift."""
        system, field, (problem, layout) = self.system, self.field, (self.system.problem, self.system.layout)
        slopes = np.zeros((*field.shape, layout.size - layout.totals.start))
        if problem.totals:
            births = birth_rate(problem, self.x[..., None, None, :])
            for k, rates in enumerate(crowding_slopes(problem, system.mesh.nodes, self.forces)):
                for (target, origin), slope in rates.items():
                    slopes[..., target, :, k] += slope * births * field[..., origin, :]
        if problem.density_dependent:
            slopes[..., -1] = (slopes[..., :-1] * self.x[..., None, None, None, layout.totals]).sum(axis=-1)
        elif layout.newborns:
            slopes[..., -1] = -field
        return slopes

    @cached_property
    def image(self) -> Array:
        """The forces that the state exerts, and the births that it gives."""
        return self.system.feedback.given(self.observed, self.amounts, self.x)[self.system.layout.reproduced]

    @cached_property
    def slopes(self) -> tuple[Array, Array]:
        """Of the feedbacks' closure, with respect to their whole vector and to y."""
        return self.system.feedback.slope(np.concatenate([self.x, self.amounts], axis=-1), self.observed)

    @property
    @abstractmethod
    def observed_slope(self) -> Array:
        """The derivative with respect to x of what is observed of the steady field."""

    def _closed_slope(self, by_y: Array) -> Array:
        return by_y @ self.observed_slope

    def _with_steady_pools(self, slope: Array) -> Array:
        """From a derivative of the closure with the pools held fixed, that of the image as they settle."""
        layout, by_x = self.system.layout, self.slopes[0]
        if not np.isfinite(self.amounts).all():
            return np.full(slope[layout.reproduced].shape, np.nan)
        settled = np.linalg.solve(-by_x[layout.pools, layout.pools], slope[layout.pools])
        return slope[layout.reproduced] + by_x[layout.reproduced, layout.pools] @ settled

    @cached_property
    def image_slope(self) -> Array:
        (by_x, by_y), layout = self.slopes, self.system.layout
        slope = self._closed_slope(by_y)
        if layout.amounts or self.system.problem.density_dependent:
            slope = slope + by_x[:, : layout.size]
        return self._with_steady_pools(slope) if layout.amounts else slope[layout.reproduced]

    def through_pools(self) -> Array | None:
        """The part of `image_slope` that passes through pools and through no host. None if there are no pools."""
        layout = self.system.layout
        return self._with_steady_pools(self.slopes[0][:, layout.reproduced]) if layout.amounts else None

    @cached_property
    def residual(self) -> Array:
        """Of the steady-state equations: x reproduces itself, and births fix any size that is free."""
        residual = self.image - self.x[self.system.layout.reproduced]
        if not self.system.layout.newborns:
            return residual
        return np.append(residual, self.system.feedback.growth.normalisation(self.x)[0])

    def equations(self) -> tuple[Array, Array]:
        """The residual, and its exact Jacobian."""
        jacobian = self.image_slope - np.eye(len(self.image), len(self.x))
        if self.system.layout.newborns:
            jacobian = np.vstack([jacobian, self.system.feedback.growth.normalisation(self.x)[1]])
        return self.residual.copy(), jacobian

    def moved(self, step: Array, jacobian: Array) -> Snapshot:
        """The steady snapshot a tiny step away, at least to first order."""
        return replace(self.system.at(self.x + step), last_jacobian=jacobian)

    def bare(self) -> Self:
        """Without the arrays that it can derive, for keeping. Its Jacobian would not hold for other forces."""
        return replace(self, last_jacobian=None)

    @abstractmethod
    def implicit(self, groups: Sequence[Array] | None = None) -> Implicit:
        """In each conserved group, or each of the `groups`, the place that the constant total determines."""

    @abstractmethod
    def linearisation(self, by_x: Array, by_y: Array) -> StructuredOperator:
        """Of the field and the pools, with the feedbacks closed by these `slopes`."""

    @abstractmethod
    def _reduced(self, operator: StructuredOperator, implicit: Implicit) -> StructuredOperator:
        """A linearisation on the perturbations that leave the conserved totals alone."""

    def _slopes(self, deflation: float) -> tuple[Array, Array]:
        """The `slopes` for such perturbations, with a given deflation (see `Growth`)."""
        (by_x, by_y), growth = self.slopes, replace(self.system.feedback.growth, deflation=deflation)
        by_y = by_y.copy()
        if self.system.problem.conserved:
            by_y[..., self.system.layout.sizes.start if self.system.problem.sizes_conserved else -1 :] = 0
        elif self.system.shifts:
            by_y[..., growth.channels, :] = growth.slope(self.x, self.observed)[1]
        return by_x, by_y

    def generator(self, implicit: Implicit, deflation: float) -> StructuredOperator:
        """A + F'[v], less the state's growth rate, on the perturbations that decide stability."""
        return self._reduced(self.linearisation(*self._slopes(deflation)), implicit)

    @abstractmethod
    def among_infected(self) -> StructuredOperator:
        """At a disease-free state: from forces and births to those that the hosts whom they infect come to give.

        It holds at z = 0, and leaves out the pools.
        """

    @abstractmethod
    def offspring(self, z: float) -> Array:
        """The transfer matrix of `among_infected`, discounted at the rate z. It may be infinite."""

    @abstractmethod
    def of_type(self, operator: StructuredOperator, panels: Array, into: Array, channels: Array) -> StructuredOperator:
        """The part of a next-generation operator in which the flagged channels infect on the flagged panels, into
        those that are flagged among the infected compartments."""

    @abstractmethod
    def infections_slope(self) -> Array:
        """The derivative of the incidence with respect to the forces' channels, with nobody moved."""

    def infection_rates(self) -> Array:
        """The rate (panel, compartment, node) at which each uninfected compartment is infected."""
        problem, rates = self.system.problem, np.zeros(self.field.shape)
        for (target, origin), rate in self.system.rates(self.forces).items():
            if problem.infected[target] and not problem.infected[origin]:
                rates[:, origin] += rate
        return rates

    @property
    @abstractmethod
    def age_distribution(self) -> tuple[Mesh, Array]:
        """The density of the whole population, which integrates to one."""

    @property
    def mean_age_at_infection(self) -> float:
        """NaN if there is none."""
        return np.nan

    @abstractmethod
    def profiles(self) -> Profiles: ...
