"""A periodic analysis as tables."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.functions import round_ages
from ...base.result import Table, by_columns, pairs, with_errors
from ..tables import TABLES as STEADY

if TYPE_CHECKING:
    from .result import PeriodicAnalysis, PeriodicState


def _summary(analysis: PeriodicAnalysis) -> Table:
    rows = STEADY["summary"](analysis)
    return [
        *rows[:5],
        ["invasion_rate", *pairs(analysis.invasion_rate), None],
        ["period", analysis.period, None, None],
        *rows[5:],
    ]


def _state(state: PeriodicState) -> Table:
    numbers = {name: getattr(state, name) for name in ("growth_rate", "mean_age_at_infection")}
    for prefix, own in (
        ("least", state.least),
        ("greatest", state.greatest),
        ("pool", state.pools),
        ("outcome", state.outcomes),
    ):
        numbers |= {f"{prefix}_{name}": value for name, value in own.items()}
    texts = ["verdict", "reason", "basis", "period", "multiplier_floor", "count"]
    shares = [heading for name in state.prevalence for heading in (f"share_{name}", f"error_{name}")]
    values = [table[name] for name in state.prevalence for table in (state.prevalence, state.prevalence_error)]
    row = [*(getattr(state, name) for name in texts), *values, *pairs(*numbers.values())]
    return [[*texts, *shares, *with_errors(*numbers)], row]


def _multipliers(state: PeriodicState) -> Table:
    return [
        ["re", "im", "error", "modulus"],
        *([z.value.real, z.value.imag, z.error, abs(z.value)] for z in state.multipliers),
    ]


def _cycle(state: PeriodicState) -> Table:
    return by_columns(["time", *state.series], state.time, *state.series.values())


def _profiles(state: PeriodicState) -> Table:
    groups = ("share", state.profile), ("force", state.force), ("incidence", state.incidence)
    functions = {f"{prefix}_{name}": function for prefix, own in groups for name, function in own.items()}
    ages = round_ages(next(iter(functions.values()))) if functions else np.empty(0)
    return by_columns(["age", *functions], ages, *(function(ages) for function in functions.values()))


def _by_state(build: Callable[[PeriodicState], Table], analysis: PeriodicAnalysis) -> Table:
    tables = list(map(build, analysis.states))
    rows = [[k, state.kind, *row] for k, state in enumerate(analysis.states) for row in tables[k][1:]]
    return [["state", "kind", *tables[0][0]], *rows]


TABLES: dict[str, Callable[[Any], Table]] = {
    "summary": _summary,
    "states": partial(_by_state, _state),
    "multipliers": partial(_by_state, _multipliers),
    "cycles": partial(_by_state, _cycle),
    "profiles": partial(_by_state, _profiles),
}
