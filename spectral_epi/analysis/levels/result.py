"""What a state holds for each level of each stratum."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.documents import members
from ...base.estimate import Estimate
from ...base.functions import AgeFunction
from ...base.result import Result, Table, by_records
from ...base.summary import Part, Section
from ...model.model import Model


@dataclass(frozen=True, eq=False)
class Level(Result):
    """The people in one level of a stratum. All but their `share` is among those people."""

    stratum: str
    share: float  # of the whole population
    share_error: float
    prevalence: Mapping[str, float]
    prevalence_error: Mapping[str, float]
    outcomes: Mapping[str, Estimate]  # per person
    profile: Mapping[str, AgeFunction]  # shares of each age
    force: Mapping[str, AgeFunction]

    def _document(self) -> dict[str, Any]:
        return members(self, "stratum", "share", "share_error", "prevalence", "prevalence_error", "outcomes")

    def _table(self) -> Table:
        return by_records([self._document()])

    def _summary(self) -> list[Part]:
        rows = [("share of the population", Estimate(self.share, self.share_error))]
        rows += [(f"share in {name}", Estimate(x, self.prevalence_error[name])) for name, x in self.prevalence.items()]
        rows += [(f"outcome {name}", value) for name, value in self.outcomes.items()]
        return [Section(f"A level of {self.stratum}", rows)]


def numbers_of(model: Model, values: np.ndarray, errors: np.ndarray) -> dict[str, Any]:
    """A level's members, from its share, its compartments' shares and its outcomes, in that order."""
    (share, *own), (share_error, *error), count = values.tolist(), errors.tolist(), len(model.compartments)
    return {
        "share": share,
        "share_error": share_error,
        "prevalence": dict(zip(model.compartments, own, strict=False)),
        "prevalence_error": dict(zip(model.compartments, error, strict=False)),
        "outcomes": dict(zip(model.outcomes, map(Estimate, own[count:], error[count:]), strict=True)),
    }


@dataclass(frozen=True, eq=False)
class SteadyLevel(Level):
    density: Mapping[str, AgeFunction]  # in age, or without ages in tau; together they integrate to one


@dataclass(frozen=True, eq=False)
class PeriodicLevel(Level):
    """Its other members are means over time."""

    series: Mapping[str, np.ndarray]  # each compartment's share, at the state's `time`
