"""Turn the engine's working objects into results."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh

from ..base.estimate import Estimate
from ..base.frozen import FrozenDict
from ..base.functions import AgeFunction
from ..equations.outcomes import named_flows, outcomes_at
from ..equations.snapshot import Snapshot
from ..model.model import in_years
from ..steady.equilibrium import Equilibrium
from ..steady.search.states import boundary_invasion_number, kind_of
from ..steady.spectrum.epidemic_cycle import is_band
from ..steady.spectrum.loops import Root, perturbation
from ..steady.spectrum.stability import Stability
from ..steady.stored import store
from .result import Eigenvalue, Spectrum, State


def _function(mesh: Mesh, values: Array) -> AgeFunction:
    """Of values on the mesh, or of a constant. It keeps none of the mesh's cached arrays, and zero takes no memory."""
    own = Mesh(mesh.edges, mesh.element) if np.ndim(values) else Mesh(mesh.edges[[0, -1]], element("galerkin", 2))
    values = np.broadcast_to(values, own.nodes.shape)
    return AgeFunction(own, values.copy() if values.any() else np.broadcast_to(values.dtype.type(0), values.shape))


def _functions(mesh: Mesh, named: Iterable[tuple[str, Array]]) -> FrozenDict:
    return FrozenDict({name: _function(mesh, values) for name, values in named})


def _eigenfunction(root: Root) -> FrozenDict:
    (mesh, parts), summed = perturbation(root), dict[str, Array]()
    for i, name in enumerate(root.loop.equilibrium.problem.names):
        if i in parts:
            summed[name] = summed.get(name, 0) + parts[i]
    return _functions(mesh, summed.items())


def eigenvalue_of(root: Root) -> Eigenvalue:
    value = complex(root.value.real, abs(root.value.imag))
    functions, ages = _eigenfunction(root), root.loop.equilibrium.problem.host.ages
    years = in_years(root.loop.equilibrium.problem.model)
    return Eigenvalue(
        value, root.error, root.drift, bool(root.converged), functions, is_band(root), ages=ages, in_years=years
    )


def spectrum_of(stability: Stability) -> Spectrum:
    listed = {root: eigenvalue_of(root) for root in stability.roots}
    cycle = (listed.get(stability.cycle) or eigenvalue_of(stability.cycle)) if stability.cycle else None
    years = any(z.in_years for z in listed.values())
    return Spectrum(
        tuple(listed.values()),
        stability.line,
        stability.counted,
        stability.bound,
        stability.edge,
        cycle,
        in_years=years,
    )


def total_density_of(snapshot: Snapshot) -> AgeFunction:
    return _function(*snapshot.age_distribution)


def growth_rate_of(equilibrium: Equilibrium, shown: Snapshot | None = None) -> Estimate:
    host, fine = equilibrium.problem.host, equilibrium.fine.growth_rate
    value = (shown or equilibrium.fine).growth_rate
    rounding = 0.0 if fine == host.growth_rate else 1e3 * EPS / host.mean_age
    return Estimate(value, host.growth_error + abs(value - fine) + abs(fine - equilibrium.rough.growth_rate) + rounding)


def _errors(shown: Any, fine: Any, rough: Any, displaced: Any) -> Any:
    """Of a quantity, from its values on the mesh shown, at the two degrees, and with the state moved by rounding."""
    return np.abs(shown - fine) + np.abs(fine - rough) + np.abs(fine - displaced) + 4000 * EPS * np.abs(fine)


def _snapshots(equilibrium: Equilibrium, shown: Snapshot | None) -> tuple[Snapshot, ...]:
    return shown or equilibrium.fine, equilibrium.fine, equilibrium.rough, equilibrium.displaced


def prevalence_errors(equilibrium: Equilibrium, shown: Snapshot | None = None) -> np.ndarray:
    return _errors(*(snapshot.prevalence for snapshot in _snapshots(equilibrium, shown)))


def population_of(equilibrium: Equilibrium, shown: Snapshot) -> Estimate | None:
    """None if births follow the mothers, so that the population has a growth rate and no size."""
    problem = equilibrium.problem
    if problem.host.fertility and problem.model.population.pyramid is None:
        return None
    sizes = [
        snapshot.system.space.host.births
        * snapshot.system.space.host.size
        * (1.0 if problem.conserved else snapshot.total)
        for snapshot in _snapshots(equilibrium, shown)
    ]
    return Estimate(sizes[0], _errors(*sizes))


def pool_amounts(equilibrium: Equilibrium, shown: Snapshot | None = None) -> FrozenDict:
    found = [snapshot.amounts for snapshot in _snapshots(equilibrium, shown)]
    amounts, errors = map(equilibrium.problem.by_pool, (found[0], _errors(*found)))
    return FrozenDict(
        zip(equilibrium.problem.model.pools, map(Estimate, amounts.tolist(), errors.tolist()), strict=True)
    )


def outcomes_of(equilibrium: Equilibrium, shown: Snapshot | None = None) -> FrozenDict:
    if not (names := equilibrium.problem.outcomes):
        return FrozenDict()
    values = list(map(outcomes_at, _snapshots(equilibrium, shown)))
    return FrozenDict(zip(names, map(Estimate, values[0].tolist(), _errors(*values).tolist()), strict=True))


def _functions_of(snapshot: Snapshot) -> tuple[FrozenDict, FrozenDict, FrozenDict, FrozenDict]:
    """The shares of each age, the densities, the forces and the incidences. Without ages, densities are in tau."""
    problem, (mesh, shares, densities, forces, incidence) = snapshot.system.problem, snapshot.profiles()
    names = problem.model.compartments
    return (
        _functions(mesh, zip(names, problem.by_compartment(shares, 0), strict=True)),
        _functions(mesh, zip(names, problem.by_compartment(densities, 0), strict=True)),
        _functions(mesh, forces.items()),
        _functions(mesh, ((arrow, incidence(pairs)) for arrow, pairs in named_flows(problem).items())),
    )


def state_of(equilibrium: Equilibrium, stability: Stability) -> State:
    problem, shown = equilibrium.problem, stability.chosen or equilibrium.fine
    names, errors = problem.model.compartments, prevalence_errors(equilibrium, shown)
    ages = [snapshot.mean_age_at_infection for snapshot in _snapshots(equilibrium, shown)]
    profile, density, force, incidences = _functions_of(shown)
    return State(
        kind_of(equilibrium),
        *stability.verdict,
        growth_rate_of(equilibrium, shown),
        FrozenDict(zip(names, problem.by_compartment(shown.prevalence).tolist(), strict=True)),
        FrozenDict(zip(names, problem.by_compartment(errors).tolist(), strict=True)),
        profile,
        density,
        force,
        None if np.isnan(ages[0]) else Estimate(ages[0], _errors(*ages)),
        spectrum_of(stability),
        boundary_invasion_number(equilibrium) if kind_of(equilibrium) == "boundary" else None,
        store(equilibrium, stability),
        pools=pool_amounts(equilibrium, shown),
        outcomes=outcomes_of(equilibrium, shown),
        incidence=incidences,
        population=population_of(equilibrium, shown),
        ages=problem.host.ages,
        in_years=in_years(problem.model),
    )
