"""The share of people whom each protective flow or pulse moves when there is no disease."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from spectral_epi.base.errors import AccuracyError
from spectral_epi.equations.meshing import first_edges
from spectral_epi.equations.outcomes import met_by_pulses
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.equations.system import System
from spectral_epi.steady.newton import disease_free

from .implied import Course, protective_flows
from .result import Reach

_log = logging.getLogger(__name__)


def without_disease(problem: Problem, course: Course) -> Snapshot | None:
    """The disease-free state, if there is one and `check` has a use for it."""
    if not (problem.strata or (problem.host.ages and (problem.pulses or protective_flows(problem, course)))):
        return None
    mesh = Mesh(first_edges(problem, 16, 1e-8), element("chebyshev", 16))
    try:
        return disease_free(System.on(problem.without_imports, mesh, problem.scales))
    except AccuracyError as error:  # an analysis explains it
        _log.info("Sizes and the reach of programmes are not shown, as there is no disease-free state: %s", error)
        return None


def _over_cells(problem: Problem, found: list[tuple[int, Reach]]) -> tuple[Reach, ...]:
    """From each with the place that it leaves: one for all the cells in which it moves the same share."""
    if not (strata := problem.strata):
        return tuple(reach for _, reach in found)
    groups: dict[tuple[str, float | None, float], list[tuple[int, Reach]]] = {}
    for place, reach in found:
        groups.setdefault((reach.key, reach.age, reach.share), []).append((problem.cell_of[place], reach))

    def joined(group: list[tuple[int, Reach]]) -> Reach:
        cells = np.isin(np.arange(strata.count), [cell for cell, _ in group])
        levels = [level for level, members in strata.members.items() if members[cells].any()]
        whole = {level for own in strata.strata if set(own.levels) <= set(levels) for level in own.levels}
        cohort = sum(reach.cohort for _, reach in group)
        return replace(group[0][1], cohort=cohort, levels=tuple(level for level in levels if level not in whole))

    return tuple(map(joined, groups.values()))


def reach_of(free: Snapshot, course: Course) -> tuple[Reach, ...]:
    problem, mesh, living, found = free.system.problem, free.system.mesh, free.field.sum(axis=1), []
    if not problem.host.ages:
        return ()
    for (origin, _), flow in protective_flows(problem, course).items():
        hazard = flow(mesh.nodes) * mesh.weights
        moved = float((hazard * free.field[:, origin] / np.where(living > 0, living, 1)).sum())
        found.append((origin, Reach(flow.term.key, None, float(-np.expm1(-hazard.sum())), moved)))
    for dose, (number, alive) in met_by_pulses(free.system, free.x, free.field).items():
        key = dose.rate.term.key.removesuffix(".shares")
        found.append((dose.pair[0], Reach(key, dose.age, float(dose.share), float(number / alive) if alive else 0.0)))
    return _over_cells(problem, found)


def coverage_as_rate(problem: Problem, course: Course) -> Iterator[str]:
    """A protective flow such as `0.92 * between(a, 1, 2)`, whose rate looks like the share that was meant."""
    for flow in protective_flows(problem, course).values():
        nodes = list(flow.term.tree.walk())
        operators = {node.operator for node in nodes}
        if flow.smooth or len(flow.breaks) > 2 or "between" not in operators or "log" in operators:
            continue
        edges = np.r_[0.0, flow.breaks, problem.host.end]
        rates = flow((edges[1:] + edges[:-1]) / 2)
        k = int(rates.argmax())
        if np.count_nonzero(rates) == 1 and 0.5 < rates[k] < 1 and np.isclose(edges[k + 1] - edges[k], 1):
            yield (
                f"{flow.term.key} is a rate, not a coverage: {rates[k]:.3g} from age {edges[k]:g} to {edges[k + 1]:g} "
                f"moves {-np.expm1(-rates[k]):.0%}. To move {rates[k]:.0%}, write it under [pulses], as "
                f"{{ ages = [{edges[k]:g}], shares = [{rates[k]:.3g}] }}."
            )
