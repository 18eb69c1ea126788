"""Starts for a host without ages, from the people in each compartment and their times since entry."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from age_operators.arrays import Array, Function
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge
from spectral_epi.analysis.result import State
from spectral_epi.base.errors import ModelError, located
from spectral_epi.base.functions import AgeFunction
from spectral_epi.equations.coefficients.rates import scalar
from spectral_epi.equations.feedback.totals import birth_rate
from spectral_epi.equations.meshing import first_edges
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.equations.spaces.ageless import AgelessSpace
from spectral_epi.model.compiled import Term
from spectral_epi.model.rates import compile_number
from spectral_epi.model.tau import in_tau
from spectral_epi.model.tree import variable

from .history import Ending
from .start import Computed, Density, Start, density_of, over_stages, size_warnings

EACH_AGE = ""
_LOST = 1e-9  # of a compartment: so many may be past the end of its stay


def _quadrature(*edges: Array, end: float) -> Mesh:
    return Mesh(merge(*edges, end=end), element("galerkin", 20))


def _field(problem: Problem, numbers: Array, densities: Mapping[int, Density], tails: Array | None = None) -> Function:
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


def _carried(old: Problem, mesh: Mesh, field: Array, problem: Problem) -> Function:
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
    return _field(problem, numbers, densities, tails)


def seeds(free: Snapshot) -> Function:
    """The field of the same people, shared equally among the infected compartments."""
    problem = free.system.problem
    return _field(problem, problem.infected / problem.infected.sum(), {})


def from_state(problem: Problem, state: State, own: Snapshot | None) -> Start:
    names, size = problem.model.compartments, state.population.value if state.population else 1.0
    if own and own.system.problem.names == problem.names != list(names):  # only it knows the hidden stages
        theirs = own.system.problem
        factor = birth_rate(theirs, own.x) / theirs.host.births
        field = _carried(own.system.problem, own.system.mesh, own.field * factor, problem)
    else:
        by_tau = {name: f for name, f in state.density.items() if names.index(name) in problem.stays and f.integral()}
        parts: dict[str, Any] = {**state.prevalence, **by_tau}
        field = from_densities(problem, {name: size * part for name, part in parts.items()}).field
    return Start(field, np.empty(0), f"the given {state.kind} state")


def from_densities(problem: Problem, given: Mapping[str, Any]) -> Start:
    """A number of people for each compartment, or a density for one that is followed in tau."""
    model, settled = problem.model, problem.host.births * problem.host.size
    numbers, densities, cells = np.zeros(len(model.compartments)), {}, problem.cell_of[-1] + 1
    for name, spec in given.items():
        i, key = model.compartments.index(name), f"start.{name}"
        by_tau = isinstance(spec, str) and "tau" not in model.parameters and re.search(r"\btau\b", spec)
        if not (by_tau or callable(spec) or isinstance(spec, Mapping)):
            with located(key):
                tree = compile_number(spec, {name: variable(name) for name in model.parameters})
            numbers[i] = scalar(Term(key, tree), model.parameters)
        elif i in problem.stays:
            density, edges = density_of(problem, key, in_tau(spec, False)[0], {"tau": variable("a")})
            end = edges[-1] if isinstance(spec, AgeFunction) else problem.host.end
            for place in np.flatnonzero(problem.owners == i).tolist():
                densities[place] = (
                    lambda times, density=density: density(times) / (settled * cells),
                    np.append(edges, end),
                )
        else:
            raise ModelError("nothing in this compartment depends on tau. Give the number of people.", key)
    field = _field(problem, over_stages(problem, numbers) / settled, densities)
    size = numbers.sum()
    for density, edges in densities.values():
        mesh = Mesh(merge(edges, end=edges[-1]), element("galerkin", 40))
        size += settled * (density(mesh.nodes) * mesh.weights).sum()
    if not size > 0:
        raise ModelError("nobody is alive at the start. Give a positive number for some compartment.", "start")
    edges = np.concatenate([np.empty(0), *(edges for _, edges in densities.values())])
    return Start(field, edges, "the given numbers", size_warnings(problem, size))


def carried_on(problem: Problem, old: Problem, last: Ending, exact: Function, account: str) -> Start:
    size = np.exp(last.log_size + (old.host.growth_rate - problem.host.growth_rate) * last.time)
    field, ends = (
        _carried(old, last.mesh, last.field * size, problem),
        np.array([stay.end for stay in old.stays.values()]),
    )
    computed = Computed(field, last.mesh.edges, None)
    return Start(field, ends, account, amounts=last.amounts, time=last.time, depth=last.depth, computed=computed)
