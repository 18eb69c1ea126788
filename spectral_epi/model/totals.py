"""The rules for totals: weighted numbers of people, on which births, deaths, flows and kernels may depend."""

from __future__ import annotations

import re
from collections.abc import Set
from dataclasses import replace

from ..base.errors import ModelError
from .compiled import Compiled, CompiledForce, Term
from .tree import TIME, Node, constant, factors_of, product_of

_PLACES = re.compile(
    r'flows\.".*"|vital\..*|population\.(fertility|mortality)|strata\..*\.moves\..*|forces\.\w+\.kernel'
)
_MOST_TERMS = 400
_ONE = constant(1.0)


def _separated(node: Node, names: Set[str]) -> list[tuple[Node, Node]] | None:
    if not node.names & names:
        return [(_ONE, node)]
    if "a" not in node.names:
        return [(node, _ONE)]
    x = node.arguments
    if node.operator == "steps" and x[0].data == TIME:
        limits, count = x[: node.data + 1], node.data
        during = [
            replace(node, arguments=(*limits, *(constant(float(j == k)) for j in range(count)))) for k in range(count)
        ]
        return _separated(Node("+", tuple(map(product_of, zip(during, x[count + 1 :], strict=True)))), names)
    if node.operator == "exp" and x[0].operator == "+":
        return _separated(product_of(Node("exp", (part,)) for part in x[0].arguments), names)
    parts = [own for argument in x if (own := _separated(argument, names))]
    if len(parts) < len(x):
        return None
    match node.operator:
        case "+":
            return [pair for part in parts for pair in part]
        case "negate":
            return [(Node("negate", (gain,)), shape) for gain, shape in parts[0]]
        case "*" | "/" if node.operator == "*" or len(parts[1]) == 1:
            return [
                (Node(node.operator, (gain, other)), Node(node.operator, (shape, its)))
                for gain, shape in parts[0]
                for other, its in parts[1]
            ][: _MOST_TERMS + 1]
    return None


def separated(fertility: Term, totals: Set[str]) -> list[tuple[Node, Node]]:
    """As a sum of products: of a function of the totals and the time, and one of age. Births are then a function of a
    few integrals."""
    pairs = _separated(fertility.tree, {*totals, TIME})
    if pairs is None or len(pairs) > _MOST_TERMS:
        raise ModelError(
            "it must be a sum of products, each of a function of age and a function of the totals and the time, such "
            'as "between(a, 2, 9) * exp(-N / K) + between(a, 9, 20) / (1 + N)". Write it so.',
            fertility.key,
        )
    return pairs


def with_crowding(force: CompiledForce, totals: Set[str]) -> CompiledForce:
    """With the factors of its kernel that name totals set apart."""
    if not any(term.tree.names & totals for term in force.kernel_terms):
        return force
    key, factors = f"forces.{force.name}.kernel", factors_of(force.kernel) if isinstance(force.kernel, Node) else []
    crowding = product_of(factor for factor in factors if factor.names & totals)
    if crowding.names & {"a", "b", TIME} or not factors:
        raise ModelError(
            'a total may only multiply a kernel, by a factor without age or time, as in "exp(-a) * beta / (1 + N)". '
            "Write it so, or move the total into the flow.",
            key,
        )
    kernel = product_of(factor for factor in factors if not factor.names & totals)
    return replace(force, kernel=kernel, crowding=Term(key, crowding))


def check_totals(compiled: Compiled) -> None:
    """Where totals may stand, and what a host that changes cannot be combined with."""
    host = compiled.demography
    for term in compiled.terms + compiled.targets if compiled.totals else ():
        named = sorted({name for tree in term.trees for name in tree.names} & compiled.totals.keys())
        if named and (type(term) is not Term or not _PLACES.fullmatch(term.key)):
            raise ModelError(
                f"this cannot depend on the total {named[0]}. A total may stand in fertility, mortality, excess "
                "mortality, kernels, and the rates of flows and moves.",
                term.key,
            )
    changing = [term for term in (host.mortality, *compiled.fertility.values()) if term and compiled.varies(term)]
    key = "totals" if compiled.totals else changing[0].key if changing else None
    if key and host.observed:
        raise ModelError("a pyramid is held fixed, so the population cannot change. Give a life table instead.", key)
    if compiled.by_tau and (key or (not host.ages and compiled.fertility)):
        raise ModelError(
            "this cannot be combined with tau, the time since entry. Give each stay as a rate, or as "
            '{ duration = "gamma", mean = ..., shape = 12 } or a smaller whole shape.',
            key or "population.fertility",
        )
