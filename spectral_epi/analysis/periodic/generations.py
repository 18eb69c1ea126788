"""The next-generation operator of a model with a period.

Each number is the one by which some infections must be divided for the greatest multiplier to be one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np

from age_operators.arrays import Array
from age_operators.periodic.operator import PeriodicOperator

from ...base.errors import ModelError
from ...base.estimate import Estimate
from ...base.progress import computation
from ...base.result import Table, by_records
from ...model.model import Model
from ...model.parts import Outcome
from ...model.rates import Steps
from ...periodic.family import Calibrated
from ...periodic.invasion import Invasion, Root
from ...periodic.threshold import PeriodicThreshold, bind_periodic, periodic_thresholds, threshold_of
from ..generations import CaseType, NextGeneration
from ..levels.numbers import Numbers, with_type_numbers
from ..levels.sums import places_in, strata_of

_LEVELS_TOL = 1e-5  # each level's numbers cost several times what R0 does, and decide no verdict

Multiplied = Callable[[Invasion, PeriodicOperator, float], PeriodicOperator]  # with a factor on some infections


def _newborns(at: Invasion, operator: PeriodicOperator, factor: float) -> PeriodicOperator:
    factors = np.ones(operator.rank)
    factors[at.free.problem.layout.births] = factor
    return operator.mixed(factors)


def _of_type(kind: CaseType, at: Invasion, operator: PeriodicOperator, factor: float) -> PeriodicOperator:
    dynamics, problem = at.free.dynamics, at.free.problem
    entered = np.zeros_like(dynamics.infected_places)
    entered[np.flatnonzero(problem.infected)] = kind.into
    components, pools = (
        own[infected]
        for own, infected in zip(*map(dynamics.space.of_parts, (entered, dynamics.infected_places)), strict=True)
    )
    # Other channels receive infections too: those who enter a stay, and the amounts, which any oldest ages are among.
    receivers = np.array(operator.inflow[:, components].any(axis=(0, 1)))
    receivers[operator.pools] = pools & (kind.lo < problem.host.end <= kind.hi)
    factors = np.ones(operator.rank)
    factors[np.flatnonzero(kind.channels)] = factor
    return operator.fed(factors, receivers, kind.within(operator.mesh)[:, None] & components)


@dataclass(frozen=True, eq=False)
class PeriodicNextGeneration(NextGeneration):
    _threshold: PeriodicThreshold = field(repr=False)  # type: ignore[assignment]
    _tol: float = field(repr=False)

    @property
    def _eigenfunctions(self) -> NoReturn:
        raise ModelError(
            "with a period, new cases and their worth vary with the season, so they are no functions of age alone. "
            "Use `type_number(ages=...)`, or the `incidence` of a state from `analyze`.",
            "period",
            self._threshold.problem.model.file,
        )

    def _number(self, multiplied: Multiplied) -> Estimate:
        def root(at: Invasion, near: Root | None, tol: float) -> Root:
            return at.root(lambda operator, x: multiplied(at, operator, np.exp(x)), near, tol)

        with computation("next generation"):
            return threshold_of(self._threshold.calibrated, self._tol, root).number

    def _with_vertical(self) -> Estimate:
        return self._number(lambda at, operator, factor: _newborns(at, at.infecting(operator, factor), factor))

    def _radius_at(self, z: float) -> Estimate:
        return self._number(lambda at, operator, factor: at.infecting(operator.shifted(z), factor))

    def _within(self, level: str) -> Estimate:
        """The reproduction number if nobody outside the level were infected."""
        problem = self._threshold.problem
        others = CaseType(0.0, np.inf, np.ones(problem.rank, dtype=bool), ~places_in(problem, level)[problem.infected])
        return self._number(lambda at, operator, factor: at.infecting(_of_type(others, at, operator, 0.0), factor))

    def _through(self, ages: Array) -> Calibrated:
        """With edges at these ages, and any exact tail after them. The steps of an outcome's weight do just that."""
        own = self._threshold.calibrated
        if not len(ages):
            return own
        model = own.problem.model
        cases = Outcome(compartment=model.compartments[0], weight=Steps([0, *ages], list(range(len(ages) + 1))))
        return replace(own, problem=bind_periodic(replace(model, outcomes={"cases": cases})))

    def _type_number(self, kind: CaseType | None) -> Estimate:
        def root(at: Invasion, near: Root | None, tol: float) -> Root:
            def varied(operator: PeriodicOperator, x: float) -> PeriodicOperator:
                return _of_type(kind, at, operator, np.exp(x)) if kind else _newborns(at, operator, np.exp(x))

            # The mean rates give first guesses, but only the seasons decide whether the other types persist alone.
            others = at.root(lambda operator, x: at.infecting(varied(operator, -np.inf), np.exp(x)), None, tol)
            if others.value <= 0:
                return Root(-np.inf, np.nan, 0.0)
            found = at.root(varied, near, tol)
            return found if found.value > -np.inf else at.root(varied, Root(0.0, np.nan, 0.0), tol)

        with computation("next generation"):
            own = self._through(kind.limits(self._threshold.problem)) if kind else self._threshold.calibrated
            return threshold_of(own, self._tol, root).number

    def _table(self) -> Table:
        return by_records([{"number": self.number}])


def periodic_level_numbers(threshold: PeriodicThreshold, tol: float) -> tuple[Numbers, Numbers]:
    """As `level_numbers` gives them without a period."""
    problem, generation = threshold.problem, PeriodicNextGeneration(threshold.number, threshold, max(tol, _LEVELS_TOL))
    strata = strata_of(problem.model) if threshold.number.value < np.inf else {}
    own = {level: generation._within(level) for level in strata}  # noqa: SLF001
    return with_type_numbers(own, strata, lambda level: generation.type_number(levels=level))


def periodic_next_generation(model: Model, controls: bool, tol: float) -> PeriodicNextGeneration:
    tol = max(tol, 1e-11)  # as in `analyze`
    threshold = periodic_thresholds(model, tol)[controls]
    return PeriodicNextGeneration(threshold.number, threshold, tol)
