"""The cycles without disease of a population that limits itself, along one parameter."""

from dataclasses import replace

import numpy as np

from age_operators.newton import bracketed_root
from spectral_epi.curves.axis import LENGTH
from spectral_epi.periodic.accuracy import Converged
from spectral_epi.periodic.populations import populations_of
from spectral_epi.periodic.states import extinct_state, extinction_threshold, healthy_family

from .events import Event
from .tracing import ALONG, Items, Tracing

GRID = np.linspace(0, LENGTH, 9).tolist()
_SAME = 1e-3  # on the axis


def sizes_along(work: Tracing) -> list[int]:
    """How many such cycles there are at each position of the grid."""
    problems = (work.family.at(position).problem for position in GRID)
    return [len(populations_of(problem).every) if problem.limits_itself else 1 for problem in problems]


def placed(state: Converged, position: float) -> Converged:
    return replace(state, fine=replace(state.fine, cycle=replace(state.cycle, position=position)))


def _extinct(work: Tracing) -> Items:
    """Its states, and between them the thresholds at which the population can just persist."""

    def at(position: float, tol: float) -> tuple[float, float, Converged]:
        found = extinction_threshold(work.family.at(position), tol)
        return (
            float(np.log(found.number.value + 1e-300)),
            found.number.error,
            placed(extinct_state(found, tol), position),
        )

    items: Items = []
    last, before = 0.0, 0.0
    for position in GRID:
        here, _, state = at(position, max(ALONG, work.tol))
        if before * here < 0:
            root = bracketed_root(lambda x: at(x, work.tol)[0], last, position, before, here, work.tol / 10)
            (value, error, own), nudge = at(root, work.tol), _SAME if root < LENGTH / 2 else -_SAME
            slope = (at(root + nudge, work.tol)[0] - value) / nudge
            items.append(Event("transcritical", root, (error + abs(value)) / abs(slope), own, own.cycle))
        items.append(state)
        last, before = position, here
        work.tick(1)
    return items


def follow_populations(work: Tracing, living: bool) -> list[Items]:
    """The extinct branch; and if the `living` ones are wanted those too, whose thresholds for invasion `work` gains."""
    extinct, own = (
        _extinct(work),
        Tracing(healthy_family(work.family), work.axis, work.tol, work.tick, warnings=work.warnings),
    )
    own.thresholds += [item for item in extinct if isinstance(item, Event)]
    for position in sorted(GRID, key=lambda x: abs(x - LENGTH / 2)) if living else ():
        if not (problem := work.family.at(position).problem).imports:
            for cycle in populations_of(problem).every:
                own.follow(replace(own.family.at(position).carried(cycle), position=position))
    own.switch()
    work.thresholds += [event for event in own.crossings() if event not in own.thresholds]
    return [*own.branches, extinct]
