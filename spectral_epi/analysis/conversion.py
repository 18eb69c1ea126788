"""Turn the engine's working objects into results."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from operator import attrgetter
from typing import Any

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh

from ..base.estimate import Estimate
from ..base.functions import AgeFunction
from ..equations.outcomes import named_flows, outcomes_at, outcomes_by_cell
from ..equations.problem import Problem
from ..equations.snapshot import Snapshot
from ..model.model import in_years
from ..steady.equilibrium import Equilibrium
from ..steady.search.states import boundary_invasion_number, kind_of
from ..steady.spectrum.epidemic_cycle import is_band
from ..steady.spectrum.loops import Root, perturbation
from ..steady.spectrum.stability import Stability
from ..steady.stored import store
from .levels.result import SteadyLevel, numbers_of
from .levels.sums import (
    by_level,
    forces_within,
    infected_compartments,
    membership,
    per_person,
    places_in,
    shares_within,
    strata_of,
)
from .result import Eigenvalue, Spectrum, State


def age_function(mesh: Mesh, values: Array) -> AgeFunction:
    """Of values on the mesh, or of a constant. It keeps none of the mesh's cached arrays, and zero takes no memory."""
    own = Mesh(mesh.edges, mesh.element) if np.ndim(values) else Mesh(mesh.edges[[0, -1]], element("galerkin", 2))
    values = np.broadcast_to(values, (own.panels, own.element.size))
    return AgeFunction(own, values.copy() if values.any() else np.broadcast_to(values.dtype.type(0), values.shape))


def _functions(mesh: Mesh, named: Iterable[tuple[str, Array]]) -> dict[str, AgeFunction]:
    return {name: age_function(mesh, values) for name, values in named}


def _summed(problem: Problem, mesh: Mesh, parts: Mapping[int, Array], places: Iterable[int]) -> dict[str, AgeFunction]:
    """The parts of an eigenfunction at some places, by compartment."""
    summed: dict[int, Array] = {}
    for i in filter(parts.__contains__, places):
        summed[problem.owners[i]] = summed.get(problem.owners[i], 0) + parts[i]
    return _functions(mesh, ((problem.model.compartments[i], summed[i]) for i in sorted(summed)))


def eigenvalue_of(root: Root) -> Eigenvalue:
    problem = root.loop.equilibrium.problem
    (mesh, parts), strata = perturbation(root), strata_of(problem.model)
    levels = {level: _summed(problem, mesh, parts, np.flatnonzero(places_in(problem, level))) for level in strata}
    return Eigenvalue(
        complex(root.value.real, abs(root.value.imag)),
        root.error,
        root.drift,
        bool(root.converged),
        _summed(problem, mesh, parts, range(problem.width)),
        is_band(root),
        multiplicity=root.multiplicity,
        levels=levels,
        strata=strata,
        ages=problem.host.ages,
        in_years=in_years(problem.model),
    )


def spectrum_of(found: Stability) -> Spectrum:
    listed = {root: eigenvalue_of(root) for root in found.roots}
    cycle = (listed.get(found.cycle) or eigenvalue_of(found.cycle)) if found.cycle else None
    years = any(z.in_years for z in listed.values())
    return Spectrum(tuple(listed.values()), found.line, found.counted, found.bound, found.edge, cycle, in_years=years)


def growth_rate_of(equilibrium: Equilibrium, shown: Snapshot | None = None) -> Estimate:
    host, fine = equilibrium.problem.host, equilibrium.fine.growth_rate
    value = (shown or equilibrium.fine).growth_rate
    rounding = 0.0 if fine == host.growth_rate else 1e3 * EPS / host.mean_age
    return Estimate(value, host.growth_error + abs(value - fine) + abs(fine - equilibrium.rough.growth_rate) + rounding)


def _with_error(quantity: Callable[[Snapshot], Any], equilibrium: Equilibrium, shown: Snapshot | None) -> tuple:
    """Its value on the mesh shown, and the error from that at the two degrees and with the state moved by rounding."""
    fine, rough = quantity(equilibrium.fine), quantity(equilibrium.rough)
    displaced = fine if equilibrium.displaced is equilibrium.fine else quantity(equilibrium.displaced)
    value = quantity(shown) if shown else fine
    return value, np.abs(value - fine) + np.abs(fine - rough) + np.abs(fine - displaced) + 4000 * EPS * np.abs(fine)


def prevalence_errors(equilibrium: Equilibrium, shown: Snapshot | None = None) -> np.ndarray:
    return _with_error(attrgetter("prevalence"), equilibrium, shown)[1]


def outcomes_of(equilibrium: Equilibrium, shown: Snapshot | None = None) -> dict[str, Estimate]:
    if not (names := equilibrium.problem.outcomes) or equilibrium.fine.extinct:
        return dict.fromkeys(names, Estimate(0.0, 0.0))
    return dict(zip(names, map(Estimate, *_with_error(outcomes_at, equilibrium, shown)), strict=True))


def _level_numbers(snapshot: Snapshot) -> Array:
    """For each level: its share, its compartments' shares of it, and its outcomes per person."""
    problem = snapshot.system.problem
    people = by_level(problem, snapshot.prevalence)
    share = people.sum(axis=1, keepdims=True)
    if snapshot.extinct:
        return np.zeros((len(share), 1 + people.shape[1] + len(problem.outcomes)))
    outcomes = membership(problem) @ outcomes_by_cell(snapshot.system, snapshot.x, snapshot.field)
    return np.hstack([share, per_person(np.hstack([people, outcomes]), share)])


def levels_of(equilibrium: Equilibrium, shown: Snapshot) -> dict[str, SteadyLevel]:
    problem, levels = equilibrium.problem, {}
    if not problem.strata:
        return {}
    names, (values, errors) = problem.model.compartments, _with_error(_level_numbers, equilibrium, shown)
    mesh, shares, densities = shown.profiles()[:3]
    shares, densities = shares_within(problem, shares), by_level(problem, densities)
    forces = list(forces_within(shown.system, shown.forces, shown.field))
    for k, (level, stratum) in enumerate(strata_of(problem.model).items()):
        levels[level] = SteadyLevel(
            stratum,
            **numbers_of(problem.model, values[k], errors[k]),
            profile=_functions(mesh, zip(names, shares[k], strict=True)),
            force=_functions(mesh, ((name, x if problem.host.ages else x[-1, -1]) for name, x in forces[k].items())),
            density=_functions(mesh, zip(names, densities[k] / (values[k, 0] or 1), strict=True)),
        )
    return levels


def state_of(equilibrium: Equilibrium, stability: Stability) -> State:
    problem, shown, kind = equilibrium.problem, stability.chosen or equilibrium.fine, kind_of(equilibrium)

    def by_name(values: Array) -> Iterable[tuple[str, Any]]:
        return zip(problem.model.compartments, problem.by_compartment(values, 0), strict=True)

    mesh, shares, densities, forces, incidence = shown.profiles()
    age = Estimate(*_with_error(attrgetter("mean_age_at_infection"), equilibrium, shown))
    amounts, errors = map(problem.by_pool, _with_error(attrgetter("amounts"), equilibrium, shown))
    totals = map(Estimate, *_with_error(attrgetter("totals"), equilibrium, shown))
    return State(
        kind,
        *stability.verdict,
        growth_rate_of(equilibrium, shown),
        {name: float(share) for name, share in by_name(shown.prevalence)},
        {name: float(error) for name, error in by_name(prevalence_errors(equilibrium, shown))},
        _functions(mesh, by_name(shares)),
        _functions(mesh, by_name(densities)),
        _functions(mesh, forces.items()),
        None if np.isnan(age.value) else age,
        spectrum_of(stability),
        boundary_invasion_number(equilibrium) if kind == "boundary" else None,
        None if problem.pools_near else store(equilibrium, stability),
        totals=dict(zip(problem.totals, totals, strict=True)),
        pools=dict(zip(problem.model.pools, map(Estimate, amounts, errors), strict=True)),
        outcomes=outcomes_of(equilibrium, shown),
        incidence=_functions(mesh, ((arrow, incidence(pairs)) for arrow, pairs in named_flows(problem).items())),
        population=Estimate(*_with_error(attrgetter("population"), equilibrium, shown)) if problem.has_size else None,
        levels=levels_of(equilibrium, shown),
        infected_compartments=infected_compartments(problem.model),
        ages=problem.host.ages,
        in_years=in_years(problem.model),
    )
