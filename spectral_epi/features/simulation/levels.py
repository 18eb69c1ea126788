"""Strata in a simulation: how a start is shared among the levels, and the series of each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from age_operators.arrays import Array, Function
from spectral_epi.analysis.levels.sums import by_level, per_person, places_in, strata_of
from spectral_epi.base.result import Result, Table, by_columns
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.model.compiled import CompiledOutcome
from spectral_epi.model.model import Model, compiled_of, recompiled

from .start import field_of


@dataclass(frozen=True, eq=False)
class SimulatedLevel(Result):
    """The people in one level of a stratum, at the simulation's times. All but their `share` is among those people."""

    stratum: str
    share: np.ndarray  # of the whole population
    share_error: np.ndarray
    prevalence: Mapping[str, np.ndarray]
    prevalence_error: Mapping[str, np.ndarray]
    outcomes: Mapping[str, np.ndarray]  # per person
    outcome_error: Mapping[str, np.ndarray]

    def _table(self) -> Table:
        names = ["share", *self.prevalence, *(f"outcome_{name}" for name in self.outcomes)]
        values = [self.share, *self.prevalence.values(), *self.outcomes.values()]
        errors = [self.share_error, *self.prevalence_error.values(), *self.outcome_error.values()]
        return by_columns([*names, *(f"{name}_error" for name in names)], *values, *errors)

    def __repr__(self) -> str:
        return f"<A level of {self.stratum}, at {len(self.share)} times>"


def in_proportion(field: Function, free: Snapshot, level: str | None = None) -> Function:
    """A field that is equal in all cells, shared among those of a level as the people are without disease."""
    problem = free.system.problem
    if not (strata := problem.strata):
        return field
    members = places_in(problem, level, "start")

    def shared(ages: Array) -> Array:
        people = field_of(free, ages) if problem.host.ages else free.prevalence[None]
        sizes = ((people + 1e-200) * members).reshape(len(people), strata.count, -1).sum(axis=2)
        return field(ages) * (strata.count * sizes / sizes.sum(axis=1, keepdims=True))[:, problem.cell_of]

    return shared


def with_level_outcomes(model: Model) -> Model:
    """With each level's part of each outcome as a further one, so that a run records it and bounds its error."""
    compiled = compiled_of(model)
    if not (compiled.strata and compiled.outcomes):
        return model

    def part(outcome: CompiledOutcome, cells: Array) -> CompiledOutcome:
        parts = tuple(outcome.by_cell[cell] for cell in np.flatnonzero(cells))
        kinds = "flows", "compartments", "pulses", "campaigns"
        whole: Any = (sum((getattr(own, kind) for own in parts), ()) for kind in kinds)
        return replace(CompiledOutcome(parts[0].weight, *whole), by_cell=parts)

    parts = {
        f"{name} -> level {level}": part(outcome, cells)
        for level, cells in compiled.strata.members.items()
        for name, outcome in compiled.outcomes.items()
    }
    return recompiled(model, replace(compiled, outcomes=compiled.outcomes | parts), model.parameters)


def levels_of(problem: Problem, values: Array, errors: Array, added: Array) -> dict[str, SimulatedLevel]:
    """From the series (time, series) of a problem `with_level_outcomes`. Each time's errors have something `added`."""
    model, strata = problem.model, strata_of(problem.model)
    if not strata:
        return {}

    def parts(series: Array) -> tuple[Array, Array]:
        outcomes = series[:, len(problem.infected_places) + len(model.outcomes) :]
        people = by_level(problem, series[:, : problem.width].T)
        outcomes = outcomes.T.reshape(len(strata), len(model.outcomes), len(series))
        return people.sum(axis=1, keepdims=True), np.hstack([people, outcomes])

    (share, numbers), (share_error, error) = parts(values), parts(errors)
    within = per_person(numbers, share)
    error, count = per_person(error + within * share_error, share) + added, len(model.compartments)
    return {
        level: SimulatedLevel(
            stratum,
            share[k, 0],
            share_error[k, 0] + added,
            *(dict(zip(model.compartments, own[k, :count], strict=True)) for own in (within, error)),
            *(dict(zip(model.outcomes, own[k, count:], strict=True)) for own in (within, error)),
        )
        for k, (level, stratum) in enumerate(strata.items())
    }
