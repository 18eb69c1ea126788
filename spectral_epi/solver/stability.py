"""The rightmost eigenvalues of a steady state, the count that confirms them, and the verdict."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.spectrum.resonance import Resonance
from age_operators.spectrum.rightmost import Located, line_behind, real_roots, rightmost
from age_operators.spectrum.roots import RESOLUTION, multiplicity, polish

from ..base.estimate import Estimate
from .cycle import epidemic_cycle, resonance_of
from .equilibrium import Equilibrium
from .essential import essential_edge
from .modes import Loop, Root, converge_root, loops_of
from .system import Snapshot


@dataclass(frozen=True, eq=False)
class Stability:
    roots: list[Root]  # rightmost first, one of each pair: all to the right of the line, and more if those are too few
    line: float
    counted: int
    edge: Estimate | None
    cycle: Root | None
    failure: str  # why the count confirms nothing, if it does not
    chosen: Snapshot | None = None  # the state on the user's own mesh, if the roots are that mesh's
    unmatched: tuple[Root, ...] = ()  # the model's eigenvalues that have no counterpart on that mesh
    warnings: tuple[str, ...] = ()

    @property
    def bound(self) -> Estimate:
        if roots := [*self.roots, *self.unmatched]:
            top = roots[0].value.real
            error = max(self.line - top, *(root.value.real - top + root.error for root in roots))
            return self.edge if self.edge and self.edge.value > top + error else Estimate(top, error)
        if self.edge:  # a root could lie between the edge and the line
            return Estimate(self.edge.value, max(self.edge.error, self.line - self.edge.value))
        return Estimate(self.line, np.inf if np.isfinite(self.line) else 0.0)

    @property
    def verdict(self) -> tuple[str, str]:
        """The verdict, and the reason if it is undecided."""
        if self.failure:
            return "undecided", self.failure
        if any(root.value.real > root.error for root in self.roots):
            return "unstable", ""
        if any(root.value.real + root.error >= 0 for root in self.roots):
            return "undecided", "the error of an eigenvalue reaches the imaginary axis"
        if any(root.value.real + root.error >= 0 for root in self.unmatched):
            return "undecided", "this mesh misses an eigenvalue of the model that does not decay"
        if self.line >= 0 or (self.edge and self.edge.value + self.edge.error >= 0):
            return "undecided", "the spectrum could not be counted up to the imaginary axis"
        return "stable", ""


def _moved(loop: Loop, hints: Array, known: Array) -> Array:
    """Hints are moved onto roots first: a line placed behind a root that has since gone left would waste a count."""
    hints = hints[np.abs(hints[:, None] - known).min(axis=1, initial=np.inf) > 0.05 * np.abs(hints)]
    if not len(hints):
        return hints
    line = float(hints.real.min())
    step = loop.counter.step(line)
    return polish(loop.counter.function(line, 1.2 * hints.imag.max()), hints, step, line - 3 * step)


def _sorted(*groups: Array) -> Array:
    roots = np.concatenate([np.empty(0, dtype=complex), *groups])
    return roots[np.argsort(-roots.real)]


def _seeds(
    loops: list[Loop], resonances: dict[Loop, Resonance], hints: Array | None, wanted: int, ceiling: float
) -> dict[Loop, Array]:
    """Roots that are cheap to find. Each loop is searched only where it could outdo those before it."""
    seeds: dict[Loop, Array] = {}
    for loop in sorted(loops, key=lambda loop: not loop.positive):
        found = resonances.get(loop)
        seeds[loop] = np.array([found.value] if found and found.points is None else [], dtype=complex)
        more = np.empty(0, dtype=complex)
        if hints is not None and len(hints) and len(loops) == 1 and not loop.positive:
            more = _moved(loop, hints, seeds[loop])
            hints = hints if len(more) or hints.imag.all() else None  # a real root can outrun its hint
        if hints is None or not len(hints) or len(loops) > 1 or loop.positive:
            floor = line_behind(_sorted(*seeds.values()), wanted, loop.counter.span, ceiling)
            more = real_roots(loop.counter, wanted, loop.positive, max(floor, loop.floor))
        seeds[loop] = _sorted(seeds[loop], more)
    return seeds


def _locate(seeds: dict[Loop, Array], wanted: int, ceiling: float) -> dict[Loop, Located]:
    """The rightmost roots of each loop. The most promising goes first: the others need not be counted beyond it."""

    def promise(loop: Loop) -> float:
        return max(seeds[loop].real.max(initial=-np.inf), loop.counter.chain_line)

    located: dict[Loop, Located] = {}
    for loop in sorted(seeds, key=promise, reverse=True):
        others = _sorted(
            *(located[other].roots if other in located else seeds[other] for other in seeds if other is not loop)
        )
        lines = [found.line for found in located.values()]
        floor = max(loop.floor, line_behind(others, wanted, loop.counter.span, ceiling), *lines)
        located[loop] = rightmost(loop.counter, seeds[loop], wanted, floor, ceiling)
    return located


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


def _stayed(root: Root, z: complex) -> bool:
    """Whether a converged root is the one that the mesh of the count had at z."""
    return abs(root.value - z) <= 0.3 * root.loop.counter.step(z.real) + 0.01 * abs(z)


def stability(equilibrium: Equilibrium, hints: Array | None = None, *, survey: bool = False) -> Stability:
    """`hints` are guesses at eigenvalues; they save time and change nothing else.

    A `survey` lists every unstable eigenvalue, and leaves out the epidemic cycle.
    """
    loops, wanted, span = loops_of(equilibrium), equilibrium.discretization.settings.modes, equilibrium.problem.host.end
    ceiling = -0.5 / span if survey else np.inf
    seeded = survey and hints is not None and len(hints) > 0 and len(loops) == 1
    resonances = {} if seeded else {loop: found for loop in loops if (found := resonance_of(loop))}
    located = _locate(_seeds(loops, resonances, hints, wanted, ceiling), wanted, ceiling)
    line = max((found.line for found in located.values()), default=-np.inf)
    failure = next((found.failure for found in located.values() if found.failure), "")
    known = [(z, loop) for loop, found in located.items() for z in (*found.roots, *found.uncounted)]
    known.sort(key=lambda pair: -pair[0].real)
    if not failure:
        line = max(line, line_behind(np.array([z for z, _ in known]), wanted, span, ceiling))
    rough = [(z, loop) for z, loop in known if z.real > line]
    counted = multiplicity(np.array([z for z, _ in rough])) + sum(
        found.counted - multiplicity(found.roots) for found in located.values()
    )
    roots = _converge_all(rough)
    for (z, _), root in zip(rough, roots, strict=True):
        if not (root.value.real - root.error > line and _stayed(root, z)):
            failure = failure or f"the eigenvalue near {z:.4g} moved too far on a finer mesh, so the count may not hold"
    warnings = []
    if not (failure or survey) and any(len(found.uncounted) for found in located.values()):
        beyond = known[len(rough) : wanted]
        extra = [root for (z, _), root in zip(beyond, _converge_all(beyond), strict=True) if _stayed(root, z)]
        roots += extra
        warnings += [
            f"eigenvalues could be counted only to the right of Re z = {line:.4g}. {len(extra)} found further left "
            "are listed too, but there may be others between them and that line."
        ] * bool(extra)
    roots.sort(key=lambda root: -root.value.real)
    cycle = None if survey else epidemic_cycle(resonances, roots)
    return Stability(roots, float(line), counted, essential_edge(equilibrium), cycle, failure, warnings=tuple(warnings))
