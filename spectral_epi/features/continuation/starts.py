"""The parameter values at which to search for states, so that every branch is met."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from spectral_epi.curves.axis import LENGTH
from spectral_epi.steady.search.states import SteadyStates, steady_states

from .trivial import GRID, Trivial

_INSIDE = GRID[[2, 4, 8, 10]].tolist()  # with the ends and the middle, every other position of the grid
_BESIDE = LENGTH / 200  # a threshold, as a branch may soon end where the disease kills off its host
_HALVINGS = 6  # round a near miss, which show a closed branch that is 1/800 of the range wide


def _near_misses(found: dict[float, SteadyStates]) -> list[float]:
    """Positions beside each at which the model comes nearest to a fold, if it could reach one before the next.

    A closed branch between two searches shows in no other way.
    """
    positions, closer = sorted(found), []
    distances = np.array([found[position].fold_distance for position in positions])
    for k, position in enumerate(positions):
        beside = [j for j in (k - 1, k + 1) if 0 <= j < len(positions)]
        alike = all(len(found[positions[j]].equilibria) == len(found[position].equilibria) for j in beside)
        if alike and distances[k] <= distances[beside].min() and 2 * distances[k] < distances[beside].max():
            closer += [(position + positions[j]) / 2 for j in beside]
    return closer


def searches(trivial: Trivial, thresholds: Sequence[float]) -> Iterator[tuple[float, SteadyStates]]:
    """The states between the thresholds, at the ends of the range, and inside it as closely as the model needs."""
    found: dict[float, SteadyStates] = {}

    def at(positions: Sequence[float]) -> Iterator[tuple[float, SteadyStates]]:
        for position in positions:
            if not np.isclose(position, list(found), rtol=0, atol=1e-9).any():
                found[position] = steady_states(trivial.threshold(trivial.axis.value(position)))
                yield position, found[position]

    cuts = np.sort([0.0, LENGTH, *thresholds])
    yield from at([*(cuts[1:] + cuts[:-1]) / 2, 0.0, LENGTH])
    if trivial.threshold(trivial.axis.lo).problem.density_dependent:
        yield from at([own for cut in thresholds for own in (cut - _BESIDE, cut + _BESIDE) if 0 < own < LENGTH])
    if all(states.exhaustive for states in found.values()):
        return
    yield from at(_INSIDE)
    if any(states.fold_distance < np.inf for states in found.values()):
        apart = np.abs(GRID[:, None] - cuts).min(axis=1) > 1e-3  # on a threshold, a state is as good as disease-free
        yield from at(GRID[apart].tolist())
        for _ in range(_HALVINGS):
            yield from at(_near_misses(found))
