"""Turn the engine's working objects into results."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from age_operators.arrays import EPS
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh

from ..base.estimate import Estimate
from ..base.frozen import FrozenDict
from ..base.functions import AgeFunction
from ..equations.outcomes import incidence, named_flows, outcomes_at
from ..equations.spaces.since_entry import SinceEntry
from ..equations.system import AgelessSnapshot, Snapshot
from ..model.model import in_years
from ..steady.equilibrium import Equilibrium
from ..steady.search.states import boundary_invasion_number, kind_of
from ..steady.spectrum.epidemic_cycle import is_band
from ..steady.spectrum.loops import AgelessLoop, Root, changes_in_shares, eigenfunction
from ..steady.spectrum.stability import Stability
from ..steady.stored import store
from .result import Eigenvalue, Spectrum, State


def _bare(mesh: Mesh) -> Mesh:
    """The mesh without the arrays that it has cached, which a result need not keep."""
    return Mesh(mesh.edges, mesh.element)


def _functions(mesh: Mesh, fields: Iterable[tuple[str, np.ndarray]]) -> FrozenDict:
    """Functions of age by name. One that is zero takes no memory."""
    return FrozenDict(
        {
            name: AgeFunction(
                mesh, values.copy() if values.any() else np.broadcast_to(values.dtype.type(0), values.shape)
            )
            for name, values in fields
        }
    )


def _constants(end: float, values: Iterable[tuple[str, complex]]) -> FrozenDict:
    """What would be functions of age, in a host without ages."""
    mesh = Mesh(np.array([0.0, end]), element("galerkin", 2))
    return _functions(mesh, ((name, np.full(mesh.nodes.shape, value)) for name, value in values))


def _eigenfunction(root: Root) -> FrozenDict:
    problem = root.loop.equilibrium.problem
    if isinstance(root.loop, AgelessLoop):
        changes = problem.by_compartment(changes_in_shares(root.loop, root.mode))
        changes /= changes[np.abs(changes).argmax()] or 1
        return _constants(problem.span, zip(problem.model.compartments, changes, strict=True))
    equilibrium, (mesh, field) = root.loop.equilibrium, eigenfunction(root)
    with np.errstate(all="ignore"):
        weighted = field * equilibrium.problem.host.profile(mesh.nodes)[:, None]
        field = field / field.flat[np.abs(weighted).argmax()] if field.size else field
    parts = {equilibrium.kept[i]: field[:, k] for k, i in enumerate(root.loop.block.components)}
    for dropped, members in equilibrium.implied_by(root.loop.block.components).items():
        parts[dropped] = -field[:, members].sum(axis=1)
    summed: dict[str, np.ndarray] = {}
    for i, name in enumerate(problem.names):
        if i in parts:
            summed[name] = summed.get(name, 0) + parts[i]
    return _functions(_bare(mesh), summed.items())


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


def _mean_age_at_infection(snapshot: Snapshot) -> float:
    system = snapshot.system
    if system.ageless:
        return np.nan
    flows = (snapshot.infection_rates() * snapshot.field).sum(axis=1)
    incidence = flows * system.profile * system.mesh.weights
    return float((incidence * system.mesh.nodes).sum() / incidence.sum()) if incidence.sum() > 0 else np.nan


def total_density_of(snapshot: Snapshot) -> AgeFunction:
    system = snapshot.system
    if system.ageless:
        return _constants(1.0, [("", 1.0)])[""]
    return AgeFunction(_bare(system.mesh), snapshot.field.sum(axis=1) * system.profile / snapshot.total)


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
        snapshot.system.host.births * snapshot.system.host.size * (1.0 if problem.conserved else snapshot.total)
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
    system, problem, flows = snapshot.system, snapshot.system.problem, named_flows(snapshot.system.problem).items()
    names, forces = problem.model.compartments, system.forces(snapshot.x)

    def by_name(mesh: Mesh, field: np.ndarray) -> FrozenDict:
        return _functions(mesh, zip(names, problem.by_compartment(field, 1).swapaxes(0, 1), strict=True))

    if isinstance(snapshot, AgelessSnapshot):
        since = SinceEntry(snapshot)
        mesh = _bare(since.mesh)
        return (
            _constants(mesh.edges[-1], zip(names, problem.by_compartment(snapshot.prevalence), strict=True)),
            by_name(mesh, since.densities),
            _constants(mesh.edges[-1], ((name, force[-1, -1]) for name, force in forces.items())),
            _functions(mesh, ((arrow, since.incidence(pairs)) for arrow, pairs in flows)),
        )
    mesh, field, living = _bare(system.mesh), snapshot.field / snapshot.total, snapshot.field.sum(axis=1, keepdims=True)
    return (
        by_name(mesh, snapshot.field / np.where(living != 0, living, 1)),
        by_name(mesh, field * system.profile[:, None]),
        _functions(mesh, forces.items()),
        _functions(mesh, ((arrow, incidence(system, pairs, forces, field)) for arrow, pairs in flows)),
    )


def state_of(equilibrium: Equilibrium, stability: Stability) -> State:
    problem, shown = equilibrium.problem, stability.chosen or equilibrium.fine
    names, errors = problem.model.compartments, prevalence_errors(equilibrium, shown)
    ages = [_mean_age_at_infection(snapshot) for snapshot in _snapshots(equilibrium, shown)]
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
