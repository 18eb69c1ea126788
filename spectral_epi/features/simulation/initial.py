"""Where a simulation starts."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge
from age_operators.mesh.piecewise import Unresolved, approximate
from spectral_epi.analysis.result import State, equilibrium_of, is_solved
from spectral_epi.base.errors import ModelError, located, suggest
from spectral_epi.base.functions import AgeFunction
from spectral_epi.equations.coefficients.rates import AgeRate, checked, declared_breaks, has_python, scaffold, scalar
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.equations.spaces.space import Space
from spectral_epi.model.compiled import Term
from spectral_epi.model.model import compiled_of
from spectral_epi.model.rates import PythonCall, compile_number, compile_rate, describe
from spectral_epi.model.tau import in_tau
from spectral_epi.model.tree import Node, variable
from spectral_epi.steady.search.states import disease_free_state, kind_of, steady_states
from spectral_epi.steady.threshold import Threshold

from .without_ages import carried_on, field_from

NUDGE = 0.01  # of the infected at the endemic state


@dataclass(frozen=True, eq=False)
class Computed:
    """A field as an earlier run has it on its mesh."""

    field: Callable[[Array], Array]
    pieces: Array  # on which it is smooth
    masses: Array | None  # of the compartments, if they are to be kept


@dataclass(frozen=True, eq=False)
class Start:
    field: Callable[[Array], Array]  # flat ages -> (age, compartment): densities over those of the stable host
    edges: Array  # where it jumps or kinks
    account: str
    warnings: tuple[str, ...] = ()
    strictness: float = 1.0  # a factor on the tolerance, where the interest is in a small and fading signal
    amounts: Array = dataclasses.field(default_factory=lambda: np.empty(0))  # in the pools
    time: float = 0.0
    depth: float = 0.0  # the infected are to be multiplied by its exponential
    log_size: float = 0.0  # and every compartment by that of this
    computed: Computed | None = None  # to step from in place of `field`, which is then slow to evaluate

    def on(self, space: Space, pieces: Array) -> Array:
        """The field on a mesh. It is smooth on the `pieces`, unless it was computed."""
        if (computed := self.computed) is None:
            return space.sampled(self.field, pieces)
        field = space.mesh.projection(computed.field, np.r_[computed.pieces, pieces])
        if space.lumped:
            field[-1] = (field[-1] @ space.mesh.element.weights)[:, None]
            if computed.masses is not None:
                field[-1] += (computed.masses - space.masses(field))[:, None] / space.people[-1, 0].sum()
        return field


def stable_density(problem: Problem, ages: Array) -> Array:
    """People per year of age in the host without disease."""
    return problem.host.births * problem.host.discounted(ages)


def _field_of(snapshot: Snapshot, ages: Array) -> Array:
    """Where births follow the mothers any size will do, and otherwise the state has its own."""
    mesh, size = snapshot.system.mesh, snapshot.total if snapshot.system.problem.fertility else 1.0
    return np.maximum(mesh.interpolate(snapshot.field, np.minimum(ages, mesh.edges[-1])), 0) / size


def _over_stages(problem: Problem, values: Array) -> Array:
    """From values (..., compartment), with each compartment shared equally among its hidden stages."""
    return (values / np.bincount(problem.owners))[..., problem.owners]


def _frozen_note(threshold: Threshold) -> str:
    return " of the rates at t = 0" * compiled_of(threshold.problem.model).timed


def _invasion(threshold: Threshold, seed: float) -> Start:
    free, infected = disease_free_state(threshold).fine, threshold.problem.infected
    seeded = None if threshold.problem.host.ages else field_from(threshold.problem, infected / infected.sum(), {})

    def field(ages: Array) -> Array:
        values = _field_of(free, ages)
        cases = seeded(ages) if seeded else values.sum(axis=1, keepdims=True) * infected / infected.sum()
        return (1 - seed) * values + seed * cases

    share = f"a share {seed:g}" + " of each age" * (not seeded)
    account = f"the disease-free state{_frozen_note(threshold)}, with {share} infected"
    return Start(field, np.empty(0), account, amounts=free.amounts)


def _endemic(threshold: Threshold, nudge: float) -> Start:
    found, infected, has_ages = steady_states(threshold), threshold.problem.infected, threshold.problem.host.ages
    states = [state for state in found.equilibria if kind_of(state) == "endemic"]
    if not states:
        raise ModelError(
            f"no endemic state was found (the reproduction number is {threshold.number.value:.6g}). "
            "Start from invasion, or change the parameters.",
            "start",
        )

    def field(ages: Array) -> Array:
        values = _field_of(states[-1].fine, ages)
        people = values if has_ages else states[-1].fine.prevalence[None]
        sick, well = people[:, infected].sum(axis=1, keepdims=True), people[:, ~infected].sum(axis=1, keepdims=True)
        moved = np.minimum(nudge * sick, well)
        return values * (1 + np.where(infected, moved / (sick + 1e-300), -moved / (well + 1e-300)))

    side = "beside" if nudge else "at"
    several = [f"There are {len(states)} endemic states. The start is {side} the most infected."] * (len(states) > 1)
    return Start(
        field,
        np.empty(0),
        "the endemic state"
        + _frozen_note(threshold)
        + (", with 1% more infected" + " at each age" * has_ages) * bool(nudge),
        (*several, *found.convergence_warnings),
        nudge / 10 or 1.0,
        amounts=states[-1].fine.amounts,
    )


def _in_tau(problem: Problem, state: State, own: Snapshot | None) -> Callable[[Array], Array]:
    names, size = problem.model.compartments, state.population.value if state.population else 1.0
    if own and own.system.problem.names == problem.names != list(names):  # only it knows the hidden stages
        return carried_on(own.system.problem, own.system.mesh, own.field, problem)
    by_tau = {name: f for name, f in state.density.items() if names.index(name) in problem.stays and f.integral()}
    parts: dict[str, Any] = {**state.prevalence, **by_tau}
    return _without_ages(problem, {name: size * part for name, part in parts.items()}).field


def _from_state(problem: Problem, state: State) -> Start:
    names = problem.model.compartments
    if unknown := [name for name in state.density if name not in names]:
        raise ModelError(
            f"the state has a compartment {unknown[0]!r}, which this model lacks. Use a state of this model.", "start"
        )
    if state.ages != problem.host.ages:
        raise ModelError("only one of the state and the model has ages. Use a state of this model.", "start")
    own = equilibrium_of(state).fine if is_solved(state) else None
    if not state.ages:
        return Start(_in_tau(problem, state, own), np.empty(0), f"the given {state.kind} state")
    end = next(iter(state.density.values())).edges[-1]
    if not problem.host.unbounded and not np.isclose(end, problem.host.end):
        raise ModelError(
            f"the state's ages end at {end:g}, but the model's at {problem.host.end:g}. Give both the same max_age.",
            "start",
        )

    def field(ages: Array) -> Array:
        inside = np.minimum(ages, end)
        shares = np.array([state.profile[name](inside) if name in state.density else 0 * ages for name in names]).T
        shares = _over_stages(problem, shares)
        if own is not None and own.system.problem.names == problem.names:  # it knows the stages
            shares = _field_of(own, ages)
            shares /= shares.sum(axis=1, keepdims=True) + 1e-300
        # The product of the factors keeps its relative accuracy at ages that few reach; a fitted density does not.
        if own is None:
            density = sum(function(inside) for function in state.density.values())
            density = np.where(density > 1e-12 / problem.host.mean_age, density, 0)
            if state.population and not problem.fertility:
                density *= state.population.value / (problem.host.births * problem.host.size)
        else:
            density = _field_of(own, ages).sum(axis=1) * own.system.problem.host.profile(inside)
        return np.maximum(shares, 0) * (density * (ages <= end) / (problem.host.profile(ages) + 1e-300))[:, None]

    edges = own.system.problem.breaks if own else next(iter(state.density.values())).edges
    return Start(field, edges, f"the given {state.kind} state")


def _density(problem: Problem, key: str, spec: Any) -> tuple[Callable[[Array], Array], Array]:
    """A user's density, and edges that show every feature of it."""
    host, parameters = problem.host, problem.model.parameters
    if isinstance(spec, AgeFunction):
        end = spec.edges[-1]
        return lambda ages: np.maximum(spec(np.minimum(ages, end)), 0) * (ages <= end), spec.edges
    call = PythonCall(lambda ages: stable_density(problem, ages), 1, (), (), (-np.inf, np.inf))
    names = {} if "stable" in parameters else {"stable": Node("call", (variable("a"),), call)}
    if not host.ages:
        names, spec = {} if "tau" in parameters else {"tau": variable("a")}, in_tau(spec, False)[0]
    with located(key):
        tree = compile_rate(spec, {name: variable(name) for name in parameters}, names)
        breaks = declared_breaks(tree, parameters, scaffold(host.end, host.unbounded))
    # `stable` has these kinks, but the field has not.
    kinks = host.deaths.breaks if host.deaths and has_python(tree) else np.empty(0)
    given, known = (
        AgeRate(Term(key, tree), parameters, breaks).unchecked,
        merge(breaks, scaffold(host.end, host.unbounded), kinks, end=host.end),
    )
    # Densities are often made from computed ones, so a little noise about zero is let through.
    noise = 1e-8 * np.abs(np.nan_to_num(given(np.r_[problem.probes, (known[1:] + known[:-1]) / 2]))).max()

    def density(ages: Array) -> Array:
        values = given(ages)
        return checked(np.where((-noise <= values) & (values < 0), 0, values), key, ages, "density")

    try:
        survey = approximate(density, known, pieces=24, tol=1e-9)
    except Unresolved as error:
        raise ModelError(
            f"it is too rough to resolve near age {error.age:.6g}. Smooth it, or give it as steps.", key
        ) from None
    # The survey's short pieces show narrow features. They crowd without end at a jump, where one edge is enough.
    widths = np.diff(survey.edges)
    found = ~np.isin(survey.edges, known)
    narrow = (widths < host.end / 70) & (widths > 1e-5 * host.end) & (found[:-1] | found[1:])
    return density, np.r_[breaks, survey.singular_points(known), survey.edges[:-1][narrow], survey.edges[1:][narrow]]


def _without_ages(problem: Problem, given: Mapping[str, Any]) -> Start:
    """A number of people for each compartment, or a density for one that is followed in tau."""
    model, settled = problem.model, problem.host.births * problem.host.size
    numbers, densities = np.zeros(len(model.compartments)), {}
    for name, spec in given.items():
        i, key = model.compartments.index(name), f"start.{name}"
        by_tau = isinstance(spec, str) and "tau" not in model.parameters and re.search(r"\btau\b", spec)
        if not (by_tau or callable(spec) or isinstance(spec, Mapping)):
            with located(key):
                tree = compile_number(spec, {name: variable(name) for name in model.parameters})
            numbers[i] = scalar(Term(key, tree), model.parameters)
        elif i in problem.stays:
            density, edges = _density(problem, key, spec)
            end = edges[-1] if isinstance(spec, AgeFunction) else problem.host.end
            densities[i] = lambda times, density=density: density(times) / settled, np.append(edges, end)
        else:
            raise ModelError("nothing in this compartment depends on tau. Give the number of people.", key)
    field = field_from(problem, _over_stages(problem, numbers) / settled, densities)
    size = numbers.sum()
    for density, edges in densities.values():
        mesh = Mesh(merge(edges, end=edges[-1]), element("galerkin", 40))
        size += settled * (density(mesh.nodes) * mesh.weights).sum()
    if not size > 0:
        raise ModelError("nobody is alive at the start. Give a positive number for some compartment.", "start")
    warning = f"The start has {size:.4g} people, but the model's births sustain {settled:.4g}."
    unlike = not problem.host.closed and not 0.1 < size / settled < 10
    edges = np.concatenate([np.empty(0), *(edges for _, edges in densities.values())])
    return Start(field, edges, "the given numbers", (warning,) * unlike)


def _from_densities(problem: Problem, densities: Mapping[str, Any]) -> Start:
    names, host = problem.model.compartments, problem.host
    for name in densities:
        if name not in names:
            raise ModelError(f"unknown compartment {name!r}. {suggest(name, names)}", "start")
    if not host.ages:
        return _without_ages(problem, densities)
    parts = {name: _density(problem, f"start.{name}", spec) for name, spec in densities.items()}
    edges = merge(*(edges for _, edges in parts.values()), end=host.end)

    def people(ages: Array) -> Array:
        return _over_stages(problem, np.array([parts[n][0](ages) if n in parts else 0 * ages for n in names]).T)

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
    size, settled = masses.sum(), host.births * host.size
    warnings = [
        f"The start has {size:.4g} people, but the model's births sustain {settled:.4g}. "
        "Densities are people per year of age."
    ] * (not problem.fertility and not 0.1 < size / settled < 10)
    return Start(
        lambda ages: people(ages) / np.maximum(stable_density(problem, ages), 1e-100 * host.births)[:, None],
        edges,
        "the given densities",
        tuple(warnings),
    )


def _with_amounts(threshold: Threshold, start: Start, given: Mapping[str, Any]) -> Start:
    """Pools that are not named start as they are without disease."""
    model, amounts = threshold.problem.model, threshold.fine.free.amounts.copy()
    for k, name in enumerate(model.pools):
        if name in given:
            with located(f"start.{name}"):
                tree = compile_number(given[name], {name: variable(name) for name in model.parameters})
            stages = threshold.problem.pool_owners == k
            amounts[stages] = scalar(Term(f"start.{name}", tree), model.parameters) / stages.sum()
    return dataclasses.replace(start, amounts=amounts)


def _on_pyramid(problem: Problem, start: Start) -> Start:
    """A host with a pyramid keeps it, so a start gives only the shares at each age."""
    if not compiled_of(problem.model).demography.observed:
        return start

    def field(ages: Array) -> Array:
        values = start.field(ages)
        if not (totals := values.sum(axis=1, keepdims=True)).all():
            raise ModelError(
                f"it has nobody of age {ages[totals.argmin()]:.4g}, but the pyramid has. "
                'Give densities at every age, such as "0.9 * stable".',
                "start",
            )
        return values / totals

    scaled = not np.allclose(start.field(problem.probes).sum(axis=1), 1, rtol=1e-3)
    warnings = ("The start was scaled to the pyramid's number of people at each age.",) * scaled
    return dataclasses.replace(start, field=field, warnings=warnings)


def start_of(threshold: Threshold, start: Any, seed: float) -> Start:
    if isinstance(start, State):
        amounts = {name: amount.value for name, amount in start.pools.items()}
        begun = _with_amounts(threshold, _on_pyramid(threshold.problem, _from_state(threshold.problem, start)), amounts)
        own = equilibrium_of(start).fine if start.pools and is_solved(start) else None
        same = own and own.system.problem.pool_names == threshold.problem.pool_names  # it knows their stages
        return dataclasses.replace(begun, amounts=own.amounts) if own and same else begun
    if isinstance(start, Mapping):
        hosts = {name: spec for name, spec in start.items() if name not in threshold.problem.model.pools}
        return _with_amounts(
            threshold, _on_pyramid(threshold.problem, _from_densities(threshold.problem, hosts)), start
        )
    if isinstance(start, str) and start in ("invasion", "endemic", "steady"):
        return _invasion(threshold, seed) if start == "invasion" else _endemic(threshold, NUDGE * (start == "endemic"))
    raise ModelError(
        f'{describe(start)} is not a start. Give "invasion", "endemic", "steady", a State, a Simulation, or a dict of '
        "densities.",
        "start",
    )
