"""Look for the periodic endemic states of a forced model, on coarse meshes.

1. All infections are multiplied by a factor, and the branch that leaves the disease-free state is followed past 1.
2. Where the rates of one time have other steady states, the periodic states near them are solved for.
3. From a state with a multiplier near or beyond -1, the state of twice its period is solved for.
4. A few simulations are run until they repeat, and the states that they approach are solved for.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from age_operators.arrays import Array

from ...base.errors import AccuracyError, ModelError
from ...base.progress import progress_bar
from ..discretization import Settings
from ..meshing import fastest_rate
from ..schedule import problem_at
from ..states import kind_of, steady_states
from ..steady import under_forces
from ..system import System
from ..threshold import threshold_at_scales
from . import meshes
from .branch import Tracker
from .cycle import Cycle, time_mesh
from .doubling import doubled, doubling_mode
from .family import Calibrated, Family
from .multipliers import Linearisation
from .newton import Direction
from .runs import Runs, linear_part
from .threshold import Invasion, disease_free_cycle

LONGEST = 8  # multiple of the period that a simulation is recognised to repeat with
MOST_DOUBLED = 4
_STEPS, _PERIODS, _STAGE = 3600, 400, 20  # the most of a simulation, and the periods between two looks at it
_MOST_STEADY = 12
_SAME = 0.02  # in the logarithm of the number infected


def apart(one: Cycle, other: Cycle) -> float:
    """The root mean square difference in the logarithm of the number infected, at the best delay of whole periods.

    States with as many infected may differ in their ages, so that in the pattern of the forces is added.
    """
    patterns = [
        np.log(np.abs(cycle.mean(cycle.forces)) / (np.abs(cycle.mean(cycle.force)) + 1e-300) + 0.01)
        for cycle in (one, other)
    ]
    pattern = float(np.sqrt(np.mean((patterns[0] - patterns[1]) ** 2))) if len(patterns[0]) == len(patterns[1]) else 0.0
    period, times = (
        one.forcing_period or 0.0,
        np.linspace(0, 1, 32 * np.lcm(one.multiple, other.multiple), endpoint=False),
    )
    times = (times + times[1] / 2) * period * np.lcm(one.multiple, other.multiple)
    logs = one.sampled(one.logs, times)
    gaps = (other.sampled(other.logs, times + k * period) - logs for k in range(other.multiple))
    return pattern + min(float(np.sqrt(np.mean(gap**2))) for gap in gaps)


def shortest(cycle: Cycle, within: float = _SAME / 4) -> Cycle:
    """Over its least period."""
    for multiple in range(1, cycle.multiple):
        period, times = multiple * (cycle.forcing_period or 0.0), cycle.times
        gaps = cycle.sampled(cycle.logs, times.nodes.ravel() + period) - cycle.logs
        if not cycle.multiple % multiple and np.abs(gaps).max() < within:
            edges = np.append(times.edges[times.edges < period * (1 - 1e-9)], period)
            part = time_mesh(edges, times.element.size)
            return replace(cycle, times=part).at(cycle.sampled(cycle.coordinates, part.nodes.ravel()))
    return cycle


@dataclass(frozen=True, eq=False)
class Found:
    cycle: Cycle
    greatest: float  # the modulus of its greatest multiplier


@dataclass
class Findings:
    states: list[Found] = field(default_factory=list)
    followed: bool = False  # whether there was a branch to follow
    runs: int = 0
    periods: int = 0  # of the longest run
    unsettled: int = 0
    failures: list[str] = field(default_factory=list)


class Search:
    def __init__(self, calibrated: Calibrated, number: float | None = None, position: float = 0.0) -> None:
        """Given the true reproduction `number`, the forces are scaled so that the coarse meshes have it too."""
        problem, self.findings = calibrated.problem, Findings()
        assert problem.schedule and problem.schedule.period
        self.edges, size = meshes.search_edges(problem), meshes.SEARCH_SIZE
        closed = replace(calibrated, problem=problem.without_imports) if problem.imports else calibrated
        times = meshes.first_times(problem, problem.schedule.period, size)
        for _ in range(6):
            self.free = replace(
                disease_free_cycle(closed.dynamics(self.edges, size), times, None, 1e-6), position=position
            )
            root = Invasion(self.free).number([1.0] * len(calibrated.scales), None, 1e-6)
            self.mode = root.mode
            grown = self.free if root.mode is None else replace(self.free, states=self.free.states + root.mode)
            if (excess := meshes.roughness_in_time(grown).max(axis=1) / 0.03).max() < 2:
                break
            times = meshes.finer_times(times, excess)
        self.number = float(np.exp(-root.value))
        self.power = 2.0 if problem.pool_flows else 1.0  # of a factor on the forces, in R
        self.calibrated = calibrated
        if number and 0 < self.number < np.inf and number < np.inf:
            self.calibrated, self.number = self._strengthened(np.log(number / self.number) / self.power), number
        self.tracker = Tracker(Family.of_one(self.calibrated))

    def _strengthened(self, position: float) -> Calibrated:
        scales = tuple(scale * float(np.exp(position)) for scale in self.calibrated.scales)
        return Calibrated(self.calibrated.problem, scales, scales)

    def add(self, cycle: Cycle | None) -> Found | None:
        """Returns the state, whether it is new or not."""
        if cycle is None or cycle.masses.min() < -1e-4 or cycle.cases.max() < 1e-100:
            return None
        cycle = shortest(cycle)
        for other in self.findings.states:
            if other.cycle.multiple == cycle.multiple and apart(other.cycle, cycle) < _SAME * min(
                1, abs(other.greatest - 1) * 30 + 0.1
            ):
                return other
        linear = Linearisation(cycle)
        found = linear.iterated(2, 1e-3)
        self.findings.states.append(state := Found(cycle.bare(), float(abs(found.values[0]))))
        for k in np.flatnonzero((found.values.real < -0.8) & (found.values.imag == 0))[: cycle.multiple < MOST_DOUBLED]:
            multiplier = found.values[k].real
            self.add(doubled(self.tracker, *doubling_mode(linear, found, multiplier), multiplier))
        return state

    def _from_threshold(self) -> Iterator[Cycle]:
        """The states on the branch on which the forces are multiplied by exp(position)."""
        assert self.mode is not None
        problem, free, ones = self.calibrated.problem, self.free, np.ones(len(self.calibrated.scales))
        start = -np.log(self.number) / self.power
        if problem.pool_flows or len(problem.newborns):  # R is not proportional to the forces
            at = Invasion(free.on(free.dynamics.scaled(self.calibrated.scales)))
            root = at.root(lambda operator, x: at.scaled(operator, ones * np.exp(x)), None, 1e-6)
            start, self.mode = (start, self.mode) if root.mode is None else (root.value, root.mode)
        # Positions count for more than their logarithms, as the number infected goes with the distance from the start.
        family = Family(self._strengthened, (min(start, 0.0) - 6, max(start, 0.0) + 0.7))
        tracker = Tracker(family, 1e-3, 1.5)
        cases = self.mode @ free.dynamics.cases
        share = 1e-2 * min(abs(start) + 1e-9, 1.0) * min(1.0, 1 / (fastest_rate(problem) * problem.host.mean_age))
        cycles: list[Cycle] = []
        for size in (share, 2.5 * share):
            guess = replace(free, states=free.states + self.mode * size / free.mean(cases), position=np.nan)
            guess = family.moved(guess, start)
            if cycles:
                guess = cycles[0].at(
                    cycles[0].coordinates
                    + np.log(2.5) * (np.arange(guess.states.shape[1] + 1) == guess.states.shape[1])
                )
            if (found := tracker.solved(guess, Direction(guess, np.ones(len(guess.logs))), 14)) is None:
                self.findings.failures.append("The branch of periodic states could not be started at the threshold.")
                return
            cycles.append(found)
        last = cycles[-1]
        for cycle in islice(tracker.steps(cycles), 80):
            if cycle.position * last.position <= 0 and last.position:
                if found := tracker.at(0.0, last, cycle):
                    yield found
                else:
                    self.findings.failures.append("A periodic state on the branch from the threshold was lost.")
            if cycle.position > max(start, 0.0) + 0.25 and cycle.position > last.position:
                return
            cycles.append(last := cycle)
        if last.position < 0 and not last.position <= family.ends[0]:
            self.findings.failures.append(
                "The branch of periodic states from the threshold could not be followed to its end."
            )

    def _from_steady_states(self) -> None:
        """Those of the rates of one time, at the periodic R, unless they are the one state that a branch leads to."""
        problem, scales, settings = (
            problem_at(self.calibrated.problem, 0.25 * self.free.period),
            self.calibrated.scales,
            Settings(1e-4),
        )
        with suppress(AccuracyError, ModelError):
            frozen = threshold_at_scales(problem, settings, scales, scales)
            if 0 < frozen.number.value < np.inf and 0 < self.number < np.inf and not self.free.campaigns:
                scales = self._strengthened(np.log(self.number / frozen.number.value) / self.power).scales
                frozen = threshold_at_scales(problem, settings, scales, scales)
            steady = [own for own in steady_states(frozen).equilibria if kind_of(own) == "endemic"]
            if len(steady) == 1 == sum(found.cycle.multiple == 1 for found in self.findings.states):
                return
            dynamics, times = self.calibrated.dynamics(self.edges, meshes.SEARCH_SIZE), self.free.times
            system = System(problem, dynamics.system.mesh, scales, lumped=dynamics.system.lumped)
            for own in steady[:_MOST_STEADY]:
                states = np.tile(dynamics.state_of(system.at(own.fine.x)), (times.nodes.size, 1))
                self.add(self.tracker.solved(Cycle(dynamics, times, states, self.free.position), steps=12))

    def _heavily_infected(self) -> list[Array]:
        """Steady states of the first rates under strong forces."""
        free, problem = self.free, self.calibrated.problem
        dynamics = self.calibrated.dynamics(self.edges, meshes.SEARCH_SIZE)
        system = System(problem_at(problem, 0.0), dynamics.system.mesh, dynamics.scales, lumped=dynamics.system.lumped)
        fields = np.zeros(system.profiles.shape) + (problem.infected / problem.infected.sum())[:, None]
        x, states = np.zeros(system.size), []
        for _ in range(2):
            x[system.layout.forces] = system.at(x, fields).image[system.layout.forces]
        for factor in (0.3, 1e-2, 1e-4):
            if (own := under_forces(system, factor * x[system.layout.forces])) is not None:
                states.append(dynamics.state_of(system.at(own)))
        return [state for state in states if np.isfinite(state).all() and state @ free.dynamics.cases > 0]

    def _starts(self, reference: Cycle) -> Array:
        infected, states = reference.dynamics.infected, self.findings.states
        starts = [found.cycle.states[-1] * np.where(infected, 1.2, 1.0) for found in states if found.greatest > 1]
        if not states:
            return np.array(self._heavily_infected())
        most = min(0.3 / reference.cases[-1], 8.0)
        return np.array(
            starts + [reference.states[-1] * np.where(infected, own, 1.0) for own in (most, 0.03, 1e-3, 1e-5, 1e-8)]
        )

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

    def _settled(self, runs: Runs, history: Array, tried: list[Cycle], last: bool) -> bool:
        """Whether a run, given by its last states (period, step, entry), is near a stable state or is dying out."""
        logs = np.log(history @ runs.reference.dynamics.cases)
        if logs[-1].max() < -25 and self.number < 1 and not self.calibrated.problem.imports:
            return True
        gaps = np.array([np.abs(logs[k:] - logs[:-k])[-LONGEST:].max() for k in range(1, LONGEST + 1)])
        stable = [found.cycle for found in self.findings.states if found.greatest < 1]
        recent = runs.cycle(history[-LONGEST:])
        if any(
            apart(cycle, runs.cycle(history[-cycle.multiple * (LONGEST // cycle.multiple) :])) < 0.15
            for cycle in stable
        ):
            return True
        if not (close := np.flatnonzero(gaps < max(2 * gaps.min(), 0.05))).size or gaps.min() > (0.6 if last else 0.25):
            return False
        guess = runs.cycle(history[-1 - close[0] :])
        if any(other.multiple == guess.multiple and apart(other, guess) < 0.1 for other in tried):
            return False
        tried.append(guess)
        times = meshes.first_times(recent.problem, guess.period, meshes.SEARCH_SIZE)
        times = meshes.resolving(guess, times, lambda cycle: meshes.roughness_in_time(cycle).max(axis=1) / 0.05)
        found = self.add(self.tracker.solved(guess.on(times=times), steps=10))
        return bool(found and found.greatest < 1 and apart(found.cycle, guess) < 0.5)

    def _simulate(self) -> None:
        findings, dynamics = self.findings, self.calibrated.dynamics(self.edges, meshes.SEARCH_SIZE)
        reference = findings.states[0].cycle if findings.states else replace(self.free, dynamics=dynamics)
        states = self._starts(reference)
        if not findings.states and len(states):
            reference = replace(reference, states=np.tile(states[len(states) // 2], (len(reference.states), 1)))
        if not len(states) or len(dynamics.owners) > 1500 or (runs := self._runs(reference, states)) is None:
            return
        findings.runs, tried = len(states), list[Cycle]()
        total = int(np.clip(_STEPS // (len(runs.edges) - 1), 2 * _STAGE, _PERIODS)) // _STAGE * _STAGE
        with progress_bar("simulations", total, unit="periods") as tick:
            while len(states) and findings.periods < total:
                history = [runs.period(states)]
                for _ in range(_STAGE - 1):
                    history.append(runs.period(history[-1][-1]))
                findings.periods += _STAGE
                tick(_STAGE)
                by_run, going = np.array(history).transpose(2, 0, 1, 3), []
                for own in by_run:
                    cases = own @ dynamics.cases
                    if not (np.isfinite(own).all() and (cases > 1e-250).all()):
                        findings.unsettled += not (self.number < 1 and np.abs(cases[-1]).max() < 1e-20)
                    elif not self._settled(runs, own, tried, findings.periods >= total):
                        going.append(own[-1, -1])
                states = np.array(going)
        findings.unsettled += len(states)

    def run(self, simulate: bool = True) -> Findings:
        problem, position = self.calibrated.problem, self.free.position
        self.findings.followed = bool(problem.imports) or (self.mode is not None and self.number > 1e-3)
        if problem.imports:
            self._with_imports()
        elif self.findings.followed:
            for cycle in self._from_threshold():
                self.add(replace(cycle, position=position))
        self._from_steady_states()
        if simulate or (not self.findings.states and (problem.imports or self.number > 1)):
            self._simulate()
        return self.findings

    def _with_imports(self) -> None:
        """The branch starts with forces so weak that imported cases cause few more."""
        start = min(-np.log(self.number + 1e-300) / self.power - 1.5, 0.0) if self.number < np.inf else -3.0
        family = Family(self._strengthened, (start - 1, 0.0))
        tracker, problem = Tracker(family, 1e-3, 1.5), self.calibrated.problem
        dynamics, times = family.at(start).dynamics(self.edges, meshes.SEARCH_SIZE), self.free.times
        states = []
        for time in times.nodes.ravel()[:: times.element.size - 1].tolist():
            system = System(
                problem_at(problem, time), dynamics.system.mesh, dynamics.scales, lumped=dynamics.system.lumped
            )
            if (x := under_forces(system, np.zeros(system.rank))) is not None:
                states.append(dynamics.state_of(system.at(x)))
        guess = Cycle(dynamics, times, np.tile(np.mean(states, axis=0), (times.nodes.size, 1)), start)
        cycle = tracker.solved(guess, steps=40) if states and not guess.disease_free else None
        if cycle and start < 0 and (second := tracker.solved(family.moved(cycle, min(start + 0.2, 0.0)))):
            cycles = [cycle, second]
            for cycle in islice(tracker.steps(cycles), 120):
                cycles.append(cycle)
            cycle = cycles[-1]
        if cycle and cycle.position == 0:
            self.add(replace(cycle, position=self.free.position))
