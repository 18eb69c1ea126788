"""What `condition_numbers` and `pseudospectrum` return."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.analysis.result import Eigenvalue
from spectral_epi.base.documents import document, members, plain
from spectral_epi.base.estimate import Estimate, about
from spectral_epi.base.result import Result, Summarised, Table, by_columns, by_records, data_frame
from spectral_epi.base.summary import Part, Section

from .plot import pseudospectrum

NORM = "L2 of the shares, weighted by the stable profile or by survival in a stay, and of any pools"


@dataclass(frozen=True, eq=False)
class ConditionNumber(Result):
    """The condition number of an eigenvalue within its loop of feedback, whose `compartments` the norm covers."""

    eigenvalue: Eigenvalue
    number: Estimate
    compartments: tuple[str, ...]
    converged: bool
    norm: str = NORM

    @property
    def drift(self) -> float:
        """How far the eigenvalue moved between the two resolutions that gave its error."""
        return self.eigenvalue.drift

    def _document(self) -> dict[str, Any]:
        own = {"condition_number": self.number, "condition_converged": self.converged, "loop": self.compartments}
        return plain(self.eigenvalue) | own

    def _table(self) -> Table:
        return _entries([self])

    def _summary(self) -> list[Part]:
        return _described([self])


def _entries(entries: Iterable[ConditionNumber]) -> Table:
    return by_records(
        {"eigenvalue": entry.eigenvalue.value, **members(entry, "number", "drift", "converged")} for entry in entries
    )


class ConditionNumbers(Summarised, tuple[ConditionNumber, ...]):
    """One entry for each listed eigenvalue, rightmost first, and then for the epidemic cycle if it is another."""

    __slots__ = ()

    def to_pandas(self) -> Any:
        return data_frame(_entries(self))

    def to_dict(self) -> dict[str, Any]:
        return document(norm=self[0].norm if self else NORM, eigenvalues=list(self))

    def _summary(self) -> list[Part]:
        return _described(self)


def _described(entries: Sequence[ConditionNumber]) -> list[Part]:
    if not entries:
        return ["There are no eigenvalues."]
    rows: list[tuple[object, ...]] = [("eigenvalue", "condition number", "drift", "loop")]
    for entry in entries:
        number = entry.number if entry.converged else f"{entry.number}, not converged"
        rows.append((entry.eigenvalue, number, f"{entry.drift:.1e}", ", ".join(entry.compartments)))
    greatest = about(max(entry.number for entry in entries))
    return [
        f"A small change to the linearised model moves these eigenvalues by up to {greatest} times its size.",
        Section("", rows, headings=True),
    ]


@dataclass(frozen=True, eq=False)
class Pseudospectrum(Result):
    """`distance[j, i]` is 1 / ||(z - generator)^-1|| at z = real[i] + 1j * imag[j], a rate.

    The e-pseudospectrum is where it is below e. `error` is relative, and the greatest found on a sample of the grid.
    """

    real: Array
    imag: Array
    distance: Array
    error: float
    eigenvalues: tuple[complex, ...]  # those that the state lists
    norm: str = NORM

    @property
    def converged(self) -> bool:
        """Whether the values are good to 2%, which is finer than a contour plot shows."""
        return self.error <= 0.02

    def _table(self) -> Table:
        real, imag = np.meshgrid(self.real, self.imag)
        return by_columns(["re", "im", "distance"], real.ravel(), imag.ravel(), self.distance.ravel())

    def to_dict(self) -> dict[str, Any]:
        return document(**members(self, "norm", "real", "imag", "distance", "error", "converged", "eigenvalues"))

    def plot(self, ax: Any = None) -> Any:
        return pseudospectrum(self, ax)

    def _summary(self) -> list[Part]:
        window = f"[{self.real[0]:.4g}, {self.real[-1]:.4g}] x [{self.imag[0]:.4g}, {self.imag[-1]:.4g}]i"
        least, most = (about(Estimate(x, x * self.error)) for x in (self.distance.min(), self.distance.max()))
        rows = [
            ("pseudospectrum", f"{len(self.real)} x {len(self.imag)} points in {window}"),
            ("norm", self.norm),
            ("1 / resolvent norm", f"from {least} to {most}"),
            ("relative error", f"{self.error:.1e}{'' if self.converged else ', not converged'}"),
        ]
        finding = f"A change of size {least} to the linearised model can put an eigenvalue at a point of this grid."
        return [finding, Section("", rows)]
