"""Newton's corrections to the stages of a step, in plain NumPy: the standard for the C kernel, and its fallback."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..structured.operator import StructuredOperator
from ..structured.resolvent import Resolvent


class Modes(NamedTuple):
    """The stages' equations come apart into one for each shift. All real parts go before the imaginary ones."""

    shifts: Array
    of_stages: Array  # (the stages' rates and then their changes from the start, part of a mode): the residual
    to_stages: Array  # (part of a mode, the stages and last the error)


class Norms(NamedTuple):
    """The weighted sums of absolute values, over each part of a flat state."""

    weights: Array
    parts: Array
    number: int  # of parts


class Corrector:
    def __init__(self, jacobian: StructuredOperator, modes: Modes, norms: Norms) -> None:
        self._solve, self._modes, self._norms = Resolvent(jacobian, modes.shifts).solve, modes, norms

    def correct(self, rates: Array, states: Array) -> Array:
        """Correct the stages in place, which follow the start in `states`, given their rates of change.

        Returns the norms (part, row) of each stage's correction, and last of the error.
        """
        (weights, parts, count), flat = self._norms, states.reshape(len(states), -1)
        known = np.concatenate([rates.reshape(len(rates), -1), flat[1:] - flat[0]])
        real, imaginary = (self._modes.of_stages.T @ known).reshape(2, -1, *states.shape[1:])
        solved = self._solve(real + 1j * imaginary).reshape(len(real), -1)
        rows = self._modes.to_stages.T @ np.concatenate([solved.real, solved.imag])
        flat[1:] += rows[:-1]
        return np.column_stack([np.bincount(parts, weights * np.abs(row), count) for row in rows])
