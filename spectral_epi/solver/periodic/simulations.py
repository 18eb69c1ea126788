"""Run simulations until they nearly repeat, and solve for the periodic states that they approach."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array

from ...base.progress import progress_bar
from ..schedule import problem_at
from ..steady import under_forces
from ..system import System
from . import meshes
from .cycle import Cycle
from .dynamics import Dynamics
from .findings import Findings, Found, apart
from .runs import LONGEST, Runs, linear_part

_STEPS, _PERIODS, STAGE = 3600, 400, 20  # the most of a simulation, and the periods between two looks at it
# A longer cycle may attract only a tenth of the starts. They are run together, so many cost little if states are small.
_FEWEST_RUNS, _MOST_RUNS, _ENTRIES = 5, 64, 6000
_NEAR = 0.15  # of a run to a stable state, as measured by `apart`


@dataclass(frozen=True, eq=False)
class Simulations:
    dynamics: Dynamics
    free: Cycle  # the disease-free state
    number: float  # the reproduction number
    findings: Findings
    solve: Callable[[Cycle], Found | None]  # adds the state near a guess to the findings

    def _heavily_infected(self) -> list[Array]:
        """Steady states of the first rates under strong forces."""
        dynamics, problem = self.dynamics, self.dynamics.problem
        system = System(problem_at(problem, 0.0), dynamics.system.mesh, dynamics.scales, lumped=dynamics.system.lumped)
        fields = np.zeros(system.profiles.shape) + (problem.infected / problem.infected.sum())[:, None]
        x, states = np.zeros(system.size), []
        for _ in range(2):
            x[system.layout.forces] = system.at(x, fields).image[system.layout.forces]
        for factor in (0.3, 1e-2, 1e-4):
            if (own := under_forces(system, factor * x[system.layout.forces])) is not None:
                states.append(dynamics.state_of(system.at(own)))
        return [state for state in states if np.isfinite(state).all() and state @ dynamics.cases > 0]

    def _starts(self, centres: list[Cycle]) -> Array:
        """Beside each unstable state, and from each centre with more cases and with far fewer.

        The fewer there are, the later and greater is the next epidemic, so these starts cover its size and its season.
        """
        if not centres:
            return np.array(self._heavily_infected())
        infected, states = centres[0].dynamics.infected, self.findings.states
        unstable = [found.cycle for found in states if found.greatest > 1 and not found.invaders]
        # Strains are disturbed unequally, or two that are alike would stay in step.
        uneven = 1 + 0.2 / (1 + centres[0].dynamics.strains.group[centres[0].dynamics.owners])
        starts = [cycle.states[-1] * np.where(infected, uneven, 1.0) for cycle in unstable]
        count = int(np.clip(_ENTRIES // len(infected), _FEWEST_RUNS, _MOST_RUNS))
        for cycle in centres:
            factors = np.geomspace(min(0.25 / cycle.cases[-1], 7.0), 1e-8, max(count // len(centres), 2))
            starts += [cycle.states[-1] * np.where(infected, factor * uneven, 1.0) for factor in factors]
        return np.array(starts)

    def _runs(self, reference: Cycle, starts: Array) -> Runs | None:
        """With steps so short that a period from each start comes out much the same with half as many again."""
        linear, cases, before = linear_part(reference), reference.dynamics.cases, None
        for count in (8 * 1.5 ** np.arange(11)).round().astype(int).tolist():
            runs = Runs.about(reference, linear, count)
            if before and len(runs.edges) == len(before[0].edges):
                continue
            with np.errstate(all="ignore"):
                logs = np.log(runs.period(starts)[-1] @ cases)
            if before and (np.abs(logs - before[1]) < 0.03 + 0.003 * np.abs(logs)).all():
                return runs
            before = runs, logs
        return None

    def _is_attracted(self, runs: Runs, history: Array) -> bool:
        """Whether a run, given by its last states (period, step, entry), is near a stable state."""
        stable = (found.cycle for found in self.findings.states if found.greatest < 1)
        return any(
            apart(cycle, runs.cycle(history[-cycle.multiple * (LONGEST // cycle.multiple) :])) < _NEAR
            for cycle in stable
        )

    def _unsettled(self, runs: Runs, histories: list[Array], tried: list[Cycle], last: bool) -> list[Array]:
        """The runs that are near no stable state, once the states that they nearly repeat have been solved for."""
        gaps, failed, going = list(map(runs.gaps, histories)), set[int](), []
        for own, history in sorted(zip(gaps, histories, strict=True), key=lambda pair: pair[0].min()):
            if self._is_attracted(runs, history):
                continue
            multiple = 1 + int((own < max(2 * own.min(), 0.05)).argmax())
            # The runs that come later repeat less well, and are no better as guesses.
            if multiple not in failed and own.min() < (0.6 if last else 0.25):
                guess = runs.cycle(history[-multiple:])
                if not any(other.multiple == multiple and apart(other, guess) < 0.1 for other in tried):
                    tried.append(guess)
                    times = meshes.first_times(guess.problem, guess.period, meshes.SEARCH_SIZE)
                    times = meshes.resolving(guess, times, lambda z: meshes.roughness_in_time(z).max(axis=1) / 0.05)
                    found = self.solve(guess.on(times=times))
                    if found and found.greatest < 1 and apart(found.cycle, guess) < 0.5:
                        continue
                    failed.add(multiple)
            going.append(history)
        return going

    def run(self) -> None:
        findings, dynamics = self.findings, self.dynamics
        uninvadable = [found for found in findings.states if not found.invaders]
        centres = list({found.forces.tobytes(): found.cycle for found in reversed(uninvadable)}.values())
        states = self._starts(centres)
        if not len(states) or len(dynamics.owners) > 1500:
            return
        if centres and centres[-1].multiple == 1:
            reference = centres[-1]
        else:
            reference = replace(self.free, dynamics=dynamics)
            reference = replace(reference, states=np.tile(states[len(states) // 2], (len(reference.states), 1)))
        if (runs := self._runs(reference, states)) is None:
            return
        findings.runs, tried = len(states), list[Cycle]()
        total = int(np.clip(_STEPS // (len(runs.edges) - 1), 2 * STAGE, _PERIODS)) // STAGE * STAGE
        dies_out = self.number < 1 and not self.dynamics.problem.imports
        with progress_bar("simulations", total, unit="periods") as tick:
            while len(states) and findings.periods < total:
                history = [runs.period(states)]
                for _ in range(STAGE - 1):
                    history.append(runs.period(history[-1][-1]))
                findings.periods += STAGE
                tick(STAGE)
                going = []
                for own in np.array(history).transpose(2, 0, 1, 3):
                    if not (np.isfinite(own).all() and runs.is_positive(own)):
                        findings.unsettled += not (dies_out and np.abs(own[-1, :, dynamics.infected]).max() < 1e-20)
                    elif not (dies_out and (own[-1] @ dynamics.cases).max() < 1e-11):
                        going.append(own)
                going = self._unsettled(runs, going, tried, findings.periods >= total)
                states = np.array([own[-1, -1] for own in going])
        findings.unsettled += len(states)
