"""Starts for a host with ages, from densities in age."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from age_operators.arrays import Array, Function
from age_operators.mesh.panels import merge
from spectral_epi.analysis.result import State, equilibrium_of
from spectral_epi.base.errors import ModelError
from spectral_epi.equations.clocks import carried_places, not_negative, require_same_clocks
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.model.model import compiled_of
from spectral_epi.model.rates import PythonCall
from spectral_epi.model.tree import Node, variable

from .history import Ending
from .polynomials import in_stages_of
from .start import Computed, Start, density_of, edges_in_tail, field_of, over_stages, size_warnings, stable_density

EACH_AGE = " of each age"


def seeds(free: Snapshot) -> Function:
    """The field of the same people, shared equally among the infected compartments."""
    problem = free.system.problem
    infected = problem.infected & (problem.gathered(np.ones(problem.width)) > 0)
    return lambda ages: field_of(free, ages).sum(axis=1, keepdims=True) * infected / infected.sum()


def from_state(problem: Problem, state: State, own: Snapshot | None) -> Start:
    names = problem.model.compartments
    require_same_clocks(own.system.problem if own else None, problem)
    end = next(iter(state.density.values())).edges[-1]
    if not problem.host.unbounded and not np.isclose(end, problem.host.end):
        raise ModelError(
            f"the state's ages end at {end:g}, but the model's at {problem.host.end:g}. Give both the same max_age.",
            "start",
        )

    own = own and in_stages_of(problem, equilibrium_of(state))
    places = own and carried_places(own.system.problem, problem, campaigns=False)

    def field(ages: Array) -> Array:
        inside = np.minimum(ages, end)
        shares = np.array([state.profile[name](inside) if name in state.density else 0 * ages for name in names]).T
        shares = over_stages(problem, shares)
        if own is not None and places is not None:  # it knows the stages
            shares = field_of(own, ages) @ places
            shares /= shares.sum(axis=1, keepdims=True) + 1e-300
        # The product of the factors keeps its relative accuracy at ages that few reach; a fitted density does not.
        if own is None:
            density = sum(function(inside) for function in state.density.values())
            density = np.where(density > 1e-12 / problem.host.mean_age, density, 0)
            if state.population and (problem.density_dependent or not problem.fertility):
                density *= state.population.value / (problem.host.births * problem.host.size)
        else:
            density = field_of(own, ages).sum(axis=1) * own.system.problem.host.profile(inside)
            if problem.density_dependent and state.population:
                theirs = own.system.problem.host
                density *= theirs.births * theirs.size / (problem.host.births * problem.host.size)
        return (
            not_negative(problem, shares) * (density * (ages <= end) / (problem.host.profile(ages) + 1e-300))[:, None]
        )

    edges = np.r_[own.system.problem.breaks, edges_in_tail(own)] if own else next(iter(state.density.values())).edges
    return Start(field, edges, f"the given {state.kind} state")


def from_densities(problem: Problem, densities: Mapping[str, Any]) -> Start:
    names, host = problem.model.compartments, problem.host
    stable = Node("call", (variable("a"),), PythonCall(partial(stable_density, problem), 1, (), (), (-np.inf, np.inf)))
    parts = {name: density_of(problem, f"start.{name}", spec, {"stable": stable}) for name, spec in densities.items()}
    edges = merge(*(edges for _, edges in parts.values()), end=host.end)

    def people(ages: Array) -> Array:
        return over_stages(problem, np.array([parts[n][0](ages) if n in parts else 0 * ages for n in names]).T)

    mesh = host.quadrature(edges, np.array([host.cutoff]))
    ages = mesh.nodes.ravel()
    masses = people(ages).sum(axis=1) * mesh.weights.ravel()
    if not masses.sum() > 0:
        raise ModelError("nobody is alive at the start. Give a positive density for some compartment.", "start")
    lost = (ages > host.cutoff) | (host.log_survival(ages) < -200)
    if masses[lost].sum() > 1e-10 * masses.sum():
        raise ModelError(
            f"it has people past age {ages[lost][0]:.4g}, which nobody in this model reaches. "
            'Make the densities fall with age, as "0.9 * stable" does.',
            "start",
        )
    return Start(
        lambda ages: people(ages) / np.maximum(stable_density(problem, ages), 1e-100 * host.births)[:, None],
        edges,
        "the given densities",
        size_warnings(problem, masses.sum(), " Densities are people per year of age."),
    )


def carried_on(problem: Problem, old: Problem, last: Ending, exact: Function, account: str) -> Start:
    log_size = last.log_size + (old.host.growth_rate - problem.host.growth_rate) * last.time
    observed = compiled_of(problem.model).demography.observed  # it keeps its pyramid, and takes only the shares
    homogeneous = bool(problem.fertility) and not problem.density_dependent
    size = 1.0 if homogeneous or observed else np.exp(log_size)

    places = carried_places(old, problem)

    def converted(ages: Array, values: Array) -> Array:
        values = values @ places
        if observed:
            return values / (values @ np.exp(last.depth * problem.infected))[:, None]
        before, now = stable_density(old, ages), stable_density(problem, ages)
        return values * (size * before / np.maximum(now, 1e-100 * problem.host.births))[:, None]

    def on_mesh(ages: Array) -> Array:
        values = last.mesh.interpolate(last.field, np.minimum(ages, last.mesh.edges[-1]))
        if old.tail and (problem.tail is None or problem.tail.age > old.tail.age * (1 + 1e-12)):
            values[ages > old.tail.age] = exact(ages[ages > old.tail.age])  # these ages have come to matter
        return converted(ages, values)

    masses = last.masses @ places * size * old.host.births * old.host.size / (problem.host.births * problem.host.size)
    return Start(
        lambda ages: converted(ages, exact(ages)),
        old.breaks[:-1] if old.tail is None else old.breaks[old.breaks <= old.tail.age],
        account,
        amounts=last.amounts,
        time=last.time,
        depth=last.depth,
        log_size=log_size if homogeneous else 0.0,
        computed=Computed(on_mesh, last.mesh.edges, None if observed else masses),
    )
