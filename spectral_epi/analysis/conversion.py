"""Turn the engine's working objects into results."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from age_operators.arrays import EPS
from age_operators.mesh.panels import Mesh

from ..base.estimate import Estimate
from ..base.frozen import FrozenDict
from ..base.functions import AgeFunction
from ..solver.cycle import is_band
from ..solver.equilibrium import Equilibrium
from ..solver.modes import Root, eigenfunction
from ..solver.outcomes import incidence, named_flows, outcomes_at
from ..solver.stability import Stability
from ..solver.states import boundary_invasion_number, kind_of
from ..solver.stored import store
from ..solver.system import Snapshot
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


def eigenvalue_of(root: Root) -> Eigenvalue:
    equilibrium, (mesh, field) = root.loop.equilibrium, eigenfunction(root)
    with np.errstate(all="ignore"):
        weighted = field * equilibrium.problem.host.profile(mesh.nodes)[:, None]
        field = field / field.flat[np.abs(weighted).argmax()] if field.size else field
    names = equilibrium.problem.model.compartments
    parts = {equilibrium.kept[i]: field[:, k] for k, i in enumerate(root.loop.block.components)}
    if equilibrium.implicit is not None and len(parts) == len(names) - 1:
        parts[equilibrium.implicit] = -field.sum(axis=1)
    functions = _functions(_bare(mesh), ((names[i], parts[i]) for i in sorted(parts)))
    value = complex(root.value.real, abs(root.value.imag))
    return Eigenvalue(value, root.error, root.drift, bool(root.converged), functions, is_band(root))


def spectrum_of(stability: Stability) -> Spectrum:
    listed = {root: eigenvalue_of(root) for root in stability.roots}
    cycle = (listed.get(stability.cycle) or eigenvalue_of(stability.cycle)) if stability.cycle else None
    return Spectrum(tuple(listed.values()), stability.line, stability.counted, stability.bound, stability.edge, cycle)


def _mean_age_at_infection(snapshot: Snapshot) -> float:
    system = snapshot.system
    flows = (snapshot.infection_rates() * snapshot.field).sum(axis=1)
    incidence = flows * system.profile * system.mesh.weights
    return float((incidence * system.mesh.nodes).sum() / incidence.sum()) if incidence.sum() > 0 else np.nan


def total_density_of(snapshot: Snapshot) -> AgeFunction:
    system = snapshot.system
    return AgeFunction(_bare(system.mesh), snapshot.field.sum(axis=1) * system.profile / snapshot.total)


def growth_rate_of(equilibrium: Equilibrium, shown: Snapshot | None = None) -> Estimate:
    host, fine = equilibrium.problem.host, equilibrium.fine.growth_rate
    value = (shown or equilibrium.fine).growth_rate
    rounding = 0.0 if fine == host.growth_rate else 1e3 * EPS / host.mean_age
    return Estimate(value, host.growth_error + abs(value - fine) + abs(fine - equilibrium.rough.growth_rate) + rounding)


def prevalence_errors(equilibrium: Equilibrium) -> np.ndarray:
    fine = equilibrium.fine
    shares, forces = np.abs(fine.prevalence), fine.system.forces(fine.x).values()
    touched = sum(
        float((force * fine.system.mesh.weights).sum()) for force in forces
    )  # bounds who ever meets the disease
    rounding = 2000 * EPS * shares + equilibrium.rounding * np.minimum(shares, 10 * touched)
    return np.abs(fine.prevalence - equilibrium.rough.prevalence) + rounding


def pool_amounts(equilibrium: Equilibrium, shown: Snapshot | None = None) -> FrozenDict:
    fine, infected = equilibrium.fine.amounts, equilibrium.problem.infected_pools
    amounts = (shown or equilibrium.fine).amounts
    rounding = 2000 * EPS * fine + equilibrium.rounding * np.minimum(fine, 10 * fine[infected].sum())
    errors = np.abs(amounts - fine) + np.abs(fine - equilibrium.rough.amounts) + rounding
    return FrozenDict(
        zip(equilibrium.problem.model.pools, map(Estimate, amounts.tolist(), errors.tolist()), strict=True)
    )


def outcomes_of(equilibrium: Equilibrium, shown: Snapshot | None = None) -> FrozenDict:
    if not (names := equilibrium.problem.outcomes):
        return FrozenDict()
    fine, rough, values = map(outcomes_at, (equilibrium.fine, equilibrium.rough, shown or equilibrium.fine))
    errors = np.abs(values - fine) + np.abs(fine - rough) + (2000 * EPS + equilibrium.rounding) * np.abs(fine)
    return FrozenDict(zip(names, map(Estimate, values.tolist(), errors.tolist()), strict=True))


def _incidences(snapshot: Snapshot) -> Iterable[tuple[str, np.ndarray]]:
    for arrow, pairs in named_flows(snapshot.system.problem).items():
        yield arrow, incidence(snapshot.system, pairs, snapshot.forces, snapshot.field) / snapshot.total


def state_of(equilibrium: Equilibrium, stability: Stability) -> State:
    fine, rough = equilibrium.fine, equilibrium.rough
    shown = stability.chosen or fine
    system, names = shown.system, equilibrium.problem.model.compartments
    ages = [_mean_age_at_infection(snapshot) for snapshot in (shown, fine, rough)]
    errors = np.abs(shown.prevalence - fine.prevalence) + prevalence_errors(equilibrium)
    mesh, living = _bare(system.mesh), shown.field.sum(axis=1, keepdims=True)

    def by_name(field: np.ndarray) -> FrozenDict:
        return _functions(mesh, ((name, field[:, i]) for i, name in enumerate(names)))

    return State(
        kind_of(equilibrium),
        *stability.verdict,
        growth_rate_of(equilibrium, shown),
        FrozenDict(zip(names, shown.prevalence.tolist(), strict=True)),
        FrozenDict(zip(names, errors.tolist(), strict=True)),
        by_name(shown.field / np.where(living != 0, living, 1)),
        by_name(shown.field * system.profile[:, None] / shown.total),
        _functions(mesh, system.forces(shown.x).items()),
        None if np.isnan(ages[0]) else Estimate(ages[0], np.abs(np.diff(ages)).sum() + 1e3 * EPS * ages[0]),
        spectrum_of(stability),
        boundary_invasion_number(equilibrium) if kind_of(equilibrium) == "boundary" else None,
        store(equilibrium, stability),
        pools=pool_amounts(equilibrium, shown),
        outcomes=outcomes_of(equilibrium, shown),
        incidence=_functions(mesh, _incidences(shown)),
    )
