"""What the equations need to know of the compartments that have clocks. See `model/clocks.py`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import Any, TypeVar

import numpy as np

from age_operators.arrays import Array

from ..base.errors import ModelError
from ..model.clocks import Level, Resolution
from ..model.model import Model, compiled_of
from ..model.passes.clocks import Clocked, roughened, stages_at
from .coefficients.rates import AgeRate, scalar
from .problem import Problem

Key = TypeVar("Key")


def _rough(rates: Mapping[Key, AgeRate], level: Level) -> dict[Key, AgeRate]:
    return {
        key: replace(rate, term=replace(rate.term, tree=roughened(rate.term.tree, level))) if rate.term.signed else rate
        for key, rate in rates.items()
    }


@lru_cache(maxsize=4)
def _with_rough_clocks(problem: Problem, level: Level) -> Problem:
    return problem.variant(
        flows=_rough(problem.flows, level),
        excess_mortality=_rough(problem.excess_mortality, level),
        forces=tuple(replace(force, sources=_rough(force.sources, level)) for force in problem.forces),
    )


def lags_are_exact(problem: Problem) -> bool:
    """Whether `Lag`s make the polynomials in tau exact. They take losses as alike for all, and gains as entries."""
    clocks = [own.clock for own in compiled_of(problem.model).clocks if own.dense]
    if clocks and problem.strata and any(stratum.moves for stratum in problem.strata.strata):
        return False
    return all(stages.even for clock in clocks for stages in stages_at(clock, problem.model.parameters))


def steady_level(problem: Problem) -> Level:
    """Of the rough equations of a steady state. The pools of an exact tail have no lags."""
    return "half" if not lags_are_exact(problem) else "fewer" if problem.tail else "exact"


def at_level(problem: Problem, rough: bool, steady: bool = False) -> Problem:
    """The rough degree in age goes with the rough resolution in tau, so that every error covers both."""
    if not (rough and compiled_of(problem.model).clocks):
        return problem
    return _with_rough_clocks(problem, steady_level(problem) if steady else "shared")


def cell_parameters(problem: Problem, cell: int) -> dict[str, float]:
    """With those by level as this cell has them."""
    levels, given = problem.strata.levels_of(cell) if problem.strata else [], problem.model.parameters
    return {**given, **{name.split(".")[0]: x for name, x in given.items() if name.partition(".")[2] in levels}}


def signed_places(problem: Problem, count: int) -> Array:
    """Flags those of the clocks, among the compartments and any further places up to `count`."""
    return np.isin(np.arange(count), [place for places in problem.clock_places for place in places])


def not_negative(problem: Problem, values: Array) -> Array:
    """Values (..., compartment), with zero for any number of people that is negative."""
    return np.where(signed_places(problem, problem.width), values, np.maximum(values, 0))


def resolution_of(model: Model) -> Resolution:
    return next((own.clock.resolution for own in compiled_of(model).clocks), Resolution())


def _settings(problem: Problem) -> list[tuple]:
    """All that the meaning of the clocks' places depends on, besides their resolution."""
    return [
        (own.compartment, stages.first.line.matrix().tobytes(), *stages.first.passages)
        for own in compiled_of(problem.model).clocks
        for stages in stages_at(own.clock, problem.model.parameters)
    ]


def require_same_clocks(old: Problem | None, new: Problem) -> None:
    """For a start from another problem, or with None from a state that was loaded."""
    if (_settings(old) if old else []) != _settings(new):
        raise ModelError(
            "with ages, the times since entry carry over only to a model with the same durations and rates in tau, "
            "and not from a state that was loaded from a file. Keep those as they were, or give densities.",
            "start",
        )


def _clocks_by_cell(problem: Problem) -> Iterator[tuple[Clocked, int, dict[str, float]]]:
    """With the first place and the parameters of the cell."""
    for clocked, cell in product(compiled_of(problem.model).clocks, range(problem.cell_of[-1] + 1)):
        yield clocked, problem.strata.place(0, cell) if problem.strata else 0, cell_parameters(problem, cell)


def _labels(problem: Problem) -> list[tuple]:
    """Of the places: the cell and compartment of each, and its number there or the time of its campaign. The stages
    of a clock share one label."""
    dated, seen, labels, stages = dict[int, tuple[float]](), Counter[tuple](), [], set[int]()
    for clocked, first, parameters in _clocks_by_cell(problem):
        stages |= {first + place for place in clocked.places}
        for term, places in clocked.cohorts.by_time.items():
            dated |= {first + place: (scalar(term, parameters),) for place in places}
    for place, pair in enumerate(zip(problem.cell_of.tolist(), problem.names, strict=True)):
        seen[key := (*pair, *dated.get(place, ()))] += place not in stages
        labels.append((*key, 0 if place in stages else seen[key]))
    return labels


def _among_stages(old: Problem, new: Problem, rough: bool) -> Iterator[tuple[Array, Array, Array]]:
    """The places of each clock in both, and the matrix between them. The last place keeps the number of people."""
    for (was, start, before), (now, first, after) in zip(_clocks_by_cell(old), _clocks_by_cell(new), strict=False):
        one, other = (
            own.clock.at(tuple(values[name] for name in own.clock.names))
            for own, values in ((was, before), (now, after))
        )
        matrix = np.zeros((len(was.places), len(now.places)))
        if (rough or was.clock.resolution != now.clock.resolution) and not (one.clock.gated or other.clock.gated):
            matrix[: one.size, : other.size] = other.line.projection(one.line, rough).T
        else:
            np.fill_diagonal(matrix[:-1, :-1], 1)
        matrix[:, -1] = 1 - matrix.sum(axis=1)
        yield start + np.array(was.places), first + np.array(now.places), matrix


def carried_places(old: Problem, new: Problem, campaigns: bool = True, rough: bool = False) -> Array | None:
    """The matrix (old, new) that takes values to the same places, or only their `rough` part in tau. None if the two
    differ in more than their polynomials and the cohorts of `campaigns` that only the new one has; or, without that
    flag, that either has."""
    was, now = _labels(old), _labels(new)
    lost, gained = set(was) - set(now), set(now) - set(was)
    if (campaigns and lost) or any(len(label) == 3 for label in lost | gained):
        return None
    carried = np.array([[one == other for other in now] for one in was], dtype=float)
    for origins, targets, matrix in _among_stages(old, new, rough):
        carried[np.ix_(origins, targets)] = matrix
    return carried


def refuse_clocks(problem: Problem, what: str) -> None:
    if clocks := compiled_of(problem.model).clocks:
        raise ModelError(
            f"{what} cannot be computed where both age and the time since entry matter, as they do here. Give this "
            "stay as a gamma of whole shape, with no tau.",
            clocks[0].clock.terms[0].key,
        )


def on_steady_stays(problem: Problem, leaving: Mapping[tuple[int, int | None], Any]) -> Array:
    """The share of each place in its clock under a steady inflow and the given rates (from, to); elsewhere one."""
    matrix, shares = np.zeros((problem.width + 1, problem.width)), np.ones(problem.width)
    for (origin, target), rate in leaving.items():
        matrix[-1 if target is None else target, origin] += rate
        matrix[origin, origin] -= rate
    for places in problem.clock_places:
        within = matrix[np.ix_(places, places)] - 1e-6 / problem.host.mean_age * np.eye(len(places))
        shares[places] = (amounts := np.linalg.inv(within)[:, 0]) / amounts.sum()
    return shares


def clock_floors(problem: Problem, places: Array) -> list[float]:
    """The `Stages.floor` of each clock that has one of these places."""
    owners = problem.owners[places]
    clocks = [own.clock for own in compiled_of(problem.model).clocks if own.compartment in owners]
    return [stages.floor for clock in clocks for stages in stages_at(clock, problem.model.parameters)]
