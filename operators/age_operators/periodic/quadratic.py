"""A system whose rate is a sum of products of a channel and an entry of the state, which the kernel can step."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..threads import side_by_side

kernel: Any
try:
    from ..structured import _kernel as kernel  # type: ignore[attr-defined,no-redef]
except ImportError:  # installed without a C compiler
    kernel = None

_TOGETHER = 16  # runs, which the kernel steps at the cost of one
_SHARED = 100_000  # terms times stages, from which two threads share the runs
Terms = tuple[int, Array, Array]  # their number, their places (term, 3) and their coefficients


def terms_of(array: Array) -> Terms:
    """From an array (entry, channel, result). Those of one result and channel follow each other."""
    places = np.ascontiguousarray(np.argwhere(array.T))
    return len(places), places, array.T[*places.T]


def features_of(observed: Array, ratios: bool) -> Array:
    """With `ratios`, there follow each but the last over the last, and then the logarithm of that."""
    total = observed[..., -1:]
    return np.concatenate([observed, observed[..., :-1] / total, np.log(total)], axis=-1) if ratios else observed


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The terms take the state with a one after it. The channels are a `mixing` of features of the observed."""

    observation: Terms
    observed: int
    mixing: Array  # (step, stage, channel, feature), where the stages of a step are the ends and middles of its parts
    products: Terms

    def steps(self, lengths: Array, first: int, last: int, states: Array) -> Array:
        """The states (step, run, entry) from one edge of the steps to another, by the classical Runge-Kutta method."""
        mixing, lengths = self.mixing[first:last], lengths[first:last]
        (_, stages, channels, features), (runs, size) = mixing.shape, states.shape
        system = (size, self.observed, features, channels), self.observation, self.products, mixing

        def stepped(some: Array) -> Array:
            found = np.empty((len(lengths), *some.shape))
            kernel.runge_kutta(*system, len(lengths), stages // 2, lengths, len(some), some.copy(), found)
            return found

        if runs <= _TOGETHER or self.products[0] * len(lengths) * stages < _SHARED:
            return stepped(states)
        half = _TOGETHER * ((runs - 1) // (2 * _TOGETHER) + 1)
        return np.hstack(side_by_side(partial(stepped, states[:half]), partial(stepped, states[half:])))
