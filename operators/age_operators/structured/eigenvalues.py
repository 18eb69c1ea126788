"""What is asked of the eigenvalues of a characteristic matrix, without finding them all if it is large."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array

LARGE = 64  # rows, beyond which an iteration costs less than the QR algorithm
_MOST_STEPS = 150
_WELL_CONDITIONED = 30.0  # a more sensitive eigenvalue is left to the QR algorithm, which balances the matrix first


def _condition(vectors: Array, k: int) -> float:
    """Of the eigenvalue of column k, among eigenvectors of length one."""
    try:
        return float(np.linalg.norm(np.linalg.solve(vectors.T, np.eye(len(vectors))[k])))
    except np.linalg.LinAlgError:
        return np.inf


def outermost(matrix: Array, measure: Callable[[Array], Array] = np.abs, tol: float = 1e-15) -> float:
    """The greatest modulus, or real part, of the eigenvalues of a matrix. `tol` is that of a relative residual.

    This is Arnoldi's method. Importing SciPy's takes longer than most analyses of a large model.
    """
    size = len(matrix)
    if size > LARGE and np.isfinite(matrix).all():
        steps = min(_MOST_STEPS, size // 2)
        basis, hessenberg = (np.zeros((steps + 1, columns), dtype=matrix.dtype) for columns in (size, steps))
        basis[0] = 1 + np.sin(np.arange(size) ** 2.0) / 2  # positive, so that it has a part along any Perron vector
        basis[0] /= np.linalg.norm(basis[0])
        for k in range(1, steps + 1):
            image = matrix @ basis[k - 1]
            for _ in range(2):
                hessenberg[:k, k - 1] += (parts := basis[:k].conj() @ image)
                image -= parts @ basis[:k]
            hessenberg[k, k - 1] = length = np.linalg.norm(image)
            if not k % 12 or length <= 1e-15 * np.abs(hessenberg).max():
                values, vectors = np.linalg.eig(hessenberg[:k, :k])
                best = int(measure(values).argmax())
                if length * abs(vectors[-1, best]) <= tol * np.abs(values).max():
                    if not _condition(vectors, best) < _WELL_CONDITIONED:
                        break
                    return float(measure(values)[best])
                if k % 12:
                    break
            basis[k] = image / length
    return float(measure(np.linalg.eigvals(matrix)).max()) if size else 0.0


def argument_near_identity(matrix: Array, principal: float, radius: float = np.inf) -> float | None:
    """The sum of the arguments of its eigenvalues; None unless all are within `radius` of one.

    It is the `principal` argument of the determinant, and some whole turns. For a large matrix I + E they follow from
    the series of trace log(I + E), as far as E**2 or E**4. By Schur's inequality, the norm of that power of E bounds
    the rest of the series.
    """
    if len(matrix) > LARGE and (greatest := 1.05 * outermost(small := matrix - np.eye(len(matrix)), tol=1e-3)) < 1:
        if greatest >= radius:
            return None
        power, series = small, np.trace(small) - np.einsum("ij,ji", small, small) / 2
        for next_term in (3, 5):
            if next_term == 5:
                power = small @ small
                series += np.einsum("ij,ji", power, small) / 3 - np.einsum("ij,ji", power, power) / 4
            if greatest * np.linalg.norm(power) ** 2 / next_term / (1 - greatest) < 2:
                return float(principal + 2 * np.pi * np.round((series.imag - principal) / (2 * np.pi)))
    values = np.linalg.eigvals(matrix)
    return float(np.angle(values).sum()) if np.abs(values - 1).max() < radius else None
