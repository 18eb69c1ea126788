"""A change of basis that sharpens the bound on the tail of a count."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..structured.operator import StructuredOperator


def with_group_totals(operator: StructuredOperator) -> StructuredOperator:
    """The same K(z), with the slowest component of each mutually coupled group replaced by the group's total.

    A flow within a group leaves its total alone, and the total is what decays slowly. A bound that takes the modulus
    of each component loses that cancellation, unless the total is itself a component.
    """
    forward = np.eye(operator.width)
    own_rates = np.einsum("kiin,kn->i", operator.local, operator.mesh.weights)
    for group in operator.groups:
        forward[group[own_rates[group].argmax()], group] = 1
    backward = 2 * np.eye(operator.width) - forward
    return replace(
        operator,
        local=np.einsum("ij,kjln,lm->kimn", forward, operator.local, backward, optimize=True),
        inputs=np.einsum("ij,kjns->kins", forward, operator.inputs),
        outputs=np.einsum("ksjn,ji->ksin", operator.outputs, backward),
        inflow=forward @ operator.inflow,
    )
