"""Where a simulation starts, from what the user asked for."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.analysis.levels.sums import strata_of
from spectral_epi.analysis.result import State, equilibrium_of, is_solved
from spectral_epi.base.errors import ModelError, located, suggest
from spectral_epi.equations.clocks import carried_places
from spectral_epi.equations.coefficients.rates import scalar
from spectral_epi.equations.problem import Problem
from spectral_epi.model.compiled import Term
from spectral_epi.model.model import compiled_of
from spectral_epi.model.rates import compile_number, describe
from spectral_epi.model.tree import variable
from spectral_epi.steady.search.states import SteadyStates, disease_free_state, kind_of
from spectral_epi.steady.threshold import Threshold

from . import by_age, without_ages
from .levels import in_proportion
from .polynomials import in_stages_of
from .start import Start, edges_in_tail, field_of

_NUDGE = 0.01  # of the infected at the endemic state


def form_of(problem: Problem) -> ModuleType:
    """A user gives densities in age, or numbers of people. The two modules have the same functions."""
    return by_age if problem.host.ages else without_ages


def _frozen_note(problem: Problem) -> str:
    return " of the rates at t = 0" if compiled_of(problem.model).timed else ""


def _require_living(threshold: Threshold) -> None:
    if threshold.fine.free.extinct:
        raise ModelError(
            "the population has no steady size to start from. Give its densities, or its numbers.", "start"
        )


def _population(threshold: Threshold, factor: float) -> Start:
    """Of a model without a disease."""
    _require_living(threshold)
    free = disease_free_state(threshold).fine
    account = f"the steady state{_frozen_note(threshold.problem)}" + ("" if factor == 1 else ", with 1% more people")
    return Start(lambda ages: factor * field_of(free, ages), np.empty(0), account, amounts=free.amounts)


def _invasion(threshold: Threshold, seed: float) -> Start:
    free, form = disease_free_state(threshold).fine, form_of(threshold.problem)
    if not threshold.problem.model.infected:
        return _population(threshold, 1 + _NUDGE)
    _require_living(threshold)
    cases = in_proportion(form.seeds(free), free)
    account = f"the disease-free state{_frozen_note(threshold.problem)}, with a share {seed:g}{form.EACH_AGE} infected"
    edges = edges_in_tail(free)
    return Start(
        lambda ages: (1 - seed) * field_of(free, ages) + seed * cases(ages), edges, account, amounts=free.amounts
    )


def _endemic(threshold: Threshold, nudge: float, steady: Callable[[], SteadyStates]) -> Start:
    if not threshold.problem.model.infected:
        return _population(threshold, 1 + nudge)
    problem, found = threshold.problem, steady()
    states = [state for state in found.equilibria if kind_of(state) == "endemic"]
    if not states:
        raise ModelError(
            f"no endemic state was found (the reproduction number is {threshold.number.value:.6g}). "
            "Start from invasion, or change the parameters.",
            "start",
        )

    state = in_stages_of(problem, states[-1])
    infected, warnings = problem.infected[:, None], list(found.convergence_warnings)
    sizes = state.system.space.cohort_sizes(state.field)
    sick, well = ((sizes * flags).sum(axis=-2, keepdims=True) for flags in (infected, ~infected))
    moved = np.minimum(nudge * sick, well)
    nudged = state.field * (1 + np.where(infected, moved / (sick + 1e-300), -moved / (well + 1e-300)))
    account = f"the endemic state{_frozen_note(problem)}"
    if nudge:
        account += f", with 1% more{form_of(problem).EACH_AGE} infected"
    if len(states) > 1:
        side = "beside" if nudge else "at"
        warnings.insert(0, f"There are {len(states)} endemic states. The start is {side} the most infected.")
    field = partial(field_of, dataclasses.replace(state, field=nudged))
    return Start(field, edges_in_tail(state), account, tuple(warnings), nudge / 10 or 1.0, amounts=state.amounts)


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

    alike = np.allclose(start.field(problem.probes).sum(axis=1), 1, rtol=1e-3)
    warnings = () if alike else ("The start was scaled to the pyramid's number of people at each age.",)
    return dataclasses.replace(start, field=field, warnings=warnings)


def _from_state(threshold: Threshold, state: State) -> Start:
    problem, names = threshold.problem, threshold.problem.model.compartments
    if unknown := [name for name in state.density if name not in names]:
        raise ModelError(
            f"the state has a compartment {unknown[0]!r}, which this model lacks. Use a state of this model.", "start"
        )
    if state.ages != problem.host.ages:
        raise ModelError("only one of the state and the model has ages. Use a state of this model.", "start")
    own = equilibrium_of(state).fine if is_solved(state) else None
    levels = list(state.levels)
    alike = own and carried_places(own.system.problem, problem, campaigns=False) is not None
    alike = alike and levels == list(strata_of(problem.model))
    if levels and not alike:
        raise ModelError(
            "a state with strata starts only a model with the same levels and compartments, and not once it has been "
            "loaded from a file. Run analyze on this model, or give densities.",
            "start",
        )
    start = form_of(problem).from_state(problem, state, own)
    if not levels:
        start = dataclasses.replace(start, field=in_proportion(start.field, threshold.fine.free))
    start = _on_pyramid(problem, start)
    if own and own.system.problem.pool_names == problem.pool_names:  # it knows their stages
        return dataclasses.replace(start, amounts=own.amounts)
    return _with_amounts(threshold, start, {name: amount.value for name, amount in state.pools.items()})


def _from_densities(threshold: Threshold, given: Mapping[str, Any]) -> Start:
    """A name such as I.f is of the people in one level. They are added to any that I gives."""
    problem, names = threshold.problem, threshold.problem.model.compartments
    by_level: dict[str | None, dict[str, Any]] = {}
    for key, spec in given.items():
        name, _, level = str(key).partition(".") if problem.strata and key not in names else (key, "", "")
        if name in names:
            by_level.setdefault(level or None, {})[name] = spec
        elif key not in problem.model.pools:
            raise ModelError(f"unknown compartment {name!r}. {suggest(name, names)}", "start")
    peopled = {
        level: own for level, own in by_level.items() if any(str(spec) not in ("0", "0.0") for spec in own.values())
    }
    parts = {level: form_of(problem).from_densities(problem, own) for level, own in (peopled or {None: {}}).items()}
    fields = [in_proportion(part.field, threshold.fine.free, level) for level, part in parts.items()]
    first, edges = next(iter(parts.values())), np.concatenate([part.edges for part in parts.values()])
    warnings = first.warnings if len(parts) == 1 else ()
    start = Start(lambda ages: np.sum([field(ages) for field in fields], axis=0), edges, first.account, warnings)
    return _with_amounts(threshold, _on_pyramid(problem, start), given)


def start_of(threshold: Threshold, start: Any, seed: float, steady: Callable[[], SteadyStates]) -> Start:
    """`steady` finds the steady states of the same model, perhaps with fewer stages."""
    if isinstance(start, State):
        return _from_state(threshold, start)
    if isinstance(start, Mapping):
        return _from_densities(threshold, start)
    if isinstance(start, str) and start in ("invasion", "endemic", "steady"):
        nudge = _NUDGE if start == "endemic" else 0.0
        return _invasion(threshold, seed) if start == "invasion" else _endemic(threshold, nudge, steady)
    raise ModelError(
        f'{describe(start)} is not a start. Give "invasion", "endemic", "steady", a State, a Simulation, or a dict of '
        "densities.",
        "start",
    )
