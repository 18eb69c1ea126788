"""The rightmost eigenvalues of a steady state, the count that confirms them, and the verdict."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.spectrum.rightmost import Located, line_behind, real_seed, resonance, rightmost
from age_operators.spectrum.roots import RESOLUTION, multiplicity, polish

from ..base.estimate import Estimate
from .equilibrium import Equilibrium
from .essential import essential_edge
from .modes import Loop, Root, converge_root, loops_of
from .system import Snapshot


@dataclass(frozen=True, eq=False)
class Stability:
    roots: list[Root]  # all those to the right of the line, rightmost first, one of each pair
    line: float
    counted: int
    edge: Estimate | None
    cycle: Root | None
    doubt: str
    chosen: Snapshot | None = None  # the state on the user's own mesh, if the roots are that mesh's

    @property
    def bound(self) -> Estimate:
        if self.roots:
            top = self.roots[0].value.real
            error = max(root.value.real - top + root.error for root in self.roots)
            return self.edge if self.edge and self.edge.value > top + error else Estimate(top, error)
        if self.edge:  # a root could lie between the edge and the line
            return Estimate(self.edge.value, max(self.edge.error, self.line - self.edge.value))
        return Estimate(self.line, np.inf if np.isfinite(self.line) else 0.0)

    @property
    def verdict(self) -> tuple[str, str]:
        """The verdict, and the reason if it is undecided."""
        if self.doubt:
            return "undecided", self.doubt
        if any(root.value.real > root.error for root in self.roots):
            return "unstable", ""
        if any(root.value.real + root.error >= 0 for root in self.roots):
            return "undecided", "the error of an eigenvalue reaches the imaginary axis"
        if self.line >= 0 or (self.edge and self.edge.value + self.edge.error >= 0):
            return "undecided", "the spectrum could not be counted up to the imaginary axis"
        return "stable", ""


def floor_of(loop: Loop) -> float:
    """The leftmost line on which a count means something."""
    equilibrium = loop.equilibrium
    problem = equilibrium.problem
    floor = (
        -equilibrium.deflation / 2
        if len(problem.newborns)
        and not problem.conserved
        and problem.rank + len(problem.newborns) in loop.block.channels
        else -np.inf
    )
    edge = essential_edge(equilibrium, loop.block.components)
    # Cutting off the ages turns the essential spectrum into a chain of roots, within about 1 / cutoff of its edge.
    return max(floor, edge.value + edge.error + 6 / problem.host.cutoff) if edge else floor


def cycle_seed(loop: Loop) -> Array:
    """The mode in which incidence answers most to a small oscillation of all the forces."""
    equilibrium, operator = loop.equilibrium, loop.counter.base
    problem = equilibrium.problem
    forces = loop.counted_channels < problem.rank
    drive = np.where(forces, equilibrium.fine.x[loop.counted_channels], 0.0)
    infected = problem.infected[np.array(equilibrium.kept)[loop.block.components]]
    people = problem.host.profile(operator.mesh.nodes) * operator.mesh.weights
    incidence = forces * operator.feed_transposed(
        people[:, None] * (infected if infected.any() else ~infected)[:, None]
    )
    if not drive.any() or not incidence.any():
        return np.empty(0, dtype=complex)
    return resonance(loop.counter, drive / np.abs(drive).max(), incidence / np.abs(incidence).max())


def _seeds(loop: Loop, cycle: Array, hints: Array | None) -> Array:
    """Hints are moved onto roots first: a line placed behind a root that has since gone left would waste a count."""
    if hints is None or not len(hints) or loop.positive:
        return np.r_[cycle, real_seed(loop.counter, loop.positive)]
    hints = hints[np.abs(hints[:, None] - cycle).min(axis=1, initial=np.inf) > 0.05 * np.abs(hints)]
    if not len(hints):
        return cycle
    line = float(hints.real.min())
    step = loop.counter.step(line)
    return np.r_[cycle, polish(loop.counter.function(line, 1.2 * hints.imag.max()), hints, step, line - 3 * step)]


def _locate(loops: list[Loop], seeds: list[Array], wanted: int, ceiling: float) -> tuple[float, list[Located]]:
    """A line, and for each loop every root to the right of it. The most promising loop goes first and sets the pace."""
    promise = [
        max(seed.real.max(initial=-np.inf), loop.counter.memory.line(2.0))
        for loop, seed in zip(loops, seeds, strict=True)
    ]
    found: dict[int, Located] = {}
    line = -np.inf
    for k in np.argsort(promise)[::-1]:
        found[k] = rightmost(loops[k].counter, seeds[k], wanted, max(line, floor_of(loops[k])), ceiling)
        line = max(line, found[k].line)
    return line, [found[k] for k in range(len(loops))]


def _converge_all(rough: list[tuple[complex, Loop]]) -> list[Root]:
    """Roots that the count saw apart may converge to one. They are then known only to the size of their cluster."""
    roots, widened = [converge_root(loop, z) for z, loop in rough], []
    for (z, loop), root in zip(rough, roots, strict=True):
        size = RESOLUTION * (abs(z) + loop.counter.step(z.real))
        cluster = [
            w
            for (w, _), other in zip(rough, roots, strict=True)
            if other.loop is loop and abs(other.value - root.value) < size / 10
        ]
        spread = 10 * size + 2 * max((abs(w - root.value) for w in cluster), default=0.0)
        widened.append(replace(root, error=root.error + spread) if len(cluster) > 1 else root)
    return widened


def stability(equilibrium: Equilibrium, hints: Array | None = None, *, survey: bool = False) -> Stability:
    """`hints` are guesses at eigenvalues; they save time and change nothing else.

    A `survey` lists every unstable eigenvalue, and leaves out the epidemic cycle.
    """
    discretization, loops = equilibrium.discretization, loops_of(equilibrium)
    wanted, span = discretization.settings.modes, discretization.problem.host.end
    ceiling = -0.5 / span if survey else np.inf
    cycles = [cycle_seed(loop) for loop in loops]
    seeds = [_seeds(loop, cycle, hints if len(loops) == 1 else None) for loop, cycle in zip(loops, cycles, strict=True)]
    line, located = _locate(loops, seeds, wanted, ceiling)
    doubt = next((found.doubt for found in located if found.doubt), "")
    rough = sorted(
        ((z, loop) for loop, found in zip(loops, located, strict=True) for z in found.roots if z.real > line),
        key=lambda pair: -pair[0].real,
    )
    if len(rough) > wanted and not doubt:
        line = max(line, line_behind(np.array([z for z, _ in rough]), wanted, span, ceiling))
        rough = [(z, loop) for z, loop in rough if z.real > line]
    counted = multiplicity(np.array([z for z, _ in rough])) + sum(
        found.counted - multiplicity(found.roots) for found in located
    )
    roots = _converge_all(rough)
    for (z, loop), root in zip(rough, roots, strict=True):
        if not root.value.real - root.error > line or abs(root.value - z) > 0.3 * loop.counter.step(line) + 0.01 * abs(
            z
        ):
            doubt = doubt or f"the eigenvalue near {z:.4g} moved too far on a finer mesh, so the count may not hold"
    roots.sort(key=lambda root: -root.value.real)
    return Stability(
        roots,
        float(line),
        counted,
        essential_edge(equilibrium),
        None if survey else _cycle(loops, cycles, roots),
        doubt,
    )


def _cycle(loops: list[Loop], seeds: list[Array], roots: list[Root]) -> Root | None:
    candidates = [(z, loop) for loop, seed in zip(loops, seeds, strict=True) for z in seed if z.real > floor_of(loop)]
    if not candidates:
        return None
    z, loop = max(candidates, key=lambda pair: pair[0].real / pair[0].imag)
    for root in roots:
        if root.loop is loop and abs(root.value - z) < 0.1 * loop.counter.step(z.real):
            return root
    if loop.counter.memory.amplification(z.real) > 25:
        return None  # so heavily damped that it lies deep among the cohort modes
    root = converge_root(loop, z)
    return root if root.error < 1e-4 * abs(z) and root.value.imag > 0.5 * z.imag else None
