"""Periodic solutions of a linear equation, and Floquet multipliers: the eigenvalues of its monodromy operator."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .propagator import Propagator

DENSE = 100  # entries of a state, up to which the monodromy matrix costs less than an iteration
_MOST_DENSE = 700  # up to which it is formed if Arnoldi's method fails
_DEAR = 2000  # from which a march costs far more than a test of convergence
_MOST_STEPS = 150  # of GMRES, in one solve


def _inverse(matrix: Array) -> Array:
    """That of least squares if it is nearly singular, as where a closed population has a family of disease-free
    states."""
    with suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(matrix)
        if np.abs(matrix).sum(axis=0).max() * np.abs(inverse).sum(axis=0).max() < 1e11:
            return inverse
    return np.linalg.pinv(matrix, 1e-14)


def _orthogonalised(vector: Array, basis: Array) -> Array:
    """Takes from a vector its parts along some orthonormal rows, and gives their sizes."""
    vector -= (parts := basis @ vector) @ basis
    vector -= (left := basis @ vector) @ basis
    return parts + left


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
        self._dense = _inverse(self._apply(np.eye(len(self._sizes)))) if len(sizes) <= DENSE else None
        self._directions = self._images = np.empty((0, len(self._sizes)))  # of GMRES; the images are orthonormal

    def _apply(self, unknowns: Array) -> Array:
        states = (whole := unknowns * self._sizes[:, None])[: len(self._zero)]
        image = self.propagator.advance(states, None, self._rows) + self._responses @ whole[len(states) :]
        image[: len(states)] -= states
        return -image / self._sizes[:, None]

    def _iterated(self, right: Array, tol: float) -> Array:
        """GMRES, beginning with the directions of the earlier solves, as they hold the few modes that the
        preconditioner leaves. A new one comes from the residual, or from the last image if that did not reduce it:
        either alone would give directions that are nearly dependent."""
        size = np.linalg.norm(right)
        left = last = right - (self._images @ right) @ self._images
        for _ in range(_MOST_STEPS):
            if not np.linalg.norm(left) > tol * size:
                break
            direction = self.propagator.without_feedback(last * self._sizes) / self._sizes
            whole = np.linalg.norm(image := self._apply(direction[:, None])[:, 0])
            direction -= _orthogonalised(image, self._images) @ self._directions
            if not (length := np.linalg.norm(image)) > 1e-14 * whole:
                break
            self._directions = np.vstack([self._directions, direction / length])
            self._images = np.vstack([self._images, image := image / length])
            left = left - (part := image @ left) * image
            last = left if abs(part) > np.linalg.norm(left) / 2 else image
        return (self._images @ right) @ self._directions * (1.0 if np.linalg.norm(left) <= 0.01 * size else np.nan)

    def solve(self, source: Array, tol: float) -> tuple[Array, Array]:
        """u (time, entry), which may take the source's place, and the scalars. They are not finite if GMRES comes
        nowhere near the relative `tol`."""
        propagator, given = self.propagator, self.propagator.source(source)
        right = propagator.advance(self._zero, given, self._rows)[:, 0] / self._sizes
        if not np.isfinite(right).all():
            unknowns = right
        else:
            unknowns = self._iterated(right, tol) if self._dense is None else self._dense @ right
        state, scalars = (whole := unknowns * self._sizes)[: len(self._zero)], whole[len(self._zero) :]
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


def _conditions(matrix: Array, vectors: Array) -> Array:
    """Of the eigenvalues that have these unit vectors, up to 1e8. Each is orthogonal to the left vectors of the other
    eigenvalues, so its own need not be picked out."""
    return 1 / (np.abs(np.linalg.eig(matrix.T)[1].T @ vectors).max(axis=0) + 1e-8)


def _balancing(matrix: Array) -> Array:
    """Scales for the entries of a state, under which each row of the matrix is about as large as its column."""
    sizes, scales = np.abs(matrix) + (1e-30 * np.abs(matrix).max() + 1e-300), np.ones(len(matrix))
    for _ in range(100):
        ratios = (sizes @ scales / scales) / (1 / scales @ sizes * scales)
        if np.abs(np.log(ratios)).max() < 1:
            break
        scales *= ratios**0.25
    return scales


def every_multiplier(propagator: Propagator) -> Array:
    """Of the discrete problem, greatest first, with one of each conjugate pair."""
    values = np.linalg.eigvals(propagator.monodromy)
    return _ordered(values, values, values[None], True).values


def dense_multipliers(propagator: Propagator, sizes: Array) -> Eigenvalues:
    """All of them, with their errors and vectors."""
    matrix = propagator.monodromy * sizes / sizes[:, None]
    if np.isfinite(matrix).all() and not propagator.width:  # rounding keeps the digits of each entry
        scales = _balancing(matrix)
        matrix, sizes = matrix * scales / scales[:, None], sizes * scales
    values, vectors = np.linalg.eig(matrix)
    return _ordered(values, 1e-14 * _conditions(matrix, vectors) * np.abs(matrix).max(), vectors * sizes[:, None], True)


def greatest_multipliers(
    propagator: Propagator, sizes: Array, first: Array, enough: Callable[[Eigenvalues], bool], periods: tuple[int, int]
) -> Eigenvalues:
    """By Arnoldi's method from the state `first`, until they are `enough`, within the least and most `periods`."""
    if len(sizes) <= min(DENSE, 20 * periods[0]):
        return dense_multipliers(propagator, sizes)
    steps = min(periods[1], len(sizes))
    basis, hessenberg, check = np.empty((steps + 1, len(sizes))), np.zeros((steps + 1, steps)), float(periods[0])
    basis[0], noise = first / sizes / np.linalg.norm(first / sizes), 0.0
    for k in range(1, steps + 1):
        vector = propagator.advance((basis[k - 1] * sizes)[:, None])[:, 0] / sizes
        hessenberg[:k, k - 1] = _orthogonalised(vector, basis[:k])
        hessenberg[k, k - 1] = length = (vector @ vector) ** 0.5
        basis[k], noise = vector / (length + 1e-300), max(noise, 1e-14 * np.abs(hessenberg[:k, k - 1]).max())
        if (last := k == steps or length <= noise) or k >= check:
            values, vectors = np.linalg.eig(hessenberg[:k, :k])
            residuals, check = length * np.abs(vectors[-1]) + noise, k * (1.2 if len(sizes) < _DEAR else 1.06)
            if last or enough(_ordered(values, residuals, vectors, False)):
                found = _ordered(values, residuals * _conditions(hessenberg[:k, :k], vectors), vectors, False)
                if (done := enough(found)) or last:
                    break
    if not done and len(sizes) <= _MOST_DENSE:
        return dense_multipliers(propagator, sizes)
    return Eigenvalues(found.values, found.errors, basis[:k].T @ found.vectors[:, :40] * sizes[:, None], False)
