"""What `continuation` returns for a model with a period."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from spectral_epi.analysis.periodic.conversion import is_extinct, mean_size
from spectral_epi.analysis.periodic.result import Multiplier
from spectral_epi.base.documents import members, plain
from spectral_epi.base.estimate import Estimate, about
from spectral_epi.base.result import Table, pairs, with_errors
from spectral_epi.base.summary import listed
from spectral_epi.periodic.cycle import Cycle

from ..result import Branch, BranchPoint, Diagram, SpecialPoint


@dataclass(frozen=True, eq=False)
class PeriodicBifurcation(SpecialPoint):
    """Its `kind` is "transcritical", "fold", "period-doubling" or "torus", and its shares are means in time.

    A torus has a `frequency`: the angle of the critical multiplier, over the period.
    """

    period: float  # of the state, before any doubling
    greatest_infected: Estimate
    pools: Mapping[str, float]
    outcomes: Mapping[str, Estimate]
    _cycle: Cycle = field(repr=False)  # from which a curve starts

    @property
    def height(self) -> float:
        return self.greatest_infected.value if self.model.infected else mean_size(self._cycle)

    @property
    def meaning(self) -> str:
        place, state = f"{self.name} = {about(self.parameter)}", f"of period {self.period:g}"
        if is_extinct(self._cycle):
            return f"The threshold for the population to persist is at {place}."
        if self.kind == "transcritical" and not self.infected:
            return f"The threshold for invasion is at {place}."
        if self.kind == "transcritical" and any(self.prevalence.get(name) == 0 for name in self.model.infected):
            return f"The threshold for a further strain to invade the cycle {state} is at {place}."
        changes = {
            "period-doubling": f"a cycle of period {2 * self.period:g} branches from that {state}",
            "fold": f"two cycles {state} meet and vanish",
            "torus": f"the cycle {state} gains or loses a modulation of another period",
            "transcritical": f"two branches of cycles {state} cross",
        }
        return f"At {place}, {changes[self.kind]}."

    def _place(self) -> str:
        return f"{super()._place()}, period {self.period:g}"

    def _document(self) -> dict[str, Any]:
        names = ("kind", "parameter", "period", "frequency", "prevalence", "greatest_infected", "pools", "outcomes")
        return {name: value for name, value in members(self, *names).items() if value is not None}


def cycle_at(point: PeriodicBifurcation) -> Cycle:
    return point._cycle  # noqa: SLF001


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
        return vars(self) | {"multipliers": plain(self.multipliers)}


@dataclass(frozen=True, eq=False)
class PeriodicBranch(Branch):
    multiple: int  # its states' period over the model's
    absent: tuple[str, ...] = ()  # with several strains, the infected compartments that are empty on it

    @property
    def label(self) -> str:
        periods = f" of {self.multiple} periods" if self.multiple > 1 else ""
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
