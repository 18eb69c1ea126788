"""What `convergence` returns."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from spectral_epi.analysis.result import Analysis, Spectrum, State
from spectral_epi.base.documents import document, members
from spectral_epi.base.errors import ModelError
from spectral_epi.base.result import Result, Table, by_records
from spectral_epi.base.style import chosen
from spectral_epi.base.summary import Note, Part, Section, counted, warning_notes
from spectral_epi.model.model import in_years

from .plot import QUANTITIES, convergence, convergence_figure

_CLEARANCE = 5  # an error counts towards an order if it is this many times that of the reference


@dataclass(frozen=True, eq=False)
class Trial(Result):
    """One mesh. `width` is that of its widest panel. An error is NaN if the quantity has no counterpart on it."""

    degree: int
    panels: int
    width: float
    unknowns: int
    errors: Mapping[str, float]
    eigenvalue: complex | None


@dataclass(frozen=True, eq=False)
class Series(Result):
    """Meshes of one method that differ in `varied`: "width" or "degree". `floors` are the reference's own errors."""

    varied: str
    method: str
    trials: tuple[Trial, ...]
    floors: Mapping[str, float]

    @property
    def degree(self) -> int | None:
        return self.trials[0].degree if self.varied == "width" else None

    def measured(self, quantity: str) -> list[Trial]:
        """The meshes whose errors stand clear of the reference's own."""
        return [
            trial for trial in self.trials if _CLEARANCE * self.floors[quantity] < trial.errors[quantity] < math.inf
        ]

    def _observed(self, quantity: str) -> float | None:
        trials = self.measured(quantity)
        if self.varied == "degree":
            points = np.array([(trial.degree, -math.log10(trial.errors[quantity])) for trial in trials])
            return float(np.polyfit(points[:, 0], points[:, 1], 1)[0]) if len(trials) > 1 else None
        orders = [
            math.log(coarse.errors[quantity] / fine.errors[quantity]) / math.log(coarse.width / fine.width)
            for coarse, fine in pairwise(trials)
            if coarse.width > 1.01 * fine.width
        ]
        return orders[-1] if orders else None

    @property
    def observed(self) -> dict[str, float | None]:
        """The order in the width between the two finest meshes that can tell, or the digits gained by a degree."""
        return {quantity: self._observed(quantity) for quantity in self.floors}

    @property
    def expected(self) -> dict[str, int] | None:
        """The orders in the width that theory guarantees. Galerkin's functionals converge faster than its profiles."""
        if self.degree is None:
            return None
        if self.method == "chebyshev":
            return dict.fromkeys(self.floors, self.degree)
        return dict.fromkeys(self.floors, 2 * self.degree + 1) | {"profile": self.degree + 1}

    @property
    def name(self) -> str:
        fixed = f"{self.trials[0].panels} panels" if self.degree is None else f"degree {self.degree}"
        return f"{self.method}, {fixed}"

    def _document(self) -> dict[str, Any]:
        return members(self, "varied", "method", "degree", "observed", "expected", "trials")

    def _table(self) -> Table:
        return _trials([self])

    def _summary(self) -> list[Part]:
        return [_errors_section(self)]


def _errors_section(series: Series) -> Section:
    def cells(values: Mapping[str, Any], layout: str) -> list[str]:
        return ["-" if value is None or math.isnan(value) else format(value, layout) for value in values.values()]

    rows: list[list[object]] = [["degree", "panels", "width", "unknowns", *series.floors]]
    rows += [
        [trial.degree, trial.panels, f"{trial.width:.3g}", trial.unknowns, *cells(trial.errors, ".2e")]
        for trial in series.trials
    ]
    rows.append(["", "", "", "order" if series.expected else "digits/degree", *cells(series.observed, ".2f")])
    rows += [["", "", "", "theory", *cells(series.expected, "d")]] if series.expected else []
    return Section(series.name, rows, headings=True)


def _trials(series: Iterable[Series]) -> Table:
    return by_records(
        {"varied": one.varied, "method": one.method, **vars(trial)} for one in series for trial in one.trials
    )


@dataclass(frozen=True, eq=False)
class Convergence(Result):
    reference: Analysis
    state: State  # the one that was studied
    series: tuple[Series, ...]

    @property
    def converged(self) -> bool:
        """Whether the reference reached the accuracy asked for."""
        return self.reference.converged

    @property
    def title(self) -> str:
        return f"{self.reference.model.name}, {self.state.kind} state"

    @property
    def in_years(self) -> bool:
        return in_years(self.reference.model)

    def _one(self, method: str, degree: int | None) -> Series:
        for series in self.series:
            if (series.method, series.degree) == (method, degree):
                return series
        raise ModelError(f"no such series was run. Choose from: {'; '.join(series.name for series in self.series)}.")

    def in_width(self, method: str, degree: int) -> Series:
        return self._one(method, degree)

    def in_degree(self, method: str) -> Series:
        return self._one(method, None)

    def _table(self) -> Table:
        return _trials(self.series)

    def to_dict(self) -> dict[str, Any]:
        reference = {
            "r0": self.reference.r0,
            "state": self.state.kind,
            "prevalence": self.state.prevalence,
            "eigenvalue": self.state.spectrum.dominant,
            "errors": self.series[0].floors,
        }
        status = members(self.reference, "converged", "warnings")
        return document(model=self.reference.model.name, **status, reference=reference, series=self.series)

    def plot(self, ax: Any = None, *, quantity: str = "eigenvalue", against: str = "width") -> Any:
        """One quantity's error against "width" or "degree"."""
        chosen([quantity], list(self.series[0].floors), "quantity")
        chosen([against], ["width", "degree"], "against")
        return convergence(self, quantity, against, ax)

    def figure(self) -> Any:
        """A figure of every quantity against both."""
        return convergence_figure(self)

    def _summary(self) -> list[Part]:
        errors = [trial.errors["r0"] for one in self.series for trial in one.trials]
        errors = [error for error in errors if math.isfinite(error)]
        finding = f"On {counted(len(errors), 'mesh', 'meshes')}, the relative error in R0 ranges from "
        rows = [("R0", self.reference.r0), ("dominant eigenvalue", self.state.spectrum.dominant or "none")]
        return [
            f"{finding}{max(errors):.1e} down to {min(errors):.1e}." if errors else "",
            Section(self.title, rows),
            *self._tables(),
            *warning_notes(self.reference.warnings),
        ]

    def _tables(self) -> list[Part]:
        return [
            *map(_errors_section, self.series),
            Note("Columns", "; ".join(f"{name}: {QUANTITIES[name]}" for name in self.series[0].floors) + "."),
            Note("A dash", "no counterpart on that mesh, or errors too near the reference's own to tell."),
        ]


@dataclass(frozen=True, eq=False)
class OperatorConvergence(Convergence):
    """The `profile` is the dominant eigenfunction, and its error is relative."""

    reference: Spectrum  # type: ignore[assignment]
    state: None  # type: ignore[assignment]
    title, in_years = "The operator", False

    @property
    def converged(self) -> bool:
        return self.reference.eigenvalues[0].converged

    def to_dict(self) -> dict[str, Any]:
        reference = {"eigenvalue": self.reference.dominant, "errors": self.series[0].floors}
        return document(converged=self.converged, reference=reference, series=self.series)

    def _summary(self) -> list[Part]:
        meshes = counted(sum(len(one.trials) for one in self.series), "mesh", "meshes")
        return [f"The dominant eigenvalue, {self.reference.dominant}, was sought on {meshes}.", *self._tables()]
