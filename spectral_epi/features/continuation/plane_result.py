"""What `continuation` with a second parameter, and `bifurcation_curve`, return.

A further kind of curve or of point needs only its entry in the tables here and in `plane_plot`.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.base.documents import members, plain
from spectral_epi.base.estimate import Estimate, about
from spectral_epi.base.result import Result, Table, by_columns, pairs, with_errors
from spectral_epi.base.summary import Part, Section, counted, listed, warning_notes
from spectral_epi.curves.axis import Axis, values_at

from . import plane_plot
from .normal_form import criticality, sign_of
from .regions import Partition, position_of
from .result import Diagram

_ACROSS = {
    "transcritical": "an invasion begins to succeed",
    "fold": "two steady states meet and vanish",
    "hopf": "oscillations change between dying away and growing",
}
_AT = {
    "backward": "the bifurcation at the threshold turns backward",
    "cusp": "two folds meet and vanish",
    "bogdanov-takens": "a curve of Hopf points ends on a fold",
    "bautin": "the Hopf bifurcation changes between super- and subcritical",
    "double-hopf": "two oscillations lose their damping together",
    "zero-hopf": "an oscillation and a real mode lose their damping together",
}
_LEAST_TOL = 1e-6  # that is asked of a point of codimension two, whose test function has differences in it


@dataclass(frozen=True, eq=False)
class CodimensionTwoPoint(Result):
    """Its `kind` is "backward", "cusp", "bogdanov-takens", "bautin", "double-hopf" or "zero-hopf"."""

    kind: str
    names: tuple[str, str]
    parameter: Estimate
    second: Estimate

    @property
    def meaning(self) -> str:
        first, second = self.names
        return f"At {first} = {about(self.parameter)} and {second} = {about(self.second)}, {_AT[self.kind]}."

    def _document(self) -> dict[str, Any]:
        return members(self, "kind", "parameter", "second")

    def __repr__(self) -> str:
        return f"{self.kind} at {self.names[0]} = {self.parameter}, {self.names[1]} = {self.second}"


@dataclass(frozen=True, eq=False)
class BifurcationCurve(Result):
    """A bifurcation followed in two parameters. Row k of `values` is within errors[k] of the curve."""

    kind: str
    names: tuple[str, str]
    values: np.ndarray  # (point, 2)
    errors: np.ndarray  # (point, 2)
    frequency: np.ndarray | None
    # Why it stops: "range", "closed", "zero frequency", "disease-free", "strain lost", "boundary", "lost" or
    # "interrupted".
    ends: tuple[str, str]
    branch: str = field(default="endemic", kw_only=True)  # the kind of state that bifurcates
    # At each point that does not have codimension two: the first Lyapunov coefficient of a Hopf point, and on the
    # threshold of the disease-free state a number that is positive where the bifurcation is backward.
    lyapunov: tuple[Estimate | None, ...] | None = field(default=None, kw_only=True)
    direction: tuple[Estimate | None, ...] | None = field(default=None, kw_only=True)
    codim2: tuple[CodimensionTwoPoint, ...] = field(default=(), kw_only=True)  # each is also among the `values`
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    _outline: np.ndarray | None = field(default=None, kw_only=True, repr=False)  # as many points in each step

    @property
    def criticality(self) -> tuple[str | None, ...]:
        """At each point: "supercritical" or "subcritical", "forward" or "backward", "undecided", or None."""
        if self.lyapunov is not None:
            return tuple(None if own is None else criticality(own) for own in self.lyapunov)
        words, numbers = ("undecided", "backward", "forward"), self.direction or [None] * len(self.values)
        return tuple(None if own is None else words[sign_of(own)] for own in numbers)

    @property
    def outline(self) -> np.ndarray:
        """Points for drawing it: the `values`, and interpolated ones between them."""
        return self.values if self._outline is None else self._outline

    def positions(self, axes: Sequence[Axis]) -> Array:
        return np.array([[axis.position(x) for axis, x in zip(axes, row, strict=True)] for row in self.outline])

    def _document(self) -> dict[str, Any]:
        names = "kind", "branch", "values", "errors", "frequency", "lyapunov", "criticality", "ends"
        return members(self, *names)

    def _table(self) -> Table:
        columns = [table[:, k] for k in (0, 1) for table in (self.values, self.errors)]
        frequency = np.full(len(self.values), np.nan) if self.frequency is None else self.frequency
        return by_columns([*with_errors(*self.names), "frequency"], *columns, frequency)

    def plot(self, ax: Any = None) -> Any:
        return plane_plot.curve(self, ax)

    def _summary(self) -> list[Part]:
        rows: list[list[object]] = [["", *self.names, "why it ends"]]
        for name, k in (("first", 0), ("last", -1)) if len(self.values) else ():
            rows.append([name, *map(Estimate, self.values[k], self.errors[k]), self.ends[k]])
        title = f"{self.kind.capitalize()} curve of {counted(len(self.values), 'point')}"
        return [
            f"Across this curve in {listed(self.names)}, {_ACROSS[self.kind]}.",
            Section(title, rows, headings=True),
            _points_section(self.codim2),
            *warning_notes(self.warnings),
        ]


def _points_section(points: Sequence[CodimensionTwoPoint]) -> Part:
    return Section("Points of codimension two", [[point] for point in points]) if points else ""


@dataclass(frozen=True, eq=False)
class Region(Result):
    """A part of the box that no curve crosses, with the values at its innermost point."""

    parameter: float
    second: float
    stable: tuple[str, ...] | None  # a name for each stable state; None unless the counted verdicts agree
    samples: int  # the points at which every state has a verdict

    @property
    def label(self) -> str:
        if not self.stable:
            return "undecided" if self.stable is None else "none"
        return listed([f"{count} {name}" if count > 1 else name for name, count in Counter(self.stable).items()])


@dataclass(frozen=True, eq=False)
class PlaneDiagram(Diagram):
    """Its `branches` and `points` are those at the model's own value of the second parameter."""

    second: str
    second_range: tuple[float, float]
    curves: tuple[BifurcationCurve, ...]
    codim2: tuple[CodimensionTwoPoint, ...]
    regions: tuple[Region, ...]
    _numbers: np.ndarray | None = field(repr=False)  # see `Partition`

    def _table(self) -> Table:
        names = [*with_errors(self.name, self.second), "frequency", *with_errors("lyapunov")]
        rows: Table = [["curve", "kind", "branch", *names, "criticality", "codim2"]]
        for number, curve in enumerate(self.curves):
            special, words = (
                {(own.parameter.value, own.second.value): own.kind for own in curve.codim2},
                curve.criticality,
            )
            for k, (values, errors) in enumerate(zip(curve.values.tolist(), curve.errors.tolist(), strict=True)):
                place = pairs(*map(Estimate, values, errors))
                frequency = None if curve.frequency is None else float(curve.frequency[k])
                own = [frequency, *pairs(curve.lyapunov[k] if curve.lyapunov else None), words[k]]
                rows.append([number, curve.kind, curve.branch, *place, *own, special.get(tuple(values))])
        return rows

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | plain(members(self, "second", "second_range", "curves", "codim2", "regions"))

    def plot(self, ax: Any = None, *, outcome: str | None = None) -> Any:
        """The box. With an `outcome` it is the diagram in the first parameter, as from `plots.diagram`."""
        return plane_plot.plane(self, self._numbers, ax) if outcome is None else super().plot(ax, outcome=outcome)

    def _summary(self) -> list[Part]:
        box = " and ".join(
            f"{name} from {lo:g} to {hi:g}"
            for name, (lo, hi) in ((self.name, self.range), (self.second, self.second_range))
        )
        found = counted(len(self.curves), "curve"), counted(len(self.codim2), "point")
        meanings = [point.meaning for point in self.codim2] if len(self.codim2) <= 4 else []
        curves: list[list[object]] = [["kind", f"from ({self.name}, {self.second})", "ends by", "to", "ends by"]]
        for curve in self.curves:
            first, last = (f"{row[0]:.6g}, {row[1]:.6g}" for row in curve.values[[0, -1]])
            curves.append([curve.kind, first, curve.ends[0], last, curve.ends[1]])
        regions: list[list[object]] = [[f"round ({self.name}, {self.second})", "stable states"]]
        regions += [[f"{region.parameter:.4g}, {region.second:.4g}", region.label] for region in self.regions]
        own = f"Bifurcations at {self.second} = {self.model.parameters[self.second]:g}"
        return [
            " ".join([f"For {box}, the diagram has {found[0]} and {found[1]} of codimension two.", *meanings]),
            Section("Curves", curves, headings=True) if self.curves else "",
            _points_section(self.codim2),
            Section("Regions", regions, headings=True) if self.regions else "",
            Section(own, [[point] for point in self.points]) if self.points else "",
            *warning_notes(self.warnings),
        ]


def _once(curves: Sequence[BifurcationCurve]) -> list[CodimensionTwoPoint]:
    """Of two that are the same, the more accurate."""
    kept: list[CodimensionTwoPoint] = []
    for point in sorted((own for curve in curves for own in curve.codim2), key=lambda own: own.parameter.error):
        if not any(
            other.kind == point.kind
            and all(
                abs(a - b) <= 10 * (a.error + b.error)
                for a, b in ((point.parameter, other.parameter), (point.second, other.second))
            )
            for other in kept
        ):
            kept.append(point)
    return sorted(kept, key=lambda point: point.parameter.value)


def plane_diagram(
    diagram: Diagram,
    axes: Sequence[Axis],
    curves: Sequence[BifurcationCurve],
    partition: Partition | None,
    failures: Sequence[str],
    tol: float,
    interrupted: bool,
) -> PlaneDiagram:
    points, regions = _once(curves), []
    failures = [*failures, *(text for curve in curves for text in curve.warnings)]
    failures += [
        f"The tolerance was not reached for the {point}."
        for point in points
        if any(own.error > max(tol, _LEAST_TOL) * max(1, abs(own)) for own in (point.parameter, point.second))
    ]
    for number, samples in enumerate(partition.samples if partition else ()):
        assert partition is not None
        findings, values = partition.findings(number), values_at(axes, position_of(next(iter(samples)))).tolist()
        decided = sum(stable is not None for stable in samples.values())
        regions.append(Region(values[0], values[1], next(iter(findings)) if len(findings) == 1 else None, decided))
        if len(findings) != 1:
            cause = "differs from place to place, so a curve is missing" if findings else "could not be decided"
            place = f"{axes[0].name} = {values[0]:.4g}, {axes[1].name} = {values[1]:.4g}"
            failures.append(f"What is stable in the region round {place} {cause}.")
    status: dict[str, Any] = {
        "warnings": tuple(dict.fromkeys([*diagram.warnings, *failures])),
        "converged": diagram.converged and not failures,
        "interrupted": interrupted,
    }
    return PlaneDiagram(
        **vars(diagram) | status,
        second=axes[1].name,
        second_range=(axes[1].lo, axes[1].hi),
        curves=tuple(curves),
        codim2=tuple(points),
        regions=tuple(regions),
        _numbers=partition.numbers if partition else None,
    )
