"""Compiled rates at given parameter values: checked functions of age that know where they jump."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import merge
from age_operators.mesh.piecewise import Piecewise, Unresolved, approximate_checked, sign_changes

from ..base import limits
from ..base.errors import ModelError, located
from ..model.compiled import Term
from ..model.tree import Node, evaluate, is_stepwise, switches

_PYTHON_PROBES = 50_000  # closer than a day in a lifetime; an expression's jumps are known, and its spikes have tails

Values = tuple[tuple[str, float], ...]


def values_for(names: frozenset[str], parameters: Mapping[str, float]) -> Values:
    """The parameters that matter to something, in a form that can key a cache."""
    return tuple((name, value) for name, value in parameters.items() if name in names)


def checked(values: Array, key: str, ages: Array | None = None, what: str = "rate") -> Array:
    """`values`, which must be finite and not negative, with negative rounding errors set to zero."""
    if not values.size or (values.min() >= 0 and values.max() < np.inf):
        return values
    bad = ~np.isfinite(values)
    bad = bad if bad.any() else values < -1e-12 * max(values.max(), 1e-3)
    if not bad.any():
        return np.maximum(values, 0)
    where = "" if ages is None else f" at age {np.broadcast_to(ages, bad.shape)[bad].flat[0]:.6g}"
    raise ModelError(
        f"the {what} is {values[bad].flat[0]:.6g}{where}. It must be finite and not negative: check its formula.",
        key,
    )


def scalar(term: Term, parameters: Mapping[str, float]) -> float:
    return float(checked(np.asarray(evaluate(term.tree, parameters)), term.key, what="value"))


@dataclass(frozen=True, eq=False)
class AgeRate:
    """A rate as a function of age, with every force at zero."""

    term: Term
    values: Mapping[str, float]
    breaks: Array
    smooth: Piecewise | None = None  # None if it is constant between its breaks
    undeclared: tuple[float, ...] = ()  # jumps and kinks of a Python function that had to be searched for

    def unchecked(self, ages: Array) -> Array:
        with located(self.term.key):
            return np.broadcast_to(evaluate(self.term.tree, {**self.values, "a": ages}), np.shape(ages))

    def __call__(self, ages: Array) -> Array:
        values = self.unchecked(ages)
        try:
            return checked(values, self.term.key, ages, "share" if self.term.key.startswith("births") else "rate")
        except ModelError as error:
            given = ", ".join(f"{name} = {value:g}" for name, value in self.values.items() if value)
            raise ModelError(error.problem + f" It has {given}." * bool(given), error.key) from None


def scaffold(end: float, unbounded: bool) -> Array:
    """Edges to search from. Where the last age is only a cut-off, the early ages need the closer look."""
    return end * np.array([0, 1 / 61, 1 / 15.7, 1 / 4.1, 1] if unbounded else [0.0, 1.0])


def _gap(one: Node, other: Node, values: Mapping[str, float], age: str, ages: Array) -> Array:
    return evaluate(one, {**values, age: ages}) - evaluate(other, {**values, age: ages})


def declared_breaks(tree: Node, values: Mapping[str, float], edges: Array, age: str = "a") -> Array:
    """Where the expression jumps or kinks as a function of `age` alone."""
    found: list[Array] = []
    for node in tree.walk():
        if age in node.names and node.operator in ("table", "call"):
            found.append(np.array(node.data[0] if node.operator == "table" else node.data.breaks))
    for one, other in switches(tree):
        names = one.names | other.names
        if age in names and names <= {age, *values}:
            if one.operator == "name" and one.data == age and age not in other.names:
                found.append(np.atleast_1d(evaluate(other, values)))
            else:
                found.append(sign_changes(partial(_gap, one, other, values, age), edges))
    return merge(np.concatenate([edges[:1], *found]), end=edges[-1])[1:-1]


def _refuse_poles(rate: AgeRate, ages: Array, end: float) -> None:
    """A pole shows as a huge value that is still growing fast as its age is approached."""
    sides = np.array([-end, end])
    close, apart = (rate(np.clip(ages[:, None] + gap * sides, 0, end * (1 - 1e-15))) for gap in (1e-12, 1e-8))
    poles = ages[((close > 3e3 * apart) & (close > 1e6 / end)).any(axis=1)]
    if len(poles):
        mend = "Only the first and last ages may have an infinite rate."
        raise ModelError(f"the rate is infinite at age {poles[0]:.6g}. {mend}", rate.term.key)


def survey(rate: AgeRate, edges: Array) -> tuple[Piecewise, Array]:
    """A piecewise approximation of the rate, and the singular points that it did not declare."""
    known = merge(rate.breaks, edges, end=edges[-1])
    try:
        smooth = approximate_checked(rate, known, *((48, _PYTHON_PROBES) if has_python(rate.term.tree) else (12, 3000)))
    except Unresolved as error:
        raise ModelError(
            f"the function is too rough to resolve near age {error.age:.6g}. Smooth it, give it as steps, "
            "or declare its jumps with Function(f, breaks).",
            rate.term.key,
        ) from None
    points = smooth.singular_points(known)
    _refuse_poles(rate, np.r_[points, rate.breaks], edges[-1])
    return smooth, points


def has_python(tree: Node) -> bool:
    return any(node.operator == "call" for node in tree.walk())


def _bind_rate(term: Term, values: Values, end: float, unbounded: bool) -> AgeRate:
    edges = scaffold(end, unbounded)
    named = dict.fromkeys(term.tree.names - {"a"}, 0.0) | dict(values)
    with located(term.key):
        breaks = declared_breaks(term.tree, dict(values), edges)
    if len(breaks) > limits.BREAKPOINTS:
        raise ModelError(f"it has more than {limits.BREAKPOINTS} jumps and kinks. Simplify it.", term.key)
    rate = AgeRate(term, named, breaks)
    # A rate that a force drives is zero without it, so its shape in age shows only with the force switched on.
    driven = AgeRate(term, dict.fromkeys(named, 1 / end) | dict(values), breaks)
    if is_stepwise(term.tree):
        pieces = merge(breaks, end=end)
        for probe in (rate, driven):
            probe((pieces[1:] + pieces[:-1]) / 2)
        return rate
    smooth, points = survey(driven, edges)
    if len(points):
        breaks = merge(breaks, points, end=end)[1:-1]
        smooth = survey(AgeRate(term, driven.values, breaks), edges)[0]
    return AgeRate(term, named, breaks, smooth, tuple(points.tolist()) if has_python(term.tree) else ())


_cached_rate = lru_cache(maxsize=256)(_bind_rate)


def bind_rate(term: Term, parameters: Mapping[str, float], end: float, unbounded: bool) -> AgeRate:
    # A Python function may read variables that have changed since it was last called.
    build = _bind_rate if has_python(term.tree) else _cached_rate
    return build(term, values_for(term.tree.names, parameters), end, unbounded)
