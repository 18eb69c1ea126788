"""The corrections by the C kernel. `stages` has the same class, and says what it does."""

import numpy as np

from ..arrays import Array
from ..structured import _kernel, compiled  # type: ignore[attr-defined]
from ..structured.operator import StructuredOperator
from ..structured.resolvent import _inverse_by_blocks
from .stages import Modes, Norms


def _reals(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=float)


def _indices(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.int64)


class Corrector:
    def __init__(self, jacobian: StructuredOperator, modes: Modes, norms: Norms) -> None:
        shifts, mixing, pools = modes.shifts, jacobian.mixing, jacobian.pools
        integrals = np.empty((len(shifts), mixing.shape[1], jacobian.rank), dtype=complex)
        acting = mixing.any(axis=1) | (jacobian.direct is not None)
        handle = _kernel.stages(
            compiled.Factors(jacobian.transport, shifts, len(shifts), keep=False)._handle,
            (jacobian.inputs.shape[-1], _reals(jacobian.inputs), _indices(jacobian.input_index)),
            (jacobian.outputs.shape[1], _reals(jacobian.outputs), _indices(jacobian.output_index)),
            (jacobian.rank, _reals(jacobian.inflow), _indices(acting)),
            (len(pools), _indices(pools)),
            (mixing.shape[1], integrals),
        )
        matrix = jacobian.closing(mixing @ integrals, shifts)
        inverse = _inverse_by_blocks(matrix) if len(pools) else np.linalg.inv(matrix)
        given = np.concatenate([inverse @ mixing, inverse[..., pools]], axis=-1).T
        closure = _reals(np.concatenate([given.real, given.imag], axis=-1))
        matrices = _reals(modes.of_stages), _reals(modes.to_stages), closure
        self._arguments = handle, *matrices, _reals(norms.weights), _indices(norms.parts), norms.count

    def correct(self, rates: Array, states: Array) -> Array:
        norms = np.empty((self._arguments[-1], len(states)))
        _kernel.correct(self._arguments, _reals(rates), states, norms)
        return norms
