"""Floquet modes of a linearisation about a field that has jumps, corrected along the cohorts.

The channels act on that field, so a mode is followed beside it, in one system. What the mesh's equations leave of the
result is then a source in them, and a step of Newton's method gives a better mode and multiplier.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, matvec
from ..structured.transport import Rates, Transport
from .cohorts import PeriodicTransport
from .operator import PeriodicOperator
from .propagator import Propagator

_MOST_STEPS = 8
# The least gain of a step, and the greatest that is believed: a change that is smaller still is so by chance.
_GAINS = 5, 1000
# From the channels (time, channel), the rates at which the components of that field feed those of the mode.
Coupling = Callable[[Array], Rates]


class _Linear(NamedTuple):
    operator: PeriodicOperator
    propagator: Propagator
    multiplier: complex
    coupling: Coupling


def _fed(coupling: Coupling, probe: PeriodicOperator) -> Coupling:
    """With the factors that `fed` has put on the inputs of an operator, which were all one."""
    gains, factors = probe.inputs[0, :, :, 0], np.ones(probe.rank)
    panels, _, slots = changed = np.nonzero(gains != 1)
    factors[probe.input_index[panels, slots]], where = gains[changed], (gains != 1).any(axis=2)[..., None]

    def fed(signal: Array) -> Rates:
        plain, scaled = coupling(signal), coupling(signal * factors)
        return {(i, j): np.where(where[:, i], rate, plain.get((i, j), 0.0)) for (i, j), rate in scaled.items()}

    return fed if len(panels) else coupling


def _channels(operator: PeriodicOperator, states: Array) -> Array:
    """Their values (time, channel) along a solution."""
    fields = states[:, : operator.field_size].reshape(len(states), *operator.field_shape)
    integrals, pools = np.zeros((operator.integral_count, len(states))), operator.pools
    slots = np.einsum("...ksin,...kin->ks...", operator.outputs, fields * operator.mesh.weights[:, None])
    np.add.at(integrals, operator.output_index, slots)
    instant = ~np.isin(np.arange(operator.rank), pools)
    signal = matvec(operator.mixing, integrals.T)
    signal[:, pools] = states[:, operator.field_size :]
    return matvec(np.linalg.inv(np.eye(operator.rank) - instant[:, None] * operator.direct), signal)


def _beside(first: Array, second: Array) -> Array:
    """The block diagonal matrices."""
    size, shape = first.shape[-1], np.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    both = np.zeros((*shape, *(size + second.shape[-1],) * 2))
    both[..., :size, :size], both[..., size:, size:] = first, second
    return both


@dataclass(frozen=True, eq=False)
class Modes:
    base: PeriodicTransport  # the equation of the field about which an operator is the linearisation
    fields: Array  # its solution
    coupling: Coupling
    sizes: Array  # of the entries of a state

    def _defects(self, linear: _Linear, parts: list[Array]) -> list[Array]:
        """The mesh's residuals (time, entry) for the real and any imaginary part of the mode that the cohorts give,
        under the channels of these parts. A period begins where the one before ended, divided by the multiplier."""
        base, operator, own, count = self.base, linear.operator, linear.operator.transport, len(parts)
        known, signals, each = base.transport.width, [_channels(operator, part) for part in parts], np.eye(count)
        rates, unit, base_unit = dict(base.transport.rates), np.eye(own.width), np.eye(known)
        for first, signal in zip((known, known + own.width), signals, strict=False):
            rates |= {(first + i, first + j): rate for (i, j), rate in own.rates.items()}
            rates |= {(first + i, j): rate for (i, j), rate in linear.coupling(signal).items()}
        rates = {pair: rate[0] if rate.shape[:-2] == (1,) else rate for pair, rate in rates.items()}
        jumps = {k: _beside(jump, np.kron(each, own.jumps.get(k, unit))) for k, jump in base.transport.jumps.items()}
        inverse, impulses = 1 / linear.multiplier, {}
        turn = np.array([[inverse.real, -inverse.imag], [inverse.imag, inverse.real]])[:count, :count]
        for piece in {0, *base.impulses}:
            field = operator.impulses[piece].field if piece in operator.impulses else unit
            both = _beside(base.impulses.get(piece, base_unit), np.kron(each if piece else turn, field))
            impulses[piece] = np.broadcast_to(both, (*own.mesh.nodes.shape, *both.shape[-2:]))
        inflow = np.hstack([base.inflow, *(matvec(operator.inflow, signal) for signal in signals)])
        whole = replace(
            base, transport=Transport(own.mesh, inflow.shape[1], rates, jumps), inflow=inflow, impulses=impulses
        )
        fields = whole.along_cohorts(known)
        fields[:, :, :known] = self.fields
        residuals = np.split(whole.residual(fields)[:, :, known:], count, axis=2)
        return [np.pad(part.reshape(len(part), -1), [(0, 0), (0, len(operator.pools))]) for part in residuals]

    def _iterated(
        self, at: Callable[[complex], _Linear], x: complex, vector: Array, tol: float
    ) -> tuple[complex, float]:
        """A scalar, which gives an operator and a multiplier of it, and the error that is left in the scalar.

        The multiplier, less the one that the operator has, rises with the scalar at a rate of one.
        """
        from scipy.sparse.linalg import LinearOperator, gmres

        sizes, units = self.sizes, np.array([1, 1j] if x.imag else [1.0])
        state = (state := vector / sizes) / state[np.abs(state).argmax()]
        state, x = (state, x) if x.imag else (state.real, x.real)
        normal, defects, change = state.conj() / np.vdot(state, state), list[Array](), 1.0

        last = np.inf  # the length of a step in the state

        def columns(state: Array) -> Array:
            return np.outer(state * sizes, units.conj()).real

        def bordered(step: Array) -> Array:
            """Its part along the state stands for the step in the multiplier."""
            rest = step - (along := normal @ step) * state
            return multiplier * rest - propagator.advance(columns(rest)) @ units / sizes + along * state

        for _ in range(_MOST_STEPS):
            (_, propagator, multiplier, _), starts = (here := at(x)), columns(state).T
            sources = [propagator.source(-own) for own in defects] or [None] * len(units)
            defects = self._defects(here, list(map(propagator.trajectory, starts, sources)))
            sources = [propagator.source(-own) for own in defects]
            misfit = np.hstack(list(map(propagator.advance, starts[..., None], sources))) @ units / sizes
            linear = LinearOperator((len(state),) * 2, bordered, dtype=state.dtype)
            step = gmres(linear, misfit - multiplier * state, rtol=1e-5, restart=150, maxiter=1)[0]
            before, change = change, abs(along := normal @ step)
            state, x = state + step - along * state, x + along
            if (error := max(change / _GAINS[0], before / _GAINS[1])) < tol:
                return x, error
            if not (size := float(np.linalg.norm(step))) < last:
                break
            last = size
        return x, max(change, before)

    def multiplier(
        self, operator: PeriodicOperator, propagator: Propagator, value: complex, vector: Array, tol: float
    ) -> tuple[complex, float]:
        """The one near this eigenvalue and vector of the mesh, and the error of the iteration."""
        return self._iterated(lambda x: _Linear(operator, propagator, x, self.coupling), value, vector, tol)

    def root(
        self,
        operator: PeriodicOperator,
        varied: Callable[[PeriodicOperator, float], PeriodicOperator],
        vector: Array,
        tol: float,
    ) -> tuple[float, float]:
        """The same for the scalar near zero at which a multiplier of the `varied` operator is one. Its logarithm must
        fall with the scalar at a rate of about one."""
        probe = replace(operator, inputs=np.ones((1, *operator.inputs.shape[1:3], 1, operator.inputs.shape[4])))

        def at(x: complex) -> _Linear:
            own = varied(operator, x.real)
            return _Linear(own, Propagator(own), 1.0, _fed(self.coupling, varied(probe, x.real)))

        x, error = self._iterated(at, 0.0, vector, tol)
        return x.real, error
