"""A steady state of a host without ages as densities in tau, also where it is not followed in tau."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh, merge
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Transport

from ..flows import Pairs, flow_rate, unabsorbed

if TYPE_CHECKING:
    from .ageless_linear import AgelessSnapshot

_LAST = 36.0  # the mesh ends where the slowest density has fallen by this power of e
_SLIVER = 1e-7  # those who end a fixed duration are spread over this last share of it


@dataclass(frozen=True, eq=False)
class SinceEntry:
    """Per person of the population. A compartment that nobody enters or leaves has no density."""

    snapshot: AgelessSnapshot

    @cached_property
    def _matrix(self) -> Array:
        return self.snapshot.space.matrix(self.snapshot.passage.rates)

    @cached_property
    def _chains(self) -> Array:
        """Flags the pairs of places that are in one compartment. A move between cells keeps the time since entry."""
        return self.snapshot.system.problem.owners[:, None] == self.snapshot.system.problem.owners

    @cached_property
    def mesh(self) -> Mesh:
        system, space = self.snapshot.system, self.snapshot.space
        stays, groups = system.problem.stays, [system.mesh.edges]
        for place in space.amounts.tolist():
            owner, rate = space.owners[place], -self._matrix[place, place]
            if rate > 0:
                stages = np.count_nonzero(self._chains[owner])
                powers = np.arange(np.floor(np.log2(2 / rate)), np.log2((_LAST + 2 * stages) / rate) + 1)
                groups.append((stays[owner].end if owner in stays else 0.0) + 2**powers)
        groups += [np.array([stay.end * (1 - _SLIVER)]) for stay in stays.values() if stay.fixed_exit]
        return Mesh(merge(*groups, end=max(group[-1] for group in groups)), system.mesh.element)

    @cached_property
    def densities(self) -> Array:
        """(panel, compartment, node)."""
        system, space, mesh = self.snapshot.system, self.snapshot.space, self.mesh
        problem, times, matrix = system.problem, mesh.nodes, self._matrix
        v, amounts = space.split(self.snapshot.field / self.snapshot.total)
        leaving = np.zeros(len(space.owners))
        leaving[space.amounts] = -matrix.diagonal()[space.amounts] * amounts
        within = matrix[: problem.width, : problem.width] * self._chains
        chains, moved = np.argwhere(within).tolist(), within * (problem.cell_of[:, None] != problem.cell_of)
        rates = {(i, j): np.full(times.shape, matrix[i, j]) for i, j in chains}
        contents, places = np.zeros(len(space.owners)), np.arange(problem.width)
        contents[space.amounts] = amounts
        first = problem.owners == places - problem.cell_of.searchsorted(problem.cell_of)  # of its stages
        entering = np.maximum(leaving[places] - moved @ contents[places], 0) * first
        densities = TransportSolver(Transport(mesh, problem.width, rates)).propagate(entering)
        followed = system.mesh.interpolate(v, np.minimum(times, problem.host.end).ravel())
        for k, (i, stay) in enumerate(problem.stays.items()):
            densities[:, i] = followed[:, k].reshape(times.shape) * stay.survival(times) / space.means[i]
            for tail in np.flatnonzero(space.owners == i)[1:]:
                decay = np.exp(matrix[tail, tail] * np.maximum(times - stay.end, 0))
                densities[:, i] += leaving[tail] * decay * (times > stay.end)
        return densities

    def incidence(self, pairs: Pairs) -> Array:
        """Of these flows (from, to), by the time since entering the compartment that is left."""
        problem, mesh, total = self.snapshot.system.problem, self.mesh, np.zeros(self.mesh.nodes.shape)
        times, forces = mesh.nodes, {name: force[-1, -1] for name, force in self.snapshot.forces.items()}
        for i, target in pairs:
            rate = flow_rate(problem, (i, target), times, forces) * unabsorbed(problem, i, target, times)
            if stay := problem.stays.get(i):
                inside = mesh.midpoints < stay.end
                if target in stay.hazards:
                    rate = rate + stay.hazards[target](np.minimum(times, times[inside].max())) * inside[:, None]
                if target in stay.fixed_exit:
                    last = inside.sum() - 1
                    total[last] += self.densities[last, i] @ mesh.element.trace / mesh.widths[last]
            total += rate * self.densities[:, i]
        return total
