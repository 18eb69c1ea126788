"""What `growth_bound` returns."""

from dataclasses import dataclass
from typing import Any

from age_operators.arrays import Array
from spectral_epi.base.documents import document, members
from spectral_epi.base.estimate import Estimate, about
from spectral_epi.base.result import Result, Table, by_columns
from spectral_epi.base.summary import Part, Section

from .plot import growth, transient


@dataclass(frozen=True, eq=False)
class Transient(Result):
    """The most amplified perturbation found: people near `age` are moved between the two `compartments`.
    For an operator there is one, which is perturbed alone.

    `norms` is its L1 norm at `times`, relative to the start; at an unstable state, exp(growth bound * t) is divided
    out. Its peak, `amplification`, is a lower bound for that of the semigroup's own norm.
    """

    amplification: Estimate
    time: float  # of the peak
    compartments: tuple[str, ...]
    age: float | None  # None if the host has no ages
    times: Array
    norms: Array

    def _table(self) -> Table:
        return by_columns(["time", "norm"], self.times, self.norms)

    def plot(self, ax: Any = None) -> Any:
        return transient(self, ax)

    def __repr__(self) -> str:
        where = "" if self.age is None else f" near age {self.age:.3g}"
        names = " and ".join(map(repr, self.compartments))
        moved = f"moving people{where} between {names}" if len(self.compartments) > 1 else f"changing {names}{where}"
        return f"{self.amplification} at time {self.time:.3g}, after {moved}"


@dataclass(frozen=True, eq=False)
class GrowthBound(Result):
    """`rate` comes from evolution in time and `spectral_bound` from the eigenvalues; theory says that they are equal.

    `log_norms` is the history that the rate was read from. It is empty if no loop of feedback sets the rate.
    """

    rate: Estimate
    spectral_bound: Estimate
    transient: Transient
    converged: bool
    times: Array
    log_norms: Array

    @property
    def difference(self) -> float:
        rate, bound = self.rate.value, self.spectral_bound.value
        return 0.0 if rate == bound else abs(rate - bound)

    @property
    def agrees(self) -> bool:
        """Whether the two bounds are equal within their errors."""
        return self.difference <= self.rate.error + self.spectral_bound.error

    def to_dict(self) -> dict[str, Any]:
        own = members(self, "spectral_bound", "difference", "agrees", "converged")
        transient = members(self.transient, "amplification", "time", "compartments", "age")
        return document(growth_bound=self.rate, **own, transient=transient)

    def plot(self, ax: Any = None) -> Any:
        return growth(self, ax)

    def _summary(self) -> list[Part]:
        trend = "grow" if self.rate > self.rate.error else "decay" if self.rate < -self.rate.error else None
        rate = about(Estimate(abs(self.rate), self.rate.error))
        finding = f"Followed in time, small disturbances {trend} at the rate {rate}"
        finding = finding if trend else "Followed in time, small disturbances neither grow nor decay detectably"
        finding += ", as the eigenvalues predict." if self.agrees else ", which the eigenvalues do not confirm."
        rows = [
            ("growth bound", f"{self.rate}{'' if self.converged else ', not converged'}"),
            ("spectral bound", self.spectral_bound),
            ("difference", f"{self.difference:.1e}{'' if self.agrees else ', more than the errors allow'}"),
            ("transient amplification", self.transient),
        ]
        return [finding, Section("", rows)]
