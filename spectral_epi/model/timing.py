"""Where the time may stand in a model."""

from dataclasses import replace

from ..base.errors import ModelError
from .compiled import Compiled, Term
from .tree import TIME, Node

_PLACES = (
    "fertility, mortality, flows, moves, kernels, scales, the weights of settings, the shares of pulses and campaigns, "
    "and `imported`"
)


def may_vary(key: str) -> bool:
    table, _, rest = key.partition(".")
    if table == "forces":
        return rest.partition(".")[2].split(".")[0] in ("kernel", "contacts", "scale", "imported")
    if table in ("pulses", "campaigns"):
        return "shares" in rest.rpartition('"')[2]
    return (
        table in ("flows", "vital")
        or key in ("population.fertility", "population.mortality")
        or (table == "strata" and '.moves."' in rest)
    )


def timed_terms(compiled: Compiled) -> list[Term]:
    return list(dict.fromkeys(term for term in compiled.terms + compiled.targets if TIME in term.tree.names))


def check_places(compiled: Compiled) -> None:
    for term in timed_terms(compiled):
        if not may_vary(term.key) or type(term) is not Term:
            raise ModelError(f"this cannot depend on time. The time t may stand in {_PLACES}.", term.key)
        for node in term.tree.walk():
            limits_ = node.arguments[: node.data + 1] if node.operator == "steps" else node.arguments
            names = {name for limit in limits_ for name in limit.names} if node.operator in ("steps", "between") else ()
            if TIME in names and ("a" in names or "b" in names):
                raise ModelError(
                    "the age at which a rate jumps cannot move with time. Use steps in time whose values are "
                    'expressions in age, such as { times = [0, 5], values = [0, "between(a, 1, 9)"] }.',
                    term.key,
                )


def unstepped(node: Node, time: Node) -> Node:
    """The expression with `time` in place of the time, except in steps in time, which repeat by definition."""
    if node.operator == "name" and node.data == TIME:
        return time
    kept = int(node.operator == "steps" and node.arguments[0].data == TIME)
    others = (unstepped(argument, time) for argument in node.arguments[kept:])
    return replace(node, arguments=(*node.arguments[:kept], *others))
