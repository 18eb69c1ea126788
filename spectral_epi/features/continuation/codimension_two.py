"""Follow a fold, a Hopf point or an invasion through a box, and locate the points of codimension two."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.newton import CurvePoint, Equations, along
from spectral_epi.base.errors import AccuracyError
from spectral_epi.base.estimate import Estimate
from spectral_epi.curves.axis import LENGTH, values_at
from spectral_epi.curves.curve import Limit, attempt, required
from spectral_epi.curves.events import Crossing, Step, Test, Zero, zero_within
from spectral_epi.curves.follow import follow
from spectral_epi.curves.steps import StepControl
from spectral_epi.steady.spectrum.loops import Root, edges_of
from spectral_epi.steady.spectrum.stability import stability

from .curve_equations import DRIFT, NUDGE, Augmented, Node, converged_node
from .events import tracker
from .family_curve import FAINT, FIRST_STEP, STRAIN_LOST, FamilyCurve
from .invasions import exact_snapshot, invasion_test, singularity
from .normal_form import between_degrees, changes_sign, determinant_slope, first_lyapunov
from .samples import Sample, solve_at
from .tracing import dies_out, matched_crossings

Function = Callable[[Augmented, CurvePoint], Estimate]  # on the curve; its error leaves out that of the mesh

NEAR_ZERO = 2e-3  # a curve ends this far from where its frequency vanishes; much nearer, the nudge would cross it
_SECANT = 1e-4  # the length over which the slope of a test function is taken
_ROUNDING = 1e-11  # in a length along the curve


def _slide(function: Function, equations: Augmented, start: CurvePoint) -> tuple[CurvePoint, Array]:
    """To the zero nearby. The errors are what the parameters change by while the function could still be zero."""

    def at(length: float) -> CurvePoint:
        return required(along(equations.equations, start, length, 1e-8))

    point, value, length = start, function(equations, start), 0.0
    step = _SECANT * (1 if (start.x[-2:] - LENGTH / 2) @ start.tangent[-2:] < 0 else -1)
    if not (slope := (function(equations, at(step)) - value) / step):
        raise AccuracyError("The point is degenerate.")
    for _ in range(6):
        if abs(value) <= value.error + _ROUNDING * abs(slope):
            break
        point = at(length := length - value / slope)
        value = function(equations, point)
    beside = at(length + 2 * (abs(value) + value.error) / abs(slope) + _ROUNDING)
    return point, np.abs(values_at(equations.family.axes, beside.x) - values_at(equations.family.axes, point.x))


def _crossing(
    kind: str, step: Step[Node], function: Function, ends: Sequence[Estimate], edges: Iterable[float] = ()
) -> list[Crossing]:
    before, values = step.before, (ends[0].value, ends[1].value)
    if not changes_sign(*ends):
        return []

    def at(share: float) -> CurvePoint:
        return required(before.towards(step.after, share, before.rough.equations, 1e-4))

    def locate() -> Zero[Node]:
        near = at(zero_within(lambda share: function(before.rough, at(share)).value, values))
        return Zero(kind, required(converged_node(before.rough.at(near.x), near, partial(_slide, function), edges)))

    return [Crossing(kind, values, locate)]


@dataclass(frozen=True, eq=False)
class _ZeroOf:
    kind: str
    function: Function

    def ends(self, step: Step[Node]) -> list[Estimate]:
        return [self.function(node.fine, node.point) for node in (step.before, step.after)]

    def __call__(self, step: Step[Node]) -> list[Crossing]:
        return _crossing(self.kind, step, self.function, self.ends(step))


def _cusp(step: Step[Node]) -> list[Crossing]:
    """There the curve stands still in the parameters, and turns back."""
    heading = step.before.point.tangent[-2:] / np.linalg.norm(step.before.point.tangent[-2:])

    def speed(_: Augmented, point: CurvePoint) -> Estimate:
        return Estimate(point.tangent[-2:] @ heading, NUDGE)

    return _ZeroOf("cusp", speed)(step)


def _double_zero(equations: Augmented, point: CurvePoint) -> Estimate:
    return Estimate(determinant_slope(exact_snapshot(equations.family, point.x)), 0.0)


def _singularity(equations: Augmented, point: CurvePoint) -> Estimate:
    """It changes sign when a real eigenvalue does."""
    jacobian = equations.family.coords.equations(equations.family.system(point.x), point.x[:-2])[1]
    return Estimate(singularity(jacobian), _ROUNDING)


def _lyapunov(equations: Augmented, point: CurvePoint) -> Estimate:
    return first_lyapunov(exact_snapshot(equations.family, point.x), equations.z)


def _second_pair(step: Step[Node], root: Root, end: complex) -> list[Crossing]:
    eigenvalue = tracker(root, (root.value + end) / 2)

    def real_part(equations: Augmented, point: CurvePoint) -> Estimate:
        z = eigenvalue(equations.family, point)
        return Estimate(z.real, 1e-13 * abs(z))

    return _crossing("double-hopf", step, real_part, [Estimate(z.real, 0.0) for z in (root.value, end)], edges_of(root))


def _bautin(step: Step[Node], real_crossing: bool) -> list[Crossing] | Failure:
    """On a fold the Lyapunov coefficient changes sign through a pole. If it then keeps its sign, it has a zero too."""
    before, after = step.before, step.after
    assert before.lyapunov is not None and after.lyapunov is not None
    if real_crossing:
        first, last = (invasion_test(exact_snapshot(node.family, node.point.x)) for node in (before, after))
        if first * last > 0:
            return [] if before.lyapunov * after.lyapunov < 0 else Failure(Cause.UNCLEAR)
    return _crossing("bautin", step, _lyapunov, [before.lyapunov, after.lyapunov])


def _on_hopf_curve(step: Step[Node]) -> list[Crossing] | Failure:
    before, after, zero = step.before, step.after, _ZeroOf("zero-hopf", _singularity)(step)
    if isinstance(bautin := _bautin(step, bool(zero)), Failure):
        return bautin
    found = zero + bautin
    if not (before.others and after.others):
        return found
    if (matched := matched_crossings(before.others, after.others, bool(zero))) is None:
        return Failure(Cause.UNCLEAR)
    return found + [own for root, end in matched if root.value.imag for own in _second_pair(step, root, end)]


def _others(node: Node, hints: Array | None) -> Sample | None:
    """None unless a count confirms them."""
    equilibrium = required(solve_at(node.family, node.point.x))
    found = stability(equilibrium, np.append([] if hints is None else hints, node.fine.z), survey=True)
    own = min(found.roots, key=lambda root: abs(root.value - node.fine.z), default=None)
    if found.failure or own is None or abs(own.value - node.fine.z) > DRIFT * node.frequency:
        return None
    return Sample(node.family, node.point, equilibrium, replace(found, roots=[r for r in found.roots if r is not own]))


def examined(node: Node | Failure, last: Node | None = None) -> Node | Failure:
    """With what the test functions of a Hopf curve need."""
    if isinstance(node, Failure) or node.fine.kind != "hopf":
        return node
    lyapunov = between_degrees(*(_lyapunov(equations, node.point) for equations in (node.fine, node.rough)))
    others = attempt(partial(_others, node, last.others.roots if last and last.others else None))
    return replace(node, lyapunov=lyapunov, others=others or None)


class _Curve(FamilyCurve[Node]):
    axes = 2
    control = StepControl(shortest=NEAR_ZERO / 10, most=600, finest=NEAR_ZERO / 2)

    def equations(self, here: Node) -> Equations:
        return here.rough.equations

    def longest(self, here: Node) -> float:
        return min(super().longest(here), LENGTH / 12)

    def converged(self, here: Node, point: CurvePoint) -> Node | Failure:
        bound = self.active_bound(point)
        return examined(converged_node(here.rough, point if bound is None else replace(point, tangent=bound)), here)

    def passes(self, before: Node, after: Node, point: Node) -> bool:
        alike = abs(point.frequency - before.frequency) <= DRIFT * before.frequency
        return alike and super().passes(before, after, point)


def _while_oscillating(path: Sequence[Node]) -> float:
    """The square of the frequency passes through zero where the pair of eigenvalues meets on the real axis."""
    if len(path) < 2 or (fall := path[-2].frequency ** 2 - path[-1].frequency ** 2) <= 0:
        return np.inf
    distance = path[-2].distance_to(path[-1]) * path[-1].frequency ** 2 / fall
    return 0.0 if distance < NEAR_ZERO else 1.5 * DRIFT * distance  # the frequency falls by a little under DRIFT


def _while_endemic(path: Sequence[Node]) -> float:
    *earlier, last = (node.family.coords.amplitude(node.point.x) for node in path[-2:])
    return 0.0 if earlier and not path[-1].family.healthy and last < min(FAINT, *earlier) else np.inf


_LIMITS: list[Limit[Node]] = [
    Limit("extinct", dies_out),
    Limit("disease-free", _while_endemic),
    Limit("zero frequency", _while_oscillating),
    STRAIN_LOST,
]
_TESTS: dict[str, list[Test[Node]]] = {
    "fold": [_cusp, _ZeroOf("bogdanov-takens", _double_zero)],
    "hopf": [_on_hopf_curve],
    "transcritical": [],
}


def trace(start: Node) -> Iterator[Any]:
    return follow(_Curve(), start, FIRST_STEP, _TESTS[start.fine.kind], _LIMITS)
