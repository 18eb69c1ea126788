"""Look for the periodic endemic states of a forced model, on coarse meshes.

1. A strain's forces are multiplied by a factor, and the branch that leaves the disease-free state is followed past 1.
2. Where the rates of one time have other steady states, the periodic states near them are solved for.
3. From a state with a multiplier near or beyond -1, the state of twice its period is solved for; and the reverse.
4. A strain that can invade a state is followed from it as in 1.
5. Simulations are run until they repeat, and the states that they approach are solved for.
"""

import logging
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from age_operators.arrays import Array

from ..base.errors import AccuracyError, ModelError
from ..equations.discretization import Settings
from ..equations.incidence import infects_once, is_separable
from ..equations.meshing import fastest_rate
from ..equations.schedule import problem_at
from ..equations.system import System
from ..steady.newton import under_forces
from ..steady.search.states import kind_of, steady_states
from ..steady.threshold import threshold_at_scales
from . import meshes
from .branch import ROUGHNESS, InvasionBranch, Tip, Tracker, lost_strains
from .cycle import Cycle
from .doubling import MOST_DOUBLED, doubled
from .family import Calibrated, Family
from .findings import SAME, Findings, Found, apart, shortest
from .invasion import Invasion, invasion_roots
from .multipliers import Linearisation
from .newton import Direction
from .populations import is_dying_out
from .simulations import Simulations
from .strains import Invader
from .threshold import resolved_level

_log = logging.getLogger(__name__)

MOST_STATES = 12  # past this many, states that a strain can invade are no longer looked for
_HOPELESS = 7.0  # a strain that needs forces this many e-folds stronger to invade is not followed
_JUST_DOUBLED = 0.5  # the greatest difference between the halves of such a state, in the logarithm of the cases
_NEAR_DOUBLING = -0.8  # of a multiplier: a subcritical doubling has states of twice the period before it reaches -1


class Search:
    def __init__(self, calibrated: Calibrated, number: float | None = None, position: float = 0.0) -> None:
        """Given the true reproduction `number`, the forces are scaled so that the coarse meshes have it too."""
        problem, size, self.findings = calibrated.problem, meshes.SEARCH_SIZE, Findings()
        self.edges, times = meshes.search_edges(problem), meshes.first_times(problem, size)
        closed = calibrated.without_imports.dynamics(self.edges, size, "search")
        level = resolved_level(closed, times, [Invasion.number], 1e-4, 2 * ROUGHNESS)
        self.free, self.number = replace(level.free, position=position), float(np.exp(-level.roots[0].value))
        self.power = 2.0 if problem.pool_flows else 1.0  # of a factor on the forces, in R
        self.calibrated = calibrated
        if number and 0 < self.number < np.inf and number < np.inf:
            self.calibrated, self.number = self._strengthened(np.log(number / self.number) / self.power), number
        self.dynamics = self.calibrated.dynamics(self.edges, size, "search")
        self.tracker, self._followed = Tracker(Family.of_one(self.calibrated)), set[Invader]()

    def _strengthened(self, position: float, forces: Array | bool = True) -> Calibrated:
        scales = tuple((np.array(self.calibrated.scales) * np.exp(position * forces)).tolist())
        return Calibrated(self.calibrated.problem, scales, scales)

    def add(self, cycle: Cycle | None) -> None:
        if cycle is None or cycle.problem.gathered(cycle.masses).min() < -1e-4 or cycle.cases.max() < 1e-100:
            return
        cycle = shortest(cycle)
        for other in self.findings.states:
            within = SAME * min(1, abs(other.greatest - 1) * 30 + 0.1)  # near a bifurcation, distinct states are close
            if other.cycle.multiple == cycle.multiple and apart(other.cycle, cycle) < within:
                return
        linear = Linearisation(cycle)
        found = linear.iterated(2, 1e-3)
        roots = sorted(zip(invasion_roots(cycle, 1e-6), cycle.invaders, strict=True), key=lambda pair: pair[0].value)
        invaders = [strain for root, strain in roots if root.value < 0]
        self.findings.states.append(Found(cycle.bare(), float(abs(found.values[0])), invaders))
        flips = found.values[(found.values.real < _NEAR_DOUBLING) & (found.values.imag == 0)].real
        if len(flips) and cycle.multiple < MOST_DOUBLED:
            self.add(doubled(self.tracker, linear, found, flips[0]))
        half = cycle if cycle.multiple % 2 else shortest(cycle, _JUST_DOUBLED)
        if not any(other.cycle.multiple == half.multiple for other in self.findings.states):
            self._solve(half)

    def _solve(self, guess: Cycle) -> None:
        self.add(self.tracker.solved(guess, steps=12) or None)

    def _invade(self, resident: Cycle, strain: Invader) -> None:
        """Add the states on the branch that a strain starts, with its forces multiplied by exp(position)."""
        problem, dynamics, at = self.calibrated.problem, resident.dynamics, Invasion(resident, strain.places)
        root = at.root(lambda operator, x: at.scaled(operator, np.exp(x) * strain.forces), None, 1e-8)
        if root.mode is None or root.value > _HOPELESS:
            return
        start, cases = root.value, resident.mean(root.mode) @ dynamics.to_masses
        if cases[dynamics.strains.sources[strain.own].any(axis=0)].sum() < 1e-6 * cases.sum():
            return  # the mode is that of a stronger strain into which this one mutates
        # Positions count for more than their logarithms, as the number infected goes with the distance from the start.
        family = Family(partial(self._strengthened, forces=strain.forces), (min(start, 0.0) - 6, max(start, 0.0) + 0.3))
        tracker = Tracker(family, 1e-3, 1.5)
        share = 1e-2 * min(abs(start) + 1e-9, 1.0) * min(1.0, 1 / (fastest_rate(problem) * problem.host.mean_age))
        if problem.density_dependent:  # so few that the host keeps its size
            share *= dynamics.total(resident.states).min() / 10
        mode = root.mode * share / (cases[: problem.width].sum() or cases.sum())
        guess = family.moved(replace(resident, states=resident.states + mode, position=np.nan), start)
        new = dynamics.strains.counted[strain.places].any(axis=0) & ~(resident.masses @ dynamics.strains.counted).any(0)
        cycles: list[Cycle] = []
        for _ in range(2):
            if not (found := tracker.solved(guess, Direction(guess, new * np.ones(guess.logs.shape)), 14)):
                self.findings.failures.append("The branch of periodic states could not be started at the threshold.")
                return
            cycles.append(found)
            shapes, logs = found.split(found.coordinates)
            guess = found.at(np.column_stack([shapes, logs + new]))
        last = cycles[-1]
        for cycle in tracker.steps(Tip(tuple(cycles)), InvasionBranch):
            if cycle.position * last.position <= 0 and last.position:
                if found := tracker.at(0.0, last, cycle):
                    self.add(replace(found, position=self.free.position))
                else:
                    self.findings.failures.append("A periodic state on the branch from the threshold was lost.")
            past = cycle.position > max(start, 0.0) + 0.25 and cycle.position > last.position
            if past or lost_strains(cycles[0], cycle)[~new].any():
                return
            if problem.limits_itself and (
                cycle.cases.max() < cycles[0].cases.min() or is_dying_out(cycle.states, dynamics).all()
            ):
                return  # it meets another state without disease, or the extinct one
            last = cycle
        if last.position < 0 and not last.position <= family.ends[0]:
            self.findings.failures.append(
                "The branch of periodic states from the threshold could not be followed to its end."
            )

    def _has_an_end(self, resident: Found, strain: Invader) -> bool:
        """Whether a state is known that this invasion could end in: it has the strain, and resists the resident's."""
        both = resident.forces | strain.forces
        return any(
            (other.cycle.multiple == resident.cycle.multiple or other.greatest < 1)
            and other.forces[strain.own].all()
            and not other.forces[~both].any()
            and not any(both[invader.own].all() for invader in other.invaders)
            for other in self.findings.states
        )

    def _follow_invasions(self) -> None:
        """States with the most strains come first, which is the shortest way to one that none can invade."""
        states = self.findings.states
        while pending := [
            (state, strain)
            for state in states
            for strain in state.invaders
            if strain not in self._followed and (state.cycle.multiple == 1 or state.greatest < 1)
        ]:
            state, strain = max(pending, key=lambda pair: pair[0].forces.sum())
            self._followed.add(strain)
            if self._has_an_end(state, strain):
                continue
            if len(states) >= MOST_STATES and not all(other.invaders for other in states):
                self.findings.cut_short = True
                return
            self._invade(state.cycle, strain)

    def _from_steady_states(self) -> None:
        """Those of the rates of one time, at the periodic R, unless a branch has led to the only one of its kind."""
        scales, settings = self.calibrated.scales, Settings(1e-4)
        problem = problem_at(self.calibrated.problem, 0.25 * self.free.period)  # where a cosine has its mean
        known = Counter(own.cycle.empty.tobytes() for own in self.findings.states if own.cycle.multiple == 1)
        if known.total() == 1 and is_separable(problem) and infects_once(problem):
            return
        frozen = threshold_at_scales(problem, settings, scales, scales)
        if 0 < frozen.number.value < np.inf and 0 < self.number < np.inf and not self.free.campaigns:
            scales = self._strengthened(np.log(self.number / frozen.number.value) / self.power).scales
            frozen = threshold_at_scales(problem, settings, scales, scales)
        steady = [own for own in steady_states(frozen).equilibria if kind_of(own) == "endemic"]
        system = System.on(problem, self.dynamics.system.mesh, scales, lumped=self.dynamics.space.lumped)
        states = (self.dynamics.state_of(system.at(own.fine.x)) for own in steady)
        guesses = [Cycle.constant(self.dynamics, self.free.times, state, self.free.position) for state in states]
        kinds = Counter(guess.empty.tobytes() for guess in guesses)
        self.findings.cut_short |= len(guesses) > MOST_STATES
        for guess in sorted(guesses, key=lambda guess: guess.empty.sum())[:MOST_STATES]:
            if not kinds[guess.empty.tobytes()] == 1 == known[guess.empty.tobytes()]:
                self._solve(guess)

    def _with_imports(self) -> None:
        """The branch starts with forces so weak that imported cases cause few more."""
        start = min(-np.log(self.number + 1e-300) / self.power - 1.5, 0.0) if self.number < np.inf else -3.0
        tracker, times = Tracker(Family(self._strengthened, (start - 1, 0.0)), 1e-3, 1.5), self.free.times
        dynamics, states = tracker.family.at(start).dynamics(self.edges, meshes.SEARCH_SIZE, "search"), []
        for system in map(dynamics.frozen, times.nodes.ravel()[:: times.element.size - 1].tolist()):
            if (x := under_forces(system, np.zeros(system.rank))) is not None:
                states.append(dynamics.state_of(system.at(x)))
        if not states or (guess := Cycle.constant(dynamics, times, np.mean(states, axis=0), start)).disease_free:
            return
        if first := tracker.solved(guess, steps=40):
            last = [first, *tracker.steps(Tip((first,), heading=1.0))][-1]
            if last.position == 0:
                self.add(replace(last, position=self.free.position))

    def run(self, saddles: bool = False) -> Findings:
        """With `saddles`, the unstable cycles that simulations pass are solved for too."""
        if self.calibrated.problem.imports:
            self._with_imports()
        else:
            free = self.free.on(self.dynamics)
            for strain in free.invaders:
                self._invade(free, strain)
        try:
            self._from_steady_states()
        except (AccuracyError, ModelError) as error:
            _log.info("The steady states of one time give no guesses: %s", error)
        self._follow_invasions()
        Simulations(self.dynamics, self.free, self.number, self.findings, self._solve, saddles).run()
        self._follow_invasions()
        return self.findings
