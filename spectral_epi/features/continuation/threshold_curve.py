"""Follow the curve on which an invasion number is one, and find where the bifurcation on it turns backward."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.newton import GREATEST_TURN, CurvePoint, Equations, correct, turning
from spectral_epi.base.estimate import Estimate
from spectral_epi.curves.arclength import Arclength, Placed
from spectral_epi.curves.axis import LENGTH, Axis, values_at
from spectral_epi.curves.curve import Trial, required
from spectral_epi.curves.events import Crossing, Step, Zero, zero_within
from spectral_epi.curves.follow import follow
from spectral_epi.curves.steps import StepControl
from spectral_epi.equations.discretization import Settings
from spectral_epi.model.model import Model
from spectral_epi.steady.threshold import Threshold

from .family_curve import FIRST_STEP
from .normal_form import between_degrees, branch_direction, changes_sign
from .trivial import Trivial

_TOL = 1e-7  # of a step of Newton's method, which leaves far less
_NUDGE = 1e-5  # for the slope of the invasion number


@dataclass(frozen=True, eq=False)
class ThresholdNode(Placed):
    curve: ThresholdCurve
    point: CurvePoint
    values: Array
    errors: Array
    threshold: Threshold | None = None
    direction: Estimate | None = None  # see `branch_direction`; only where the disease-free state is invaded
    frequency = 0.0
    lyapunov = None


@dataclass(frozen=True, eq=False)
class ThresholdCurve(Arclength[ThresholdNode]):
    """Its unknowns are the two positions. `branch` is the kind of state that is invaded."""

    model: Model
    box: tuple[Axis, ...]
    settings: Settings
    branch: str
    kind = "transcritical"
    axes = 2
    control = StepControl(shortest=2e-4, most=600, finest=1e-3)

    def _line(self, x: Array) -> tuple[Trivial, float]:
        first, second = values_at(self.box, x)
        return Trivial(self.model.with_parameters({self.box[1].name: second}), self.box[0], self.settings), first

    def number(self, x: Array) -> Estimate:
        line, value = self._line(x)
        return line.invasion_number(self.branch, value)

    def residual(self, x: Array) -> tuple[Array, Array]:
        number, nudges = self.number(x).value, np.where(x < LENGTH / 2, _NUDGE, -_NUDGE)
        return np.array([number - 1]), np.array(
            [[self.number(x + step).value - number for step in np.diag(nudges)]]
        ) / nudges

    def equations(self, here: ThresholdNode) -> Equations:
        return self.residual

    def on_curve(self, here: ThresholdNode) -> CurvePoint:
        return here.point

    def tolerance(self, here: ThresholdNode, length: float) -> float:
        return _TOL

    def has_corners(self, here: ThresholdNode) -> bool:
        return True  # where another loop of transmission becomes the strongest

    def longest(self, here: ThresholdNode) -> float:
        return min(super().longest(here), LENGTH / 12)

    def passes(self, before: ThresholdNode, after: ThresholdNode, point: ThresholdNode) -> bool:
        return point.lies_between(before, after)

    def with_direction(self, node: ThresholdNode) -> ThresholdNode:
        line, value = self._line(node.point.x)
        threshold, direction = line.threshold(value), None
        if self.branch == "disease-free":
            systems = (threshold.discretization.system(threshold.mesh.edges, level) for level in ("fine", "rough"))
            pairs = zip(systems, (threshold.fine, threshold.rough), strict=True)
            direction = between_degrees(*(branch_direction(system.at(own.free.x))[0] for system, own in pairs))
        return replace(node, threshold=threshold, direction=direction)

    def node(self, point: CurvePoint) -> ThresholdNode:
        number, gradient = self.number(point.x), self.residual(point.x)[1][0]
        shift = (number.error + abs(number - 1)) * np.abs(gradient) / (gradient @ gradient) + 1e-13
        values = values_at(self.box, point.x)
        errors = np.abs(values_at(self.box, point.x + shift) - values)
        return self.with_direction(ThresholdNode(self, point, values, errors))

    def converge(self, here: ThresholdNode, trial: Trial[CurvePoint]) -> ThresholdNode | Failure:
        return self.node(trial.solution) if self.in_range(trial.solution) else Failure(Cause.STRAYED)

    def start(self, x: Array) -> ThresholdNode | Failure:
        """Heading for greater values of the second parameter."""
        tangent = np.linalg.svd(self.residual(x)[1])[2][-1]
        point = correct(self.residual, x, tangent * (np.sign(tangent[-1]) or 1), np.ones(2), _TOL)
        return point if isinstance(point, Failure) else self.node(point)


def _turning_point(step: Step[ThresholdNode], ends: tuple[float, float]) -> Zero[ThresholdNode]:
    curve = step.before.curve

    def at(share: float) -> ThresholdNode:
        return curve.node(required(step.before.towards(step.after, share, curve.residual, _TOL)))

    share = zero_within(lambda share: float(at(share).direction or 0.0), ends, 1e-10)
    node, beside = at(share), at(share + (1e-3 if share < 0.5 else -1e-3))
    assert node.direction is not None and beside.direction is not None
    reach = 2 * (abs(node.direction) + node.direction.error) / abs(beside.direction - node.direction)
    return Zero("backward", replace(node, errors=node.errors + reach * np.abs(beside.values - node.values)))


def _backward(step: Step[ThresholdNode]) -> list[Crossing]:
    """At a corner the direction is that of another loop, and jumps."""
    first, last = step.before.direction, step.after.direction
    if first is None or last is None or turning(step.before.point, step.after.point) > GREATEST_TURN:
        return []
    if not changes_sign(first, last):
        return []
    return [Crossing("backward", ends := (first.value, last.value), partial(_turning_point, step, ends))]


def trace_threshold(start: ThresholdNode) -> Iterator[Any]:
    return follow(start.curve, start, FIRST_STEP, [_backward])
