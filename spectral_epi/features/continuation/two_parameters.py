"""Start a curve of bifurcations in two parameters, and follow it both ways."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Failure
from age_operators.newton import CurvePoint, correct
from spectral_epi.analysis.arguments import interval
from spectral_epi.analysis.periodic.conversion import is_extinct
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.progress import computation
from spectral_epi.curves.axis import LENGTH, Axis, values_at
from spectral_epi.curves.curve import End, Stop, attempt, required
from spectral_epi.curves.events import Unresolved, Zero
from spectral_epi.equations.discretization import Settings, tolerance_for
from spectral_epi.equations.incidence import is_piecewise
from spectral_epi.model.model import require_effective
from spectral_epi.steady.family import Family
from spectral_epi.steady.search.populations import healthy_sizes
from spectral_epi.steady.spectrum.stability import stability
from spectral_epi.steady.threshold import Threshold, thresholds

from .codimension_two import NEAR_ZERO, examined, trace
from .curve_equations import DRIFT, Augmented, Node, converged_node
from .curve_result import BifurcationCurve, CodimensionTwoPoint
from .family_curve import FAINT
from .invasions import exact_snapshot, invasion_test, residents
from .normal_form import branch_direction
from .periodic.plane_curve import CycleCurve, CycleNode, PeriodicThresholdCurve, trace_cycles
from .periodic.result import PeriodicBifurcation, cycle_at
from .result import Bifurcation, solution_at
from .samples import solve_at
from .threshold_curve import ThresholdCurve, ThresholdNode, trace_threshold

_log = logging.getLogger(__name__)

AnyNode = Node | ThresholdNode | CycleNode

_OFF_CURVE = 1e-3  # a point at which the condition is greater is of another nature
_DRAWN = np.arange(8)[:, None] / 8  # the shares of a step at which a curve is drawn


def _start(equations: Augmented, x: Array, normal: Array | None = None) -> Node | Failure:
    """Heading for greater values of the second parameter. It is sought in a plane through x."""
    direction = np.linalg.svd(equations.equations(x)[1])[2][-1] if normal is None else normal
    guess = CurvePoint(x, direction * (np.sign(direction[-1]) or 1), equations.family.metric)
    return examined(converged_node(equations, guess))


def _has_other_sizes(threshold: Threshold) -> bool:
    return bool(threshold.problem.totals) and len(list(healthy_sizes(threshold).every())) > 1


def is_of_population(point: Bifurcation | PeriodicBifurcation) -> bool:
    """Whether it lies on a traced cycle without disease, or on the extinct one."""
    return isinstance(point, PeriodicBifurcation) and (cycle_at(point).problem.by_size or is_extinct(cycle_at(point)))


def start_at(point: Bifurcation | PeriodicBifurcation, axes: tuple[Axis, ...], tol: float) -> AnyNode | Failure:
    positions = np.array([axis.position(point.model.parameters[axis.name]) for axis in axes])
    if isinstance(point, PeriodicBifurcation):
        if is_of_population(point):
            raise ModelError("with a period, bifurcations of the population itself have no curves. Use sweep.", "point")
        if (cycle := cycle_at(point)).disease_free:
            own = PeriodicThresholdCurve(point.model, axes, Settings(tol), "disease-free")
            return attempt(lambda: own.start(positions))
        curve = CycleCurve(point.model, axes, tol, point.kind)
        return attempt(lambda: curve.start(cycle, positions, int(point.name == axes[1].name)))
    snapshot = solution_at(point)[0]
    mesh, infected = snapshot.system.mesh, snapshot.system.problem.infected
    settings = Settings(tol, mesh.element.method)
    sick, well = snapshot.prevalence[infected].any(), snapshot.prevalence[~infected].any()
    threshold = thresholds(point.model, settings)[1]
    # Among several sizes a reproduction number ends at a fold, so the state itself is followed.
    healthy = well and not sick and (point.kind != "transcritical" or _has_other_sizes(threshold))
    if not (healthy or (sick and well)):
        branch = "boundary" if sick else "disease-free" if well else "extinct"
        return attempt(lambda: ThresholdCurve(point.model, axes, settings, branch).start(positions))
    family = Family(threshold.discretization, axes, mesh.edges, "rough", bool(healthy))
    family = residents(family) if point.kind == "transcritical" else family
    equations, x = Augmented(family, point.kind, 1j * float(point.frequency or 0.0)), family.point_of(snapshot)
    if point.kind == "fold" and is_piecewise(family.problem) and abs(equations.condition(x)[0]) > _OFF_CURVE:
        raise ModelError("this fold lies on a kink of a rate, and only smooth folds can be followed.", "point")
    if point.kind == "transcritical" and abs(equations.condition(x)[0]) > _OFF_CURVE:
        raise ModelError("nothing invades at this crossing of branches, so it cannot be followed.", "point")
    return attempt(lambda: _start(equations, x))


def real_crossing_beside(node: AnyNode) -> Node | Failure:
    """The fold or the invasion near the start of a backward bifurcation, or where a Hopf curve has a zero root."""
    if isinstance(node, Node):
        invaded = abs(invasion_test(exact_snapshot(node.family, node.point.x))) < _OFF_CURVE
        equations = Augmented(residents(node.family), "transcritical") if invaded else Augmented(node.family, "fold")
        return _start(equations, node.point.x)
    assert isinstance(node, ThresholdNode) and node.threshold
    threshold = node.threshold
    family = Family(threshold.discretization, node.curve.box, threshold.mesh.edges, "rough")
    free = threshold.discretization.system(threshold.mesh.edges, "fine").at(threshold.fine.free.x)
    x = free.x + 3 * FAINT * branch_direction(free)[1]
    return _start(Augmented(family, "fold"), np.r_[family.coords.point_of(x), node.point.x])


def hopf_beside(node: Node) -> Node | Failure:
    """Near a Bogdanov-Takens point. On one side of the fold, its double eigenvalue has become a complex pair.

    The pair's real part grows as the distance, and its frequency as the root of that. So near enough, it lies close
    to the axis.
    """
    surface, point = node.family.equations, node.point
    across = np.linalg.svd(np.vstack([surface(point.x)[1], point.tangent]))[2][-1]

    def line(x: Array) -> tuple[Array, Array]:
        residual, jacobian = surface(x)
        return np.r_[residual, point.tangent @ (x - point.x)], np.vstack([jacobian, point.tangent])

    def pair_at(*lengths: float) -> tuple[complex, Array, float]:
        found = []
        for length in lengths:
            x = required(correct(line, point.x + length * across, across, point.metric, 1e-8)).x
            roots = stability(required(solve_at(node.family, x)), survey=True).roots
            found += [(root.value, x, length) for root in roots if root.value.imag]
        if not found:
            raise AccuracyError("No pair of complex eigenvalues was found beside it.")
        return min(found, key=lambda own: abs(own[0]))

    z, x, length = pair_at(5 * NEAR_ZERO, -5 * NEAR_ZERO)
    if (tilt := abs(z.real / z.imag)) > DRIFT / 2:
        z, x, _ = pair_at(length * (DRIFT / 2 / tilt) ** 2)
    return _start(Augmented(node.family, "hopf", z), x, across)


def kind_of_node(node: AnyNode) -> tuple[str, str, int | None]:
    """Of its curve, and of the states on it, with the multiple of the period if they are endemic cycles."""
    if isinstance(node, Node):
        return node.fine.kind, "disease-free" if node.family.healthy else "endemic", None
    return node.curve.kind, node.curve.branch, node.chart.cycle.multiple if isinstance(node, CycleNode) else None


@dataclass(eq=False)
class Track:
    """What is known of one curve, kept outside the loops so that an interruption loses nothing."""

    axes: tuple[Axis, ...]
    nodes: list[Any]
    ends: list[str] = field(default_factory=lambda: ["interrupted", "interrupted"])
    special: dict[Any, str] = field(default_factory=dict)  # the kinds of those nodes that have codimension two
    failures: list[str] = field(default_factory=list)

    def where(self, node: AnyNode) -> str:
        return ", ".join(axis.where(position) for axis, position in zip(self.axes, node.point.x[-2:], strict=True))

    def _add(self, side: int, node: AnyNode) -> None:
        """With its tangent along the list."""
        self.nodes.insert(side * len(self.nodes), node if side else node.reversed())

    def follow(self, tick: Callable[[float], object]) -> None:
        start, kind = self.nodes[0], kind_of_node(self.nodes[0])[0]
        onwards: Any = {Node: trace, ThresholdNode: trace_threshold, CycleNode: trace_cycles}[type(start)]
        for side, first in ((1, start), (0, start.reversed())):
            for item in [Stop(End.CLOSED)] if self.ends[1] == "closed" else onwards(first):
                match item:
                    case Stop():
                        _log.info("The %s curve ends at %s: %s", kind, place := self.where(self.nodes[-side]), item)
                        self.ends[side] = "lost" if item.failed else item.reason.value
                        if item.failed:
                            self.failures.append(f"A {kind} curve could not be followed beyond {place}: {item}.")
                    case Unresolved():
                        what = f"{item.crossing.kind} point" if item.crossing else "point of codimension two"
                        self.failures.append(f"A {what} near {self.where(item.before)} may be missing: {item}.")
                    case Zero():
                        _log.info("A %s point at %s", item.kind, self.where(item.point))
                        self._add(side, item.point)
                        self.special[self.nodes[-side]] = item.kind
                    case _:
                        self._add(side, item)
                        tick(1)
        if uncounted := [node for node in self.nodes if node.lyapunov is not None and not node.others]:
            self.failures.append(
                f"The count failed at {len(uncounted)} point(s) of a Hopf curve, as at {self.where(uncounted[0])}, so "
                "a double-hopf point may be missing."
            )

    def contains(self, node: AnyNode) -> bool:
        return kind_of_node(node) == kind_of_node(self.nodes[0]) and any(
            node.lies_between(before, after)
            and any(abs(node.frequency - end.frequency) <= DRIFT * end.frequency for end in (before, after))
            for before, after in zip(self.nodes, self.nodes[1:] or self.nodes, strict=False)
        )

    def _outline(self) -> Array:
        """Cubics through the nodes, with their tangents. A step round a corner is straight."""
        pieces, s = [], _DRAWN
        for before, after in pairwise(self.nodes):
            length, start = before.distance_to(after), before.point.x[-2:]
            chord = after.point.x[-2:] - start
            bends = np.array([length * node.point.tangent[-2:] - chord for node in (before, after)])
            bends *= np.abs(bends).max() < length / 2
            pieces.append(start + s * chord + s * (1 - s) * ((1 - s) * bends[0] - s * bends[1]))
        positions = np.clip(np.vstack([*pieces, self.nodes[-1].point.x[-2:]]), 0, LENGTH)
        return np.array([values_at(self.axes, x) for x in positions])

    def result(self) -> BifurcationCurve:
        nodes, names = self.nodes, (self.axes[0].name, self.axes[1].name)
        kind, branch, multiple = kind_of_node(nodes[0])
        curve = BifurcationCurve(
            kind,
            names,
            np.array([node.values for node in nodes]),
            np.array([node.errors for node in nodes]),
            np.array([node.frequency for node in nodes]) if kind in ("hopf", "torus") else None,
            (self.ends[0], self.ends[1]),
            branch=branch,
            multiple=multiple,
            codim2=tuple(
                CodimensionTwoPoint(self.special[node], names, *map(Estimate, node.values, node.errors))
                for node in nodes
                if node in self.special
            ),
            warnings=tuple(self.failures),
            _outline=self._outline(),
        )
        if kind == "hopf":
            return replace(curve, lyapunov=tuple(node.lyapunov for node in nodes))
        if branch == "disease-free" and not isinstance(nodes[0], Node):
            return replace(curve, direction=tuple(None if node in self.special else node.direction for node in nodes))
        return curve


def bifurcation_curve(
    point: Bifurcation | PeriodicBifurcation,
    bounds: Mapping[str, Any],
    *,
    tol: float | None = None,
    progress: bool = True,
) -> BifurcationCurve:
    """Follow a `point` of a continuation in the two parameters of `bounds`, each a name: (lo, hi).

    `tol` is 1e-9 by default, or 1e-7 with a period.
    """
    if not isinstance(point, Bifurcation | PeriodicBifurcation):
        raise ModelError("expected one of continuation(...).points, such as a threshold, fold or Hopf point.", "point")
    if not isinstance(bounds, Mapping) or len(bounds) != 2:
        raise ModelError('give two parameters with their ranges, such as {"R0": (1, 20), "gamma": (2, 10)}.', "bounds")
    axes = tuple(Axis(name, *interval(ends, f"bounds.{name}")) for name, ends in bounds.items())
    for axis in axes:
        if not axis.lo <= (value := require_effective(point.model, axis.name)) <= axis.hi:
            raise ModelError(
                f"the point has {axis.name} = {value:.6g}. Give a range that includes it.", f"bounds.{axis.name}"
            )
    with computation("curve", point.model.file, shown=progress, unit="points") as tick:
        if not (start := start_at(point, axes, tolerance_for(point.model, tol))):
            raise AccuracyError(
                f"The point is degenerate in these two parameters, so no curve can be followed from it: {start}."
            )
        track = Track(axes, [start])
        try:
            track.follow(tick)
        except KeyboardInterrupt:
            _log.info("The curve was interrupted")
        return track.result()
