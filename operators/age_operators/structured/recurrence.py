"""Linear recurrences without a loop over their steps."""

import numpy as np

from ..arrays import Array


def products(steps: Array) -> list[Array]:
    """The steps, the products of their neighbouring pairs, the products of those pairs, and so on."""
    levels = []
    while len(steps) > 1:
        levels.append(steps)
        steps = steps[1::2] @ steps[:-1:2]
    return levels


def scan(levels: list[Array], sources: Array) -> Array:
    """All of x[k] = steps[k] @ x[k - 1] + sources[k], with x[-1] = 0, given the `products` of the steps.

    Given their moduli and those of the sources, the result bounds |x|, and keeps the cancellation within each product.
    """
    states = sources.astype(np.result_type(sources, *levels[:1]))
    for depth, steps in enumerate(levels):
        own = states[2**depth - 1 :: 2**depth]
        own[1::2] += steps[1::2] @ own[:-1:2]
    for depth, steps in reversed(list(enumerate(levels))):
        own = states[2**depth - 1 :: 2**depth]
        own[2::2] += steps[2::2] @ own[1:-1:2]
    return states
