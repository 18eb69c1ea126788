"""The rules for pools: amounts that have no age and are no part of the host, such as vectors or a reservoir."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..base.errors import ModelError
from .compiled import CompiledForce, PoolFlow, Term
from .rates import Steps, is_time_steps
from .tau import TAU
from .tree import Node

if TYPE_CHECKING:
    from .model import Model


def require_ageless(term: Term) -> Term:
    if term.tree.names & {"a", TAU}:
        raise ModelError(
            "a pool has no age, so this cannot depend on `a` or `tau`. Put the age in a force's kernel.", term.key
        )
    return term


def crossing(ends: Sequence[str], pools: Sequence[str]) -> ModelError:
    """The error for a flow between a pool and a compartment."""
    if ends[0] in pools:
        mend = f'To let it infect, make it the source of a force. To empty it, write "{ends[0]} ->".'
    else:
        mend = f'For shedding, give a force the source "{ends[0]}", and write "-> {ends[1]}" = that force.'
    return ModelError(f"a flow cannot join a pool and a compartment, as a pool is no part of the host. {mend}")


def missing_ages(force: CompiledForce, flows: Mapping[PoolFlow, Term]) -> dict[str, str]:
    """The ages, `a` and `b`, on which a force's kernel may not depend, each with the reason."""
    reasons = {}
    if force.pool_sources:
        reasons["b"] = "its source is a pool, which has no age. Give a function of `a` alone."
    if any(force.name in flow.tree.names for flow in flows.values()):
        reasons["a"] = "it acts on a pool, which has no age. Give a function of `b` alone, or weigh the source."
    if len(reasons) == 2:
        return dict.fromkeys(reasons, "it leads from a pool to a pool, and pools have no age. Give a number.")
    return reasons


def kernel_error(force: str, age: str, reason: str) -> ModelError:
    return ModelError(f"the kernel depends on `{age}`, but {reason}", f"forces.{force}.kernel")


def check_kernel(force: CompiledForce, given: object, flows: Mapping[PoolFlow, Term]) -> None:
    """A matrix or a Python function is checked later, by its values."""
    if isinstance(force.kernel, Node) and all(node.operator != "call" for node in force.kernel.walk()):
        missing = missing_ages(force, flows)
        if not missing and isinstance(given, Steps | Mapping) and not is_time_steps(given):
            raise ModelError(
                "this force leads from host to host, so its steps need a row for each band of `a`, as in "
                "values = [[9, 2], [2, 4]].",
                f"forces.{force.name}.kernel.values",
            )
        for age, reason in missing.items():
            if age in force.kernel.names:
                raise kernel_error(force.name, age, reason)


def infected_share(model: Model, shares: Mapping[str, Any]) -> Any:
    """The sum of numbers or arrays over the host's infected compartments: `model.infected` may list pools too."""
    none = 0.0 * (shares[model.compartments[0]] > 0)  # zeros of the same shape, even where an error is infinite
    return sum((shares[name] for name in model.infected if name not in model.pools), none)
