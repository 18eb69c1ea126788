"""A change of basis that sharpens the bound on the tail of a count."""

from __future__ import annotations

import numpy as np

from ..structured.operator import StructuredOperator


def with_group_totals(operator: StructuredOperator) -> StructuredOperator:
    """The same K(z), with the slowest component of each mutually coupled group replaced by the group's total.

    A flow within a group leaves its total alone, and the total is what decays slowly. A bound that takes the modulus
    of each component loses that cancellation, unless the total is itself a component.
    """
    forward = np.eye(operator.width)
    transport = operator.transport
    own_rates = np.array([(transport.rate(i, i) * operator.mesh.weights).sum() for i in range(operator.width)])
    for group in transport.pattern.groups:
        forward[group[own_rates[group].argmax()], group] = 1
    return operator.transformed(forward, 2 * np.eye(operator.width) - forward)
