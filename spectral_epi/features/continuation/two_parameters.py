"""Fold and Hopf curves in two parameters."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Failure
from age_operators.newton import CurvePoint
from spectral_epi.analysis.arguments import interval
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.base.progress import computation
from spectral_epi.curves.axis import Axis
from spectral_epi.curves.curve import End, Stop, attempt
from spectral_epi.equations.discretization import Settings
from spectral_epi.equations.incidence import is_piecewise
from spectral_epi.model.model import require_effective
from spectral_epi.steady.family import Family
from spectral_epi.steady.threshold import thresholds

from .curve_equations import Augmented, Node, converged_node, trace
from .result import Bifurcation, BifurcationCurve, solution_at

_log = logging.getLogger(__name__)


def _start(family: Family, x: Array, z: complex | None) -> Node | Failure:
    """Heading for greater values of the second parameter."""
    direction = np.linalg.svd(Augmented(family, z).equations(x)[1])[2][-1]
    return converged_node(family, CurvePoint(x, direction * (np.sign(direction[-1]) or 1), family.metric), z)


def bifurcation_curve(
    point: Bifurcation, bounds: Mapping[str, Any], *, tol: float = 1e-9, progress: bool = True
) -> BifurcationCurve:
    """Follow a fold or Hopf `point` of a diagram in the two parameters of `bounds`, each a name: (lo, hi)."""
    if not isinstance(point, Bifurcation) or point.kind == "transcritical":
        raise ModelError(
            "expected a fold or Hopf point of steady states from continuation(...).points. For thresholds, use "
            "critical_value, and for a model with a period, sweep.",
            "point",
        )
    if not isinstance(bounds, Mapping) or len(bounds) != 2:
        raise ModelError('give two parameters with their ranges, such as {"R0": (1, 20), "gamma": (2, 10)}.', "bounds")
    axes = tuple(Axis(name, *interval(ends, f"bounds.{name}")) for name, ends in bounds.items())
    for axis in axes:
        if not axis.lo <= (value := require_effective(point.model, axis.name)) <= axis.hi:
            raise ModelError(
                f"the point has {axis.name} = {value:.6g}. Give a range that includes it.", f"bounds.{axis.name}"
            )
    snapshot = solution_at(point)[0]
    mesh, z = snapshot.system.mesh, None if point.frequency is None else 1j * point.frequency.value
    with computation("curve", point.model.file, shown=progress, unit="points") as tick:
        family = Family(
            thresholds(point.model, Settings(tol, mesh.element.method))[1].discretization, axes, mesh.edges, "rough"
        )
        x = family.point_of(snapshot)
        if z is None and is_piecewise(family.problem) and abs(Augmented(family, z).test(x)) > 1e-3:
            raise ModelError("this fold lies on a kink of a rate, and only smooth folds can be followed.", "point")
        if not (start := attempt(lambda: _start(family, x, z))):
            raise AccuracyError(
                f"The point is degenerate in these two parameters, so no curve can be followed from it: {start}."
            )
        nodes, ends = [start], ["interrupted", "interrupted"]
        try:
            for side, first in ((1, start), (0, start.reversed())):
                for item in [Stop(End.CLOSED)] if ends[1] == "closed" else trace(first):
                    if isinstance(item, Stop):
                        _log.info("The curve ends at %s: %s", nodes[-side].values, item)
                        ends[side] = "lost" if item.failed else item.reason.value
                    else:
                        nodes.insert(side * len(nodes), item)
                        tick(1)
        except KeyboardInterrupt:
            pass
    frequency = None if z is None else np.array([node.frequency for node in nodes])
    values, errors = np.array([node.values for node in nodes]), np.array([node.errors for node in nodes])
    return BifurcationCurve(point.kind, (axes[0].name, axes[1].name), values, errors, frequency, (ends[0], ends[1]))
