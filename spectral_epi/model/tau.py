"""The time since entering a compartment, `tau`, and where it may stand.

Without ages it is compiled to the variable `a`, so that every tool for a function of age serves for it. With them it
stays until `passes/clocks.py` writes it out.
"""

import re
from collections.abc import Mapping
from typing import Any

from ..base.errors import ModelError, located
from .mixing import BandMatrix
from .parts import Population
from .rates import Function, arguments_of, check_keys
from .tree import Node, substituted, variable

TAU = "<tau>"  # its name in trees, which no user can write

_PLACES = re.compile(r'flows\.".*"|vital\..*\.excess_mortality|forces\.\w+\.source\..*')
_NO_AGES = "the model has ages = false, so nothing depends on age"


def in_tau(spec: Any, ages: bool) -> tuple[Any, bool]:
    """A rate as if it were given by age, and whether that age is tau: so it is for steps in tau, and Python code.

    With ages, a Python function is of tau only if its first argument has that name.
    """
    if isinstance(spec, Mapping) and "tau" in spec:
        steps = dict(check_keys(spec, ("tau", "values", "scale"), ("tau", "values")))
        return {"ages": steps.pop("tau"), **steps}, True
    function = spec.function if isinstance(spec, Function) else spec
    if not callable(function):
        return spec, False
    first = [argument.name for argument in arguments_of(function)[:1]]
    return spec, first == ["tau"] if ages else first not in (["a"], ["age"])


def along_tau(tree: Node, ages: bool) -> Node:
    """A rate that `in_tau` gave as if by age, in tau again. With ages, the values of its steps keep their age."""
    if not ages:
        return substituted(tree, "a", variable(TAU))
    if tree.operator == "*":
        return Node("*", (tree.arguments[0], along_tau(tree.arguments[1], ages)))
    return Node(tree.operator, (variable(TAU), *tree.arguments[1:]), tree.data)


def _may_stand(key: str, ages: bool) -> bool:
    """With ages, a duration's mean may name the age at entry, a - tau."""
    return bool(_PLACES.fullmatch(key.removesuffix(".mean") if ages else key))


def refused_ages(key: str, ages: bool) -> list[str]:
    """The variables that `resolved` refuses under a key."""
    return ([] if ages else ["a", "b"]) + ([] if _may_stand(key, ages) or key.startswith("functions.") else [TAU])


def resolved(tree: Node, key: str, ages: bool) -> Node:
    """The tree, without ages with `a` for tau, if both stand only where they may."""
    if not ages and tree.names & {"a", "b"}:
        mend = "Use tau, the time since entering the compartment; steps are { tau = [0, 1], values = [2, 3] }."
        raise ModelError(f"{_NO_AGES}. {mend if _PLACES.fullmatch(key) else 'Leave the age out.'}", key)
    if TAU not in tree.names or key.startswith("functions."):
        return tree
    if not _may_stand(key, ages):
        raise ModelError(
            "this cannot depend on tau. It may stand in the rate of a flow out of a compartment, and in a "
            'compartment\'s weight as a source: source = { I = "exp(-tau)" }.',
            key,
        )
    return tree if ages else substituted(tree, TAU, variable("a"))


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
