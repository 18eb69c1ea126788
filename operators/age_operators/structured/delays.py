"""The delays within an operator: how strongly an input at one age shows at a later one, on a line Re z = x."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .operator import StructuredOperator


@dataclass(frozen=True, eq=False)
class Delays:
    """An input at age s shows at age a with strength exp(inputs[s] + outputs[a] - integral of (decay + x))."""

    ages: Array
    inputs: Array
    outputs: Array
    decay: Array  # cumulative
    fastest: float  # a bound on the local rates, leaving aside spikes that are too narrow to matter
    through_pools: float = 0.0  # the delay that is allowed for pools, whose own dynamics need not oscillate

    def amplification(self, x: float) -> float:
        """The logarithm of the greatest strength. As it passes zero, chains of roots begin."""
        loss = self.decay + x * self.ages
        return float((np.maximum.accumulate(self.inputs + loss) + self.outputs - loss).max())

    def line(self, amplification: float) -> float:
        """The x at which the amplification reaches a given positive value."""
        step = 1 / self.ages[-1]
        right = -float((np.diff(self.decay) / np.maximum(np.diff(self.ages), 1e-300)).min(initial=self.fastest))
        while self.amplification(right - step) < amplification and step < 1e6 * (self.fastest + 1 / self.ages[-1]):
            right, step = right - step, 2 * step
        while step > 0.02 / self.ages[-1] + 1e-9 * abs(right):
            step /= 2
            if self.amplification(right - step) < amplification:
                right -= step
        return right

    def reach(self, x: float, ages: Array, negligible: float) -> Array:
        """How far beyond each of `ages` the inputs up to there still show with a strength above `negligible`."""
        loss = self.decay + x * self.ages
        position = np.minimum(np.searchsorted(self.ages, ages, side="right"), len(self.ages) - 1)
        strongest = np.maximum.accumulate(self.inputs + loss)[position]
        later = np.maximum.accumulate((self.outputs - loss)[::-1])[::-1]
        last = np.searchsorted(-later, strongest - np.log(negligible))
        return np.where(last > position, self.ages[np.minimum(last, len(self.ages) - 1)] - ages, 0.0)

    def longest_delay(self, x: float, negligible: float) -> float:
        least = max(np.diff(self.ages).min(), 1e-9 * self.ages[-1], min(self.through_pools, 4 / (abs(x) + 1e-300)))
        return float(max(self.reach(x, self.ages, negligible).max(), least))


def _log_envelope(sizes: Array, weights: Array) -> Array:
    """sizes is (age, slot); each slot is measured against its own peak, unless that is a pole or a narrow spike."""
    peaks = np.minimum(sizes.max(axis=0), 1e3 * (weights @ sizes) / weights.sum())
    return np.log(np.clip((sizes / np.where(peaks > 0, peaks, 1)).max(axis=1, initial=0), 1e-300, 1))


def delays_of(operator: StructuredOperator, span: float = 0.0) -> Delays:
    """`span` is the time for which pools remember an input, if that is longer than the mesh."""
    mesh = operator.mesh
    ages = mesh.nodes.ravel()
    parts = [part.operator for part in operator.parts]
    fed = np.concatenate([np.abs(part.inputs).max(axis=1, initial=0) for part in parts], axis=2)
    seen = np.concatenate([np.abs(part.outputs).max(axis=2, initial=0) for part in parts], axis=1).swapaxes(1, 2)
    inputs, outputs = (_log_envelope(sizes.reshape(len(ages), -1), mesh.weights.ravel()) for sizes in (fed, seen))
    if operator.inflow.any():
        inputs[0] = 0.0
    decay = operator.transport.slowest_decay.ravel()
    cumulative = np.cumsum(np.minimum(np.r_[decay[0], (decay[1:] + decay[:-1]) / 2], decay) * np.diff(ages, prepend=0))
    rates = operator.transport.row_sums
    fastest = float(np.median(rates, axis=1)[mesh.widths > 1e-6 * ages[-1]].max())
    if not len(operator.pools):
        return Delays(ages, inputs, outputs, cumulative, fastest)
    fastest = max(fastest, np.abs(operator.pool_eigenvalues).max(), np.abs(operator.pool_matrix.diagonal()).max())
    return Delays(ages, inputs, outputs, cumulative, fastest, max(span, ages[-1]))
