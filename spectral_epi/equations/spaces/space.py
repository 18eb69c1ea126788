"""Where the people are, on one mesh: in age, in time since entry, or in neither."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from age_operators.arrays import Array, Function
from age_operators.mesh.panels import Mesh
from age_operators.structured.operator import StructuredOperator, pack, unpack
from age_operators.structured.transport import Implicit, Rates

from ..coefficients.pulses import jumps_on
from ..flows import Pairs, fixed_rates, flow_rate, unabsorbed

if TYPE_CHECKING:
    from ..problem import Problem, Transmission
    from ..snapshot import Snapshot
    from ..system import System


class Space(ABC):
    """A field (panel, compartment, node) has every compartment on all the mesh. A state is what evolves: the field of
    the `components`, then the amounts in the model's pools, then the `amounts` of people who need no density.

    Nothing here depends on the strength of the forces, so systems share a space. Fields and states may have a leading
    axis. A `rough` space has the cruder cut-off and survival.
    """

    profiles: Array  # (panel, compartment, node): the people for a unit of field
    durations: Array  # for each compartment, the time over which its profile spreads
    components: Array  # compartments
    owners: Array  # the compartment of each place in which people can be: first the compartments themselves
    amounts: Array  # the places that a state has as amounts
    field_shape: tuple[int, int, int]  # in a state
    age_panels = 0  # how many panels of that field are in age
    lumped: ClassVar[bool] = False
    cyclic = False  # whether people can return to a compartment as they move along the mesh
    deflation = np.inf  # how far to the left the mode of a constant total is moved, if it cannot be left out

    def __init__(self, problem: Problem, mesh: Mesh, rough: bool = False, spanning: bool = False) -> None:
        """A `spanning` mesh need not pass through the jumps of mortality (see `fewest_edges`)."""
        self.problem, self.mesh, self.rough = problem, mesh, rough
        self.host = host = problem.host.rough if rough else problem.host
        living = host.discounted_on(mesh) if spanning else host.discounted(mesh.nodes)
        living = living * (mesh.midpoints < (host.cutoff if rough else np.inf))[:, None]
        if self.lumped:
            living[-1] = host.discounted(mesh.edges[-2:-1])
        # Normalising by this mesh's own quadrature makes the host an exact steady state of the discrete system.
        self.profile = living / (living * mesh.weights).sum()

    @cached_property
    def people(self) -> Array:
        """(panel, compartment, node): the share of the stable population that a unit of field stands for."""
        return self.profiles * self.mesh.weights[:, None]

    @cached_property
    def holders(self) -> Array:
        """The compartment of each of the `amounts`."""
        return self.owners[self.amounts]

    @cached_property
    def fixed_rates(self) -> Rates:
        return fixed_rates(self.problem, self.mesh.nodes)

    @cached_property
    def pulses(self) -> dict[int, Array]:
        return jumps_on(self.mesh, self.problem.pulses, self.problem.width)

    def masses(self, fields: Array) -> Array:
        """Each compartment's size, where the stable host has size one."""
        return np.einsum("...kin,kin->...i", fields, self.people)

    @abstractmethod
    def split(self, fields: Array) -> tuple[Array, Array]:
        """The part that a state has as a field, and its `amounts`."""

    @abstractmethod
    def joined(self, v: Array, amounts: Array) -> Array:
        """The inverse of `split`."""

    def pack(self, fields: Array, pools: Array) -> Array:
        """The state: a flat vector, or with no amounts the field itself."""
        v, amounts = self.split(fields)
        return pack(v, np.concatenate([pools, amounts], axis=-1) if len(self.holders) else pools)

    def unpack(self, states: Array) -> tuple[Array, Array]:
        pools = self.problem.layout.amounts
        v, amounts = unpack(states, self.field_shape, pools + len(self.holders))
        return self.joined(v, amounts[..., pools:]), amounts[..., :pools]

    @property
    def component_profiles(self) -> Array:
        """The `profiles` of a state's field."""
        within = self.joined(np.ones(self.field_shape), np.zeros(len(self.amounts)))
        return (within * self.profiles)[: self.field_shape[0], self.components]

    @property
    def people_in_state(self) -> Array:
        """Flat: what a unit in each entry of a state adds to its compartment or pool."""
        of_field = self.component_profiles * self.mesh.weights[: self.field_shape[0], None]
        of_amounts = self.masses(self.joined(np.zeros(self.field_shape), np.ones(len(self.amounts))))[self.holders]
        return np.concatenate([of_field.ravel(), np.ones(self.problem.layout.amounts), of_amounts])

    def of_parts(self, values: Array) -> tuple[Array, Array]:
        """From a value for each compartment and then each pool, those of a state's components and of its amounts."""
        amounts = np.concatenate([values[..., self.problem.width :], values[..., self.holders]], axis=-1)
        return values[..., self.components], amounts

    def spread(self, values: Array) -> Array:
        """A value for each compartment and then each pool, as factors on states."""
        v, amounts = self.of_parts(values)
        if not amounts.shape[-1]:
            return v[..., None, :, None]
        panels, _, size = self.field_shape
        return pack(np.broadcast_to(v[..., None, :, None], (*v.shape[:-1], panels, v.shape[-1], size)), amounts)

    def places_of(self, compartments: Array) -> Array:
        return np.flatnonzero((self.owners[:, None] == compartments).any(axis=1))

    @abstractmethod
    def owners_in(self, implicit: Implicit) -> tuple[Array, Array]:
        """Whose the components and the channels of a generator are: a compartment, or after those a pool, or -1."""

    @abstractmethod
    def steady(self, system: System, x: Array, pools: Array) -> Snapshot:
        """The field that settles under the feedbacks x."""

    @abstractmethod
    def linearise(self, system: System, x: Array, field: Array, pools: Array) -> Snapshot:
        """About any field."""

    @abstractmethod
    def rate(self, system: System, x: Array, forces: Mapping[str, Array], fields: Array, of_pools: Array) -> Array:
        """The time derivative of the states, given that of the pools."""

    @abstractmethod
    def jump(self, matrix: Array, fields: Array) -> Array:
        """The fields once a matrix (panel, node, to, from) has moved people at one time."""

    @abstractmethod
    def sampled(self, function: Function, pieces: Array) -> Array:
        """The field of a function (flat points -> point, compartment) that is smooth on the pieces."""

    @abstractmethod
    def cohort_sizes(self, fields: Array) -> Array:
        """Of each compartment, among those whose total no flow changes. It broadcasts with the fields."""

    @abstractmethod
    def greatest_force(self, system: System, force: Transmission, source: int, kernel: Array) -> Array:
        """A bound on what a source exerts in any steady state, for each person in its cell.

        `kernel` (age, node of the mesh) bounds the modulus of the force's own.
        """

    @abstractmethod
    def perturbation(
        self, mesh: Mesh, field: Array, components: Array, amounts: Array, implicit: Implicit
    ) -> tuple[Mesh, dict[int, Array]]:
        """A mode as results show it, by compartment, scaled to a peak of one. A number stands for a constant.

        Its field is on another `mesh`, for some of the generator's `components`. It has `amounts` by compartment.
        """

    def incidence(self, problem: Problem, forces: Mapping[str, Array], fields: Array, pairs: Pairs) -> Array:
        """The density (panel, node) of those who take these flows, where they act as rates."""
        ages, density = self.mesh.nodes, np.zeros((*fields.shape[:-2], fields.shape[-1]))
        for origin, target in pairs:
            rate = flow_rate(problem, (origin, target), ages, forces) * unabsorbed(problem, origin, target, ages)
            density += rate * fields[..., origin, :] * self.profiles[:, origin]
        return density

    def taking(
        self, problem: Problem, forces: Mapping[str, Array], fields: Array, pairs: Pairs, weight: Array
    ) -> Array:
        """How many take these flows in unit time, each with a weight (panel, node)."""
        return (self.incidence(problem, forces, fields, pairs) * weight * self.mesh.weights).sum(axis=(-2, -1))

    def with_tail(self, operator: StructuredOperator) -> StructuredOperator:
        """An operator on this mesh, with pools in place of the problem's tail if it has one."""
        return operator

    def on_states(self, operator: StructuredOperator) -> StructuredOperator:
        """A snapshot's linearisation as one that acts on states, in one part."""
        return self.with_tail(operator) if self.lumped else operator.whole()
