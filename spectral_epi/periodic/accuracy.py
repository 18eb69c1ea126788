"""Refine a periodic solution until two resolutions agree to the tolerance, in its values and its multipliers."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.convergence import Round, converge, resolve
from age_operators.failure import Failure
from age_operators.mesh.panels import Mesh, merge

from ..base.estimate import Estimate
from ..curves.curve import attempt
from . import meshes
from .characteristics import MOST_FOR_MULTIPLIERS, crossings, has_jumps
from .cycle import Cycle, time_mesh
from .dynamics import Dynamics, Use
from .family import Family
from .invasion import with_modes
from .measures import Measures, discrepancies, invasion_rates
from .multipliers import Linearisation, Multipliers, floor_of, spectrum
from .newton import Direction, Solved, corrected

_log = logging.getLogger(__name__)

_ROUNDS = 6  # each solves at three resolutions, and costs more than all before it
_LOOSER, _LOOSEST = 1000, 1e-4  # on large meshes, the multipliers have so many times the tolerance, up to the second
_SLACK = 1.5  # a roughness in time within this factor of what is allowed is not worth another solve
_SLOWER_IN_LAYERS = 10  # extremes under campaigns lie at layers, where the terms fall more slowly than the first do
_NEGLIGIBLE = 0.4  # of the tolerance: the errors in age and in time meet it together if both are below this
_MOST_PIECES = 400  # of the period, past which roughness alone adds no more
_ROUGH_SHARE = 0.6  # the unknowns of the rough meshes, as a share of those of the fine
_MOST = 4_000_000  # unknowns in a period, past which meshes are not refined
_PENDING = Multipliers(np.empty(0), np.empty(0), 1.0, False)


@dataclass(frozen=True, eq=False)
class Converged:
    fine: Measures
    rough: Measures
    resident: Multipliers  # with the strains that the state has
    error: float  # the greatest relative one, in the solution and in the multipliers above the floor

    @property
    def cycle(self) -> Cycle:
        return self.fine.cycle

    @cached_property
    def invasion_rates(self) -> dict[str, Estimate]:
        return invasion_rates(self.fine, self.rough)

    @cached_property
    def multipliers(self) -> Multipliers:
        return self.resident.with_invasions(self.invasion_rates.values(), self.cycle.period)


def _by_series(cycle: Cycle, roughness: Array) -> Array:
    problem = cycle.problem
    hosts, pools = np.split(roughness, [problem.width], axis=1)
    return np.column_stack(
        [
            problem.by_compartment(hosts),
            problem.by_pool(pools),
            hosts[:, problem.infected | problem.healthy | (not problem.model.infected)].max(axis=1),
        ]
    )


def _errors_at_extremes(measures: Measures, tol: float) -> Array:
    """(piece, series): about the first term that is left out of a polynomial that holds an extreme."""
    roughness = _by_series(measures.cycle, meshes.roughness_in_time(measures.cycle))
    decay = np.minimum(roughness.max(axis=1, keepdims=True), 1) ** (2 / (measures.cycle.times.element.size - 2))
    decay *= _SLOWER_IN_LAYERS if has_jumps(measures.cycle.problem) else 1
    return roughness * decay * measures.holds_extreme(max(30 * tol, 1e-4))


def _shares(errors: Array) -> Array:
    return errors / (errors.max(axis=-1, keepdims=True) + 1e-300)


def _excess_in_time(measures: Measures, tol: float) -> Array:
    """How far each piece's roughness is above what is allowed."""
    anywhere = meshes.roughness_in_time(measures.cycle).max(axis=1) / meshes.allowed_in_time(tol)
    return np.maximum(anywhere, _errors_at_extremes(measures, tol).max(axis=1) / tol)


@dataclass(frozen=True, eq=False)
class Refinement:
    """Solutions stay at their position or, given a `normal`, in the plane through the first one."""

    family: Family
    tol: float
    modes: int = 1
    normal: Direction | None = None
    strict: bool = False  # whether the multipliers must meet the tolerance whatever it costs

    def _size_in_age(self, cycle: Cycle) -> int:
        """High degrees carry oscillations cheaply, unless a long table forces many narrow panels, or people return to
        a compartment, which makes each cell's matrix several times as wide. Followed cohorts carry their own."""
        problem = cycle.problem
        cheap = len(problem.breaks) < 60 and not cycle.dynamics.space.cyclic
        return meshes.size_for(self.tol) + 3 * (cheap and not has_jumps(problem))

    def _dynamics(self, guess: Cycle, edges: Array, use: Use) -> Dynamics:
        return self.family.at(guess.position).dynamics(edges, self._size_in_age(guess) + 2 * (use == "fine"), use)

    def _solved(self, guess: Cycle, dynamics: Dynamics, times: Mesh, more_times: bool) -> Solved | Failure:
        """The rough meshes have neither more nodes in age nor in time, and the fine ones have both."""
        stretched = times.edges * (guess.period / times.edges[-1])
        times = time_mesh(stretched, meshes.size_in_time(self.tol) + 2 * more_times)
        return corrected(guess.bare().on(dynamics, times), max(self.tol / 30, 1e-12), self.family, self.normal)

    def _from_neighbour(self, guess: Cycle) -> bool:
        """A guess that has the rough degrees comes from a neighbour, and keeps what was learnt there."""
        sizes = meshes.size_in_time(self.tol), self._size_in_age(guess)
        return guess.dynamics.rough and (guess.times.element.size, guess.dynamics.size) == sizes

    def _first_edges(self, guess: Cycle, modes: bool = True) -> Array:
        edges = meshes.oscillating_edges(guess, self._size_in_age(guess), self.tol, modes)
        return max(guess.dynamics.edges, edges, key=len) if self._from_neighbour(guess) else edges

    def _excess(self, cycle: Cycle) -> Array:
        return _excess_in_time(Measures(cycle), self.tol)

    def _first_times(self, guess: Cycle, converged: bool = False) -> Mesh:
        problem, size = guess.problem, meshes.size_in_time(self.tol)
        misses = np.abs(crossings(problem, guess.multiple)[:, None] - guess.times.edges).min(axis=1)
        if self._from_neighbour(guess) and (misses < 1e-9 * guess.period).all():
            return guess.times
        if problem.schedule:
            times = meshes.first_times(problem, size, guess.multiple, followed=True)
        else:
            times = time_mesh(np.linspace(0, guess.period, 5), size)
        return meshes.resolving(guess, times, self._excess, converged)

    def _tried_on(self, guess: Cycle, edges: Array, times: Mesh) -> Mesh:
        """The mesh in age hardly bears on that in time, so a guess with far fewer ages, or whose cohorts are not
        followed, is refined in time first."""
        coarse = guess.dynamics
        cheap = 3 * len(coarse.edges) * coarse.size <= len(edges) * self._size_in_age(guess)
        if not coarse.panels or not (cheap or (has_jumps(guess.problem) and not coarse.follows_jumps)):
            return times
        found = resolve("the mesh in time", self._rough(guess, coarse, times))
        return found.cycle.times if found else times

    def _rough(self, guess: Cycle, dynamics: Dynamics, times: Mesh) -> Round[Solved] | Failure:
        """Its error is the roughness in time, of the solution and of any strain's mode, over what is allowed."""
        if isinstance(solved := self._solved(guess, dynamics, times, False), Failure):
            return solved
        cycle, measures = solved.cycle.bare(), Measures(solved.cycle.bare())
        excess = _excess_in_time(measures, self.tol)
        for invaded in with_modes(cycle, measures.invasions)[1:]:
            own = meshes.roughness_in_time(invaded)[:, cycle.absent[0]].max(axis=1)
            excess = np.maximum(excess, own / meshes.allowed_in_time(self.tol))

        def finer() -> Round[Solved] | Failure | None:
            if cycle.states.size > _ROUGH_SHARE * _MOST or cycle.times.panels > _MOST_PIECES:
                return None
            return self._rough(cycle.bare(), cycle.dynamics, meshes.finer_times(cycle.times, excess))

        return Round(solved, excess.max(), _SLACK, meshes.size_of(cycle), finer)

    def compared(self, fine: Solved, rough: Solved, known: Multipliers | None = None) -> tuple[Converged, Array | None]:
        multipliers, mode = (known, None) if known else spectrum(fine, rough.cycle, self.modes, self.tol / 10)
        pair = Measures(fine.cycle.bare(), fine.remaining), Measures(rough.cycle.bare(), rough.remaining)
        means, extremes = discrepancies(*pair, self.family.weight)
        deciding = (np.abs(multipliers.values) > floor_of(fine.cycle)) & (known is None)
        return Converged(*pair, multipliers, float(max(means, extremes.max(), *_relative(multipliers)[deciding]))), mode

    def _by_direction(self, found: Converged, known: Multipliers | None) -> tuple[Array, Array]:
        """The errors that are due to the mesh in age and to that in time, as told by a solution that is fine in age
        alone. Each is of the means, of the multipliers, and then of each series' extremes."""
        rough, weight, values = found.rough, self.family.weight, found.resident.values
        of_modes = _relative(found.resident).max(initial=0.0) if known is None else 0.0
        means, extremes = discrepancies(found.fine, rough, weight)
        whole = np.r_[means, of_modes, extremes]
        if not rough.cycle.dynamics.panels:
            return 0 * whole, whole
        solved = self._solved(found.cycle, found.cycle.dynamics, rough.cycle.times, False)
        if isinstance(solved, Failure):
            return whole, whole
        middle, in_age, in_time = Measures(solved.cycle), 0.0, 0.0
        if of_modes > self.tol:
            others = Linearisation(solved.cycle).iterated(len(values), self.tol / 10).values
            in_time = (np.abs(values[:, None] - others).min(axis=1) / np.maximum(np.abs(values), 1)).max()
            in_age = abs(of_modes - in_time)
        age_means, age_extremes = discrepancies(middle, rough, weight)
        means, extremes = discrepancies(found.fine, middle, weight)
        return np.r_[age_means, in_age, age_extremes], np.r_[means, in_time, extremes]

    def _finer_times(self, found: Converged, mode: Array | None, errors: Array) -> Mesh:
        """Each error is shared among the pieces by their roughness."""
        cycle, roughness = found.rough.cycle, meshes.roughness_in_time(found.rough.cycle).max(axis=1)
        of_mode = np.maximum(roughness, meshes.roughness_in_time(cycle, mode).max(axis=1))
        local = _errors_at_extremes(found.rough, self.tol).T
        shares = _shares(np.vstack([roughness**2, of_mode**2, local + roughness**2 / 10]))
        if cycle.dynamics.panels and not cycle.dynamics.follows_jumps:
            of_cohorts = meshes.roughness_of_cohorts(cycle).T
            shares = np.maximum(shares, (_shares(of_cohorts**2) * (of_cohorts > self.tol)).max(axis=0))
        excess = shares * np.where(errors > _NEGLIGIBLE * self.tol, errors, 0.0)[:, None]
        return meshes.finer_times(cycle.times, 5 * excess.max(axis=0) / self.tol)

    def _finer_edges(self, found: Converged, mode: Array | None, errors: Array, waves: Array | None) -> Array:
        """Those for the oscillations of cohorts at a stricter tolerance, if they are finer, and else by roughness."""
        cycle, excess = found.rough.cycle, errors / self.tol
        edges, causes = cycle.dynamics.edges, ((np.delete(excess, 1).max(), None), (excess[1], mode))
        if waves is not None and len(waves) > 1.05 * len(edges) and excess.max() > _NEGLIGIBLE:
            return waves
        finer = (
            meshes.halved(edges, meshes.roughness_in_age(cycle, own), 10 * gain)
            for gain, own in causes
            if gain > _NEGLIGIBLE
        )
        return merge(edges, *finer, end=edges[-1])

    def _round(
        self, guess: Cycle, edges: Array, times: Mesh, known: Multipliers | None, waves: float | None, before: float
    ) -> Round[Converged] | Failure:
        """`waves` is the tolerance to which the edges carry the oscillations of cohorts, until a stricter one has
        failed to halve the error `before`. From then on it is None."""
        rough = resolve("the mesh in time", self._rough(guess, self._dynamics(guess, edges, "rough"), times))
        if isinstance(rough, Failure):
            return rough
        start = rough.cycle.bare()
        fine = self._solved(start, self._dynamics(start, start.dynamics.edges, "fine"), start.times, True)
        if isinstance(fine, Failure):
            return fine
        large = fine.cycle.states.size >= MOST_FOR_MULTIPLIERS and not fine.cycle.disease_free
        dear = known is None and (large or fine.cycle.dynamics.follows_jumps)  # the multipliers wait for the solution
        found, mode = self.compared(fine, rough, _PENDING if dear else known)
        if dear and found.error <= self.tol:
            found, mode = self.compared(fine, rough)
        cycle, error = found.cycle, found.error
        if known is None and cycle.states.size < MOST_FOR_MULTIPLIERS:  # those below the floor too
            error = max(error, _relative(found.resident).max(initial=0.0))

        def finer() -> Round[Converged] | Failure | None:
            slow = error > before / 2
            if cycle.states.size > _MOST / (4 if slow else 1):  # little is gained
                return None
            in_age, in_time = self._by_direction(found, known)
            stricter, carrying = None, None
            if waves and not slow:
                stricter = waves / np.clip(10 * in_age.max() / self.tol, 1, 1000)
                carrying = meshes.oscillating_edges(cycle, self._size_in_age(cycle), stricter, known is None)
            more = self._finer_edges(found, mode, in_age, carrying), self._finer_times(found, mode, in_time)
            return self._round(cycle, *more, known, stricter, error)

        return Round(found, error, self.tol, meshes.size_of(cycle), finer)

    def _refined(self, guess: Cycle, edges: Array, times: Mesh, known: Multipliers | None) -> Converged | Failure:
        if isinstance(first := self._round(guess, edges, times, known, self.tol, np.inf), Failure):
            return first
        found = converge(f"the state of period {guess.period:.4g}", first, rounds=_ROUNDS).value
        if found.resident is _PENDING:
            fine, rough = (Solved(own.cycle, own.remaining) for own in (found.fine, found.rough))
            return self.compared(fine, rough)[0]
        return found

    def converged(self, guess: Cycle) -> Converged | Failure:
        """It raises TooLarge if there is no room for two resolutions of any accuracy.

        Where the meshes are large, the multipliers come from those of a looser tolerance, if that gives a verdict.
        Under campaigns they are corrected along cohorts instead.
        """
        edges, times = self._first_edges(guess), self._first_times(guess)
        unknowns = times.nodes.size * len(edges) * self._size_in_age(guess) * guess.dynamics.field_shape[1]
        if unknowns <= MOST_FOR_MULTIPLIERS or self.tol >= _LOOSEST or self.strict or has_jumps(guess.problem):
            return self._refined(guess, edges, self._tried_on(guess, edges, times), None)
        if isinstance(loose := replace(self, tol=min(_LOOSER * self.tol, _LOOSEST)).converged(guess), Failure):
            return loose
        known = None if loose.resident.verdict[0] == "undecided" else loose.resident
        if known and loose.error <= self.tol:
            return loose
        guess = loose.cycle.bare()
        times = self._first_times(guess, converged=True)
        found = attempt(lambda: self._refined(guess, self._first_edges(guess, known is None), times, known))
        if isinstance(found, Failure):
            _log.info("the state keeps an error of %.2g: on finer meshes %s", loose.error, found)
        return found or loose


def _relative(multipliers: Multipliers) -> Array:
    return multipliers.errors / np.maximum(np.abs(multipliers.values), 1)
