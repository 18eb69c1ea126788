"""The rightmost eigenvalues of an operator: found and counted in each of its loops, and then converged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np

from ..arrays import Array
from .clusters import finder
from .guesses import real_roots
from .refinement import FeedbackLoop, LoopRoot, LoopType, converge_roots, listed_once
from .rightmost import Located, line_behind, rightmost
from .roots import among, distinct, multiplicity

_NONE = np.empty(0, dtype=complex)
_WELL_DEFINED = 1e-4  # the relative error of a root that may miss the tolerance, and yet is surely one


@dataclass(frozen=True, eq=False)
class CountedRoots(Generic[LoopType]):
    """`roots` has one of each pair, rightmost first: all to the right of the line, and more if those are too few."""

    roots: list[LoopRoot[LoopType]]
    line: float
    counted: int
    failure: str  # why the count confirms nothing, if it does not
    warnings: tuple[str, ...]


def spectral_bound(roots: list[LoopRoot[LoopType]], line: float) -> tuple[float, float]:
    """The real part of the first root, and its error, if no other root lies to the right of the line."""
    if not roots:
        return line, np.inf if np.isfinite(line) else 0.0
    top = roots[0].value.real
    return top, max(line - top, *(root.value.real - top + root.error for root in roots))


def _moved(loop: FeedbackLoop, hints: Array, known: Array) -> Array:
    """Hints are moved onto roots first: a line placed behind a root that has since gone left would waste a count."""
    hints = hints[np.abs(hints[:, None] - known).min(axis=1, initial=np.inf) > 0.05 * np.abs(hints)]
    if not len(hints):
        return hints
    line = float(hints.real.min())
    step = loop.counter.step(line)
    return finder(loop.counter.function(line, 1.2 * hints.imag.max()))(hints, step, line - 3 * step, _NONE)


def _sorted(*groups: Array) -> Array:
    roots = np.concatenate([_NONE, *groups])
    return roots[np.argsort(-roots.real)]


def seeds_of(
    loops: Sequence[LoopType],
    wanted: int,
    ceiling: float = np.inf,
    known: Mapping[LoopType, Array] | None = None,
    hints: Array = _NONE,
) -> dict[LoopType, Array]:
    """The roots of each loop that are `known`, and those that are cheap to find and could be among the `wanted`.

    `hints` are guesses that may be wrong.
    """
    seeds = {**dict.fromkeys(loops, _NONE), **(known or {})}
    for loop in sorted(loops, key=lambda loop: not loop.positive):
        if len(hints) and not loop.positive:
            moved = _moved(loop, hints, seeds[loop])
            if len(moved) or hints.imag.all():  # a real root can outrun its hint
                seeds[loop] = _sorted(seeds[loop], moved)
                continue
        floor = max(loop.floor, line_behind(_sorted(*seeds.values()), wanted, loop.counter.span, ceiling))
        seeds[loop] = _sorted(seeds[loop], real_roots(loop.counter, wanted, loop.positive, floor))
    return seeds


def _locate(seeds: dict[LoopType, Array], wanted: int, ceiling: float) -> dict[LoopType, Located]:
    """The rightmost roots of each loop. None is counted further left than the roots of the others make necessary.

    The most promising goes first, so that its roots set that limit, and not its seeds, which may overshoot them.
    """

    def promise(loop: LoopType) -> float:
        return max(seeds[loop].real.max(initial=-np.inf), loop.counter.chain_line)

    located: dict[LoopType, Located] = {}
    for loop in sorted(seeds, key=promise, reverse=True):
        others = _sorted(
            *(located[other].roots if other in located else seeds[other] for other in seeds if other is not loop)
        )
        lines = [found.line for found in located.values()]
        floor = max(loop.floor, line_behind(others, wanted, loop.counter.span, ceiling), *lines)
        located[loop] = rightmost(loop.counter, seeds[loop], wanted, floor, ceiling)
    return located


def _converge_all(rough: list[tuple[complex, LoopType]]) -> list[tuple[complex, LoopRoot[LoopType]]]:
    guesses = {loop: np.array([z for z, own in rough if own is loop]) for _, loop in rough}
    return [pair for loop, own in guesses.items() for pair in converge_roots(loop, own)]


def _stayed(root: LoopRoot[LoopType], z: complex) -> bool:
    """Whether a converged root is the one that the mesh of the count had at z."""
    return abs(root.value - z) <= 0.3 * root.loop.counter.step(z.real) + 0.01 * abs(z)


def counted_roots(
    seeds: dict[LoopType, Array], wanted: int, span: float, ceiling: float = np.inf
) -> CountedRoots[LoopType]:
    """The `wanted` rightmost roots of the loops, and all to the right of `ceiling`. `span` is the last age."""
    located = _locate(seeds, wanted, ceiling)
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
    roots = []
    for z, root in _converge_all(rough):
        roots.append(root)
        if not (root.value.real - root.error > line and _stayed(root, z)):
            failure = failure or f"the eigenvalue near {z:.4g} moved too far on a finer mesh, so the count may not hold"
    warnings = []
    if not failure and ceiling == np.inf and any(len(found.uncounted) for found in located.values()):
        values = np.array([z for z, _ in known])
        listed = among(values, distinct(values, 1 / span)[:wanted], 1 / span)
        beyond = [known[k] for k in np.flatnonzero(listed) if k >= len(rough)]
        extra = listed_once([root for z, root in _converge_all(beyond) if _stayed(root, z)])
        # Far to the left, rounding alone gives the determinant zeros, which no count has ruled out here.
        extra = [root for root in extra if root.converged or root.error < _WELL_DEFINED * abs(root.value)]
        roots += extra
        if extra:
            warnings.append(
                f"eigenvalues could be counted only to the right of Re z = {line:.4g}. {len(extra)} found further left "
                "are listed too, but there may be others between them and that line."
            )
    return CountedRoots(listed_once(roots), float(line), counted, failure, tuple(warnings))
