"""Find the endemic states, unstable ones included, by following the curves of a homotopy from many starts."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, islice, product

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
from ..generations import generations
from ..threshold import Threshold
from .account import BELOW_THRESHOLD, NO_FOLD, NO_FORCE, NO_PROOF, ONE_NUMBER, SEPARABLE, Account
from .branch_ends import invading_directions
from .branches import Bifurcation, Branches
from .homotopy import DIVERGING, Homotopy, at_standard_strength

_log = logging.getLogger(__name__)

_CONTRACTING = 0.85  # power iterations that do this well all along the branch leave only one guess to try
_POWER_ITERATIONS = 12  # under mixing of great contrast, a pattern needs more than three to come near its branch
_STRENGTHS = (-1.0, -3.5, -6.5)  # logarithms of forces beside their bounds; a closed curve may pass one only
_MOST_PAIRS = 200  # of states whose sums are tried, which is every pair of twenty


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


def _from_threshold(branches: Branches) -> None:
    homotopy, bifurcation = branches.homotopy, branches.bifurcation
    if bifurcation is None:
        return
    for direction in bifurcation.directions:
        x, peak = bifurcation.free.copy(), (homotopy.coords.to_positive @ direction[homotopy.forces]).max()
        x[: len(direction)] += direction * homotopy.incidence.linear_below / peak
        if not isinstance(point := homotopy.through(guess := homotopy.coords.point_of(x)), Failure):
            branches.follow(point)
        elif len(bifurcation.directions) == 1:
            # Among groups that hardly meet, the curve bends while still weak. It is then followed down from above.
            branches.gaps.append(homotopy.strength(guess))
        else:
            branches.lose(point)


def _from_forces(branches: Branches, pattern: Array, strength: float) -> bool:
    """Follow a curve on which the forces have a given strength. False if they infect, and yet none is found.

    Newton's method starts from the pattern, which is relative to the forces' bounds. Power iterations improve it.
    """
    homotopy = branches.homotopy
    forces = np.exp(homotopy.ceiling) * pattern
    forces += FLOOR * forces.mean()
    for iteration in range(_POWER_ITERATIONS + 1):
        forces *= np.exp(strength - homotopy.strength(np.log(forces)))
        guess = homotopy.from_forces(forces)
        if guess is None:
            return True
        if iteration % 3 == 0 and (point := homotopy.through(guess)) and homotopy.coords.feasible(point.x):
            branches.follow(point)
            return True
        exerted = homotopy.exerted(guess)
        if not exerted.max() > 0:
            return True
        forces, exerted = forces / forces.max(), np.maximum(exerted / exerted.max(), 1e-3 * FLOOR)
        forces = np.sqrt(forces * exerted) if iteration else forces / 10 + exerted  # damped, as they may oscillate
    _log.debug("search: no branch was found with forces at %.3g of their bound", np.exp(strength))
    return False


def _from_every_strength(branches: Branches) -> None:
    """At every strength of the forces some factor gives a state, so a curve is started wherever none has passed."""
    homotopy, top = branches.homotopy, branches.homotopy.ceiling.max()
    lowest = np.log(max(homotopy.incidence.linear_below, homotopy.weakest))
    bends = homotopy.incidence.bends[:, None] + [-1.1 * SPACING, 1.1 * SPACING]
    for strength in sorted([*np.arange(-0.05, lowest - top + 0.1, -2.0), *(bends.ravel() - top)], reverse=True):
        if not branches.reaches(strength) and not _from_forces(branches, np.ones(homotopy.rank), strength):
            branches.gaps.append(strength)


def _tilts(system: System) -> list[Array]:
    """Patterns of forces that are strong in the young, and strong in the old."""
    ages = np.concatenate([force.ages for force in system.problem.forces])
    tilt = np.tanh(ages / system.problem.host.mean_age - 1)
    return [np.exp(-3 * tilt), np.exp(3 * tilt)] if np.ptp(tilt) else []


def _groups(system: System, most: int) -> list[Array]:
    """The channels of each force, marked by ones, in up to `most` parts: by level, and by any bands of age."""
    channels, groups = np.arange(system.rank), []
    for force in system.problem.forces:
        parts = channels[force.channels].reshape(force.rank if force.banded else len(force.labels), -1)
        groups += np.array_split(parts, min(len(parts), most))
    return [1.0 * np.isin(channels, group) for group in groups]


def _from_guess(branches: Branches, forces: Array, steps: int, known: Sequence[Array] = ()) -> bool:
    """Newton's method for a state, with the `known` ones deflated. The curve through a new one is followed too."""
    homotopy = branches.homotopy
    if (guess := homotopy.from_forces(forces)) is None:
        return False
    if isinstance(state := newton(homotopy.at_one, guess, 1e-6, steps, known), Failure):
        _log.debug("search: a guess led to no state, as %s", state)
        return False
    if state[homotopy.forces].max() < np.log(homotopy.incidence.linear_below / 50):  # all but free of disease
        return False
    if (new := branches.found.keep(state, 1e-4)) and (point := homotopy.through(state)):
        branches.follow(point)
    return new


def _deflated_guesses(homotopy: Homotopy) -> list[Array]:
    """Strong even forces and weaker tilted ones. Mixing of great contrast has states on separate branches near them."""
    return [np.exp(homotopy.ceiling - 0.9), *(np.exp(homotopy.ceiling - 3.4) * t for t in _tilts(homotopy.system))]


def _by_deflation(branches: Branches) -> None:
    steps = 12 if len(branches.homotopy.system.scales) > 1 else 5
    for forces in _deflated_guesses(branches.homotopy):
        for _ in range(4):
            if not _from_guess(branches, forces, steps, branches.found.states):
                break


def _from_patterns(branches: Branches) -> None:
    """Other curves may pass through every strength of the forces, with these confined to some ages or to one force."""
    system = branches.homotopy.system
    for pattern, strength in product([*_tilts(system), *_groups(system, 6)], _STRENGTHS):
        _from_forces(branches, pattern, strength)


def _from_bends(branches: Branches) -> None:
    """Start with some forces just above a bend of a rate and the others below, where a threshold puts states."""
    groups, bends = _groups(branches.homotopy.system, 4), branches.homotopy.incidence.bends
    bends = bends[np.diff(bends, prepend=-np.inf) > 0.5][:3] if len(groups) > 1 else bends[:0]
    subsets = [part for size in range(len(groups)) for part in islice(combinations(groups, size + 1), 6)][:24]
    for bend, subset in product(bends, subsets):
        _from_guess(branches, np.exp(bend) * (0.4 + 0.75 * sum(subset)), 6)


def _from_sums(branches: Branches) -> None:
    """Where parts of the population are weakly coupled, the sum of two states' forces is near a third state."""
    states, tried = branches.found.states, set[tuple[int, int]]()
    while len(tried) <= _MOST_PAIRS and (pairs := sorted(set(combinations(range(len(states)), 2)) - tried)):
        for pair in pairs[:_MOST_PAIRS]:
            tried.add(pair)
            one, other = (states[k][branches.forces] for k in pair)
            if min((one - other).max(), (other - one).max()) > 0.5:  # each is the stronger somewhere
                _from_guess(branches, np.exp(np.maximum(one, other)), 5)


def _search(branches: Branches, *starts: Callable[[Branches], None]) -> None:
    for start in starts:
        known = len(branches.found.states)
        start(branches)
        _log.info("search%s: %d new", start.__name__.replace("_", " "), len(branches.found.states) - known)


def _relative_error(number: Estimate) -> float:
    return number.error / number.value if 0 < number.value < np.inf else 1e-9


def _invasions(system: System, guess: Array) -> tuple[Array, float, list[tuple[float, Array]]]:
    """The disease-free state, its reproduction number and its `invading_directions`. The factor of the homotopy
    multiplies the forces on pools too, so each force begins a generation."""
    found = generations(system, guess=guess)
    found = found.by_step or found
    return found.free.x, found.radius, invading_directions(found) if 0 < found.radius < np.inf else []


def _branches(system: System, bounds: Array, threshold: Threshold | None) -> Branches:
    if threshold is None:
        return Branches(Homotopy(system, bounds))
    number, guess = threshold.number, threshold.fine.free.x
    if exact := threshold.fine.by_step:
        number = Estimate(exact.radius, _relative_error(number) * exact.radius)
    if not 0 < number.value < np.inf:
        return Branches(Homotopy(system, bounds))
    standard, factor = at_standard_strength(system)
    key = "invasions", system.mesh.element, system.mesh.edges.tobytes(), standard.scales, guess.tobytes()
    free, radius, invasions = system.problem.reused(key, lambda: _invasions(standard, guess))
    # Aim for the true reproduction number, not this mesh's: near 1 the difference decides what exists.
    log_factors = [-np.log(number.value * own / radius) for own, _ in invasions]
    bifurcation = Bifurcation(free, [x for _, x in invasions], log_factors, number.error / number.value)
    return Branches(Homotopy(system, bounds, np.log(number.value / (radius * factor))), bifurcation)


def _theorem(system: System, threshold: Threshold | None) -> Account | None:
    """Why there can be no state besides one on the curve from R = 1, if that is known."""
    if threshold is None or not infects_once(system.problem):
        return None
    if threshold.number.value + threshold.number.error < 1:
        return BELOW_THRESHOLD
    force, *others = system.problem.forces
    if not (others or force.mixing) and np.linalg.matrix_rank(force.kernel.mixing) == 1:
        return SEPARABLE
    return None


def _search_further(branches: Branches, several_loops: bool) -> Account:
    """Look for separate branches, as widely as those that were followed give reason to."""
    homotopy, found, system = branches.homotopy, branches.found, branches.homotopy.system
    if system.size == 1:
        return ONE_NUMBER
    unusual = not homotopy.incidence.linear or bool(branches.gaps)
    if several_loops:  # importation reaches the weakest and the strongest state of a loop, but may pass by others
        supports = Counter(homotopy.coords.absent(state, 1e-4).tobytes() for state in found.states)
        unusual |= max(supports.values(), default=0) > 2
    else:
        unusual |= not branches.bifurcation or bool(found.folds) or homotopy.contraction > DIVERGING
    if unusual:
        _search(branches, _by_deflation, _from_patterns, _from_bends, _from_sums)
    elif not several_loops:
        simple = homotopy.contraction < _CONTRACTING and system.problem.conserved and len(system.scales) == 1
        if simple and not _from_guess(branches, _deflated_guesses(homotopy)[-1], 5, found.states):
            return NO_FOLD
        _search(branches, _by_deflation)
    return NO_PROOF


def endemic_states(system: System, bounds: Array, threshold: Threshold | None, several_loops: bool = False) -> Findings:
    """The states in which some force acts, up to its `bounds`. `threshold` is None if no state is free of disease.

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
    acting = {force.name for force in system.problem.forces if bounds[force.channels].any()}
    if threshold and not any(flow.term.tree.names & acting for flow in system.problem.driven.values()):
        return Findings([], NO_FORCE, [], [], True)
    branches, theorem = _branches(system, bounds, threshold), _theorem(system, threshold)
    _search(branches, _from_threshold, _from_every_strength)
    account = theorem or _search_further(branches, several_loops)
    homotopy, found, warnings = branches.homotopy, branches.found, []
    if not found.complete or not all(map(branches.reaches, branches.gaps)) or (found.jumps and not homotopy.piecewise):
        account = theorem or NO_PROOF
        warnings.append("A branch of endemic states could not be followed to its end, so some may be missing.")
    if found.jumps and homotopy.piecewise:
        warnings.append(
            "A rate jumps as a force passes some value, and the force exerted jumps across that value. Solutions may "
            "stay at the jump, which is not listed as a state. Make the rate continuous in the force."
        )
    return Findings(list(map(homotopy.coords.cleaned, found.states)), account, warnings, found.folds, bool(theorem))
