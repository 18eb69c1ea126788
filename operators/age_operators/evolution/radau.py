"""One step of Radau IIA collocation in time, for fields whose Jacobian is a structured operator."""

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
    to_modes: Array  # the real parts of the modes, and then their imaginary parts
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
    to_modes, from_modes = np.linalg.inv(vectors)[kept], vectors[:, kept] * weights
    parts = np.vstack([to_modes.real, to_modes.imag]), np.hstack([from_modes.real, -from_modes.imag])
    return Scheme(times, derivative, values[kept], *parts, to_coefficients)


@dataclass(frozen=True, eq=False)
class RadauStep:
    fields: Array  # (time, panel, component, node), at time zero and the stages
    error: float  # the size of the last term of the polynomial in time
    iterations: int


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
    rule, modes = scheme(), STAGES // 2 + 1
    solve = Resolvent(jacobian, rule.shifts / length).solve
    # The error is the last term in time, less the part that belongs to modes much faster than the step. The solve
    # with the real shift damps that as the step itself does, and has room for it in its imaginary part.
    of_changes = -rule.to_modes @ rule.derivative / length
    of_changes[modes] = rule.to_coefficients[-1, 1:] * rule.shifts[0].real / length
    mixing = np.hstack([rule.to_modes, of_changes])
    mixing[modes, :STAGES] = 0
    known, source = np.zeros((2 * STAGES, start.size)), np.empty((modes, start.size), dtype=complex)
    rates, changes = known[:STAGES], known[STAGES:]
    fields, previous = np.repeat(start[None], STAGES + 1, axis=0), np.inf
    for iteration in range(1, _ITERATIONS + 1):
        rates[:] = rate(fields[1:]).reshape(rates.shape)
        source.real, source.imag = (mixing @ known).reshape(2, modes, -1)
        solved = solve(source.reshape(modes, *start.shape)).reshape(modes, -1)
        update = rule.from_modes @ np.concatenate([solved.real, solved.imag])
        changes += update
        np.add(start, changes.reshape(STAGES, *start.shape), out=fields[1:])
        if iteration == 1:  # it is the whole change, and tells nothing of convergence
            continue
        size = norm(update.reshape(STAGES, *start.shape), fields)
        ratio = size / previous
        if size < tol or (iteration > 2 and size * ratio < tol * (1 - ratio)) or (size < 1e-11 and ratio > 0.5):
            return RadauStep(fields, norm(solved[0].imag.reshape(1, *start.shape), fields), iteration)
        if not np.isfinite(size) or (iteration > 3 and size * min(ratio, 1) ** (_ITERATIONS + 2 - iteration) > tol):
            return None
        previous = size
    return None
