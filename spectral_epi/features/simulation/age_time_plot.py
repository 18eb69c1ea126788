"""Age against time."""

from typing import Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.analysis.periodic.result import PeriodicState
from spectral_epi.base.errors import ModelError, suggest
from spectral_epi.base.style import axes, heat_map, label, with_unit
from spectral_epi.model.model import in_years, require_ages
from spectral_epi.model.rates import is_number

from .result import Simulation, history_of, numbers_within
from .simulate import simulate

_ROWS, _COLUMNS = 100, (240, 1000)
_SHOWN = 0.97  # of the new infections


def _oldest(run: Simulation, begin: float, end: float) -> float:
    """The age below which nearly all infections fall, at a few times."""
    host = history_of(run).problem.host
    ages = min(host.end, 7 * host.mean_age) * np.linspace(0, 1, 61) ** 2
    cases = run.incidence_at(None, (ages[1:] + ages[:-1]) / 2, np.linspace(begin, end, 4)[1:]) * np.diff(ages)
    shares = np.cumsum((cases / (cases.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0))
    return float(ages[1 + shares.searchsorted(_SHOWN * shares[-1])] if shares[-1] else ages[-1])


def _cells(begin: float, end: float, oldest: float, columns: int) -> tuple[Array, Array]:
    """Edges in time and age. One spacing is a whole multiple of the other, so that few cohorts cross all the cells."""
    width, height = (end - begin) / columns, oldest / _ROWS
    height = width * np.floor(height / width) if height >= width else width / np.ceil(width / height)
    return np.linspace(begin, end, columns + 1), height * np.arange(np.floor(oldest / height + 1e-9) + 1)


def age_time(
    simulation: Simulation | PeriodicState,
    ax: Any = None,
    *,
    of: str | None = None,
    times: Any = None,
    max_age: float | None = None,
    log: bool | None = None,
    level: str | None = None,
) -> Any:
    """New infections by age and time. `of` may name another flow, or a compartment for its share of each age.

    `times` are the first and last to show. Colours are logarithmic if `log`, and by default if peaks dwarf the rest.
    A periodic state is shown for two periods. With strata, `level` keeps to the people of one level.
    """
    require_ages(simulation.model, "plots.age_time", "Use `time_series`.")
    run = simulation
    if isinstance(run, PeriodicState):
        run = simulate(run.model, 2 * run.period, start=run, tol=1e-3)
    history, names = history_of(run), run.model.compartments
    span = numbers_within(run.time[[0, -1]] if times is None else times, run.time[-1], "times", history.times[0])
    span = np.array([history.times[0], span[1]]) if times is None and span[0] == span[1] else span
    if span.shape != (2,) or not span[0] < span[1]:
        raise ModelError("give the first and last times to show, in that order.", "times")
    if max_age is not None and not (is_number(max_age) and max_age > 0):
        raise ModelError("give a positive age, such as 20.", "max_age")
    if of is not None and of not in names and "->" not in str(of).replace("→", "->"):
        raise ModelError(f'{of!r} is neither a compartment nor a flow "FROM -> TO". {suggest(str(of), names)}', "of")
    begin, end = span.tolist()
    oldest = min(max_age, history.problem.host.end) if max_age else _oldest(run, begin, end)
    steps = int(np.diff(history.times.searchsorted(span))[0])
    in_time, in_age = _cells(begin, end, oldest, int(np.clip(2 * steps, *_COLUMNS)))
    middles = (in_age[1:] + in_age[:-1]) / 2, (in_time[1:] + in_time[:-1]) / 2
    if of in names:
        values, title = run.profile_at(*middles, level=level)[str(of)], f"share of each age in {label(str(of))}"
    else:
        values = run.incidence_at(of, *middles, level=level)
        title = f"{label(of) if of else 'new infections'} per person,\n"
        title += "year and year of age" if in_years(run.model) else "unit of time and unit of age"
    log = of not in names and 0 < 10 * np.median(values.max(axis=1)) < values.max() if log is None else log
    ax = axes(ax)
    heat_map(ax, in_time, in_age, values.T, log, title)
    ax.set(xlabel=with_unit("time", in_years(run.model)), ylabel=with_unit("age", in_years(run.model)))
    if level:
        ax.set_title(label(level), fontsize="medium")
    return ax
