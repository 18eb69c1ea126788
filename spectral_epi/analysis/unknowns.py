"""What the unknowns of a steady state's generator stand for."""

from dataclasses import dataclass

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.transport import Implicit

from ..equations.system import System


@dataclass(frozen=True, eq=False)
class Unknowns:
    """People are held in places: the compartments with their hidden stages, then the tails of stays, then the pools.

    An entry is the value of a field at one node, or an amount. Those of implicit places are included; without them,
    the entries are in the order of the generator's unknowns.
    """

    names: list[str]  # of each place, as the model has them
    labels: list[str]  # the same with their levels, as in I.f.high
    is_tail: Array
    fields: Array  # the places that are fields
    amounts: Array  # and those that are amounts
    density: Array  # (panel, field, node): the people for a unit of each field, in a unit of age or of tau
    totals: Array  # of each entry: which constant total it adds to, or -1
    implicit: Implicit

    @property
    def components(self) -> Array:
        """The place of each component of the generator."""
        return self.fields[~np.isin(self.fields, list(self.implicit))]

    @property
    def pools(self) -> Array:
        """The place of each pool of the generator."""
        return self.amounts[~np.isin(self.amounts, list(self.implicit))]

    @property
    def places(self) -> Array:
        """Of each entry."""
        return self.entries(self.fields[:, None], self.amounts)

    def entries(self, of_fields: Array, of_amounts: Array | float) -> Array:
        return np.append(np.broadcast_to(of_fields, self.density.shape), np.broadcast_to(of_amounts, len(self.amounts)))


def unknowns_of(system: System, implicit: Implicit) -> Unknowns:
    """A conserved group has a constant total at each age, or one in all. So has a host that sets its own growth rate,
    since a multiple of its state is the same state."""
    problem, space, nodes = system.problem, system.space, system.mesh.nodes[:, None]
    owners, fields, density = space.owners, space.components, space.component_profiles
    names = [*(problem.model.compartments[i] for i in problem.owners[owners]), *problem.pool_names]
    levels = [problem.strata.levels_of(problem.cell_of[i]) if problem.strata else [] for i in owners]
    labels = [".".join([name, *own]) for name, own in zip(names, levels, strict=False)] + problem.pool_names
    places, group_of = np.arange(len(names)), np.full(len(names), -1)
    for k, group in enumerate([owners] if system.shifts else problem.conserved_groups):
        group_of[np.flatnonzero(np.isin(owners, group))] = k
    amounts = np.append(places[len(owners) :], space.amounts)
    totals = np.broadcast_to(group_of[fields, None], density.shape)
    if space.age_panels and problem.conserved:
        totals = totals * nodes.size + np.arange(nodes.size).reshape(nodes.shape)
    is_tail = (places >= problem.width) & (places < len(owners))
    return Unknowns(names, labels, is_tail, fields, amounts, density, np.append(totals, group_of[amounts]), implicit)
