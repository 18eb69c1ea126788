"""Figures of functions of age."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import split

from ..base.errors import ModelError
from ..base.estimate import supported
from ..base.functions import AgeFunction, samples_of
from ..base.style import axes, chosen, label, legend, needs_log_scale, series, with_unit
from ..model.rates import is_number
from .finding import is_periodic
from .levels.plot import draw_levels, levels_by
from .levels.sums import require_level

if TYPE_CHECKING:
    from .periodic.result import PeriodicState
    from .result import Eigenvalue, State

Functions = Mapping[str, AgeFunction]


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
    if state.kind == "extinct":
        raise ModelError("the extinct state has nobody to draw. Take another of the states.")
    if is_periodic(state):
        return float(next(iter(state.profile.values())).edges[-1])
    reached, end = age_quantile(state.density.values(), 0.999), next(iter(state.density.values())).edges[-1]
    return reached if reached < 0.7 * end else float(end)


def _numbered(functions: Mapping[str, AgeFunction], names: str | Sequence[str] | None) -> list[tuple[int, str]]:
    """Names with their places, so that a compartment has the same colour whichever others are drawn."""
    names = chosen(functions if names is None else names, functions, "compartments")
    return [(list(functions).index(name), name) for name in names]


def _plot(ax: Any, ages: Array, curves: Mapping[Any, Array]) -> None:
    """Curves by the names of levels, or by `_numbered` names."""
    if all(isinstance(key, str) for key in curves):
        draw_levels(ax, ages, curves)
        return
    for (number, name), values in curves.items():
        ax.plot(ages, values, label=label(name), **series(number))


def _selected(
    whole: Functions, levels: Mapping[str, Functions], strata: Mapping[str, str], names: Any, level: Any, by: Any
) -> dict[Any, list[AgeFunction]]:
    """What each curve adds up: one name in the whole host or in a `level`; or `by` a stratum, all names in a level."""
    if by is not None:
        names = chosen(whole if names is None else names, whole, "compartments")
        parts = {
            own: [levels[own][name] for name in names if name in levels[own]] for own in levels_by(by, strata, level)
        }
        return {own: part for own, part in parts.items() if part}
    functions = whole if level is None else levels[require_level(level, levels)]
    if not functions:
        raise ModelError(f"this mode does not reach the level {level!r}. Choose another.", "level")
    return {entry: [functions[entry[1]]] for entry in _numbered(functions, names)}


def _of_state(
    state: State | PeriodicState, member: str, names: Any, level: Any, by: Any
) -> dict[Any, list[AgeFunction]]:
    if not getattr(state, member):
        raise ModelError("no rate depends on age, so this periodic state keeps no profile. Use `age_time`.")
    levels = {name: getattr(own, member) for name, own in state.levels.items()}
    strata = {name: own.stratum for name, own in state.levels.items()}
    return _selected(getattr(state, member), levels, strata, names, level, by)


def _sampled(parts: Mapping[Any, list[AgeFunction]], ages: Array) -> dict[Any, Array]:
    return {key: np.sum([function(ages) for function in own], axis=0) for key, own in parts.items()}


def _finish(ax: Any, level: str | None, by: str | None) -> Any:
    legend(ax, title=label(title) if (title := level or by) else None)
    return ax


def _draw(ages: Array, curves: Mapping[Any, Array], ax: Any, log: bool | None) -> Any:
    """Curves that are not negative, on a logarithmic scale if `log`, and by default if one would lie flat on zero."""
    _plot(ax := axes(ax), ages, curves)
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
    parts: Mapping[Any, list[AgeFunction]],
    last: float | None,
    ax: Any,
    log: bool | None,
) -> Any:
    ages = _ages(next(iter(parts.values()))[0], _last_age(state) if last is None else last)
    ax = _draw(ages, curves := _sampled(parts, ages), ax, log)
    ax.set_xlabel(with_unit("age", state.in_years))
    if last is None:
        _widen_childhood(ax, ages, curves.values())
    return ax


def _since_entry(
    state: State, ax: Any, parts: Mapping[Any, list[AgeFunction]], last: float | None, log: bool | None
) -> Any:
    """Stays may differ by orders of magnitude, so the scale of time is logarithmic."""
    parts = {key: own for key, own in parts.items() if any(function.integral() > 0 for function in own)}
    if not parts:
        raise ModelError("nobody enters or leaves these compartments in this state, so they have no density in tau.")
    functions = [function for own in parts.values() for function in own if function.integral() > 0]
    first = min(age_quantile([function], 0.5) for function in functions) / 30
    times = _ages(functions[0], max(age_quantile([f], 0.999) for f in functions) * 1.3 if last is None else last)
    times = times[times >= min(first, times[-1] / 30)]
    curves = {key: np.maximum(values, 1e-300) for key, values in _sampled(parts, times).items()}
    ax = _draw(times, curves, ax, log)
    ax.set(xlim=(times[0], times[-1]), xscale="log")
    ax.set_xlabel(with_unit("time since entering the compartment", state.in_years))
    ax.set_ylabel(f"share of the population,\nper {'year' if state.in_years else 'unit'} of that time")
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
    level: str | None = None,
    by: str | None = None,
) -> Any:
    """The share of each age that is in each compartment. By default, the scale is logarithmic if one is small.

    Without ages, each compartment's density in the time since entering it. Of a periodic state, the mean over time.
    With strata, `level` keeps to one level, and `by` draws the sum of the compartments, by default the infected, for
    each level of a stratum.
    """
    names = state.infected_compartments if by is not None and compartments is None else compartments
    if is_periodic(state):
        _require_ages(state.ages, "Use `time_series`.")
    elif not state.ages:
        return _finish(_since_entry(state, ax, _of_state(state, "density", names, level, by), max_age, log), level, by)
    ax = _lines(state, _of_state(state, "profile", names, level, by), max_age, ax, log)
    within = f" in {label(' + '.join(chosen(names or (), state.profile, 'compartments')))}" if by else ""
    ax.set_ylabel(f"share of those of each age{within}")
    return _finish(ax, level, by)


def force(
    state: State | PeriodicState,
    ax: Any = None,
    *,
    max_age: float | None = None,
    level: str | None = None,
    by: str | None = None,
) -> Any:
    """The forces of infection: on everyone or on one `level`; or their sum, `by` the levels of a stratum."""
    _require_ages(state.ages, "Each force is one number, state.force[name](0).")
    ax = _lines(state, _of_state(state, "force", None, level, by), max_age, ax, None)
    ax.set_ylabel(with_unit("force of infection", state.in_years, "per year"))
    return _finish(ax, level, by) if len(state.force) > 1 or level or by else ax


def _last_visible(functions: list[AgeFunction]) -> float:
    """An eigenfunction is 1 where it holds the most people. It may fade, or grow at ages that nobody reaches."""
    ages = _ages(functions[0])
    size = np.nan_to_num(np.max([np.abs(function(ages)) for function in functions], axis=0), nan=np.inf)
    within = np.maximum.accumulate(size) < 5
    visible = ages[within & (size > 3e-3 * size[within].max(initial=0))]
    return float(visible.max(initial=0) or ages[-1])


def _cancelling(eigenvalue: Eigenvalue) -> str | None:
    """The stratum whose levels move most against each other, if their sum is less than half of one of them."""

    def size(functions: Functions) -> float:
        return max((np.nanmax(np.abs(samples_of(function)[1])) for function in functions.values()), default=0.0)

    largest = max(eigenvalue.levels, key=lambda level: size(eigenvalue.levels[level]), default=None)
    cancels = largest is not None and size(eigenvalue.levels[largest]) > 2 * size(eigenvalue.eigenfunction)
    return eigenvalue.strata[str(largest)] if cancels else None


def eigenfunction(
    eigenvalue: Eigenvalue,
    ax: Any = None,
    *,
    compartments: str | Sequence[str] | None = None,
    max_age: float | None = None,
    amplitude: bool = False,
    level: str | None = None,
    by: str | None = None,
) -> Any:
    """A mode's change in the shares of each age: real parts bold and imaginary parts thin, or its `amplitude`.

    With strata, `level` keeps to one level's part, and `by` draws the first compartment, or the sum of those named,
    for each level of a stratum. If the levels' parts all but cancel, that is the default.
    """
    _require_ages(eigenvalue.ages, "The change in each share is one number, eigenfunction[name](0).")
    functions, z = eigenvalue.eigenfunction, eigenvalue.value
    everything = [*functions.values(), *(own for part in eigenvalue.levels.values() for own in part.values())]
    by = _cancelling(eigenvalue) if by is None and level is None else by
    names = list(functions)[:1] if by is not None and compartments is None else compartments
    parts = _selected(functions, eigenvalue.levels, eigenvalue.strata, names, level, by)
    ages = _ages(everything[0], _last_visible(everything) if max_age is None else max_age)
    curves = _sampled(parts, ages)
    if amplitude:
        ax = _draw(ages, {entry: np.abs(values) for entry, values in curves.items()}, ax, None)
    else:
        _plot(ax := axes(ax), ages, {key: values.real for key, values in curves.items()})
        if z.imag and by is None:
            for (number, _), values in curves.items():
                ax.plot(ages, values.imag, linewidth=0.6, **series(number))
            ax.plot([], [], color="0.3", linewidth=0.6, label="imaginary\nparts")
        ax.set(xlim=(0, ages[-1]))
    ax.set_xlabel(with_unit("age", eigenvalue.in_years))
    if max_age is None:
        _widen_childhood(ax, ages, map(np.abs, curves.values()))
    within = f" in {label(' + '.join(chosen(names or (), functions, 'compartments')))}" if by else ""
    scale = "real part, on an arbitrary scale" if by and z.imag and not amplitude else "arbitrary scale"
    ax.set_ylabel(f"{'amplitude of' if amplitude else 'change in'} the share{within} at each age\n({scale})")
    real, imaginary = (supported(part, eigenvalue.error, 4) for part in (z.real, z.imag))
    title = f"z = {real} + {imaginary}i" if z.imag else f"z = {real}"
    title += " per year" if eigenvalue.in_years else ""
    ax.set_title(
        f"{title}: one of {eigenvalue.multiplicity} modes" if eigenvalue.multiplicity > 1 else title, fontsize="medium"
    )
    return _finish(ax, level, by)
