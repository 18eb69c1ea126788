"""Figures of functions of age."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import split

from ..base.errors import ModelError
from ..base.estimate import supported
from ..base.functions import AgeFunction
from ..base.style import axes, chosen, label, legend, needs_log_scale, series, with_unit
from ..model.rates import is_number
from .finding import is_periodic

if TYPE_CHECKING:
    from .periodic.result import PeriodicState
    from .result import Eigenvalue, State


def _ages(function: AgeFunction, last: float | None = None) -> Array:
    """Ages that resolve each piece, with one on either side of every edge so that jumps are drawn upright."""
    edges = function.edges
    if last is not None:
        if not is_number(last) or not last > 0:
            raise ModelError(f"{last!r} is not an age. Give a positive number.", "max_age")
        edges = np.r_[edges[edges < last], min(last, edges[-1])] if last < edges[-1] else edges
    ages = split(edges, np.maximum(np.ceil(np.diff(edges) * 500 / edges[-1]), min(32, 6000 // len(edges))))
    return np.unique(np.r_[ages, edges * (1 - 1e-12)])


def age_quantile(densities: Iterable[AgeFunction], share: float) -> float:
    """The age below which this share of the people in some compartments lie."""
    densities = list(densities)
    ages = _ages(densities[0])
    below = np.cumsum(sum(density(ages) for density in densities) * np.diff(ages, prepend=0.0))
    return float(ages[np.argmax(below >= share * below[-1])])


def _last_age(state: State | PeriodicState) -> float:
    """The last age; or if most of the range is all but empty, as on unbounded ages, that which few exceed."""
    if is_periodic(state):
        return float(next(iter(state.profile.values())).edges[-1])
    reached, end = age_quantile(state.density.values(), 0.999), next(iter(state.density.values())).edges[-1]
    return reached if reached < 0.7 * end else float(end)


def _numbered(functions: Mapping[str, AgeFunction], names: str | Sequence[str] | None) -> list[tuple[int, str]]:
    """Names with their places, so that a compartment has the same colour whichever others are drawn."""
    names = chosen(functions if names is None else names, functions, "compartments")
    return [(list(functions).index(name), name) for name in names]


def _draw(ages: Array, curves: Mapping[tuple[int, str], Array], ax: Any, log: bool | None) -> Any:
    """Curves that are not negative, on a logarithmic scale if `log`, and by default if one would lie flat on zero."""
    ax = axes(ax)
    for (number, name), values in curves.items():
        ax.plot(ages, values, label=label(name), **series(number))
    peaks = [values.max() for values in curves.values() if values.max() > 0]
    if peaks and (needs_log_scale(curves.values()) if log is None else log):
        ax.set(yscale="log", ylim=(max(min(peaks) / 300, max(peaks) * 1e-12), 1.6 * max(peaks)))
    else:
        ax.update_datalim([(0, 0)])
        ax.autoscale(axis="y")
    ax.set(xlim=(0, ages[-1]))
    return ax


def _widen_childhood(ax: Any, ages: Array, curves: Iterable[Array]) -> None:
    """Space ages by their square roots, if most of the change in the curves falls in the first fifth of them."""
    from matplotlib.ticker import FixedLocator

    change = sum(np.abs(np.diff(values)) / (np.abs(values).max() or 1) for values in curves)
    if np.sum(change * (ages[1:] <= ages[-1] / 5)) > 0.7 * np.sum(change) > 1e-6:
        ax.set_xscale("function", functions=(lambda a: np.sign(a) * np.sqrt(np.abs(a)), lambda x: x * np.abs(x)))
        ticks = [0.0]
        for age in np.outer([1, 2, 5, 3, 7], 10.0 ** np.arange(5, -5, -1)).ravel():  # the roundest first
            if age <= ages[-1] and np.abs(np.sqrt(ticks) - age**0.5).min() > 0.085 * ages[-1] ** 0.5:
                ticks.append(age)
        ax.xaxis.set(major_locator=FixedLocator(sorted(ticks)), major_formatter="{x:g}")
        ax.set(xlabel=f"{ax.get_xlabel()}, on a square-root scale", xlim=(0, ages[-1]))


def _lines(
    state: State | PeriodicState,
    functions: Mapping[str, AgeFunction],
    names: Any,
    last: float | None,
    ax: Any,
    log: bool | None,
) -> Any:
    if not functions:
        raise ModelError("no rate depends on age, so this periodic state keeps no profile. Use `age_time`.")
    entries = _numbered(functions, names)
    ages = _ages(functions[entries[0][1]], _last_age(state) if last is None else last)
    curves = {entry: functions[entry[1]](ages) for entry in entries}
    ax = _draw(ages, curves, ax, log)
    ax.set_xlabel(with_unit("age", state.in_years))
    if last is None:
        _widen_childhood(ax, ages, curves.values())
    return ax


def _since_entry(state: State, ax: Any, names: Any, last: float | None, log: bool | None) -> Any:
    """Stays may differ by orders of magnitude, so the scale of time is logarithmic."""
    entries = [entry for entry in _numbered(state.density, names) if state.density[entry[1]].integral() > 0]
    if not entries:
        raise ModelError("nobody enters or leaves these compartments in this state, so they have no density in tau.")
    functions = [state.density[name] for _, name in entries]
    first = min(age_quantile([function], 0.5) for function in functions) / 30
    times = _ages(functions[0], max(age_quantile([f], 0.999) for f in functions) * 1.3 if last is None else last)
    times = times[times >= min(first, times[-1] / 30)]
    curves = {entry: np.maximum(function(times), 1e-300) for entry, function in zip(entries, functions, strict=True)}
    ax = _draw(times, curves, ax, log)
    ax.set(xlim=(times[0], times[-1]), xscale="log")
    ax.set_xlabel(with_unit("time since entering the compartment", state.in_years))
    ax.set_ylabel(f"share of the population,\nper {'year' if state.in_years else 'unit'} of that time")
    legend(ax)
    return ax


def _require_ages(ages: bool, mend: str) -> None:
    if not ages:
        raise ModelError(f"this figure is against age, and the host has none. {mend}", "population.ages")


def profiles(
    state: State | PeriodicState,
    ax: Any = None,
    *,
    compartments: str | Sequence[str] | None = None,
    max_age: float | None = None,
    log: bool | None = None,
) -> Any:
    """The share of each age that is in each compartment. By default, the scale is logarithmic if one is small.

    Without ages, each compartment's density in the time since entering it. Of a periodic state, the mean over time.
    """
    if is_periodic(state):
        _require_ages(state.ages, "Use `time_series`.")
    elif not state.ages:
        return _since_entry(state, ax, compartments, max_age, log)
    ax = _lines(state, state.profile, compartments, max_age, ax, log)
    ax.set_ylabel("share of those of each age")
    legend(ax)
    return ax


def force(state: State | PeriodicState, ax: Any = None, *, max_age: float | None = None) -> Any:
    """The forces of infection."""
    _require_ages(state.ages, "Each force is one number, state.force[name](0).")
    ax = _lines(state, state.force, None, max_age, ax, None)
    ax.set_ylabel(with_unit("force of infection", state.in_years, "per year"))
    if len(state.force) > 1:
        legend(ax)
    return ax


def _last_visible(functions: list[AgeFunction]) -> float:
    """An eigenfunction is 1 where it holds the most people. It may fade, or grow at ages that nobody reaches."""
    ages = _ages(functions[0])
    size = np.nan_to_num(np.max([np.abs(function(ages)) for function in functions], axis=0), nan=np.inf)
    within = np.maximum.accumulate(size) < 5
    visible = ages[within & (size > 3e-3 * size[within].max(initial=0))]
    return float(visible.max(initial=0) or ages[-1])


def eigenfunction(
    eigenvalue: Eigenvalue,
    ax: Any = None,
    *,
    compartments: str | Sequence[str] | None = None,
    max_age: float | None = None,
    amplitude: bool = False,
) -> Any:
    """A mode's change in the shares of each age: real parts bold and imaginary parts thin, or its `amplitude`."""
    _require_ages(eigenvalue.ages, "The change in each share is one number, eigenfunction[name](0).")
    functions, z = eigenvalue.eigenfunction, eigenvalue.value
    entries, everything = _numbered(functions, compartments), list(functions.values())
    ages = _ages(everything[0], _last_visible(everything) if max_age is None else max_age)
    curves = {entry: functions[entry[1]](ages) for entry in entries}
    if amplitude:
        ax = _draw(ages, {entry: np.abs(values) for entry, values in curves.items()}, ax, None)
    else:
        ax = axes(ax)
        for (number, name), values in curves.items():
            ax.plot(ages, values.real, label=label(name), **series(number))
            if z.imag:
                ax.plot(ages, values.imag, linewidth=0.6, **series(number))
        if z.imag:
            ax.plot([], [], color="0.3", linewidth=0.6, label="imaginary\nparts")
        ax.set(xlim=(0, ages[-1]))
    ax.set_xlabel(with_unit("age", eigenvalue.in_years))
    if max_age is None:
        _widen_childhood(ax, ages, map(np.abs, curves.values()))
    ax.set_ylabel(f"{'amplitude of' if amplitude else 'change in'} the share at each age\n(arbitrary scale)")
    real, imaginary = (supported(part, eigenvalue.error, 4) for part in (z.real, z.imag))
    title = f"z = {real} + {imaginary}i" if z.imag else f"z = {real}"
    ax.set_title(f"{title} per year" if eigenvalue.in_years else title, fontsize="medium")
    legend(ax)
    return ax
