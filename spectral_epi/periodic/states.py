"""All the periodic states of a forced model that the search finds, each converged."""

from dataclasses import dataclass

from age_operators.failure import Failure

from ..base.errors import AccuracyError
from ..base.progress import progress_bar
from ..curves.curve import attempt
from ..equations.problem import Problem
from ..steady.newton import disease_free
from . import meshes
from .accuracy import Converged, Refinement
from .branch import Tracker
from .characteristics import has_jumps
from .cycle import Cycle
from .doubling import MOST_DOUBLED, doubled
from .family import Calibrated, Family
from .findings import Findings, apart, shortest
from .multipliers import Linearisation
from .newton import Solved, corrected
from .search import Search
from .threshold import PeriodicThreshold

_MOST_TO_DOUBLE = 400_000  # unknowns in a period, past which a doubled state on the same meshes has no room


@dataclass(frozen=True, eq=False)
class PeriodicStates:
    endemic: list[Converged]  # by their periods, and then by the share infected
    findings: Findings
    convergence_warnings: list[str]


def disease_free_state(threshold: PeriodicThreshold, tol: float) -> Converged:
    """Without any imported infection."""
    family = Family.of_one(threshold.calibrated.without_imports)
    refinement = Refinement(family, tol)
    if has_jumps(threshold.problem):  # the threshold's meshes follow them
        pair = Solved(threshold.free, tol / 100), Solved(threshold.rough_free, tol / 100)
        found = attempt(lambda: refinement.compared(*pair)[0])
    else:
        found = attempt(lambda: refinement.converged(threshold.free))
    if isinstance(found, Failure):
        raise AccuracyError(f"The periodic disease-free state was lost when the meshes were refined, as {found}.")
    return found


def population_state(problem: Problem, tol: float, modes: int) -> Converged:
    """Of a model without a disease: the state near the greatest steady one of its mean rates."""
    own, size = Calibrated(problem, problem.scales, problem.scales), meshes.SEARCH_SIZE
    dynamics = own.dynamics(meshes.search_edges(problem), size, "search")
    guess = Cycle.constant(
        dynamics, meshes.first_times(problem, size), dynamics.state_of(disease_free(dynamics.frozen(0.0)))
    )
    if isinstance(solved := corrected(guess, 1e-6, steps=24), Failure):
        raise AccuracyError(f"No periodic state was found, as {solved}.")
    found = attempt(lambda: Refinement(Family.of_one(own), tol, modes).converged(solved.cycle))
    if isinstance(found, Failure):
        raise AccuracyError(f"The periodic state was lost when the meshes were refined, as {found}.")
    return found


def _doubled(state: Converged, family: Family) -> Cycle | None:
    """A guess at the state of twice the period, if this one has a multiplier beyond -1."""
    values = state.multipliers.values
    flips = values[(values.imag == 0) & (values.real < -1)].real
    if not len(flips) or state.cycle.multiple >= MOST_DOUBLED or state.cycle.states.size >= _MOST_TO_DOUBLE:
        return None
    linear = Linearisation(state.rough.cycle)
    return doubled(Tracker(family), linear, linear.iterated(len(values), 1e-6), flips[0])


def periodic_states(threshold: PeriodicThreshold, tol: float, modes: int) -> PeriodicStates:
    with progress_bar("search for periodic states"):
        findings = Search(threshold.calibrated, threshold.number.value).run()
    family, found, warnings = Family.of_one(threshold.calibrated), list[Converged](), list(findings.failures)

    def add(guess: Cycle, marginal: bool) -> None:
        """A state that is `marginal` on the coarse meshes may be just past the bifurcation at which it vanishes."""
        with progress_bar(f"the state of period {guess.period:g}"):
            state = attempt(lambda: Refinement(family, tol, modes).converged(guess))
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
        lacking = not any(other.cycle.multiple == 2 * state.cycle.multiple for other in found)
        if lacking and (guess := _doubled(state, family)):
            add(guess, True)
    problem, number = threshold.problem, threshold.number
    if not found and (problem.imports or (number.value - 2 * number.error > 1 and problem.conserved)):
        warnings.append("The disease can persist, but no periodic endemic state was found.")
    elif found and all(state.multipliers.invaded for state in found) and problem.conserved:
        warnings.append("Every state that was found can be invaded by a strain that it lacks, so one may be missing.")
    found.sort(key=lambda state: (state.cycle.multiple, state.fine.means[-1]))
    return PeriodicStates(found, findings, warnings)
