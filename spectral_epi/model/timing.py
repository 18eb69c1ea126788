"""Time in a model: where it may stand, and campaigns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from ..base import limits
from ..base.errors import ModelError, located
from .compiled import Campaign, Compiled, Term
from .mixing import BandMatrix
from .rates import as_list, check_keys
from .tree import TIME, Node

_PLACES = "flows, kernels, scales, the weights of settings, the shares of pulses and campaigns, and `imported`"


def terms_in(part: Any) -> Iterator[Term]:
    """Every term in a part of a compiled model, with each kernel as one or more."""
    if isinstance(part, Term):
        yield part
    if isinstance(part, Mapping | tuple | list):
        for item in part.values() if isinstance(part, Mapping) else part:
            yield from terms_in(item)
    elif is_dataclass(part) and type(part) not in (Term, Node, BandMatrix):
        yield from terms_in([getattr(part, field.name) for field in fields(part)])
        if kernel := getattr(part, "kernel", None):
            key = f"forces.{part.name}.{'contacts' if getattr(kernel, 'contacts', False) else 'kernel'}"  # type: ignore[union-attr]
            yield from (Term(key, tree) for tree in (kernel.trees if isinstance(kernel, BandMatrix) else [kernel]))


def may_vary(key: str) -> bool:
    table, _, rest = key.partition(".")
    if table == "forces":
        return rest.partition(".")[2].split(".")[0] in ("kernel", "contacts", "scale", "imported")
    if table in ("pulses", "campaigns"):
        return "shares" in rest.rpartition('"')[2]
    return table == "flows" or (table == "vital" and rest.endswith("excess_mortality"))


def timed_terms(compiled: Compiled) -> list[Term]:
    return list(dict.fromkeys(term for term in terms_in(compiled) if TIME in term.tree.names))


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


def compile_campaigns(
    table: list[tuple[str, Any]],
    index: Callable[[Any], int],
    number: Callable[[str, Any], Any],
    rate: Callable[[str, Any], Term],
) -> tuple[Campaign, ...]:
    campaigns = []
    for arrow, given in table:
        key = f'campaigns."{arrow}"'
        with located(key):
            ends = str(arrow).replace("→", "->").split("->")
            if len(ends) != 2 or ends[0].strip() == ends[1].strip():
                raise ModelError('a campaign is written "FROM -> TO", between two compartments.')
            origin, target = (index(end.strip()) for end in ends)
            check_keys(given, ("times", "shares"), ("times", "shares"))
            with located("times"):
                times = as_list(given["times"], limits.STEPS)
            with located("shares"):
                shares = as_list(given["shares"], limits.STEPS)
                if len(shares) != len(times):
                    raise ModelError(f"there are {len(times)} times but {len(shares)} shares. Give one for each time.")
        known: dict[str, Term] = {}  # a share that is written many times is surveyed once
        for time, share in zip(times, shares, strict=True):
            term = rate(f"{key}.shares", share)
            term = known.setdefault(share, term) if isinstance(share, str) else term
            campaigns.append(Campaign(origin, target, number(f"{key}.times", "" if time is None else time), term))
    return tuple(campaigns)
