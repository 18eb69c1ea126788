"""Starts for a host without ages, from the people in each compartment and their times since entry."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge
from spectral_epi.base.errors import ModelError
from spectral_epi.equations.meshing import first_edges
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.spaces.ageless import AgelessSpace

Field = Callable[[Array], Array]  # flat times -> (time, compartment)
Density = tuple[Callable[[Array], Array], Array]  # in tau, with edges between which it is smooth

_LOST = 1e-9  # of a compartment: so many may be past the end of its stay


def _quadrature(*edges: Array, end: float) -> Mesh:
    return Mesh(merge(*edges, end=end), element("galerkin", 20))


def field_from(problem: Problem, numbers: Array, densities: Mapping[int, Density], tails: Array | None = None) -> Field:
    """Sizes are relative to the population without disease. Those given as `numbers` have settled times since entry.

    `tails` are further people, who have stayed so long that their rates no longer change.
    """
    space = AgelessSpace(problem, _quadrature(first_edges(problem, 16, 1e-12), end=problem.host.end))
    late, numbers, owners = np.zeros(problem.width), numbers.copy(), space.owners[problem.width :]
    late[owners] = numbers[owners] * space.unforced.tails / (1 + space.unforced.tails)
    numbers -= late
    late += 0.0 if tails is None else tails
    for i, (density, edges) in densities.items():
        mesh = _quadrature(space.mesh.edges, edges, end=max(edges[-1], problem.host.end))
        masses = (density(mesh.nodes) * mesh.weights).sum(axis=1)
        if (stay := problem.stays.get(i)) is None:
            numbers[i] += masses.sum()
            continue
        late[i] += masses[mesh.midpoints > stay.end].sum()
        if not stay.has_tail and late[i] > _LOST * masses.sum():
            raise ModelError(
                f"it has people in {problem.names[i]} past tau = {stay.end:.4g}, longer than anybody stays in this "
                "model. Give shorter times; or, to change a rate during a run, write it as steps in time.",
                "start",
            )

    def field(times: Array) -> Array:
        values = np.tile(numbers, (len(times), 1))
        for i, stay in problem.stays.items():
            if i in densities:
                values[:, i] += densities[i][0](times) * space.means[i] / np.maximum(stay.survival(times), 1e-200)
            values[:, i] = np.where(times < stay.end, values[:, i], late[i] * stay.has_tail)
        return values

    return field


def carried_on(old: Problem, mesh: Mesh, field: Array, problem: Problem) -> Field:
    """A field of one problem, in another whose stays may be others."""
    space, size = AgelessSpace(old, mesh), old.host.births * old.host.size
    field = field * size / (problem.host.births * problem.host.size)
    numbers, tails, densities = field[-1, :, -1].copy(), np.zeros(old.width), {}
    for i, stay in old.stays.items():

        def density(times: Array, i: int = i) -> Array:
            inside = np.minimum(times, old.stays[i].end * (1 - 1e-14)).ravel()
            v = mesh.interpolate(field[:, i], inside).reshape(times.shape)
            return v * old.stays[i].survival(times) / space.means[i]

        densities[i], numbers[i] = (density, mesh.edges), numbers[i] * stay.has_tail
        if (now := problem.stays.get(i)) and numbers[i]:
            if not (now.has_tail and now.end <= stay.end * (1 + 1e-12)):
                raise ModelError(
                    f"the earlier run kept no times since entry in {old.names[i]} past {stay.end:.4g}, but this "
                    "model needs them. To change a rate during a run, write it as steps in time.",
                    "start",
                )
            numbers[i], tails[i] = 0.0, numbers[i]
    return field_from(problem, numbers, densities, tails)
