"""Linear recurrences without a loop over their steps."""

from __future__ import annotations

import numpy as np

from ..arrays import Array


def scan(steps: Array, sources: Array, majorise: bool = False) -> Array:
    """All of x[k] = steps[k] @ x[k - 1] + sources[k], with x[-1] = 0, by pairing neighbours.

    With `majorise`, the result bounds |x| for any sources whose moduli are given. Moduli are taken of products of
    steps, which keeps the cancellation within them.
    """
    count = len(steps)
    if count <= 1:
        return sources
    early, late = slice(0, count - 1, 2), slice(1, count, 2)
    states = np.empty(sources.shape, dtype=np.result_type(steps, sources))
    applied = np.abs(steps) if majorise else steps
    states[late] = scan(steps[late] @ steps[early], applied[late] @ sources[early] + sources[late], majorise)
    states[0] = sources[0]
    states[2::2] = applied[2::2] @ states[1 : count - 1 : 2] + sources[2::2]
    return states
