"""Refine a periodic solution until two resolutions agree to the tolerance, in its values and its multipliers."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh, merge
from age_operators.periodic.cells import TooLarge

from . import meshes
from .cycle import Cycle, time_mesh
from .family import Family
from .measures import Measures, discrepancies
from .multipliers import Multipliers, floor_of, spectrum
from .newton import Direction, Solved, corrected

_ROUNDS, _LOOSER, _LOOSEST = 5, 1000, 1e-4
# Unknowns in a period, past which meshes are not refined: for the solution, and for multipliers below the floor.
_MOST, _MOST_FOR_MULTIPLIERS = 1_200_000, 300_000


@dataclass(frozen=True, eq=False)
class Converged:
    fine: Measures
    rough: Measures
    multipliers: Multipliers
    error: float  # the greatest relative one, in the solution and in the multipliers above the floor

    @property
    def cycle(self) -> Cycle:
        return self.fine.cycle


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
        """High degrees carry oscillations cheaply, unless a long table forces many narrow panels."""
        return meshes.size_for(self.tol) + 3 * (len(cycle.problem.breaks) < 60)

    def solved(self, guess: Cycle, edges: Array, times: Mesh, extra: int, rough: bool) -> Solved | None:
        size = meshes.size_for(self.tol)
        dynamics = self.family.at(guess.position).dynamics(edges, self._size_in_age(guess) + extra, rough)
        guess = guess.on(dynamics, time_mesh(times.edges * (guess.period / times.edges[-1]), size + extra))
        return corrected(guess, max(self.tol / 30, 1e-12), self.family, self.normal)

    def first_meshes(self, guess: Cycle, modes: bool = True) -> tuple[Array, Mesh]:
        problem, size = guess.problem, meshes.size_for(self.tol)
        edges = meshes.oscillating_edges(guess, self._size_in_age(guess), self.tol, modes)
        if problem.schedule:
            times = meshes.first_times(problem, guess.period, size)
        else:
            times = time_mesh(np.linspace(0, guess.period, 5), size)
        return edges, meshes.resolving(guess, times, lambda cycle: _excess_in_time(Measures(cycle), self.tol))

    def rough(self, guess: Cycle, edges: Array, times: Mesh) -> Solved | None:
        """With the mesh in time refined until it fits."""
        for _ in range(8):
            if (solved := self.solved(guess, edges, times, 0, True)) is None:
                return None
            guess, excess = solved.cycle, _excess_in_time(Measures(solved.cycle), self.tol)
            if excess.max() < 1.5 or guess.states.size > _MOST / 2 or guess.times.panels > 400:
                break
            edges, times = guess.dynamics.edges, meshes.finer_times(guess.times, excess)
        return solved

    def _round(
        self, guess: Cycle, edges: Array, times: Mesh, known: Multipliers | None
    ) -> tuple[Converged, Array | None] | None:
        """Also the greatest mode on the rough meshes, unless the multipliers are `known`."""
        if (rough := self.rough(guess, edges, times)) is None:
            return None
        if (fine := self.solved(rough.cycle, rough.cycle.dynamics.edges, rough.cycle.times, 2, False)) is None:
            return None
        return self.compared(fine, rough, known)

    def compared(self, fine: Solved, rough: Solved, known: Multipliers | None = None) -> tuple[Converged, Array | None]:
        multipliers, mode = (known, None) if known else spectrum(fine, rough.cycle, self.modes, self.tol / 10)
        pair = Measures(fine.cycle.bare(), fine.remaining), Measures(rough.cycle.bare(), rough.remaining)
        means, extremes = discrepancies(*pair)
        deciding = (np.abs(multipliers.values) > floor_of(fine.cycle)) & (known is None)
        return Converged(*pair, multipliers, float(max(means, extremes.max(), *_relative(multipliers)[deciding]))), mode

    def _finer(self, found: Converged, mode: Array | None) -> tuple[Array, Mesh]:
        """An error is put down to the mesh in time if the roughness there is enough to explain it, and else to age."""
        cycle, (means, extremes), tol = found.rough.cycle, discrepancies(found.fine, found.rough), self.tol
        roughness = meshes.roughness_in_time(cycle)
        at_extremes, anywhere = _errors_at_extremes(found.rough, tol).T, roughness.max(axis=1) ** 2 / 10
        # Each is an error, what each piece may add to it, and the change whose roughness in age matters to it.
        sources = [(error, own + anywhere, None) for error, own in zip(extremes, at_extremes, strict=True)]
        sources.append((means, anywhere, None))
        if mode is not None:
            in_time = np.maximum(roughness, meshes.roughness_in_time(cycle, mode)).max(axis=1)
            sources.append((_relative(found.multipliers).max(initial=0.0), in_time**2 / 10, mode))
        edges, excess, of_age = cycle.dynamics.edges, np.zeros(cycle.times.panels), {}
        for error, pieces, change in (source for source in sources if source[0] > tol):
            if pieces.max() > tol / 2:
                excess = np.maximum(excess, pieces / pieces.max() * min(2 * error, 3 * pieces.max()) / tol)
            if pieces.max() < 10 * error:
                of_age[change is None] = meshes.halved(edges, meshes.roughness_in_age(cycle, change))
        return merge(edges, *of_age.values(), end=edges[-1]), meshes.finer_times(cycle.times, excess)

    def _refined(self, guess: Cycle, edges: Array, times: Mesh, known: Multipliers | None) -> Converged | None:
        if (result := self._round(guess, edges, times, known)) is None:
            return None

        def worst(found: Converged) -> float:
            cheap = known is None and found.cycle.states.size < _MOST_FOR_MULTIPLIERS
            return max(found.error, _relative(found.multipliers).max(initial=0.0) * cheap)

        strictness, stalled = 1.0, False
        with suppress(TooLarge):
            for _ in range(_ROUNDS):
                before, size = worst(result[0]), result[0].cycle.states.size
                if before <= self.tol or size > _MOST:
                    break
                cycle, (edges, times) = result[0].cycle, self._finer(*result)
                if len(edges) > len(cycle.dynamics.edges) and not stalled:  # oscillations are the likeliest cause
                    strictness *= min(10 * before / self.tol, 1000)
                    waves = meshes.oscillating_edges(
                        cycle, self._size_in_age(cycle), self.tol / strictness, known is None
                    )
                    edges = waves if len(waves) > 1.05 * len(cycle.dynamics.edges) else edges
                if (finer := self._round(cycle, edges, times, known)) is None:
                    break
                result, slow = finer, worst(finer[0]) > 0.5 * before
                if slow and (stalled or size > _MOST / 3):
                    break
                stalled |= slow
        return result[0]

    def converged(self, guess: Cycle) -> Converged | None:
        """None if the solution is lost. It raises TooLarge if there is no room for two resolutions of any accuracy.

        Where the meshes are large, the multipliers come from those of a looser tolerance, if that gives a verdict.
        """
        (edges, times), loose = self.first_meshes(guess), None
        unknowns = times.nodes.size * len(edges) * self._size_in_age(guess) * guess.dynamics.field_shape[1]
        if unknowns > _MOST_FOR_MULTIPLIERS / 2 and self.tol < _LOOSEST and not self.strict:
            loose = replace(self, tol=min(_LOOSER * self.tol, _LOOSEST)).converged(guess)
            if loose is None:
                return None
        known = loose.multipliers if loose and loose.multipliers.verdict[0] != "undecided" else None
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
