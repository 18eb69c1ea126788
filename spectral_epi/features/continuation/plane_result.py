"""What `continuation` returns with a second parameter."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spectral_epi.base.documents import members, plain
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.result import Result, Table, pairs, with_errors
from spectral_epi.base.summary import Part, Section, counted, listed, warning_notes
from spectral_epi.curves.axis import Axis, values_at
from spectral_epi.model.model import varies_in_time

from . import plane_plot
from .curve_result import BifurcationCurve, CodimensionTwoPoint, points_section
from .regions import Partition, position_of
from .result import Diagram

_LEAST_TOL = 1e-6  # that is asked of a point of codimension two, whose test function has differences in it


@dataclass(frozen=True, eq=False)
class Region(Result):
    """A part of the box that no curve crosses, with the values at a point well inside it."""

    parameter: float
    second: float
    stable: tuple[str, ...] | None  # a name for each stable state; None unless the counted verdicts agree
    samples: int  # the points at which every state has a verdict

    @property
    def label(self) -> str:
        if not self.stable:
            return "undecided" if self.stable is None else "none"
        several = {name: f"different {name}".replace("-cycle", "-cycles") for name in self.stable if "-cycle" in name}
        return listed([f"{n} {several.get(name, name)}" if n > 1 else name for name, n in Counter(self.stable).items()])


@dataclass(frozen=True, eq=False)
class PlaneDiagram(Diagram):
    """Its `branches` and `points` are those at the model's own value of the second parameter."""

    second: str
    second_range: tuple[float, float]
    curves: tuple[BifurcationCurve, ...]
    codim2: tuple[CodimensionTwoPoint, ...]
    regions: tuple[Region, ...]
    _numbers: np.ndarray | None = field(repr=False)  # see `Partition`

    @property
    def periodic(self) -> bool:
        """Whether its states are the cycles of a model with a period."""
        return self.model.period is not None and varies_in_time(self.model)

    def _table(self) -> Table:
        names = [*with_errors(self.name, self.second), "frequency", *with_errors("lyapunov")]
        rows: Table = [["curve", "kind", "branch", *names, "criticality", "codim2", "multiple"]]
        for number, curve in enumerate(self.curves):
            special, words = (
                {(own.parameter.value, own.second.value): own.kind for own in curve.codim2},
                curve.criticality,
            )
            for k, (values, errors) in enumerate(zip(curve.values.tolist(), curve.errors.tolist(), strict=True)):
                place = pairs(*map(Estimate, values, errors))
                frequency = None if curve.frequency is None else float(curve.frequency[k])
                own = [frequency, *pairs(curve.lyapunov[k] if curve.lyapunov else None), words[k]]
                rows.append(
                    [number, curve.kind, curve.branch, *place, *own, special.get(tuple(values)), curve.multiple]
                )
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
        rest = ". A k-cycle repeats after k periods" if self.periodic else f" and {found[1]} of codimension two"
        meanings = [point.meaning for point in self.codim2] if len(self.codim2) <= 4 else []
        curves: list[list[object]] = [["kind", f"from ({self.name}, {self.second})", "ends by", "to", "ends by"]]
        for curve in self.curves:
            first, last = (f"{row[0]:.6g}, {row[1]:.6g}" for row in curve.values[[0, -1]])
            curves.append(
                [
                    curve.kind + (f", {curve.multiple}-cycle" if curve.multiple else ""),
                    first,
                    curve.ends[0],
                    last,
                    curve.ends[1],
                ]
            )
        regions: list[list[object]] = [[f"round ({self.name}, {self.second})", "stable states"]]
        regions += [[f"{region.parameter:.4g}, {region.second:.4g}", region.label] for region in self.regions]
        own = f"Bifurcations at {self.second} = {self.model.parameters[self.second]:g}"
        return [
            " ".join([f"For {box}, the diagram has {found[0]}{rest}.", *meanings]),
            Section("Curves", curves, headings=True) if self.curves else "",
            points_section(self.codim2),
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
