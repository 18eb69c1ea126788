"""What `continuation` returns for a model with a period."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from spectral_epi.analysis.periodic.documents import multiplier_documents
from spectral_epi.analysis.periodic.result import Multiplier
from spectral_epi.base.documents import plain
from spectral_epi.base.estimate import Estimate, about
from spectral_epi.base.result import Result, Table, pairs, with_errors
from spectral_epi.base.summary import listed
from spectral_epi.model.model import Model

from ..result import Branch, BranchPoint, Diagram


@dataclass(frozen=True, eq=False)
class PeriodicBifurcation(Result):
    kind: str  # "transcritical", "fold", "period-doubling" or "torus"
    name: str  # of the parameter
    parameter: Estimate
    frequency: Estimate | None  # at a torus: the angle of the critical multiplier, over the period
    prevalence: Mapping[str, float]  # means in time
    model: Model  # at the point
    period: float  # of the state, before any doubling
    greatest_infected: Estimate
    pools: Mapping[str, float]
    outcomes: Mapping[str, Estimate]

    @property
    def infected(self) -> float:
        return sum(self.prevalence.get(name, 0.0) for name in self.model.infected)

    @property
    def height(self) -> float:
        return self.greatest_infected.value

    @property
    def meaning(self) -> str:
        place, state = f"{self.name} = {about(self.parameter)}", f"of period {self.period:g}"
        if self.kind == "transcritical" and not self.infected:
            return f"The threshold for invasion is at {place}."
        if self.kind == "transcritical" and any(self.prevalence.get(name) == 0 for name in self.model.infected):
            return f"The threshold for a further strain to invade the cycle {state} is at {place}."
        return (
            f"At {place}, "
            + {
                "period-doubling": f"a cycle of period {2 * self.period:g} branches from that {state}.",
                "fold": f"two cycles {state} meet and vanish.",
                "torus": f"the cycle {state} gains or loses a modulation of another period.",
                "transcritical": f"two branches of cycles {state} cross.",
            }[self.kind]
        )

    def to_dict(self) -> dict[str, Any]:
        names = ("kind", "parameter", "period", "frequency", "prevalence", "greatest_infected", "pools", "outcomes")
        return plain({name: getattr(self, name) for name in names if getattr(self, name) is not None})

    def __repr__(self) -> str:
        frequency = f", frequency {self.frequency}" if self.frequency else ""
        return f"{self.kind} at {self.name} = {self.parameter}, period {self.period:g}{frequency}"


@dataclass(frozen=True, eq=False)
class PeriodicPoint(BranchPoint):
    """Its shares are means in time, and its `spectral_bound` is the greatest Floquet exponent."""

    period: float
    least_infected: Estimate
    greatest_infected: Estimate
    multipliers: tuple[Multiplier, ...]
    basis: str  # of the verdict, as for a `PeriodicState`

    @property
    def height(self) -> float:
        return self.greatest_infected.value

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"multipliers": multiplier_documents(self.multipliers)}


@dataclass(frozen=True, eq=False)
class PeriodicBranch(Branch):
    multiple: int  # its states' period over the model's
    absent: tuple[str, ...] = ()  # with several strains, the infected compartments that are empty on it

    @property
    def label(self) -> str:
        periods = f" of {self.multiple} periods" * (self.multiple > 1)
        return f"{self.kind} branch{periods}" + (f" without {listed(self.absent)}" if self.absent else "")

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"multiple": self.multiple, "absent": list(self.absent)}


@dataclass(frozen=True, eq=False)
class PeriodicDiagram(Diagram):
    points: tuple[PeriodicBifurcation, ...]  # type: ignore[assignment]

    def _table(self) -> Table:
        (headings, *rows), more = super()._table(), with_errors("least_infected", "greatest_infected")
        points: list[Any] = [point for branch in self.branches for point in branch.points]
        own = ([point.period, *pairs(point.least_infected, point.greatest_infected), point.basis] for point in points)
        return [[*headings, "period", *more, "basis"], *([*row, *cells] for row, cells in zip(rows, own, strict=True))]
