"""Campaigns: at one time, a share of each age moves between compartments."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import groupby, product

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import merge

from ...base.errors import ModelError
from ...model.compiled import Term
from ...model.durations import moments
from ...model.model import compiled_of
from ...model.tree import TIME, constant, difference
from ..clocks import cell_parameters
from ..problem import Problem
from .rates import AgeRate, bind_rate, scalar

_SAME_TIME = 1e-9  # relative; a stay that ends so near a campaign ends with it


@dataclass(frozen=True, eq=False)
class Round:
    """The campaigns of one time. Each takes its share of those who were in the compartment before any of them."""

    time: float
    width: int
    moves: tuple[tuple[int, int, AgeRate], ...]  # from, to, share

    @property
    def breaks(self) -> Array:
        return np.concatenate([share.breaks for _, _, share in self.moves])

    def matrix(self, ages: Array) -> Array:
        """From the densities before to those after (..., to, from), at each of the ages."""
        matrix = np.zeros((*ages.shape, self.width, self.width)) + np.eye(self.width)
        for origin, target, share in self.moves:
            moved = share(ages)
            matrix[..., target, origin] += moved
            matrix[..., origin, origin] -= moved
        return np.maximum(matrix, 0)


def _check(campaign: Round, problem: Problem, period: float | None) -> None:
    edges = merge(campaign.breaks, problem.probes, end=problem.host.end)
    ages, taken = np.append((edges[1:] + edges[:-1]) / 2, edges[1:-1]), dict[int, Array]()
    for origin, target, share in campaign.moves:
        own = share(ages)
        total = taken[origin] = taken.get(origin, 0.0) + own
        if total.max() > 1 + 1e-12:
            place = f"at time {campaign.time:g} and age {ages[total.argmax()]:.6g}"
            if own.max() <= 1:
                name = problem.names[origin]
                problem_ = f"the campaigns from {name} take a share {total.max():.6g} in all {place}. Lower them."
            else:
                percent = f" For {own.max():g}%, write {own.max() / 100:g}." if 2 <= own.max() <= 100 else ""
                problem_ = f"the share is {own.max():.6g} {place}. It must be from 0 to 1.{percent}"
            raise ModelError(problem_, share.term.key)
        if target in problem.stays:
            raise ModelError(
                f"{problem.names[target]} is followed in tau, and a campaign would put all whom it moves at the one "
                'value tau = 0, which no density describes. Give its stay as { duration = "gamma", mean = ..., '
                "shape = 12 } or a smaller whole shape, or write the campaign as a brief flow with steps in time.",
                share.term.key,
            )
        if period and problem.infected[target] and not problem.infected[origin] and own.any():
            raise ModelError(
                "this campaign infects people in every period, so no state is free of disease. "
                "Reverse the arrow, or use `imported` in a force.",
                share.term.key,
            )


def _endings(problem: Problem, period: float | None) -> Iterator[tuple[float, int, int]]:
    """When those whom a campaign brought leave a fixed stay, and when they make room for those of the next period."""
    for clocked, cell in product(compiled_of(problem.model).clocks, range(problem.cell_of[-1] + 1)):
        parameters, first = cell_parameters(problem, cell), problem.strata.place(0, cell) if problem.strata else 0
        for term, places in clocked.cohorts.by_time.items():
            assert clocked.cohorts.end
            (target, stay), time = clocked.cohorts.end, scalar(term, parameters)
            yield from ((time, first + place, first + place + 1) for place in places[:-1])
            last = time + moments(stay, parameters)[0]
            if period:
                last = max(last - period * np.floor(last / period + _SAME_TIME), 0.0)
            yield last, first + places[-1], first + target


def rounds_of(problem: Problem, period: float | None) -> tuple[Round, ...]:
    parameters, host, dated = problem.model.parameters, problem.host, []
    for campaign in compiled_of(problem.model).campaigns:
        time = scalar(campaign.time, parameters)
        if period and time >= period:
            raise ModelError(
                f"the time {time:g} is not within the period. Campaigns repeat with it, so write {time % period:g}.",
                campaign.time.key,
            )
        share = bind_rate(campaign.share, {**parameters, TIME: time}, host.end, host.unbounded)
        dated.append((time, (campaign.origin, campaign.target, share)))
    for due, origin, target in _endings(problem, period):
        time = next((own for own, _ in dated if abs(own - due) <= _SAME_TIME * (period or due)), due)
        taken = (share.term.tree for own, (source, _, share) in dated if (own, source) == (time, origin))
        rest = Term("campaigns", reduce(difference, taken, constant(1.0)))
        dated.append((time, (origin, target, bind_rate(rest, {**parameters, TIME: time}, host.end, host.unbounded))))
    groups = groupby(sorted(dated, key=lambda pair: pair[0]), lambda pair: pair[0])
    rounds = tuple(Round(time, problem.width, tuple(move for _, move in group)) for time, group in groups)
    for round_ in rounds:
        _check(round_, problem, period)
    return rounds
