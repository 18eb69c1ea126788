"""One step of Radau IIA collocation in time, for fields whose Jacobian is a structured operator."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..arrays import Array
from ..structured import reference, solve
from ..structured.operator import StructuredOperator
from . import stages
from .stages import Modes, Norms

if solve.implementation is not reference:
    from . import compiled

STAGES = 7
_ITERATIONS = 14


@dataclass(frozen=True, eq=False)
class Scheme:
    times: Array  # of the stages, in (0, 1]
    derivative: Array  # at the stages, of the polynomial that is zero at time zero
    shifts: Array  # its eigenvalues: the real one, then one of each conjugate pair
    of_rates: Array  # these three are as in `Modes`, for a step of length one
    of_changes: Array
    to_stages: Array
    to_coefficients: Array  # values at time zero and the stages -> Chebyshev coefficients

    @cached_property
    def with_start(self) -> Array:
        return np.append(0.0, self.times)


@cache
def scheme() -> Scheme:
    nodes = legendre.legroots(np.r_[np.zeros(STAGES - 1), -1, 1]).real  # complex in type from NumPy 2.5
    times = np.r_[(np.sort(nodes)[:-1] + 1) / 2, 1.0]
    x = np.r_[-1.0, 2 * times - 1]
    to_coefficients = np.linalg.inv(chebyshev.chebvander(x, STAGES))
    derivative = 2 * (chebyshev.chebvander(x, STAGES - 1) @ chebyshev.chebder(to_coefficients))[1:, 1:]
    values, vectors = np.linalg.eig(derivative)
    kept = np.argsort(values.imag)[STAGES // 2 :]
    weights = np.where(values[kept].imag > 0, 2, 1)
    to_modes, from_modes = np.linalg.inv(vectors)[kept], vectors[:, kept] * weights
    of_rates, to_stages = np.vstack([to_modes.real, to_modes.imag]), np.hstack([from_modes.real, -from_modes.imag])
    # The error is the last term in time, less the part that belongs to modes much faster than the step. The solve
    # with the real shift damps that as the step itself does, and has room for it in its imaginary part.
    of_changes, spare = -of_rates @ derivative, len(kept)
    of_rates[spare], of_changes[spare], to_stages[:, spare] = 0, to_coefficients[-1, 1:] * values[kept[0]].real, 0
    to_stages = np.vstack([to_stages, np.eye(2 * spare)[spare]])
    return Scheme(times, derivative, values[kept], of_rates.T, of_changes.T, to_stages.T.copy(), to_coefficients)


@dataclass(frozen=True, eq=False)
class RadauStep:
    fields: Array  # (time, panel, component, node), at time zero and the stages
    error: float  # the size of the last term of the polynomial in time
    iterations: int


class LengthControl:
    """Chooses the lengths of steps. Where the best length is falling, it is expected to fall again (Gustafsson)."""

    def __init__(self, tol: float) -> None:
        self._tol, self._best = tol, 0.0

    def after(self, step: RadauStep, length: float) -> float:
        """The length to try next, whether or not this step met the tolerance."""
        best, trend = 0.8 * length * (self._tol / (step.error + 1e-300)) ** (1 / STAGES), 1.0
        if step.error <= self._tol:
            trend, self._best = max(best / max(self._best, best), 0.6), best
        return min(max(trend * best, 0.2 * length), length * min(3.0, 7.5 / step.iterations))


class Past(NamedTuple):
    """The last step."""

    length: float
    terms: Array  # see `terms_of`
    sizes: Array  # of each term


def _combined(matrix: Array, states: Array) -> Array:
    return (matrix @ states.reshape(len(states), -1)).reshape(len(matrix), *states.shape[1:])


def terms_of(states: Array) -> Array:
    """The Chebyshev coefficients in time of a step's states, after the constant."""
    return _combined(scheme().to_coefficients[1:], states)


def predicted(start: Array, length: float, past: Past | None) -> Array:
    """The start and a guess at the stages. Terms grow outside their step, so the series ends before its smallest."""
    if past is None:
        return np.repeat(start[None], STAGES + 1, axis=0)
    angles = np.arccosh(1 + 2 * length / past.length * scheme().with_start)
    changes = np.cosh(angles[:, None] * np.arange(1, STAGES + 1)) - 1
    changes[:, (changes[STAGES // 2] * past.sizes).argmin() :] = 0
    return start + _combined(changes, past.terms)


def _corrector(jacobian: StructuredOperator, length: float, norms: Norms) -> Any:
    rule = scheme()
    of_stages = np.concatenate([rule.of_rates, rule.of_changes / length])
    kind = compiled if jacobian.width and solve.implementation is not reference else stages
    return kind.Corrector(jacobian, Modes(rule.shifts / length, of_stages, rule.to_stages), norms)


def radau_step(
    rate: Callable[[Array], Array],
    jacobian: StructuredOperator,
    states: Array,
    length: float,
    norms: Norms,
    sizes: Callable[[Array], Array],
    tol: float,
) -> RadauStep | None:
    """`states` has the start and a guess at each stage, and is corrected in place. None if `tol` is not reached.

    `rate` takes all the stages together. Changes are measured by their `norms`, over the `sizes` of the states.
    """
    correct, previous = _corrector(jacobian, length, norms).correct, np.inf
    for iteration in range(1, _ITERATIONS + 1):
        changes = correct(rate(states[1:]), states)
        if iteration == 1:  # it may be the whole change, and then tells nothing of convergence
            continue
        if not previous < 0.02:  # after that the sizes have settled
            scales = sizes(states)[:, None]
        changes /= scales
        size = float(changes[:, :-1].max())
        ratio = size / previous
        if size < tol or (iteration > 2 and size * ratio < tol * (1 - ratio)) or (size < 1e-11 and ratio > 0.5):
            return RadauStep(states, float(changes[:, -1].max()), iteration)
        if not math.isfinite(size) or (iteration > 3 and size * min(ratio, 1) ** (_ITERATIONS + 2 - iteration) > tol):
            return None
        previous = size
    return None
