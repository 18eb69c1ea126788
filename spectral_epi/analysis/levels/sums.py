"""From values by place, those of each level of each stratum."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from age_operators.arrays import Array

from ...base.errors import ModelError, suggest
from ...equations.problem import Problem
from ...equations.system import System
from ...model.model import Model, compiled_of


def strata_of(model: Model) -> dict[str, str]:
    """Each level's stratum."""
    strata = compiled_of(model).strata
    return {level: stratum.name for stratum in strata.strata for level in stratum.levels} if strata else {}


def infected_compartments(model: Model) -> tuple[str, ...]:
    """Without the pools, which have no level."""
    return tuple(name for name in model.compartments if name in model.infected)


def require_level(level: Any, levels: Mapping[str, Any], key: str = "level") -> str:
    if not isinstance(level, str) or level not in levels:
        mend = suggest(str(level), levels) if levels else "The model has no strata."
        raise ModelError(f"there is no level {level!r}. {mend}", key)
    return level


def membership(problem: Problem) -> Array:
    """Flags (level, cell)."""
    assert problem.strata
    return np.array(list(problem.strata.members.values()))


def places_in(problem: Problem, level: str | None, key: str = "level") -> Array:
    """A flag for each place. None stands for the whole host."""
    if level is None:
        return np.ones(problem.width, dtype=bool)
    members = problem.strata.members if problem.strata else {}
    return members[require_level(level, members, key)][problem.cell_of]


def places_among(problem: Problem, levels: Any) -> Array:
    """Those in any of the levels that are named of each stratum."""
    strata, found = strata_of(problem.model), dict[str, Array]()
    for level in levels if isinstance(levels, list | tuple) else [] if levels is None else [levels]:
        places = places_in(problem, level, "levels")
        found[strata[level]] = found.get(strata[level], places) | places
    return np.all([places_in(problem, None), *found.values()], axis=0)


def by_level(problem: Problem, values: Array) -> Array:
    """From values (place, ...), their sums (level, compartment, ...)."""
    members = membership(problem)
    in_cells = values.reshape(members.shape[1], -1, *values.shape[1:])
    owners = np.arange(len(problem.model.compartments))[:, None] == problem.owners[: in_cells.shape[1]]
    return np.tensordot(1.0 * owners, np.tensordot(1.0 * members, in_cells, 1), (1, 1)).swapaxes(0, 1)


def per_person(values: Array, people: Array) -> Array:
    """Zero where there is nobody."""
    return np.divide(values, people, out=np.zeros(np.broadcast(values, people).shape), where=people > 0)


def shares_within(problem: Problem, values: Array) -> Array:
    """From people (place, ...), each compartment's share (level, compartment, ...) of those in the level."""
    sums = by_level(problem, values)
    return per_person(sums, sums.sum(axis=1, keepdims=True))


def forces_within(system: System, forces: Mapping[str, Array], fields: Array) -> Iterator[dict[str, Array]]:
    """For each level, the mean of each force over its people of each age."""
    problem, sizes = system.problem, np.maximum(system.space.cohort_sizes(fields), 0) + 1e-200
    for level in strata_of(problem.model):
        places, means = np.flatnonzero(places_in(problem, level)), {}
        for force in problem.forces:
            weighted = sum(sizes[..., i, :] * forces[force.labels[force.copy_of[i]]] for i in places)
            means[force.name] = weighted / sizes[..., places, :].sum(axis=-2)
        yield means
