"""Refine a periodic solution until two resolutions agree to the tolerance, in its values and its multipliers."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import TooLarge
from age_operators.mesh.panels import Mesh, merge

from ..base.estimate import Estimate
from . import meshes
from .cycle import Cycle, time_mesh
from .family import Family
from .invasion import with_modes
from .measures import Measures, discrepancies, invasion_rates
from .multipliers import Linearisation, Multipliers, floor_of, spectrum
from .newton import Direction, Solved, corrected

_ROUNDS, _LOOSER, _LOOSEST = 5, 1000, 1e-4
# Unknowns in a period, past which meshes are not refined: for the solution, and for multipliers below the floor.
_MOST, _MOST_FOR_MULTIPLIERS = 2_000_000, 300_000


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
        [problem.by_compartment(hosts), problem.by_pool(pools), hosts[:, problem.infected].max(axis=1)]
    )


def _errors_at_extremes(measures: Measures, tol: float) -> Array:
    """(piece, series): about the first term that is left out of a polynomial that holds an extreme."""
    roughness = _by_series(measures.cycle, meshes.roughness_in_time(measures.cycle))
    decay = np.minimum(roughness.max(axis=1, keepdims=True), 1) ** (2 / (measures.cycle.times.element.size - 2))
    return roughness * decay * measures.holds_extreme(max(30 * tol, 1e-4))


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
        a compartment, which makes each cell's matrix several times as wide."""
        return meshes.size_for(self.tol) + 3 * (len(cycle.problem.breaks) < 60 and not cycle.dynamics.cyclic)

    def solved(self, guess: Cycle, edges: Array, times: Mesh, more_ages: bool, more_times: bool) -> Solved | None:
        """The rough meshes have neither more nodes in age nor in time, and the fine ones have both."""
        size = self._size_in_age(guess) + 2 * more_ages
        dynamics = self.family.at(guess.position).dynamics(edges, size, not more_ages)
        times = time_mesh(
            times.edges * (guess.period / times.edges[-1]), meshes.size_in_time(self.tol) + 2 * more_times
        )
        return corrected(guess.on(dynamics, times), max(self.tol / 30, 1e-12), self.family, self.normal) or None

    def first_meshes(self, guess: Cycle, modes: bool = True) -> tuple[Array, Mesh]:
        """A guess that has the rough degrees comes from a neighbour, and keeps what was learnt there."""
        problem, size, in_age = guess.problem, meshes.size_in_time(self.tol), self._size_in_age(guess)
        edges = meshes.oscillating_edges(guess, in_age, self.tol, modes)
        if guess.dynamics.rough and guess.times.element.size == size and guess.dynamics.size == in_age:
            return max(guess.dynamics.edges, edges, key=len), guess.times
        if problem.schedule:
            times = meshes.first_times(problem, guess.period, size)
        else:
            times = time_mesh(np.linspace(0, guess.period, 5), size)
        return edges, meshes.resolving(guess, times, lambda cycle: _excess_in_time(Measures(cycle), self.tol))

    def rough(self, guess: Cycle, edges: Array, times: Mesh) -> Solved | None:
        """With the mesh in time refined until it fits."""
        for _ in range(8):
            if (solved := self.solved(guess, edges, times, False, False)) is None:
                return None
            guess, measures = solved.cycle, Measures(solved.cycle)
            excess = _excess_in_time(measures, self.tol)
            for invaded in with_modes(guess, measures.invasions)[1:]:
                own = meshes.roughness_in_time(invaded)[:, guess.absent[0]].max(axis=1)
                excess = np.maximum(excess, own / meshes.allowed_in_time(self.tol))
            if excess.max() < 1.5 or guess.states.size > 0.6 * _MOST or guess.times.panels > 400:
                break
            edges, times = guess.dynamics.edges, meshes.finer_times(guess.times, excess)
        return solved

    def _round(
        self, guess: Cycle, edges: Array, times: Mesh, known: Multipliers | None
    ) -> tuple[Converged, Array | None] | None:
        """Also the greatest mode on the rough meshes, unless the multipliers are `known`."""
        if (rough := self.rough(guess, edges, times)) is None:
            return None
        if (fine := self.solved(rough.cycle, rough.cycle.dynamics.edges, rough.cycle.times, True, True)) is None:
            return None
        return self.compared(fine, rough, known)

    def compared(self, fine: Solved, rough: Solved, known: Multipliers | None = None) -> tuple[Converged, Array | None]:
        multipliers, mode = (known, None) if known else spectrum(fine, rough.cycle, self.modes, self.tol / 10)
        pair = Measures(fine.cycle.bare(), fine.remaining), Measures(rough.cycle.bare(), rough.remaining)
        means, extremes = discrepancies(*pair, self.family.weight)
        deciding = (np.abs(multipliers.values) > floor_of(fine.cycle)) & (known is None)
        return Converged(*pair, multipliers, float(max(means, extremes.max(), *_relative(multipliers)[deciding]))), mode

    def _worst(self, found: Converged, known: Multipliers | None) -> float:
        """With the multipliers below the floor, where they are cheap."""
        cheap = known is None and found.cycle.states.size < _MOST_FOR_MULTIPLIERS
        return max(found.error, _relative(found.resident).max(initial=0.0) * cheap)

    def _by_direction(self, found: Converged, known: Multipliers | None) -> tuple[Array, Array]:
        """The errors that are due to the mesh in age and to that in time, as told by a solution that is fine in age
        alone. Each is of the means, of the multipliers, and then of each series' extremes."""
        rough, weight, values = found.rough, self.family.weight, found.resident.values
        of_modes = _relative(found.resident).max(initial=0.0) if known is None else 0.0
        means, extremes = discrepancies(found.fine, rough, weight)
        whole = np.r_[means, of_modes, extremes]
        if not rough.cycle.dynamics.panels:
            return 0 * whole, whole
        if (solved := self.solved(found.cycle, rough.cycle.dynamics.edges, rough.cycle.times, True, False)) is None:
            return whole, whole
        middle, in_time = Measures(solved.cycle), 0.0
        if of_modes > self.tol:
            others = Linearisation(solved.cycle).iterated(len(values), self.tol / 10).values
            in_time = (np.abs(values[:, None] - others).min(axis=1) / np.maximum(np.abs(values), 1)).max()
        (age_means, age_extremes), (means, extremes) = (
            discrepancies(middle, rough, weight),
            discrepancies(found.fine, middle, weight),
        )
        return np.r_[age_means, abs(of_modes - in_time) * (of_modes > self.tol), age_extremes], np.r_[
            means, in_time, extremes
        ]

    def _finer_times(self, found: Converged, mode: Array | None, errors: Array) -> Mesh:
        """Each error is shared among the pieces by their roughness."""
        cycle, roughness = found.rough.cycle, meshes.roughness_in_time(found.rough.cycle).max(axis=1)
        of_mode = (
            roughness if mode is None else np.maximum(roughness, meshes.roughness_in_time(cycle, mode).max(axis=1))
        )
        shares = np.vstack([roughness**2, of_mode**2, _errors_at_extremes(found.rough, self.tol).T + roughness**2 / 10])
        excess = shares / (shares.max(axis=1, keepdims=True) + 1e-300) * (errors * (errors > 0.4 * self.tol))[:, None]
        return meshes.finer_times(cycle.times, 5 * excess.max(axis=0) / self.tol)

    def _finer_edges(self, found: Converged, mode: Array | None, errors: Array, waves: Array | None) -> Array:
        """Those for the oscillations of cohorts at a stricter tolerance, if they are finer, and else by roughness."""
        cycle, excess = found.rough.cycle, errors / self.tol
        edges, causes = cycle.dynamics.edges, ((np.delete(excess, 1).max(), None), (excess[1], mode))
        if waves is not None and len(waves) > 1.05 * len(edges) and excess.max() > 0.4:
            return waves
        finer = (
            meshes.halved(edges, meshes.roughness_in_age(cycle, own), 10 * gain) for gain, own in causes if gain > 0.4
        )
        return merge(edges, *finer, end=edges[-1])

    def _refined(self, guess: Cycle, edges: Array, times: Mesh, known: Multipliers | None) -> Converged | None:
        if (result := self._round(guess, edges, times, known)) is None:
            return None
        wanted, stalled = self.tol, False
        with suppress(TooLarge):
            for _ in range(_ROUNDS):
                before, cycle = self._worst(result[0], known), result[0].cycle
                if before <= self.tol or cycle.states.size > _MOST:
                    break
                in_age, in_time = self._by_direction(result[0], known)
                wanted /= np.clip(10 * in_age.max() / self.tol, 1, 1000)
                waves = (
                    None
                    if stalled
                    else meshes.oscillating_edges(cycle, self._size_in_age(cycle), wanted, known is None)
                )
                finer = self._round(
                    cycle, self._finer_edges(*result, in_age, waves), self._finer_times(*result, in_time), known
                )
                if finer is None:
                    break
                result, slow = finer, self._worst(finer[0], known) > 0.5 * before
                if slow and (stalled or cycle.states.size > _MOST / 3):
                    break
                stalled |= slow
        return result[0]

    def converged(self, guess: Cycle) -> Converged | None:
        """None if the solution is lost. It raises TooLarge if there is no room for two resolutions of any accuracy.

        Where the meshes are large, the multipliers come from those of a looser tolerance, if that gives a verdict.
        """
        (edges, times), loose = self.first_meshes(guess), None
        unknowns = times.nodes.size * len(edges) * self._size_in_age(guess) * guess.dynamics.field_shape[1]
        if unknowns > _MOST_FOR_MULTIPLIERS and self.tol < _LOOSEST and not self.strict:
            loose = replace(self, tol=min(_LOOSER * self.tol, _LOOSEST)).converged(guess)
            if loose is None:
                return None
        known = loose.resident if loose and loose.resident.verdict[0] != "undecided" else None
        if loose and known and loose.error <= self.tol:
            return loose
        if loose:
            guess, (edges, times) = loose.cycle, self.first_meshes(loose.cycle, known is None)
        try:
            return self._refined(guess, edges, times, known) or loose
        except TooLarge:
            if loose is None:
                raise
            return loose


def _relative(multipliers: Multipliers) -> Array:
    return multipliers.errors / np.maximum(np.abs(multipliers.values), 1)
