"""The share of people whom each protective flow or pulse moves when there is no disease."""

import logging
from collections.abc import Iterator

import numpy as np

from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from spectral_epi.base.errors import AccuracyError
from spectral_epi.equations.meshing import first_edges
from spectral_epi.equations.outcomes import met_by_pulses
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.system import System
from spectral_epi.steady.newton import disease_free

from .implied import Course, protective_flows
from .result import Reach

_log = logging.getLogger(__name__)


def reach_of(problem: Problem, course: Course) -> tuple[Reach, ...]:
    flows = protective_flows(problem, course)
    if not (problem.model.population.ages and (flows or problem.pulses)):
        return ()
    mesh, found = Mesh(first_edges(problem, 16, 1e-8), element("chebyshev", 16)), []
    try:
        free = disease_free(System.on(problem.without_imports, mesh, problem.scales))
    except AccuracyError as error:  # an analysis explains it
        _log.info("Whom the programmes reach is not shown, as there is no disease-free state: %s", error)
        return ()
    living = free.field.sum(axis=1)
    for (origin, _), flow in flows.items():
        hazard = flow(mesh.nodes) * mesh.weights
        moved = float((hazard * free.field[:, origin] / np.where(living > 0, living, 1)).sum())
        found.append(Reach(flow.term.key, None, float(-np.expm1(-hazard.sum())), moved))
    for dose, (number, alive) in met_by_pulses(free.system, free.x, free.field).items():
        key = dose.rate.term.key.removesuffix(".shares")
        found.append(Reach(key, dose.age, float(dose.share), float(number / alive) if alive else 0.0))
    return tuple(found)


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
