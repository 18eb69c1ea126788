"""Which levels sustain transmission: the reproduction number within each, and its type reproduction number."""

from collections.abc import Callable, Mapping

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.spectrum.eigenpair import generation_radius
from age_operators.structured.eigenvalues import outermost

from ...base.estimate import Estimate
from ...steady.generations import Generations
from ...steady.threshold import Threshold
from .sums import places_in, strata_of

Numbers = dict[str, Estimate]


def with_type_numbers(
    own: Numbers, strata: Mapping[str, str], solve: Callable[[str], Estimate]
) -> tuple[Numbers, Numbers]:
    """A level's type number is infinite if another of its stratum sustains the infection alone."""
    sustaining = [level for level, number in own.items() if number.value - number.error > 1]

    def type_number(level: str) -> Estimate:
        needless = any(other != level and strata[other] == strata[level] for other in sustaining)
        return Estimate(np.inf, 0.0) if needless else solve(level)

    return own, {level: type_number(level) for level in own}


def _into(found: Generations, level: str) -> Array:
    """The part of the next-generation matrix in which the forces infect people of the level."""
    problem, operator = found.free.system.problem, found.operator
    places, (inside, outside) = places_in(problem, level), np.zeros((2, operator.rank), dtype=bool)
    for force in problem.forces:
        for flags, acted_on in ((inside, places), (outside, ~places)):
            acting = np.isin(np.arange(len(force.copies)), force.copy_of[acted_on])
            flags[force.channels] = acting.repeat(force.kernel.rank)
    if not found.transfer[:, inside & outside].any():  # the level has channels of its own
        return found.transfer * (inside & ~outside)
    everywhere = np.ones(operator.mesh.panels, dtype=bool)
    return found.free.of_type(operator, everywhere, places[problem.infected], inside).transfer()


def _within(found: Generations, level: str) -> float:
    counted = _into(found, level)
    vertical = ~found.free.system.layout.is_force(np.arange(len(counted)))
    live = counted.any(axis=0) | vertical
    return generation_radius(counted[live][:, live], (found.transfer * vertical)[live][:, live])


def _type_number(found: Generations, level: str) -> float:
    counted = _into(found, level)
    others, live = found.transfer - counted, np.flatnonzero(counted.any(axis=0))
    if found.radius >= 1 and outermost(others, np.real) >= 1 - 1e-12:
        return np.inf
    offspring = np.linalg.solve(np.eye(len(others)) - others, counted[:, live])[live]
    return generation_radius(offspring, 0 * offspring)


def level_numbers(threshold: Threshold) -> tuple[Numbers, Numbers]:
    """Both, on the mesh of the reproduction number. There are none if that is infinite."""

    def estimate(quantity: Callable[[Generations, str], float], level: str) -> Estimate:
        fine, rough = (quantity(found, level) for found in (threshold.fine, threshold.rough))
        if fine == np.inf:
            return Estimate(fine, 0.0)
        # A type number magnifies errors as the other levels come near to their own threshold.
        shared = threshold.number.error / (threshold.number.value or 1) + 1e3 * EPS
        return Estimate(fine, abs(fine - rough) + shared * fine * max(1, fine / (threshold.number.value or 1)))

    strata = strata_of(threshold.problem.model) if threshold.number.value < np.inf else {}
    own = {level: estimate(_within, level) for level in strata}
    return with_type_numbers(own, strata, lambda level: estimate(_type_number, level))
