"""Compiled rates at given parameter values: checked functions of age that know where they jump."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from inspect import unwrap
from typing import TypeVar

import numpy as np

from age_operators.arrays import Array, Function
from age_operators.mesh.panels import merge
from age_operators.mesh.piecewise import Piecewise, Unresolved, approximate_checked, sign_changes
from age_operators.mesh.singularities import near_zeros, poles_among

from ...base import limits
from ...base.errors import ModelError, located
from ...model.compiled import Term
from ...model.tree import TIME, Node, difference, evaluate, is_stepwise, switches

_PYTHON_PROBES = 50_000  # closer than a day in a lifetime; where an expression can jump or spike is known
_STAGES_RATE = 30.0  # over a lifetime

Values = tuple[tuple[str, float], ...]
Built = TypeVar("Built")


def values_for(names: frozenset[str], parameters: Mapping[str, float]) -> Values:
    """The parameters that matter to something, in a form that can key a cache."""
    return tuple((name, value) for name, value in parameters.items() if name in names)


def from_cache(
    build: Callable[..., Built], trees: Sequence[Node], parameters: Mapping[str, float], *arguments: object
) -> Built:
    """`build`, which has an `lru_cache`, called with the `Values` that the trees name and then the `arguments`."""
    if any(map(has_python, trees)):  # a Python function may read variables that have changed since it was last called
        build = unwrap(build)
    return build(values_for(frozenset().union(*(tree.names for tree in trees)), parameters), *arguments)


def scattered(count: int) -> Array:
    """Points of (0, 1) that are evenly spread, but in step with no rhythm: multiples of the golden ratio."""
    return np.arange(1, count + 1) * 0.61803398875 % 1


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
    what = f"value at time {parameters[TIME]:g}" if TIME in term.tree.names else "value"
    return float(checked(np.asarray(evaluate(term.tree, parameters)), term.key, what=what))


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
            values = evaluate(self.term.tree, {**self.values, "a": ages})
        shape = np.broadcast_shapes(np.shape(values), np.shape(ages)) if TIME in self.values else np.shape(ages)
        return np.broadcast_to(values, shape)

    def under(self, ages: Array, forces: Mapping[str, Array]) -> Array:
        """With the forces as given, by name or by the labels of their copies."""
        return evaluate(self.term.tree, {**self.values, "a": ages, **self.term.under(forces)})

    @cached_property
    def _constant(self) -> float | None:
        """Its value, if that is valid and the same at every age and time."""
        if "a" in self.term.tree.names or TIME in self.values or has_python(self.term.tree):
            return None
        value = self.unchecked(np.zeros(())).item()
        return value if self.term.signed or 0 <= value < np.inf else None

    def __call__(self, ages: Array) -> Array:
        if self._constant is not None:
            return np.full(np.shape(ages), self._constant)
        values = self.unchecked(ages)
        if self.term.signed and np.isfinite(values).all():
            return values
        try:
            return checked(values, self.term.key, ages, "share" if self.term.key.startswith("births") else "rate")
        except ModelError as error:
            given = ", ".join(
                f"{name} = {value:g}" for name, value in self.values.items() if not np.ndim(value) and value
            )
            raise ModelError(f"{error.problem} It has {given}." if given else error.problem, error.key) from None


def scaffold(end: float, unbounded: bool) -> Array:
    """Edges to search from. Where the last age is only a cut-off, the early ages need the closer look."""
    return end * np.array([0, 1 / 61, 1 / 15.7, 1 / 4.1, 1] if unbounded else [0.0, 1.0])


def along(node: Node, values: Mapping[str, float], age: str, ages: Array) -> Array:
    """The expression where the variable named `age` has each of the `ages`."""
    return np.broadcast_to(evaluate(node, {**values, age: ages}), ages.shape)


def declared_breaks(
    tree: Node, values: Mapping[str, float], edges: Array, age: str = "a", samples: int = 2048
) -> Array:
    """Where the expression jumps or kinks as a function of `age` alone."""
    found: list[Array] = []
    for node in tree.walk():
        if age != TIME and age in node.names and node.operator in ("table", "call"):
            found.append(np.array(node.data[0] if node.operator == "table" else node.data.breaks))
        if age == TIME and node.operator == "knots":
            found.append(np.array(node.data[0]))
    for one, other in switches(tree):
        names = one.names | other.names
        if age in names and names <= {age, *values}:
            if one.operator == "name" and one.data == age and age not in other.names:
                found.append(np.atleast_1d(evaluate(other, values)))
            else:
                found.append(sign_changes(partial(along, difference(one, other), values, age), edges, samples))
    return merge(np.concatenate([edges[:1], *found]), end=edges[-1])[1:-1]


def cancellations(tree: Node, values: Mapping[str, float], edges: Array, age: str = "a") -> Array:
    """Where a part of the expression in `age` alone vanishes. Only there and at zero can it have a spike or a pole."""
    parts = (
        node
        for node in tree.walk()
        if node.operator in ("+", "log", "sin", "cos") and age in node.names and node.names <= {age, *values}
    )
    with np.errstate(all="ignore"):
        found = [near_zeros(partial(along, node, values, age), edges) for node in parts if not is_stepwise(node)]
    ages = np.concatenate([edges[:0], *found])
    return ages[(ages > 1e-9 * edges[-1]) & (ages < (1 - 1e-9) * edges[-1])]


def survey(function: Function, known: Array, probes: int, suspects: Array, key: str) -> tuple[Piecewise, Array]:
    """A piecewise approximation, tested at `probes` ages, and the singular points besides the `known` edges."""
    try:
        smooth = approximate_checked(
            function, known, 48 if probes > 3000 else 12, probes, np.append(suspects, known[[0, -1]])
        )
    except Unresolved as error:
        raise ModelError(
            f"the function is too rough to resolve near age {error.age:.6g}. Smooth it, give it as steps, "
            "or declare its jumps with Function(f, breaks).",
            key,
        ) from None
    points, widths = smooth.singular_points(known), np.diff(smooth.edges)
    if widths.min() < 1e-7 * known[-1] and len(
        poles := poles_among(function, np.concatenate([points, known[1:-1], suspects]), known[-1])
    ):
        mend = "Only the first and last ages may have an infinite rate."
        raise ModelError(f"the rate is infinite at age {poles[0]:.6g}. {mend}", key)
    return smooth, points


def require_integrable(smooth: Piecewise | None, key: str) -> None:
    """A mesh can follow a pole at zero only so far, and the integral of the rest must be below rounding."""
    if smooth and smooth.pole and not smooth.pole.negligible:
        cause = "its integral is infinite" if smooth.pole.mass == np.inf else "that is too steep to resolve"
        raise ModelError(
            f"it grows like a**-{smooth.pole.exponent:.3g} towards age 0, and {cause}. Use a power between -0.9 and 0.",
            key,
        )


def has_python(tree: Node) -> bool:
    return any(node.operator == "call" for node in tree.walk())


@lru_cache(maxsize=256)
def _bind_rate(values: Values, term: Term, end: float, unbounded: bool) -> AgeRate:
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
    with located(term.key):
        suspects = cancellations(term.tree, driven.values, edges)
    probes = _PYTHON_PROBES if has_python(term.tree) else 1000
    # A rate among a clock's stages may be tiny beside the others, and is resolved only as well as they are.
    shape = (lambda ages: driven(ages) + _STAGES_RATE / end) if term.signed else driven
    smooth, points = survey(shape, merge(breaks, edges, end=end), probes, suspects, term.key)
    if len(points):  # with these known, the survey needs no cluster of pieces round each
        breaks = merge(breaks, points, end=end)[1:-1]
        smooth = survey(shape, merge(breaks, edges, end=end), probes, suspects, term.key)[0]
    return AgeRate(term, named, breaks, smooth, tuple(points.tolist()) if has_python(term.tree) else ())


def bind_rate(term: Term, parameters: Mapping[str, float], end: float, unbounded: bool) -> AgeRate:
    return from_cache(_bind_rate, [term.tree], parameters, term, end, unbounded)
