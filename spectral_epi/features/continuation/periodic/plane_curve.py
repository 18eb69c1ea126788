"""Follow a bifurcation of forced cycles, or the periodic threshold, through the box of two parameters.

The unknowns are the two positions, and the cycle is solved for at each. At a fold that cannot be done, so its amplitude
in the critical mode is a third unknown. It is held there by a multiple of that mode in the rates, which must vanish.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.newton import CurvePoint, Equations
from spectral_epi.base.errors import AccuracyError
from spectral_epi.base.estimate import Estimate
from spectral_epi.curves.arclength import Arclength, Placed
from spectral_epi.curves.axis import LENGTH, Axis, values_at
from spectral_epi.curves.curve import Limit, Trial, required
from spectral_epi.curves.follow import follow
from spectral_epi.curves.steps import StepControl
from spectral_epi.model.model import Model
from spectral_epi.periodic.accuracy import Refinement
from spectral_epi.periodic.branch import MISS, lost_strains
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.doubling import odd_amplitude
from spectral_epi.periodic.family import Calibrated, Family
from spectral_epi.periodic.multipliers import Linearisation
from spectral_epi.periodic.newton import Direction, corrected
from spectral_epi.periodic.parameter import calibration_in
from spectral_epi.periodic.threshold import periodic_thresholds

from ..family_curve import FIRST_STEP
from ..threshold_curve import ThresholdCurve, ThresholdNode
from .events import from_circle, rough_multipliers
from .tracing import ALONG

_LOOSER = 1000  # the points of a curve have so many times the tolerance, up to that of the states of a branch
_NUDGE = 1e-4  # for the slopes of equations that are solved to about 1e-8
_SAME = 0.01  # a point this near another is not the start of a new curve
_NEAR_END = 0.08  # a curve stops this far from where its equations are singular
_WHICH = {"period-doubling": 0, "fold": 1, "transcritical": 1, "torus": 2}  # as `from_circle` takes it


def across(point: CurvePoint) -> int:
    """The axis that best crosses the curve, or on an edge of the box the one along it."""
    return int((np.abs(point.tangent[-2:]) + np.isin(point.x[-2:], (0, LENGTH))).argmin())


class PeriodicThresholdCurve(ThresholdCurve):
    def number(self, x: Array) -> Estimate:
        values = {axis.name: value for axis, value in zip(self.box, values_at(self.box, x), strict=True)}
        return periodic_thresholds(self.model.with_parameters(values), self.settings.tol)[1].number

    def with_direction(self, node: ThresholdNode) -> ThresholdNode:
        return node


@dataclass(frozen=True, eq=False)
class _Chart:
    """The equations near a `cycle`, which is that of the unknowns `x`."""

    curve: CycleCurve
    cycle: Cycle
    x: Array
    wanted: int  # multipliers

    @cached_property
    def mode(self) -> Array:
        """Of a fold, as a change in the coordinates. Its size grows with the depth of the troughs."""
        cycle, linear = self.cycle, Linearisation(self.cycle)
        found = linear.iterated(self.wanted, 1e-6)
        k = np.abs(found.values[: found.vectors.shape[1]] - 1).argmin()
        step = cycle.in_coordinates(linear.mode(found.vectors[:, k]))
        return step * (1 + cycle.amplitude) / cycle.spread(cycle.split(step)[1])

    @cached_property
    def normal(self) -> Direction | None:
        return Direction(self.cycle, self.cycle.split(self.mode)[1]) if self.curve.kind == "fold" else None

    def solved(self, x: Array, slopes: Array) -> tuple[Array, Cycle, Array]:
        """The residual, the cycle and its multipliers, from a guess with these `slopes` (unknown, time, coordinate)."""
        guess = self.curve.moved(self.cycle.at(self.cycle.coordinates + np.tensordot(x - self.x, slopes, 1)), x)
        if guess.states.shape != self.cycle.states.shape:
            raise AccuracyError("Two breakpoints meet here.")
        damped = guess.in_states(self.mode) / guess.period if self.normal else None
        found = required(corrected(guess, 1e-8, None, self.normal, damped=damped))
        if Direction.between(guess, found.cycle).in_state > MISS * (1 + guess.amplitude / 4):
            raise AccuracyError("The cycle is far from its prediction.")
        values = rough_multipliers(found.cycle, self.wanted)
        residual = np.r_[found.damping, self.curve.test(values)[0] * self.curve.factor(values)]
        return residual[1 - len(x) :], found.cycle, values

    @cached_property
    def linear(self) -> tuple[Array, Array, Array, Array]:
        """At `x`: the residual, its Jacobian, the slopes of the cycle, and the multipliers."""
        slopes = np.zeros((len(self.x), *self.cycle.coordinates.shape))
        slopes[0] = self.mode if self.normal else 0.0
        nudges, (residual, cycle, values) = np.where(self.x < LENGTH / 2, _NUDGE, -_NUDGE), self.solved(self.x, slopes)
        nudged = [self.solved(self.x + step, slopes) for step in np.diag(nudges)]
        jacobian = np.transpose([own[0] - residual for own in nudged]) / nudges
        changes = np.array([own[1].coordinates - cycle.coordinates for own in nudged])
        return residual, jacobian, changes / nudges[:, None, None], values


@dataclass(frozen=True, eq=False)
class CycleNode(Placed):
    curve: CycleCurve
    point: CurvePoint
    values: Array
    errors: Array
    chart: _Chart
    critical: complex  # the multiplier on the unit circle
    lyapunov = None

    @property
    def frequency(self) -> float:
        return abs(np.angle(self.critical)) / self.chart.cycle.period if self.curve.kind == "torus" else 0.0

    def gap_to(self, other: CycleNode) -> Array:
        """A cycle of several periods may begin in any of them, and the nearest is taken."""
        gap, own, cycle = other.point.x - self.point.x, self.chart.cycle, other.chart.cycle
        if normal := self.chart.normal:
            delays = np.arange(own.multiple)[:, None] / own.multiple
            times = (own.times.nodes.ravel() / own.period + delays) * cycle.period
            logs = min((cycle.sampled(cycle.logs_like(own), at) - own.logs for at in times), key=own.spread)
            gap[0] += own.mean(logs * normal.logs).sum() / normal.length**2
        return gap

    def lies_between(self, before: CycleNode, after: CycleNode) -> bool:
        if not np.array_equal(self.chart.cycle.absent[1], before.chart.cycle.absent[1]):
            return False
        nearest = min(np.linalg.norm(self.gap_to(end)) for end in (before, after))
        return bool(nearest < _SAME) or super().lies_between(before, after)


@dataclass(eq=False)
class CycleCurve(Arclength[CycleNode]):
    model: Model
    box: tuple[Axis, ...]
    tol: float
    kind: str
    branch = "endemic"
    axes = 2
    control = StepControl(shortest=1e-3, most=300)

    @cached_property
    def _at(self) -> Callable[[Array], Calibrated]:
        return calibration_in(self.model, self.box, self.tol)

    def moved(self, cycle: Cycle, x: Array) -> Cycle:
        return Family.of_one(self._at(x[-2:])).moved(replace(cycle, position=np.nan), 0.0)

    def test(self, values: Array) -> tuple[float, int]:
        return from_circle(values, _WHICH[self.kind], np.zeros(3, dtype=int))

    def factor(self, values: Array) -> float:
        """The distance of the second nearest multiplier. The product with the `test` is smooth where the two meet."""
        gaps = np.abs(np.r_[values, values[values.imag != 0], 0, 0] - (-1 if self.kind == "period-doubling" else 1))
        return 1.0 if self.kind == "torus" else float(np.sort(gaps)[1])

    def equations(self, here: CycleNode) -> Equations:
        """Each evaluation solves for a cycle, so after the first the Jacobian has Broyden's updates."""
        (_, jacobian, slopes, _), seen = here.chart.linear, list[tuple[Array, Array]]()
        jacobian = jacobian.copy()

        def equations(x: Array) -> tuple[Array, Array]:
            residual = here.chart.solved(x, slopes)[0]
            for before, old in seen[-1:]:
                jacobian[:] += np.outer(residual - old - jacobian @ (x - before), x - before) / np.sum(
                    (x - before) ** 2
                )
            seen.append((x, residual))
            return residual, jacobian

        return equations

    def on_curve(self, here: CycleNode) -> CurvePoint:
        return here.point

    def tolerance(self, here: CycleNode, length: float) -> float:
        return 1e-4

    def longest(self, here: CycleNode) -> float:
        return min(super().longest(here), LENGTH / 8)

    def passes(self, before: CycleNode, after: CycleNode, point: CycleNode) -> bool:
        return point.lies_between(before, after)

    def node(self, near: _Chart, free: int) -> CycleNode:
        """Converge the cycle, with one position `free` at a fold, and correct the point by the fine multiplier."""

        def at(position: float) -> Array:
            return np.where(np.arange(2) == free, position, near.x[-2:])

        family = Family(lambda position: self._at(at(position)), (0.0, LENGTH))
        guess = family.moved(replace(near.cycle, position=np.nan), float(near.x[free - 2]))
        refinement = Refinement(family, min(_LOOSER * self.tol, ALONG), near.wanted, near.normal, strict=True)
        state = required(refinement.converged(guess))
        multipliers, (value, k) = state.multipliers, self.test(state.multipliers.values)
        if abs(value) > 0.05:  # as it is if there are none
            raise AccuracyError("No multiplier is on the unit circle.")
        rough, x = (np.r_[0.0, at(own.cycle.position)][-len(near.x) :] for own in (state.rough, state.fine))
        chart = _Chart(self, state.rough.cycle, rough, int(np.count_nonzero(np.abs(multipliers.values) > 0.95)))
        _, jacobian, _, values = chart.linear
        tangent, on_edge = np.linalg.svd(jacobian)[2][-1], np.r_[np.zeros(len(x) - 2), np.isin(x[-2:], (0, LENGTH))]
        response = np.linalg.inv(np.vstack([jacobian, on_edge if on_edge.any() else tangent]))[:, -2]
        step, unsure = (self.factor(values) * response * own for own in (-value, multipliers.errors[k]))
        linear = 0.01 * np.abs(step) + 10 * (step @ step + unsure @ unsure)
        doubt = np.abs(unsure) + linear + np.abs(x - rough) + 3 * state.fine.remaining
        x = np.where(on_edge, x, x + step)
        place = values_at(self.box, x)
        errors = np.abs(values_at(self.box, x + doubt) - place)
        point = CurvePoint(x, tangent * (np.sign(tangent[-1]) or 1), np.ones(len(x)))
        return CycleNode(self, point, place, errors, chart, multipliers.values[k])

    def converge(self, here: CycleNode, trial: Trial[CurvePoint]) -> CycleNode | Failure:
        if not self.in_range(point := trial.solution):
            return Failure(Cause.STRAYED)
        cycle = here.chart.solved(point.x, here.chart.linear[2])[1]
        node = self.node(replace(here.chart, cycle=cycle, x=point.x), across(point))
        return node.reversed() if node.distance_to(here) > 0 else node

    def start(self, cycle: Cycle, positions: Array, free: int) -> CycleNode:
        x = np.r_[0.0, positions] if self.kind == "fold" else positions
        return self.node(_Chart(self, self.moved(cycle, x), x, 1), free)


def _vanishing(name: str, amplitude: Callable[[CycleNode], float]) -> Limit[CycleNode]:
    """The end at which a quantity passes through zero. A step covers at most half of the way there."""

    def room(path: Sequence[CycleNode]) -> float:
        if len(path) < 2 or (fall := amplitude(path[-2]) - (left := amplitude(path[-1]))) <= 0:
            return np.inf
        distance = path[-2].distance_to(path[-1]) * left / fall
        return 0.0 if distance < _NEAR_END else distance / 2

    return Limit(name, room)


def trace_cycles(start: CycleNode) -> Iterator[Any]:
    first, kind = start.chart.cycle, start.curve.kind
    lost = "strain lost" if first.logs.shape[1] > 1 else "disease-free"
    limits = [Limit[CycleNode](lost, lambda path: 0.0 if lost_strains(first, path[-1].chart.cycle).any() else np.inf)]
    if kind == "fold" and not first.multiple % 2:
        limits.append(_vanishing("period halves", lambda node: odd_amplitude(node.chart.cycle)))
    if kind == "torus":
        limits.append(_vanishing("resonance", lambda node: node.critical.imag**2))
    return follow(start.curve, start, FIRST_STEP, (), limits)
