"""Zeros of an analytic function that is real on the real axis, given by its logarithm. One of each pair is kept."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array, Function
from .phase import Trace, trace

RESOLUTION = 1e-5  # zeros closer than this, relatively, are taken as one multiple zero
_MOST_SAMPLES = 20_000  # on an edge of a box
_CUT = 0.4817  # a box is halved off its middle, where symmetry puts zeros
_SETTLED = RESOLUTION / 30  # a relative step after which Muller's method is well within the resolution

# From seeds, their spread, a floor and the known roots (see `polish`), those roots and the new ones, rightmost first.
Finder = Callable[[Array, Array | float, float, Array], Array]


def multiplicity(roots: Array) -> int:
    """The number of zeros, counting both of a conjugate pair."""
    return int(len(roots) + np.count_nonzero(roots.imag))


def muller_step(z: Array, logs: Array) -> Array:
    """The step from z[2] to the nearer zero of the parabola through three points (axis 0)."""
    with np.errstate(all="ignore"):
        f = np.exp(logs - logs.real.max(axis=0))
        slope = (f[2] - f[1]) / (z[2] - z[1])
        curve = (slope - (f[1] - f[0]) / (z[1] - z[0])) / (z[2] - z[0])
        slope = slope + curve * (z[2] - z[1])
        root = np.sqrt(slope**2 - 4 * curve * f[2])
        return -2 * f[2] / np.where(np.abs(slope + root) >= np.abs(slope - root), slope + root, slope - root)


def folded(roots: Array, scale: float) -> Array:
    """With those that are within the resolution of the real axis put on it."""
    return np.where(np.abs(roots.imag) > RESOLUTION * (np.abs(roots) + scale), roots, roots.real + 0j)


def distinct(roots: Array, scale: float) -> Array:
    """Fold into the upper half-plane, drop repeats, and sort with the rightmost first."""
    kept: list[complex] = []
    for root in folded(roots, scale).tolist():
        near, root = RESOLUTION * (abs(root) + scale), complex(root.real, abs(root.imag))
        if all(abs(root - other) > near for other in kept):
            kept.append(root)
    return np.array(sorted(kept, key=lambda root: -root.real), dtype=complex)


def among(roots: Array, others: Array, scale: float) -> Array:
    """A flag for each root that is one of the others."""
    return np.abs(roots[:, None] - others).min(axis=1, initial=np.inf) <= RESOLUTION * (np.abs(roots) + scale)


def joined(known: Array, found: Array, scale: float) -> Array:
    """The `known` roots, with their repeats, and those `found` that are new; the rightmost first."""
    roots = np.r_[known, found[~among(found, known, scale)]]
    return roots[np.argsort(-roots.real, kind="stable")]


def polish(
    log_function: Function,
    seeds: Array,
    spread: Array | float,
    floor: float,
    known: Array | None = None,
    reach: float = np.inf,
) -> Array:
    """The zeros that Muller's method reaches from `seeds`, all at once, without going left of `floor`.

    `spread` is the distance over which the function varies, near all the seeds or near each.
    The `known` zeros are divided out. An iteration is given up once it is further than `reach` from its seed.
    """
    divisors = np.empty(0) if known is None else np.concatenate([known, known[known.imag != 0].conj()])

    def deflated(z: Array) -> Array:
        with np.errstate(all="ignore"):
            return log_function(z) - np.log(z[:, None] - divisors).sum(axis=1)

    found: list[complex] = []
    if not len(seeds):
        return np.empty(0, dtype=complex)
    scale, spread = float(np.min(spread)), np.broadcast_to(spread, seeds.shape)
    z = seeds + spread * np.array([0.05, 0.03j, 1e-4])[:, None]
    logs = deflated(z.ravel()).reshape(z.shape)
    for _ in range(25):
        step = muller_step(z, logs)
        limit = 4 * np.maximum(np.abs(z[2] - z[1]), spread)
        new = z[2] + step * np.minimum(1, limit / (np.abs(step) + 1e-300))
        done = np.abs(step) < _SETTLED * (np.abs(z[2]) + spread)
        found += new[done].tolist()
        going = ~done & np.isfinite(new) & (new.real > floor) & (np.abs(new - seeds) <= reach)
        if not going.any():
            break
        new = new[going]
        z, logs = np.concatenate([z[1:, going], new[None]]), np.concatenate([logs[1:, going], deflated(new)[None]])
        seeds, spread = seeds[going], spread[going]
    return distinct(np.array(found), scale)


def extended(log_function: Function, seeds: Array, spread: Array | float, floor: float, known: Array) -> Array:
    """The `Finder` of simple zeros."""
    return joined(known, polish(log_function, seeds, spread, floor, known), np.min(spread, initial=np.inf))


def seeds_along(path: Trace) -> Array:
    """Where the samples of a trace suggest zeros, rightmost first."""
    triples = np.arange(len(path.points) - 2) + np.array([0, 2, 1])[:, None]
    step = muller_step(path.points[triples], path.logs[triples])
    distance = np.nan_to_num(np.abs(step), nan=np.inf)
    spacing = np.abs(path.points[2:] - path.points[:-2])
    nearest = (distance <= np.r_[np.inf, distance[:-1]]) & (distance <= np.r_[distance[1:], np.inf])
    seeds = (path.points[1:-1] + step)[nearest & (distance < 2 * spacing)]
    return seeds[np.argsort(-seeds.real)]


@dataclass(frozen=True)
class Box:
    left: float
    right: float
    bottom: float
    top: float

    def holds(self, z: Array) -> Array:
        return (z.real > self.left) & (z.real < self.right) & (z.imag > self.bottom) & (z.imag < self.top)

    def halves(self) -> tuple[Box, Box]:
        if self.right - self.left > self.top - self.bottom:
            cut = self.left + _CUT * (self.right - self.left)
            return Box(self.left, cut, self.bottom, self.top), Box(cut, self.right, self.bottom, self.top)
        cut = self.bottom + _CUT * (self.top - self.bottom)
        return Box(self.left, self.right, self.bottom, cut), Box(self.left, self.right, cut, self.top)


def remembered(function: Function) -> Function:
    """The same function, evaluated only once at each point."""
    values: dict[complex, complex] = {}

    def lookup(z: Array) -> Array:
        if new := [point for point in z.tolist() if point not in values]:
            values.update(zip(new, function(np.array(new)).tolist(), strict=True))
        return np.array([values[point] for point in z.tolist()])

    return lookup


def _between(low: float, high: float, step: float) -> Array:
    """The two ends, and between them multiples of a power of two, which the edges of neighbouring boxes share."""
    step = 2 ** np.floor(np.log2(np.clip(step, (high - low) / _MOST_SAMPLES, (high - low) / 4)))
    return np.r_[low, step * np.arange(np.ceil(low / step + 0.3), high / step - 0.3), high]


def _edges(box: Box, step_at: Callable[[float], float]) -> list[Array]:
    """The samples on each edge, anticlockwise. They thin out to the right as the step grows."""
    xs = [box.left]
    while xs[-1] < box.right:
        step = step_at(xs[-1])
        reach = xs[-1] + max(16 * step, xs[-1] - box.left)
        xs += _between(xs[-1], reach if reach + step < box.right else box.right, step)[1:].tolist()
    across = np.array(xs)
    left, right = (x + 1j * _between(box.bottom, box.top, step_at(x)) for x in (box.left, box.right))
    return [across + 1j * box.bottom, right, across[::-1] + 1j * box.top, left[::-1]]


def _winding(log_function: Function, box: Box, step_at: Callable[[float], float]) -> tuple[int, complex] | None:
    """The number of zeros in a box and their sum; None if one lies on its edge."""
    turn, moment = 0.0, 0j
    for points in _edges(box, step_at):
        path = trace(log_function, points, _MOST_SAMPLES)
        if not path.resolved:
            return None
        turn += path.turn
        moment += (path.points[1:] + path.points[:-1]) / 2 @ np.diff(path.logs)
    return round(turn / (2 * np.pi)), moment / (2j * np.pi)


def zeros_in_box(
    log_function: Function,
    box: Box,
    spacing: float | Callable[[float], float],
    known: Array,
    budget: int = 300,
    find: Finder | None = None,
) -> tuple[Array, bool]:
    """The `known` zeros and those in `box`, by subdivision, and whether the argument principle confirms them all.

    A multiple zero is repeated. `spacing` is a sampling distance over which the function cannot oscillate, or
    gives one for the region to the right of any real part. `find` is tried at the mean of the zeros that a box lacks,
    and may add some outside it.
    """
    roots, complete, log_function = known, True, remembered(log_function)
    find = find or partial(extended, log_function)
    step_at = spacing if callable(spacing) else lambda _: spacing
    step = step_at(box.left)
    pending = [(box, _winding(log_function, box, step_at))]
    while pending:
        box, winding = pending.pop()
        budget -= 1
        if winding is None or budget < 0:
            complete = False
            continue
        number, total = winding
        size = max(box.right - box.left, box.top - box.bottom)

        def inside(roots: Array, box: Box = box) -> Array:
            both = np.r_[roots, roots[roots.imag != 0].conj()]
            return both[box.holds(both)]

        missing = number - len(inside(roots))
        if missing > 0:
            centre = (total - inside(roots).sum()) / missing
            more = find(np.array([centre]), min(step_at(box.left), size / 4), box.left - step, roots)
            roots = more if len(inside(more)) > len(inside(roots)) else roots
            missing = number - len(inside(roots))
        if missing > 0 and size < 3 * RESOLUTION * (abs(total) / number + step):
            roots = np.r_[roots, np.repeat(distinct(np.array([total / number]), 10 * step), missing)]
        elif missing > 0:
            halves = box.halves()
            first = _winding(log_function, halves[0], step_at)
            pending += [(halves[0], first), (halves[1], first and (number - first[0], total - first[1]))]
        elif missing < 0:
            complete = False
    return roots[np.argsort(-roots.real, kind="stable")], complete
