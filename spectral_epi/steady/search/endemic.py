"""Find the endemic states, unstable ones included, by following the curves of a homotopy from many starts."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Failure
from age_operators.newton import newton

from ...base.errors import ModelError
from ...base.estimate import Estimate
from ...equations.closed import NO_RETURN, burns_out
from ...equations.incidence import SPACING, infects_once
from ...equations.system import System
from ..coordinates import FLOOR
from ..generations import Generations, generations
from ..threshold import Threshold
from .account import BELOW_THRESHOLD, NO_FOLD, NO_FORCE, NO_PROOF, ONE_NUMBER, SEPARABLE, Account
from .branch_ends import invading_directions
from .homotopy import Bifurcation, Homotopy


@dataclass(frozen=True)
class Findings:
    states: list[Array]
    account: Account
    convergence_warnings: list[str]  # each makes the result unconverged
    folds: list[float]  # at each fold, the logarithm of the factor on the forces that would put the model on it
    exhaustive: bool  # a theorem says that there is no other state

    @property
    def fold_distance(self) -> float:
        return min(map(abs, self.folds), default=np.inf)


def _from_threshold(homotopy: Homotopy, free: Array, direction: Array) -> None:
    x, peak = free.copy(), (homotopy.coords.to_positive @ direction[homotopy.forces]).max()
    x[: len(direction)] += direction * homotopy.incidence.linear_below / peak
    if point := homotopy.through(homotopy.coords.point_of(x)):
        homotopy.follow(point)
    else:
        homotopy.complete = False


def _from_forces(homotopy: Homotopy, pattern: Array, strength: float) -> bool:
    """Follow a curve on which the forces have a given strength. False if they infect, and yet none is found.

    Newton's method starts from the pattern, which is relative to the forces' bounds. Power iterations improve it.
    """
    forces = np.exp(homotopy.ceiling) * pattern
    forces += FLOOR * forces.mean()
    for attempt in range(13):
        forces *= np.exp(strength - homotopy.strength(np.log(forces)))
        guess = homotopy.from_forces(forces)
        if guess is None:
            return True
        if attempt % 3 == 0 and (point := homotopy.through(guess)) and homotopy.coords.feasible(point.x):
            homotopy.follow(point)
            return True
        exerted = homotopy.exerted(guess)
        if not exerted.max() > 0:
            return True
        forces, exerted = forces / forces.max(), np.maximum(exerted / exerted.max(), 1e-3 * FLOOR)
        forces = np.sqrt(forces * exerted) if attempt else forces / 10 + exerted  # damped, as they may oscillate
    return False


def _cover_all_strengths(homotopy: Homotopy) -> list[float]:
    """At every strength of the forces some factor gives a state, so a curve is started wherever none has passed.

    Returns the strengths at which that failed.
    """
    top, lowest = homotopy.ceiling.max(), np.log(max(homotopy.incidence.linear_below, homotopy.weakest))
    bends = homotopy.incidence.bends[:, None] + [-1.1 * SPACING, 1.1 * SPACING]
    strengths = sorted([*np.arange(-0.05, lowest - top + 0.1, -2.0), *(bends.ravel() - top)], reverse=True)
    return [s for s in strengths if not homotopy.reaches(s) and not _from_forces(homotopy, np.ones(homotopy.rank), s)]


def _tilts(system: System) -> list[Array]:
    """Patterns of forces that are strong in the young, and strong in the old."""
    ages = np.concatenate([force.kernel.ages for force in system.problem.forces])
    tilt = np.tanh(ages / system.problem.host.mean_age - 1)
    return [np.exp(-3 * tilt), np.exp(3 * tilt)] if np.ptp(tilt) else []


def _groups(system: System, most: int) -> list[Array]:
    """The channels of each force, marked by ones, in up to `most` parts by age if its kernel has bands."""
    channels, groups = np.arange(system.rank), []
    for force in system.problem.forces:
        groups += np.array_split(channels[force.channels], min(force.kernel.rank, most) if force.banded else 1)
    return [1.0 * np.isin(channels, group) for group in groups]


def _patterns(system: System) -> list[Array]:
    """Forces that are even, tilted, one at a time, and confined to a few bands of age."""
    patterns = [np.ones(system.rank), *_tilts(system), *_groups(system, 1), *_groups(system, 6)]
    return list({pattern.tobytes(): pattern for pattern in patterns}.values())


def _from_guess(homotopy: Homotopy, guess: Array | None, steps: int, known: list[Array]) -> bool:
    """Newton's method for a state, with the `known` ones deflated. The curve through a new one is followed too."""
    state = None if guess is None else newton(homotopy.at_one, guess, 1e-6, steps, known)
    if (
        state is None
        or isinstance(state, Failure)
        or state[homotopy.forces].max() < np.log(homotopy.incidence.linear_below / 50)
    ):
        return False
    if (new := homotopy.keep(state, 1e-4)) and (point := homotopy.through(state)):
        homotopy.follow(point)
    return new


def _deflate(homotopy: Homotopy) -> None:
    """Deflated Newton iterations from even and tilted forces."""
    several = len(homotopy.system.scales) > 1
    starts = [np.exp(homotopy.ceiling - 0.9), *(np.exp(homotopy.ceiling - 3.4) * t for t in _tilts(homotopy.system))]
    for start in starts:
        guess = homotopy.from_forces(start)
        for _ in range(4):
            if not _from_guess(homotopy, guess, 12 if several else 5, homotopy.states):
                break


def _superpose(homotopy: Homotopy) -> None:
    """Where parts of the population are weakly coupled, the sum of two states' forces is near a third state."""
    channels, tried = homotopy.forces, set[tuple[int, int]]()
    while pairs := [pair for pair in combinations(range(len(homotopy.states)), 2) if pair not in tried]:
        for i, j in islice(pairs, 200):
            tried.add((i, j))
            one, other = homotopy.states[i][channels], homotopy.states[j][channels]
            if min((one - other).max(), (other - one).max()) > 0.5:
                _from_guess(homotopy, homotopy.from_forces(np.exp(np.maximum(one, other))), 5, [])
        if len(tried) > 200:
            break


def _from_bends(homotopy: Homotopy) -> None:
    """Start with some forces just above a bend of a rate and the others below, where a threshold puts states."""
    groups, bends = _groups(homotopy.system, 4), homotopy.incidence.bends
    bends = bends[np.diff(bends, prepend=-np.inf) > 0.5][:3] if len(groups) > 1 else bends[:0]
    subsets = [part for size in range(len(groups)) for part in islice(combinations(groups, size + 1), 6)][:24]
    for bend in bends:
        for subset in subsets:
            guess = homotopy.from_forces(np.exp(bend) * (0.4 + 0.75 * sum(subset)))
            if not _from_guess(homotopy, guess, 6, []) and guess is not None and (point := homotopy.through(guess)):
                homotopy.follow(point)


def _search_widely(homotopy: Homotopy) -> None:
    """Look for curves that pass through every strength of the forces in another pattern, and for closed ones."""
    for pattern in _patterns(homotopy.system):
        for strength in (-1.0, -3.5, -6.5):
            _from_forces(homotopy, pattern, strength)
    _from_bends(homotopy)
    _superpose(homotopy)


def _relative_error(number: Estimate) -> float:
    return number.error / number.value if 0 < number.value < np.inf else 1e-9


def _homotopy(system: System, threshold: Threshold | None) -> tuple[Homotopy, Generations | None]:
    """The homotopy, with the curves that leave the disease-free state followed."""
    if threshold is None:
        return Homotopy(system, 0.0, None), None
    found, number = generations(system, guess=threshold.fine.free.x), threshold.number
    if found.by_step and (exact := threshold.fine.by_step):  # the factor multiplies the forces on pools too
        found, number = found.by_step, Estimate(exact.radius, _relative_error(number) * exact.radius)
    if not 0 < number.value < np.inf:
        return Homotopy(system, 0.0, None), None
    # Aim for the true reproduction number, not this mesh's: near 1 the difference decides what exists.
    offset, invasions = np.log(number.value / found.radius), invading_directions(found)
    log_factors, directions = [-np.log(radius) - offset for radius, _ in invasions], [x for _, x in invasions]
    homotopy = Homotopy(system, offset, Bifurcation(found.free.x, directions, log_factors, number.error / number.value))
    for direction in directions:
        _from_threshold(homotopy, found.free.x, direction)
    return homotopy, found


def _theorem(system: System, threshold: Threshold | None) -> Account | None:
    """Why there can be no state besides one on the curve from R = 1, if that is known."""
    if threshold is None or not infects_once(system.problem):
        return None
    if threshold.number.value + threshold.number.error < 1:
        return BELOW_THRESHOLD
    if len(system.scales) == 1 and np.linalg.matrix_rank(system.problem.forces[0].kernel.mixing) == 1:
        return SEPARABLE
    return None


def endemic_states(system: System, threshold: Threshold | None, several_loops: bool = False) -> Findings:
    """The states in which some force acts. `threshold` is None if no state is free of disease.

    With `several_loops` of transmission, the states that combine them are left to the search of each face.
    """
    if burns_out(system.problem):
        if system.problem.imports:
            raise ModelError(
                "the population is closed, so imported infection goes on until nobody is left to infect, and no "
                "steady state has any. Simulate it, or give population.mortality.",
                next(iter(system.problem.imports.values())).term.key,
            )
        return Findings([], Account(NO_RETURN), [], [], True)
    homotopy, found = _homotopy(system, threshold)
    if threshold and not any(flow.term.tree.names & homotopy.acting for flow in system.problem.driven.values()):
        return Findings([], NO_FORCE, [], [], True)
    gaps = _cover_all_strengths(homotopy)
    theorem, scalar = _theorem(system, threshold), system.size == 1
    # With linear incidence, random kernels of great contrast have shown separate branches only beside one that folds
    # or on which power iterations contract by no better than 0.95.
    unusual = not homotopy.incidence.linear or bool(gaps)
    if several_loops:  # importation reaches the weakest and the strongest state of a loop, but may pass by others
        supports = Counter(homotopy.coords.absent(state, 1e-4).tobytes() for state in homotopy.states)
        unusual |= max(supports.values(), default=0) > 2
    else:
        unusual |= not found or bool(homotopy.folds) or homotopy.contraction > 2
    simple = not unusual and homotopy.contraction < 0.85 and system.problem.conserved and len(system.scales) == 1
    if not (theorem or scalar or simple) and (unusual or not several_loops):
        _deflate(homotopy)
        if unusual:
            _search_widely(homotopy)
    homotopy.complete &= all(map(homotopy.reaches, gaps))
    if theorem:
        account = theorem
    elif scalar and homotopy.complete:
        account = ONE_NUMBER
    elif simple and homotopy.complete and not several_loops:
        account = NO_FOLD
    else:
        account = NO_PROOF
    convergence_warnings = []
    if not homotopy.complete or (homotopy.jumps and not homotopy.piecewise):
        convergence_warnings.append(
            "A branch of endemic states could not be followed to its end, so some may be missing."
        )
    if homotopy.jumps and homotopy.piecewise:
        convergence_warnings.append(
            "A rate jumps as a force passes some value, and the force exerted jumps across that value. Solutions may "
            "stay at the jump, which is not listed as a state. Make the rate continuous in the force."
        )
    states = [homotopy.coords.cleaned(state) for state in homotopy.states]
    return Findings(states, account, convergence_warnings, homotopy.folds, bool(theorem))
