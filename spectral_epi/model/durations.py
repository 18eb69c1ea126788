"""Flows that take a time with a given distribution."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..base.errors import ModelError, located
from .compiled import Term
from .mixing import choice
from .rates import check_keys, compile_number
from .tree import Node, constant, evaluate

_SPREADS = {"fixed": None, "gamma": "shape", "weibull": "shape", "lognormal": "sd"}
# Outside these a density is too steep at zero, too narrow or too long in the tail to be resolved.
_SHAPES = {"gamma": (0.1, 1e4), "weibull": (0.2, 100), "lognormal": (0.01, 20)}


@dataclass(frozen=True, eq=False)
class Duration(Term):
    """Its `tree` is 1 / mean: the constant rate that gives the same mean stay."""

    kind: str
    mean: Node
    spread: Node  # the shape, or a lognormal's standard deviation

    @property
    def trees(self) -> list[Node]:
        return [self.tree, self.spread]


def is_duration(spec: Any) -> bool:
    return isinstance(spec, Mapping) and bool({"duration", "mean"} & set(spec))


def compile_duration(
    key: str, spec: Mapping[str, Any], scalars: Mapping[str, Node], rate: Callable[[str, Any], Term]
) -> Duration:
    with located(key):
        with located("duration"):
            kind = choice(spec.get("duration"), _SPREADS)
        name = _SPREADS[kind]
        keys = ["duration", "mean", *filter(None, [name])]
        if wrong := [other for other in ("shape", "sd") if other in spec and other != name]:
            raise ModelError(f"a {kind} duration has no {wrong[0]}. Give its {' and '.join(keys[1:])}.", wrong[0])
        check_keys(spec, keys, keys)
        with located(name):
            spread = compile_number(spec[name], scalars) if name else constant(0.0)
    mean = rate(f"{key}.mean", spec["mean"]).tree
    return Duration(key, Node("/", (constant(1.0), mean)), kind, mean, spread)


def positive(tree: Node, parameters: Mapping[str, float], key: str) -> float:
    if not tree.names <= set(parameters):
        raise ModelError("here this must be a number, or an expression in the parameters, alike in all levels.", key)
    value = float(evaluate(tree, parameters))
    if not 1e-12 < value < 1e12:
        raise ModelError(f"the value is {value:.6g}. It must be positive and finite.", key)
    return value


def moments(duration: Duration, parameters: Mapping[str, float]) -> tuple[float, float]:
    """The mean, and the shape or standard deviation; zero for that of a fixed duration."""
    mean, name = positive(duration.mean, parameters, f"{duration.key}.mean"), _SPREADS[duration.kind]
    if name is None:
        return mean, 0.0
    spread, unit = positive(duration.spread, parameters, f"{duration.key}.{name}"), mean if name == "sd" else 1.0
    least, most = (unit * limit for limit in _SHAPES[duration.kind])
    if not least <= spread <= most:
        narrow = (spread < least) == (name == "sd")
        raise ModelError(
            f"{spread:.6g} is too extreme to resolve. Give from {least:.3g} to {most:.5g}"
            + (', or duration = "fixed".' if narrow else "."),
            f"{duration.key}.{name}",
        )
    return mean, spread


def gamma_shape(duration: Duration, parameters: Mapping[str, float]) -> float:
    """Of the gamma distribution that has the same mean and variance."""
    if duration.kind == "fixed":
        return math.inf
    spread = positive(duration.spread, parameters, f"{duration.key}.{_SPREADS[duration.kind]}")
    if duration.kind == "weibull":
        return 1 / max(math.expm1(min(math.lgamma(1 + 2 / spread) - 2 * math.lgamma(1 + 1 / spread), 50)), 1e-12)
    if duration.kind == "lognormal":
        return (positive(duration.mean, parameters, f"{duration.key}.mean") / spread) ** 2
    return spread
