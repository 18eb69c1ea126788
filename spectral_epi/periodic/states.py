"""All the periodic states of a forced model that the search finds, each converged."""

from __future__ import annotations

from dataclasses import dataclass, replace

from age_operators.failure import Cause, Failure, TooLarge

from ..base.errors import AccuracyError
from ..base.progress import progress_bar
from .accuracy import Converged, Refinement
from .branch import Tracker
from .characteristics import has_jumps
from .cycle import Cycle
from .doubling import doubled, doubling_mode
from .family import Family
from .findings import Findings, apart, shortest
from .multipliers import Linearisation
from .newton import Solved
from .search import MOST_DOUBLED, Search
from .threshold import PeriodicThreshold


@dataclass(frozen=True, eq=False)
class PeriodicStates:
    endemic: list[Converged]  # by their periods, and then by the share infected
    findings: Findings
    convergence_warnings: list[str]


def disease_free_state(threshold: PeriodicThreshold, tol: float) -> Converged:
    """Without any imported infection."""
    family = Family.of_one(replace(threshold.calibrated, problem=threshold.free.problem))
    refinement = Refinement(family, tol)
    try:
        if has_jumps(threshold.problem):  # the threshold's meshes follow them
            return refinement.compared(Solved(threshold.free, tol / 100), Solved(threshold.rough_free, tol / 100))[0]
        found = refinement.converged(threshold.free)
    except TooLarge:
        found = Failure(Cause.TOO_LARGE)
    if isinstance(found, Failure):
        raise AccuracyError(f"The periodic disease-free state was lost when the meshes were refined, as {found}.")
    return found


def _flip(state: Converged) -> float | None:
    values = state.multipliers.values
    return next(iter(values[(values.imag == 0) & (values.real < -1)].real.tolist()), None)


def _doubled(state: Converged, multiplier: float, family: Family) -> Cycle | None:
    linear = Linearisation(state.rough.cycle)
    found = linear.iterated(len(state.multipliers.values), 1e-6)
    return doubled(Tracker(family), *doubling_mode(linear, found, multiplier), multiplier)


def periodic_states(threshold: PeriodicThreshold, tol: float, modes: int) -> PeriodicStates:
    with progress_bar("search for periodic states"):
        findings = Search(threshold.calibrated, threshold.number.value).run()
    family, found, warnings = Family.of_one(threshold.calibrated), list[Converged](), list(findings.failures)

    def add(guess: Cycle, marginal: bool) -> None:
        """A state that is `marginal` on the coarse meshes may be just past the bifurcation at which it vanishes."""
        try:
            with progress_bar(f"the state of period {guess.period:g}"):
                state = Refinement(family, tol, modes).converged(guess)
        except TooLarge:
            state = Failure(Cause.TOO_LARGE)
        if isinstance(state, Failure):
            doubt = "It is close to a bifurcation, and may not exist." if marginal else "It is left out."
            warnings.append(
                f"A state of period {guess.period:g} could not be confirmed on finer meshes, as {state}. {doubt}"
            )
        elif shortest(state.cycle, 1e-4).multiple == guess.multiple and not any(
            other.cycle.multiple == guess.multiple and apart(other.cycle, state.cycle) < 1e-4 + 10 * state.error
            for other in found
        ):
            found.append(state)

    for own in findings.states:
        add(own.cycle, abs(own.greatest - 1) < 0.05)
    for state in found:  # it grows, as the coarse meshes can put a period doubling on the wrong side
        multiple, multiplier = state.cycle.multiple, _flip(state)
        lacking = multiple < MOST_DOUBLED and not any(other.cycle.multiple == 2 * multiple for other in found)
        if (
            multiplier
            and lacking
            and state.cycle.states.size < 400_000
            and (guess := _doubled(state, multiplier, family))
        ):
            add(guess, True)
    problem, number = threshold.problem, threshold.number
    if not found and (problem.imports or (number.value - 2 * number.error > 1 and problem.conserved)):
        warnings.append("The disease can persist, but no periodic endemic state was found.")
    elif found and all(state.multipliers.invaded for state in found) and problem.conserved:
        warnings.append("Every state that was found can be invaded by a strain that it lacks, so one may be missing.")
    found.sort(key=lambda state: (state.cycle.multiple, state.fine.means[-1]))
    return PeriodicStates(found, findings, warnings)
