"""Figures of functions of age."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import split

from ..base.errors import ModelError, suggest
from ..base.functions import AgeFunction
from ..base.style import axes, label, series
from ..model.rates import is_number

if TYPE_CHECKING:
    from .result import Eigenvalue, State

AGE = "age (years)"


def _ages(function: AgeFunction, last: float | None = None) -> Array:
    """Ages that resolve each piece, with one on either side of every edge so that jumps are drawn upright."""
    edges = function.edges
    if last is not None:
        if not is_number(last) or not last > 0:
            raise ModelError(f"{last!r} is not an age. Give a positive number.", "max_age")
        edges = np.r_[edges[edges < last], min(last, edges[-1])] if last < edges[-1] else edges
    ages = split(edges, np.maximum(np.ceil(np.diff(edges) * 500 / edges[-1]), min(32, 6000 // len(edges))))
    return np.unique(np.r_[ages, edges * (1 - 1e-12)])


def _last_age(densities: Iterable[AgeFunction]) -> float:
    """The last age; or if most of the range is all but empty, as on unbounded ages, that which few exceed."""
    densities = list(densities)
    ages = _ages(densities[0])
    below = np.cumsum(sum(density(ages) for density in densities) * np.diff(ages, prepend=0.0))
    reached = float(ages[np.argmax(below >= 0.999 * below[-1])])
    return reached if reached < 0.7 * ages[-1] else float(ages[-1])


def _chosen(functions: Mapping[str, AgeFunction], names: str | Sequence[str] | None) -> list[tuple[int, str]]:
    """Names with their places, so that a compartment has the same colour whichever others are drawn."""
    names = list(functions) if names is None else [names] if isinstance(names, str) else list(names)
    for name in names or [""]:
        if name not in functions:
            raise ModelError(f"there is no {name!r} to draw. {suggest(name, functions)}", "compartments")
    return [(list(functions).index(name), name) for name in names]


def _legend(ax: Any) -> None:
    count = len(ax.get_legend_handles_labels()[0])
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=1 + count // 16, fontsize="small")


def _lines(state: State, functions: Mapping[str, AgeFunction], names: Any, last: float | None, ax: Any) -> Any:
    chosen = _chosen(functions, names)
    ages = _ages(functions[chosen[0][1]], _last_age(state.density.values()) if last is None else last)
    ax = axes(ax)
    for number, name in chosen:
        ax.plot(ages, functions[name](ages), label=label(name), **series(number))
    ax.set(xlabel=AGE, xlim=(0, ages[-1]))
    return ax


def profiles(
    state: State, ax: Any = None, *, compartments: str | Sequence[str] | None = None, max_age: float | None = None
) -> Any:
    """The share of each age that is in each compartment."""
    ax = _lines(state, state.profile, compartments, max_age, ax)
    ax.set_ylabel("share of those of each age")
    _legend(ax)
    return ax


def force(state: State, ax: Any = None, *, max_age: float | None = None) -> Any:
    """The forces of infection."""
    ax = _lines(state, state.force, None, max_age, ax)
    ax.set_ylabel("force of infection (per year)")
    ax.update_datalim([(0, 0)])
    ax.autoscale(axis="y")
    if len(state.force) > 1:
        _legend(ax)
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
) -> Any:
    """A mode's perturbation of the shares of each age: real parts solid, imaginary parts dotted."""
    functions, z = eigenvalue.eigenfunction, eigenvalue.value
    chosen, everything = _chosen(functions, compartments), list(functions.values())
    ages = _ages(everything[0], _last_visible(everything) if max_age is None else max_age)
    ax = axes(ax)
    for number, name in chosen:
        values, style = functions[name](ages), series(number)
        ax.plot(ages, values.real, label=label(name), linewidth=1.2, **style)
        if z.imag:
            ax.plot(ages, values.imag, ":", color=style["color"], linewidth=1)
    if z.imag:
        ax.plot([], [], ":", color="0.3", label="imaginary\nparts")
    ax.set(xlabel=AGE, xlim=(0, ages[-1]), ylabel="change in the share of each age (any scale)")
    ax.set_title(f"z = {z.real:.4g}" + f" + {z.imag:.4g}i" * bool(z.imag) + " per year", fontsize="medium")
    _legend(ax)
    return ax
