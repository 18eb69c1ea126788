"""The corrections by the C kernel. `stages` has the same class, and says what it does."""

import numpy as np

from ..arrays import Array
from ..structured import _kernel, compiled  # type: ignore[attr-defined]
from ..structured.operator import StructuredOperator
from .stages import Modes, Norms


def _reals(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=float)


def _indices(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.int64)


class Corrector(compiled.Factors):
    def __init__(self, jacobian: StructuredOperator, modes: Modes, norms: Norms) -> None:
        super().__init__(jacobian.transport, modes.shifts, len(modes.shifts), keep=False)
        handle = _kernel.stages(
            self._handle,
            (jacobian.inputs.shape[-1], _reals(jacobian.inputs), _indices(jacobian.input_index)),
            (jacobian.outputs.shape[1], _reals(jacobian.outputs), _indices(jacobian.output_index)),
            _reals(jacobian.inflow),
            (len(jacobian.pools), _indices(jacobian.pools)),
            jacobian.mixing.shape,
            _reals(jacobian.mixing),
            None if jacobian.direct is None else _reals(jacobian.direct),
        )
        matrices = _reals(modes.of_stages), _reals(modes.to_stages)
        self._arguments = handle, *matrices, _reals(norms.weights), _indices(norms.parts), norms.number

    def correct(self, rates: Array, states: Array) -> Array:
        norms = np.empty((self._arguments[-1], len(states)))
        _kernel.correct(self._arguments, _reals(rates), states, norms)
        return norms
