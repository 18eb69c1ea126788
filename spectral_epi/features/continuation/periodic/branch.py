"""A branch of periodic solutions on which each is converged, and has its multipliers."""

from collections.abc import Callable
from dataclasses import dataclass, field

from age_operators.failure import Cause, Failure
from spectral_epi.curves.axis import LENGTH
from spectral_epi.curves.curve import Trial
from spectral_epi.periodic.accuracy import Converged
from spectral_epi.periodic.branch import MISS, Branch, Tip, Tracker, distance, spans
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.family import Family
from spectral_epi.periodic.findings import apart
from spectral_epi.periodic.newton import Direction

ROUGH = 1e-3  # the tolerance of a solution that is only a guess at the converged one
_WIDEST = LENGTH / 12  # step in the parameter
Solve = Callable[[Cycle, Direction | None], Converged | Failure]


@dataclass(frozen=True, eq=False)
class StateTip(Tip):
    state: Converged = field(kw_only=True)


@dataclass(eq=False)
class ConvergedBranch(Branch[StateTip]):
    """`solve` converges a guess in the plane with a normal, or else at its position."""

    solve: Solve = field(kw_only=True)

    def converge(self, here: StateTip, trial: Trial[Tip]) -> StateTip | Failure:
        *known, guess = trial.solution.cycles
        state = self.solve(guess, self.normal(here.cycle, guess))
        if state and (edge := self.clipped(state.cycle.position)) != state.cycle.position:
            state = self.solve(self.tracker.family.moved(state.rough.cycle, edge), None)
        if isinstance(state, Failure):
            return state
        if distance(guess, state.cycle) > MISS * distance(here.cycle, guess) + 3 * ROUGH:
            return Failure(Cause.STRAYED)
        return StateTip((*known, state.rough.cycle), state=state)

    def passes(self, before: StateTip, after: StateTip, point: StateTip) -> bool:
        """A branch that starts at a bifurcation, and so needs no heading, cannot close without ending there."""
        return bool(point.heading) and on_step(self.tracker.family, before.cycle, after.cycle, point.cycle)


class SampledBranch(ConvergedBranch):
    """Its steps in the parameter are short enough to draw it."""

    def longest(self, here: StateTip) -> float:
        if here.heading:
            return super().longest(here)
        before, last = here.cycles[-2:]
        speed = abs(last.position - before.position) / distance(before, last)
        return min(super().longest(here), _WIDEST / (speed + 1e-9))


def on_step(family: Family, before: Cycle, after: Cycle, cycle: Cycle) -> bool:
    """Whether a state is on the step between two others."""
    if not spans(before.position, after.position, cycle.position):
        return False
    if ends := [end for end in (before, after) if end.position == cycle.position]:
        return apart(ends[0], cycle) < 0.01
    if apart(before, cycle) > 2 * distance(before, after):
        return False
    there = Tracker(family).at(cycle.position, before, after)
    return not there or apart(there, cycle) < 0.02
