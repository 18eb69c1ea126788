"""One step of Radau IIA collocation in time, for fields whose Jacobian is a structured operator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..arrays import Array
from ..structured.operator import StructuredOperator
from ..structured.resolvent import Resolvent

STAGES = 7
_ITERATIONS = 14


@dataclass(frozen=True, eq=False)
class Scheme:
    times: Array  # of the stages, in (0, 1]
    derivative: Array  # at the stages, of the polynomial that is zero at time zero
    shifts: Array  # its eigenvalues: the real one, then one of each conjugate pair
    to_modes: Array
    from_modes: Array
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
    return Scheme(
        times, derivative, values[kept], np.linalg.inv(vectors)[kept], vectors[:, kept] * weights, to_coefficients
    )


@dataclass(frozen=True, eq=False)
class RadauStep:
    fields: Array  # (time, panel, component, node), at time zero and the stages
    error: float  # the size of the last term of the polynomial in time
    iterations: int


def _mix(matrix: Array, fields: Array) -> Array:
    return (matrix @ fields.reshape(len(fields), -1)).reshape(-1, *fields.shape[1:])


def radau_step(
    rate: Callable[[Array], Array],
    jacobian: StructuredOperator,
    start: Array,
    length: float,
    norm: Callable[[Array, Array], float],
    tol: float,
) -> RadauStep | None:
    """None if Newton's method does not reach `tol`.

    `rate` takes the fields at all the stages together, and norm(change, fields) measures a change in such fields.
    """
    rule = scheme()
    solve = Resolvent(jacobian, rule.shifts / length).solve
    changes, previous = np.zeros((STAGES, *start.shape)), np.inf
    for iteration in range(1, _ITERATIONS + 1):
        residual = rate(start + changes) - _mix(rule.derivative / length, changes)
        update = _mix(rule.from_modes, solve(_mix(rule.to_modes, residual))).real
        changes += update
        fields = np.concatenate([start[None], start + changes])
        size = norm(update, fields)
        ratio = size / previous
        if size < tol or (iteration > 2 and size * ratio < tol * (1 - ratio)) or (size < 1e-11 and ratio > 0.5):
            # Damp the part of the estimate that belongs to modes much faster than the step, as the step itself does.
            last = _mix(rule.to_coefficients[-1:, 1:], changes) * rule.shifts[0].real / length
            return RadauStep(fields, norm(solve(last)[:1].real, fields), iteration)
        if not np.isfinite(size) or (iteration > 3 and size * min(ratio, 1) ** (_ITERATIONS + 2 - iteration) > tol):
            return None
        previous = size
    return None
