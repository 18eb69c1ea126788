"""The time since entering a compartment, `tau`, which takes the place of age in a model without ages.

It is compiled to the variable `a`, so that every tool for a function of age serves for it.
"""

import re
from collections.abc import Mapping
from typing import Any

from ..base.errors import ModelError, located
from .mixing import BandMatrix
from .parts import Population
from .rates import Function, arguments_of, check_keys
from .tree import Node, substituted, variable

TAU = "<tau>"  # its name until the place where it stands has been checked; no user can write it

_PLACES = re.compile(r'flows\.".*"|vital\..*\.excess_mortality|forces\.\w+\.source\..*')
_NO_AGES = "the model has ages = false, so nothing depends on age"
_HAS_AGES = (
    "tau, the time since entering a compartment, needs ages = false under [population]: a model cannot have both "
    'ages. With ages, use stages, as in { duration = "gamma", mean = 0.1, shape = 3 }. Or define tau as a parameter.'
)


def in_tau(spec: Any, ages: bool) -> tuple[Any, bool]:
    """A rate as if it were given by age, and whether that age is tau: so it is for steps in tau, and Python code."""
    if isinstance(spec, Mapping) and "tau" in spec:
        steps = dict(check_keys(spec, ("tau", "values", "scale"), ("tau", "values")))
        return {"ages": steps.pop("tau"), **steps}, True
    function = spec.function if isinstance(spec, Function) else spec
    if ages or not callable(function):
        return spec, False
    return spec, not any(first.name in ("a", "age") for first in arguments_of(function)[:1])


def refused_ages(key: str, ages: bool) -> list[str]:
    """The variables that `resolved` refuses under a key."""
    if ages:
        return [TAU]
    return ["a", "b"] if _PLACES.fullmatch(key) or key.startswith("functions.") else ["a", "b", TAU]


def resolved(tree: Node, key: str, ages: bool) -> Node:
    """The tree with `a` for tau, if both stand only where they may."""
    if not ages and tree.names & {"a", "b"}:
        mend = "Use tau, the time since entering the compartment; steps are { tau = [0, 1], values = [2, 3] }."
        raise ModelError(f"{_NO_AGES}. {mend if _PLACES.fullmatch(key) else 'Leave the age out.'}", key)
    if TAU not in tree.names or (key.startswith("functions.") and not ages):
        return tree
    if ages:
        raise ModelError(_HAS_AGES, key)
    if not _PLACES.fullmatch(key):
        raise ModelError(
            "this cannot depend on tau. It may stand in the rate of a flow out of a compartment, and in a "
            'compartment\'s weight as a source: source = { I = "exp(-tau)" }.',
            key,
        )
    return substituted(tree, TAU, variable("a"))


def check_mixing(kernel: Node | BandMatrix, key: str, ages: bool) -> None:
    if isinstance(kernel, Node):
        resolved(kernel, f"{key}.kernel", ages)
    elif not ages:
        key += ".contacts" if kernel.contacts else ".kernel"
        raise ModelError(f"{_NO_AGES}. Give the rate of transmission as one number, in `kernel`.", key)


def check_population(population: Population, vital: Mapping[str, Any]) -> None:
    """Of a model without ages."""
    with located("population"):
        if population.pyramid is not None:
            raise ModelError("a population without ages has no pyramid. Remove one of the two.", "pyramid")
        for key, mend in (
            ("max_age", "Remove it, or remove ages = false."),
            ("survival", "Give `mortality`, as a number."),
            ("fertility", "Give `births`, the number born per unit of time."),
        ):
            if getattr(population, key) is not None:
                raise ModelError(f"{_NO_AGES}. {mend}", key)
        if population.births is not None and population.mortality is None:
            raise ModelError(
                "with births and no mortality the population grows without limit. Give `mortality`, or remove "
                "`births` for a closed population.",
                "births",
            )
    for name, own in vital.items():
        if own.fertility is not None:
            raise ModelError("without ages the births are constant. Remove it.", f"vital.{name}.fertility")
