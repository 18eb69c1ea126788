"""Periodic solutions of a linear equation, and Floquet multipliers: the eigenvalues of its monodromy operator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .propagator import Propagator

DENSE = 100  # entries of a state, up to which the monodromy matrix costs less than an iteration
_MOST_DENSE = 700  # up to which it is formed if Arnoldi's method fails


def _dense_solver(matrix: Array) -> Callable[[Array], Array]:
    """By least squares if it is nearly singular, as where a closed population has a family of disease-free states."""
    from scipy.linalg.lapack import dgecon, dgetrf, dgetrs

    factors, pivots, singular = dgetrf(matrix)
    if singular or not np.isfinite(norm := np.abs(matrix).sum(axis=0).max()) or dgecon(factors, norm)[0] < 1e-11:
        return lambda right: np.linalg.lstsq(matrix, right, rcond=1e-14)[0]
    return lambda right: dgetrs(factors, pivots, right)[0]


class PeriodicSolver:
    """Finds u and scalars c with du/dt = A u + source + c @ columns, u periodic, and rows @ u + corner @ c = 0.

    `columns` are (scalar, time, entry), and `rows` are as for `Propagator.advance`. `sizes` are those of the entries.
    """

    def __init__(self, propagator: Propagator, sizes: Array, columns: Array, rows: Array, corner: Array) -> None:
        self.propagator, self._columns, self._rows, count = propagator, columns, rows, len(columns)
        self._sizes, self._zero = np.r_[sizes, np.ones(count)], np.zeros((len(sizes), 1))
        responses = [propagator.advance(self._zero, propagator.source(column), rows) for column in columns]
        self._responses = np.reshape(responses, (count, len(self._sizes))).T
        self._responses[len(sizes) :] += corner
        self._dense = _dense_solver(self._apply(np.eye(len(self._sizes)))) if len(sizes) <= DENSE else None

    def _apply(self, unknowns: Array) -> Array:
        states, scalars = np.split(unknowns * self._sizes[:, None], [len(self._zero)])
        image = self.propagator.advance(states, None, self._rows) + self._responses @ scalars
        image[: len(states)] -= states
        return -image / self._sizes[:, None]

    def _preconditioned(self, unknowns: Array) -> Array:
        return self.propagator.without_feedback(unknowns * self._sizes) / self._sizes

    def solve(self, source: Array, tol: float) -> tuple[Array, Array]:
        """u (time, entry), which may take the source's place, and the scalars. They are not finite if GMRES comes
        nowhere near the relative `tol`."""
        propagator, given = self.propagator, self.propagator.source(source)
        right = propagator.advance(self._zero, given, self._rows)[:, 0] / self._sizes
        if not np.isfinite(right).all():
            unknowns = right
        elif self._dense:
            unknowns = self._dense(right)
        else:
            from scipy.sparse.linalg import LinearOperator, gmres

            def apply(vector: Array) -> Array:
                return self._apply(self._preconditioned(vector)[:, None])[:, 0]

            operator, left = LinearOperator((len(right),) * 2, apply, dtype=float), [0.0]
            found = gmres(
                operator, right, rtol=tol, restart=150, maxiter=1, callback=left.append, callback_type="pr_norm"
            )
            unknowns = self._preconditioned(found[0]) * (1.0 if left[-1] < 0.01 else np.nan)
        state, scalars = np.split(unknowns * self._sizes, [len(self._zero)])
        if len(scalars):
            given = propagator.source(
                source + (scalars @ self._columns.reshape(len(scalars), -1)).reshape(source.shape)
            )
        return propagator.trajectory(state, given), scalars


@dataclass(frozen=True, eq=False)
class Eigenvalues:
    """Greatest first, with one of each conjugate pair."""

    values: Array
    errors: Array  # of the iteration and of rounding
    vectors: Array  # (entry, eigenvalue)
    complete: bool  # whether these are all that the matrix has


def _ordered(values: Array, errors: Array, vectors: Array, complete: bool) -> Eigenvalues:
    order = np.argsort(-np.abs(values), kind="stable")
    order = order[values[order].imag >= 0]
    return Eigenvalues(values[order].astype(complex), errors[order], vectors[:, order], complete)


def _eigenvalues(matrix: Array) -> tuple[Array, Array, Array]:
    """With their vectors of unit length, and their condition numbers."""
    from scipy.linalg import eig

    values, left, right = eig(matrix, left=True)
    return values, right, 1 / (np.abs((left.conj() * right).sum(axis=0)) + 1e-8)


def every_multiplier(propagator: Propagator) -> Array:
    """Of the discrete problem, greatest first, with one of each conjugate pair."""
    values = np.linalg.eigvals(propagator.monodromy)
    return _ordered(values, values, values[None], True).values


def dense_multipliers(propagator: Propagator, sizes: Array) -> Eigenvalues:
    """All of them, with their errors and vectors."""
    from scipy.linalg import matrix_balance

    matrix = propagator.monodromy * sizes / sizes[:, None]
    if np.isfinite(matrix).all() and not propagator.operator.width:  # rounding keeps the digits of each entry
        matrix, (scales, _) = matrix_balance(matrix + 1e-30 * np.abs(matrix).max(), permute=False, separate=True)
        sizes = sizes * scales
    values, vectors, conditions = _eigenvalues(matrix)
    return _ordered(values, 1e-14 * conditions * np.abs(matrix).max(), vectors * sizes[:, None], True)


def greatest_multipliers(
    propagator: Propagator, sizes: Array, first: Array, enough: Callable[[Eigenvalues], bool], periods: tuple[int, int]
) -> Eigenvalues:
    """By Arnoldi's method from the state `first`, until they are `enough`, within the least and most `periods`."""
    if len(sizes) <= min(DENSE, 20 * periods[0]):
        return dense_multipliers(propagator, sizes)
    steps = min(periods[1], len(sizes))
    basis, hessenberg, check = np.empty((steps + 1, len(sizes))), np.zeros((steps + 1, steps)), float(periods[0])
    basis[0] = first / sizes / np.linalg.norm(first / sizes)
    for k in range(1, steps + 1):
        vector = propagator.advance((basis[k - 1] * sizes)[:, None])[:, 0] / sizes
        for _ in range(2):
            hessenberg[:k, k - 1] += (part := basis[:k] @ vector)
            vector -= part @ basis[:k]
        hessenberg[k, k - 1] = length = np.linalg.norm(vector)
        basis[k], noise = vector / (length + 1e-300), 1e-14 * np.abs(hessenberg[:k, :k]).max()
        if (last := k == steps or length <= noise) or k >= check:
            values, vectors, conditions = _eigenvalues(hessenberg[:k, :k])
            found = _ordered(values, (length * np.abs(vectors[-1]) + noise) * conditions, vectors, False)
            check = k * 1.2
            if (done := enough(found)) or last:
                break
    if not done and len(sizes) <= _MOST_DENSE:
        return dense_multipliers(propagator, sizes)
    return Eigenvalues(found.values, found.errors, basis[:k].T @ found.vectors[:, :40] * sizes[:, None], False)
