"""Run simulations until they nearly repeat, and solve for the periodic states that they approach."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from age_operators.arrays import Array

from ..base.progress import progress_bar
from ..steady.newton import under_forces
from . import meshes
from .cycle import Cycle
from .doubling import MOST_DOUBLED
from .dynamics import Dynamics
from .findings import STAGE, Findings, Found, apart
from .populations import is_dying_out
from .runs import Runs, ever_finer

_STEPS, _PERIODS = 3600, 400  # the most of a simulation
# A longer cycle may attract only a tenth of the starts. They are run together, so many cost little if states are small.
_FEWEST_RUNS, _MOST_RUNS, _ENTRIES = 5, 64, 6000
_LARGEST = 1500  # entries of a state, as the steps take exponentials of a dense matrix
_NEAR = 0.15  # of a run to a stable state, as measured by `apart`
_REPEATS = 0.25  # the greatest of its `gaps` at which a run is worth trying as a guess


def _length(runs: Runs) -> int:
    """The most periods to simulate."""
    return int(np.clip(_STEPS // (len(runs.edges) - 1), 2 * STAGE, _PERIODS)) // STAGE * STAGE


@dataclass(frozen=True, eq=False)
class Simulations:
    dynamics: Dynamics
    free: Cycle  # the disease-free state
    number: float  # the reproduction number
    findings: Findings
    solve: Callable[[Cycle], None]  # adds the state near a guess to the findings
    saddles: bool = False  # whether to solve for the unstable cycles that runs pass, too
    _left: set[Found | None] = field(default_factory=set)  # the states beside which runs started
    _tried: list[Cycle] = field(default_factory=list)  # as guesses

    def _heavily_infected(self) -> list[Array]:
        """Steady states of the first rates under strong forces."""
        dynamics, problem = self.dynamics, self.dynamics.problem
        system = dynamics.frozen(0.0)
        fields = np.zeros(system.space.profiles.shape) + (problem.infected / problem.infected.sum())[:, None]
        x, states = np.zeros(system.size), []
        for _ in range(2):
            x[system.layout.forces] = system.at(x, fields).image[system.layout.forces]
        for factor in (0.3, 1e-2, 1e-4):
            if (own := under_forces(system, factor * x[system.layout.forces])) is not None:
                states.append(dynamics.state_of(system.at(own)))
        return [state for state in states if np.isfinite(state).all() and state @ dynamics.cases > 0]

    def _starts(self, centres: list[Cycle]) -> tuple[Array, Array]:
        """From each centre with more cases and with far fewer, and beside each unstable state, which is also given.

        The fewer there are, the later and greater is the next epidemic, so these starts cover its size and its season.
        """
        if not centres:
            starts = self._heavily_infected()
            return np.array(starts), np.full(len(starts), None)
        infected, owners = self.dynamics.infected, self.dynamics.owners
        unstable = [found for found in self.findings.states if found.greatest > 1 and not found.invaders]
        # Strains are disturbed unequally, or two that are alike would stay in step.
        uneven = 1 + 0.2 / (1 + self.dynamics.strains.group[owners])
        starts = [found.cycle.states[-1] * np.where(infected, uneven, 1.0) for found in unstable]
        count = int(np.clip(_ENTRIES // len(infected), _FEWEST_RUNS, _MOST_RUNS))
        for cycle in centres:
            factors = np.geomspace(min(0.25 / cycle.cases[-1], 7.0), 1e-8, max(count // len(centres), 2))
            starts += [cycle.states[-1] * np.where(infected, factor * uneven, 1.0) for factor in factors]
        return np.array(starts), np.array([*unstable, *[None] * (len(starts) - len(unstable))])

    def _runs(self, reference: Cycle, starts: Array) -> Runs | None:
        """With steps so short that a period from each start comes out much the same with half as many again."""
        before = np.full(len(starts), np.nan)
        for runs in ever_finer(reference):
            with np.errstate(all="ignore"):
                logs = np.log(runs.period(starts)[-1] @ reference.dynamics.cases)
                if (np.abs(logs - before) < 0.03 + 0.003 * np.abs(logs)).all():
                    return runs
            before = logs
        return None

    def _have_arrived(self, runs: Runs, history: Array, besides: Array, ends: list[Found]) -> Array:
        """Flags those near a stable one of these states, or near an unstable one that another run has left, which
        they would follow."""
        arrived = np.zeros(len(history), dtype=bool)
        for found in ends:
            if found.greatest < 1 or found in self._left:
                arrived |= (runs.apart(found.cycle, history) < _NEAR) & (besides != found)
        return arrived

    def _tries(self, guess: Cycle) -> bool:
        """Solves from a guess, unless one like it has been tried."""
        if any(other.multiple == guess.multiple and apart(other, guess) < 0.1 for other in self._tried):
            return False
        self._tried.append(guess)
        times = meshes.first_times(guess.problem, meshes.SEARCH_SIZE, guess.multiple)
        times = meshes.resolving(guess, times, lambda z: meshes.roughness_in_time(z).max(axis=1) / 0.05)
        self.solve(guess.on(times=times))
        return True

    def _passed(self, runs: Runs, history: Array) -> None:
        """Solve for the unstable cycles that runs pass on their way. One that is born in a fold may be stable in a
        narrow range of a parameter, but it goes on far beyond that."""
        for multiple in range(3, MOST_DOUBLED + 1):
            if not any(found.cycle.multiple == multiple for found in self.findings.states):
                gap, periods = runs.closest_return(history, multiple)
                if gap < 2 * _REPEATS:
                    self._tries(runs.cycle(periods))

    def _unsettled(self, runs: Runs, history: Array, besides: Array) -> list[int]:
        """The runs that have not arrived, once the states that they nearly repeat have been solved for."""
        fruitless, unsettled, states = set[int](), list[int](), self.findings.states
        arrived, gaps = self._have_arrived(runs, history, besides, states), runs.gaps(history)
        for run in gaps.min(axis=1).argsort(kind="stable").tolist():
            if arrived[run]:
                continue
            multiple = 1 + int((gaps[run] < max(2 * gaps[run].min(), 0.05)).argmax())
            if multiple not in fruitless and gaps[run].min() < _REPEATS:
                known = len(states)
                if self._tries(runs.cycle(history[run, -multiple:])):
                    arrived |= self._have_arrived(runs, history, besides, states[known:])
                    if not any(new.greatest < 1 for new in states[known:]):
                        fruitless.add(multiple)  # the later runs repeat less well, and are no better as guesses
            unsettled += [] if arrived[run] else [run]
        return unsettled

    def run(self) -> None:
        findings, dynamics = self.findings, self.dynamics
        uninvadable = [found for found in findings.states if not found.invaders]
        centres = list({found.forces.tobytes(): found.cycle for found in reversed(uninvadable)}.values())
        states, besides = self._starts(centres)
        if not len(states) or len(dynamics.owners) > _LARGEST:
            return
        if centres and centres[-1].multiple == 1:
            reference = centres[-1]
        else:
            reference = Cycle.constant(dynamics, self.free.times, states[len(states) // 2], self.free.position)
        if (runs := self._runs(reference, states)) is None:
            return
        findings.runs = len(states)
        self._left.update(besides)
        dies_out, early = self.number < 1 and not dynamics.problem.imports, np.empty(0)
        with progress_bar("simulations", _length(runs), unit="periods") as tick:
            while len(states) and findings.periods < _length(runs):
                periods = [runs.period(states)]
                for _ in range(STAGE - 1):
                    periods.append(runs.period(periods[-1][-1]))
                findings.periods += STAGE
                tick(STAGE)
                history = np.array(periods).transpose(2, 0, 1, 3)
                with np.errstate(all="ignore"):
                    going = np.isfinite(history).all(axis=(1, 2, 3)) & runs.are_positive(history)
                    gone = np.abs(history[:, -1][..., dynamics.infected]).max(axis=(1, 2)) < 1e-20
                    extinct = is_dying_out(history[:, :, -1], dynamics).any(axis=1)
                    findings.unsettled += int(np.count_nonzero(~going & ~(dies_out & gone) & ~extinct))
                    going &= ~extinct
                    going &= ~(dies_out & ((history[:, -1] @ dynamics.cases).max(axis=1) < 1e-11))
                history, besides = history[going], besides[going]
                unsettled = self._unsettled(runs, history, besides) if len(history) else []
                early = history if findings.periods == STAGE else early
                states, besides = history[unsettled, -1, -1], besides[unsettled]
        findings.unsettled += len(states)
        if self.saddles and len(early):
            self._passed(runs, early)
