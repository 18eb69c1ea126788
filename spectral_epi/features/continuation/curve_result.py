"""A curve of bifurcations in two parameters, and the points of codimension two on it.

A further kind of curve or of point needs only its entry in the tables here and in `plane_plot`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.base.documents import members
from spectral_epi.base.estimate import Estimate, about
from spectral_epi.base.result import Result, Table, by_columns, with_errors
from spectral_epi.base.summary import Part, Section, counted, listed, warning_notes
from spectral_epi.curves.axis import Axis

from . import plane_plot
from .normal_form import criticality, sign_of

_ACROSS = {
    "transcritical": "an invasion begins to succeed",
    "fold": "two states meet and vanish",
    "hopf": "oscillations change between dying away and growing",
    "period-doubling": "a cycle of twice the period branches off",
    "torus": "a cycle gains or loses a modulation of another period",
}
_AT = {
    "backward": "the bifurcation at the threshold turns backward",
    "cusp": "two folds meet and vanish",
    "bogdanov-takens": "a curve of Hopf points ends on a fold",
    "bautin": "the Hopf bifurcation changes between super- and subcritical",
    "double-hopf": "two oscillations lose their damping together",
    "zero-hopf": "an oscillation and a real mode lose their damping together",
}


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
    # Why it stops: "range", "closed", "zero frequency", "disease-free", "strain lost", "period halves",
    # "resonance", "boundary", "lost" or "interrupted".
    ends: tuple[str, str]
    branch: str = field(default="endemic", kw_only=True)  # the kind of state that bifurcates
    multiple: int | None = field(default=None, kw_only=True)  # for an endemic cycle: its period over the model's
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
        names = "kind", "branch", "multiple", "values", "errors", "frequency", "lyapunov", "criticality", "ends"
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
            points_section(self.codim2),
            *warning_notes(self.warnings),
        ]


def points_section(points: Sequence[CodimensionTwoPoint]) -> Part:
    return Section("Points of codimension two", [[point] for point in points]) if points else ""
