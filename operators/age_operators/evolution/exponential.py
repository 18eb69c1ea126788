"""Krogstad's exponential Runge-Kutta step, of order four, for many small states at once."""

from collections.abc import Callable
from math import factorial

import numpy as np

from ..arrays import Array

_TERMS = 9


def _doubled(phi: list[Array]) -> list[Array]:
    """phi_0 to phi_3 of twice the matrix."""
    return [(phi[0] @ phi[k] + sum(phi[j] / factorial(k - j) for j in range(1, k + 1))) / 2**k for k in range(4)]


def _phi(matrix: Array) -> list[Array]:
    """By products alone, so that a block of zeros stays exactly so, which SciPy's expm does not promise."""
    doublings, unit = int(np.ceil(np.log2(max(np.abs(matrix).sum(axis=0).max(), 1.0)))) + 1, np.eye(len(matrix))
    phi = [unit / factorial(_TERMS)]
    for k in range(_TERMS - 1, -1, -1):
        phi = [unit / factorial(k) + matrix @ phi[0] / 2**doublings, *phi[:3]]
    for _ in range(doublings):
        phi = _doubled(phi)
    return phi


class ExponentialStep:
    """For du/dt = rate(u), whose stiff part is the constant `matrix`."""

    def __init__(self, matrix: Array, length: float) -> None:
        whole = _doubled(half := _phi(matrix * length / 2))
        self._matrix = np.ascontiguousarray(matrix.T)
        self._half = [np.ascontiguousarray(length * phi.T) for phi in half[1:3]]
        self._whole = [np.ascontiguousarray(length * phi.T) for phi in whole[1:]]

    def __call__(self, rate: Callable[[int, Array], Array], states: Array) -> Array:
        """`rate` takes 0, 1 or 2 for the beginning, middle or end of the step, and states (member, entry)."""
        slope = rate(0, states)

        def rest(stage: int, change: Array) -> Array:
            return rate(stage, states + change) - slope - change @ self._matrix

        halfway, across = slope @ self._half[0] / 2, slope @ self._whole[0]
        second = rest(1, halfway)
        third = rest(1, halfway + second @ self._half[1])
        last = rest(2, across + 2 * third @ self._whole[1])
        return (
            states
            + across
            + (2 * (second + third) - last) @ self._whole[1]
            + 4 * (last - second - third) @ self._whole[2]
        )
