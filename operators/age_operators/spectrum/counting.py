"""Count the eigenvalues of an irreducible block to the right of a vertical line."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..arrays import Array
from ..mesh.panels import limit_width, rounded_up, split
from ..structured.balancing import balanced, signed_groups
from ..structured.characteristic import Characteristic, cost
from ..structured.delays import delays_of
from ..structured.operator import StructuredOperator
from .phase import Trace, trace
from .projection import along
from .tail import Tail, TailBound, with_group_totals

_log = logging.getLogger(__name__)

COUNT_SIZE = 10  # nodes a panel
_RADIANS = 10.0  # ten nodes carry this much oscillation across a panel with an error below 1%
_FAINT = 1e-6  # contributions this much weaker than the strongest need not be resolved
_STEP_RADIANS = 2.4  # the longest delay turns by this much between samples
_CANCELLING = 30.0  # radians across a panel, beyond which the integral against data that it resolves vanishes
_CROWDING = 12  # samples for each factor e in height, beside crowded pools
_FEW_SAMPLES = 200  # a count with no more is always affordable
_MAX_PANELS = 6000
_MAX_WORK = 4e9  # samples times the cost of one; about a minute


@dataclass(frozen=True, eq=False)
class Scan:
    """The determinant, sampled up a line from the real axis."""

    line: float
    height: float
    function: Characteristic
    path: Trace
    step: float  # the function cannot oscillate within this distance


@dataclass(frozen=True, eq=False)
class Count(Scan):
    roots: int  # to the right of the line


@dataclass(frozen=True)
class Uncounted:
    line: float
    reason: str
    by_a_zero: bool = False  # that seems to lie on the line, so that another may serve


def _bandwidths(edges: Array, smooth_from: float) -> Array:
    """For each panel, the highest frequency that shows in the outputs there or later."""
    widths = np.pad(np.diff(edges), 1)
    features = np.maximum.reduce([widths[:-2] / 2, widths[1:-1], widths[2:] / 2])  # a lone sliver is no feature
    return np.maximum.accumulate(np.where(edges[:-1] < smooth_from, np.inf, _CANCELLING / features)[::-1])[::-1]


class Counter:
    """Counts for one block. `build` gives the block on any edges, with COUNT_SIZE nodes a panel.

    The amplification of a line is the logarithm of the largest factor by which exp(-z a) and the local decay multiply
    an input on its way to an output. Once it is positive, long delays bring chains of closely spaced roots.
    `span` is the longest time that matters, if pools make that longer than the mesh.

    If the operator's data are smooth from the age `smooth_from` on, and fade out before the mesh ends, then fast
    oscillations cancel there. Galerkin's method damps them instead, which comes to the same, so they need not be
    resolved, and do not shorten the steps high on a line. The `edges` must resolve the data.

    If the eigenvalues of pools crowd along the real axis, to within `nearest_pole` of the line, the samples crowd too.
    """

    def __init__(
        self,
        build: Callable[[Array], StructuredOperator],
        edges: Array,
        span: float = 0.0,
        smooth_from: float = np.inf,
        nearest_pole: float = np.inf,
    ) -> None:
        self._build, self._edges, self._nearest_pole = build, edges, nearest_pole
        self._bandwidths = _bandwidths(edges, smooth_from) if smooth_from < edges[-2] else None
        self.base = build(edges)
        self._delays = delays_of(self.base, span)
        self.span = max(float(self._delays.ages[-1]), span)
        self.fastest_rate = self._delays.fastest
        self.line_at = cache(self._delays.line)
        self.amplification = self._delays.amplification
        self._longest_delay = cache(self._delays.longest_delay)
        # Another whose bound closes its counts, and the height from which its function is near enough for that.
        self.closed_by: tuple[Counter, float] | None = None
        self.highest = 0.0  # the greatest height to which a count has gone
        self._functions: dict[bytes, Characteristic] = {}

    @cached_property
    def _bound(self) -> TailBound:
        return TailBound(self.base)

    @cached_property
    def _bound_on_totals(self) -> TailBound:
        return TailBound(with_group_totals(self.base))

    @cached_property
    def _balanced_bound(self) -> TailBound | None:
        return TailBound(balanced(self.base)) if signed_groups(self.base.transport) else None

    def _tail(self, line: float, least: float = 0.0) -> Tail | None:
        if self.closed_by:
            return Counter._tail(self.closed_by[0], line, self.closed_by[1])
        step = self.step(line)
        tails = [self._bound.close(line, step, self.fastest_rate, least)]
        coupled = len(self.base.transport.pattern.groups) < self.base.width
        if coupled and (tails[0] is None or tails[0].start > _FEW_SAMPLES * step):
            tails.append(self._bound_on_totals.close(line, step, self.fastest_rate, least))
        if all(own is None or own.start > 2 * _FEW_SAMPLES * step for own in tails) and self._balanced_bound:
            tails.append(self._balanced_bound.close(line, step, self.fastest_rate, least))
        return min(filter(None, tails), key=lambda tail: tail.start, default=None)

    @property
    def chain_line(self) -> float:
        """About where the chains of roots begin."""
        return self.line_at(2.0)

    def step(self, line: float) -> float:
        """A distance along the line over which the determinant cannot oscillate."""
        return _STEP_RADIANS / self._longest_delay(line, _FAINT)

    def edges_for(
        self,
        line: float,
        height: float,
        edges: Array | None = None,
        radians: float = _RADIANS,
        faint: float = _FAINT,
    ) -> Array:
        """Edges that carry exp((M - z) a) for z up to `height` on the line, wherever it contributes.

        Those of a count, made from its own `edges`, may leave out the oscillations that cancel.
        """
        cancelling = edges is None
        edges = self._edges if edges is None else edges
        if not self.base.width:
            return edges
        height = rounded_up(height + self.base.transport.frequency(line))
        growth = -line - self.base.transport.slowest_decay.min(axis=1)[self.base.mesh.panel_of(edges[:-1])]
        # Growth must be resolved even where nothing contributes, or the panels' own poles cross the line.
        pieces = np.ceil((edges[1:] - edges[:-1]) * growth / 3)
        edges = split(edges, np.minimum(pieces, _MAX_PANELS)) if pieces.max() > 1 else edges
        width: Array | float = max(radians / max(height, 1e-300), edges[-1] / (10 * _MAX_PANELS))
        if cancelling and self._bandwidths is not None:
            highest = np.minimum(self._bandwidths[self.base.mesh.panel_of(edges[:-1])], max(height, 1e-300))
            width = np.maximum(radians / highest, np.diff(edges) / _MAX_PANELS)
        return limit_width(edges, np.minimum(width, edges[-1]), self._delays.reach(line, edges[:-1], faint))

    def _spacing(self, line: float, height: float) -> tuple[Array, Array]:
        """Heights up to the given one, and how many steps lie below each."""
        heights, steps = self._spacing_for_delays(line, height)
        if self._nearest_pole >= height:
            return heights, steps
        knots = np.union1d(heights, np.geomspace(self._nearest_pole / 30, height, 100)[:-1])
        return knots, np.interp(knots, heights, steps) + _CROWDING * np.log1p(30 * knots / self._nearest_pole)

    def _spacing_for_delays(self, line: float, height: float) -> tuple[Array, Array]:
        step = self.step(line)
        if self._bandwidths is None:
            return np.array([0.0, height]), np.array([0.0, height / step])
        heights = np.unique(np.r_[0.0, self._bandwidths[self._bandwidths < height], height])
        delays = self._edges[np.maximum((self._bandwidths > heights[:-1, None]).sum(axis=1), 1)]
        steps = np.maximum(step, np.minimum(_STEP_RADIANS / delays, heights[:-1] / 8))
        return heights, np.r_[0.0, np.cumsum(np.diff(heights) / steps)]

    def function(self, line: float, height: float) -> Characteristic:
        """The determinant on a mesh that is good to the right of `line` and below `height`."""
        edges = self.edges_for(line, height)
        key = edges.tobytes()
        if key not in self._functions:
            operator = self.base if np.array_equal(edges, self._edges) else self._build(edges)
            self._functions = dict(list(self._functions.items())[-2:]) | {key: Characteristic(operator)}
        return self._functions[key]

    def scan(self, line: float, height: float, refined: bool = True) -> Scan:
        """Follow the determinant up the line. It is `refined` near zeros, or else only sampled at equal steps."""
        function = self.function(line, height)
        heights, steps = self._spacing(line, height)
        points = line + 1j * np.interp(np.linspace(0, steps[-1], int(steps[-1]) + 4), steps, heights)
        _log.info("scanning Re z = %.6g up to the height %.3g, at %d points", line, height, len(points))
        path = trace(along(function, points), points, 20 * len(points) + 500 if refined else 0)
        return Scan(line, height, function, path, self.step(line))

    def count(self, line: float, share: float = 1.0) -> Count | Uncounted:
        """The winding number of a block that has a field, unless it needs more than a `share` of the allowed work."""
        tail = self._tail(line)
        if tail is None:
            return Uncounted(line, "no bound closes the contour")
        samples, panels = self._spacing(line, tail.start)[1][-1], len(self.edges_for(line, tail.start)) - 1
        if panels > _MAX_PANELS or (samples > _FEW_SAMPLES and samples * cost(self.base, panels) > share * _MAX_WORK):
            reason = f"eigenvalues may oscillate as fast as {tail.start:.3g}, too fast to count"
            if panels <= _MAX_PANELS and max(self.base.rank, 5 * self.base.width) > 100:
                reason += f" with {self.base.rank} bands and {self.base.width} compartments (use fewer)"
            return Uncounted(line, reason)
        scan, self.highest = self.scan(line, tail.start), max(self.highest, tail.start)
        if not scan.path.resolved:
            return Uncounted(line, "the determinant could not be followed along the line", by_a_zero=True)
        if scan.function.rightmost_pole >= line:
            return Uncounted(line, "the mesh has poles to the right of the line")
        turns = -(scan.path.turn + tail.total_turn(next(scan.function.batches(scan.path.points[-1:])))) / np.pi
        if not abs(turns - np.round(turns)) <= 0.1 or turns < -0.5:
            return Uncounted(line, "the winding number is not a whole number")
        return Count(**vars(scan), roots=round(turns))

    def pool_roots(self, floor: float) -> Array:
        """The roots to the right of `floor` of a block that has only pools. A multiple root is repeated."""
        roots = self.base.pool_eigenvalues
        roots = np.where(np.abs(roots.imag) > 1e-7 * np.abs(roots), roots, roots.real)
        roots = roots[(roots.imag >= 0) & (roots.real > floor)]
        return roots[np.argsort(-roots.real, kind="stable")]
