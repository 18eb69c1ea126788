"""One step of Radau IIA collocation in time, for fields whose Jacobian is a structured operator."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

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
    """From `states`, which has the start and a guess at each stage. None if Newton's method does not reach `tol`.

    `rate` takes all the stages together. Changes are measured by their `norms`, over the `sizes` of the states.
    """
    correct, states, previous = _corrector(jacobian, length, norms).correct, states.copy(), np.inf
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
        if not np.isfinite(size) or (iteration > 3 and size * min(ratio, 1) ** (_ITERATIONS + 2 - iteration) > tol):
            return None
        previous = size
    return None
