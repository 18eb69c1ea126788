"""Run simulations until they nearly repeat, and solve for the periodic states that they approach."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from age_operators.arrays import Array

from ..base.progress import progress_bar
from ..steady.newton import under_forces
from . import meshes
from .cycle import Cycle
from .dynamics import Dynamics
from .findings import STAGE, Findings, Found, apart
from .runs import LONGEST, Runs, linear_part

_STEPS, _PERIODS = 3600, 400  # the most of a simulation
# A longer cycle may attract only a tenth of the starts. They are run together, so many cost little if states are small.
_FEWEST_RUNS, _MOST_RUNS, _ENTRIES = 5, 64, 6000
_LARGEST = 1500  # entries of a state, as the steps take exponentials of a dense matrix
_NEAR = 0.15  # of a run to a stable state, as measured by `apart`
_REPEATS = 0.25  # the greatest of its `gaps` at which a run is worth trying as a guess


class _Run(NamedTuple):
    history: Array  # its last states (period, step, entry)
    beside: Found | None  # the unstable state that it started from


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

    def _starts(self, centres: list[Cycle]) -> tuple[Array, list[Found | None]]:
        """From each centre with more cases and with far fewer, and beside each unstable state, which is also given.

        The fewer there are, the later and greater is the next epidemic, so these starts cover its size and its season.
        """
        if not centres:
            starts = self._heavily_infected()
            return np.array(starts), [None] * len(starts)
        infected, owners = self.dynamics.infected, self.dynamics.owners
        unstable = [found for found in self.findings.states if found.greatest > 1 and not found.invaders]
        # Strains are disturbed unequally, or two that are alike would stay in step.
        uneven = 1 + 0.2 / (1 + self.dynamics.strains.group[owners])
        starts = [found.cycle.states[-1] * np.where(infected, uneven, 1.0) for found in unstable]
        count = int(np.clip(_ENTRIES // len(infected), _FEWEST_RUNS, _MOST_RUNS))
        for cycle in centres:
            factors = np.geomspace(min(0.25 / cycle.cases[-1], 7.0), 1e-8, max(count // len(centres), 2))
            starts += [cycle.states[-1] * np.where(infected, factor * uneven, 1.0) for factor in factors]
        return np.array(starts), [*unstable, *[None] * (len(starts) - len(unstable))]

    def _runs(self, reference: Cycle, starts: Array) -> Runs | None:
        """With steps so short that a period from each start comes out much the same with half as many again."""
        linear, cases, before = linear_part(reference), reference.dynamics.cases, None
        for count in (8 * 1.5 ** np.arange(11)).round().astype(int).tolist():
            runs = Runs(reference, linear, count)
            if before and len(runs.edges) == len(before[0].edges):
                continue
            with np.errstate(all="ignore"):
                logs = np.log(runs.period(starts)[-1] @ cases)
            if before and (np.abs(logs - before[1]) < 0.03 + 0.003 * np.abs(logs)).all():
                return runs
            before = runs, logs
        return None

    def _has_arrived(self, runs: Runs, run: _Run, left: set[Found | None]) -> bool:
        """Near a stable state, or near an unstable one that another run has `left`, which it would follow."""
        ends = [found.cycle for found in self.findings.states if found.greatest < 1 or found in left - {run.beside}]
        tail = cache(lambda periods: runs.cycle(run.history[-periods:]))
        return any(apart(end, tail(end.multiple * (LONGEST // end.multiple))) < _NEAR for end in ends)

    def _unsettled(self, runs: Runs, going: list[_Run], left: set[Found | None], tried: list[Cycle]) -> list[_Run]:
        """The runs that have not arrived, once the states that they nearly repeat have been solved for."""
        fruitless, unsettled = set[int](), list[_Run]()
        for gaps, run in sorted(((runs.gaps(run.history), run) for run in going), key=lambda pair: pair[0].min()):
            if self._has_arrived(runs, run, left):
                continue
            multiple = 1 + int((gaps < max(2 * gaps.min(), 0.05)).argmax())
            if multiple not in fruitless and gaps.min() < _REPEATS:
                guess, known = runs.cycle(run.history[-multiple:]), len(self.findings.states)
                if not any(other.multiple == multiple and apart(other, guess) < 0.1 for other in tried):
                    tried.append(guess)
                    times = meshes.first_times(guess.problem, meshes.SEARCH_SIZE, multiple)
                    times = meshes.resolving(guess, times, lambda z: meshes.roughness_in_time(z).max(axis=1) / 0.05)
                    self.solve(guess.on(times=times))
                    if not any(new.greatest < 1 for new in self.findings.states[known:]):
                        fruitless.add(multiple)  # the later runs repeat less well, and are no better as guesses
            unsettled.append(run)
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
        findings.runs, tried, left = len(states), list[Cycle](), set(besides)
        dies_out = self.number < 1 and not dynamics.problem.imports
        with progress_bar("simulations", _length(runs), unit="periods") as tick:
            while len(states) and findings.periods < _length(runs):
                history = [runs.period(states)]
                for _ in range(STAGE - 1):
                    history.append(runs.period(history[-1][-1]))
                findings.periods += STAGE
                tick(STAGE)
                going = []
                for own, beside in zip(np.array(history).transpose(2, 0, 1, 3), besides, strict=True):
                    if not (np.isfinite(own).all() and runs.is_positive(own)):
                        findings.unsettled += not (dies_out and np.abs(own[-1, :, dynamics.infected]).max() < 1e-20)
                    elif not (dies_out and (own[-1] @ dynamics.cases).max() < 1e-11):
                        going.append(_Run(own, beside))
                going = self._unsettled(runs, going, left, tried)
                states, besides = np.array([run.history[-1, -1] for run in going]), [run.beside for run in going]
        findings.unsettled += len(states)
