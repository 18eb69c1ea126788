"""Weighted norms of fields that converge with the mesh, and the norms of resolvents and projectors in them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..structured.operator import StructuredOperator
from ..structured.resolvent import Resolvent


@dataclass(frozen=True, eq=False)
class Space:
    """Fields on a mesh, with a measure in age.

    Each group of components in `zero_sums` implies one more: minus their sum. If there is a `ray`, the space is that
    of the fields whose integral is zero, and other fields are projected on to it along the ray.
    """

    measure: Array  # (panel, node): the quadrature weights times a density, which may be zero
    zero_sums: tuple[Array, ...] = ()
    ray: Array | None = None

    def _total(self, field: Array) -> complex:
        return (field.sum(axis=1) * self.measure).sum()

    def projected(self, field: Array) -> Array:
        return field if self.ray is None else field - self.ray * (self._total(field) / self._total(self.ray))

    def projected_transposed(self, field: Array) -> Array:
        if self.ray is None:
            return field
        return field - self.measure[:, None] * ((self.ray * field).sum() / self._total(self.ray))

    def completed(self, field: Array) -> Array:
        """The field in the space, with any implied components last."""
        field = self.projected(field)
        return np.concatenate([field, *(-field[:, own].sum(axis=1, keepdims=True) for own in self.zero_sums)], axis=1)

    def completed_transposed(self, whole: Array) -> Array:
        width = whole.shape[1] - len(self.zero_sums)
        field = whole[:, :width].copy()
        for k, own in enumerate(self.zero_sums):
            field[:, own] -= whole[:, width + k, None]
        return self.projected_transposed(field)

    def l1(self, field: Array) -> float:
        return float((np.abs(self.completed(field)).sum(axis=1) * self.measure).sum())

    @cached_property
    def _root(self) -> Array:
        return np.sqrt(self.measure)[:, None]

    @cached_property
    def _inverse_root(self) -> Array:
        return np.divide(1, self._root, out=np.zeros_like(self._root), where=self._root > 0)

    def _gram_power(self, field: Array, power: float) -> Array:
        """With an implied component, the Gram matrix of its group is the identity plus a matrix of ones."""
        field = field.copy()
        for own in self.zero_sums:
            field[:, own] += ((1 + len(own)) ** power - 1) * field[:, own].mean(axis=1, keepdims=True)
        return field

    def _without_total(self, vector: Array) -> Array:
        if self.ray is None:
            return vector
        return vector - self._root * ((self._root * vector).sum() / (self.measure.sum() * vector.shape[1]))

    def to_euclidean(self, field: Array) -> Array:
        """Coordinates whose Euclidean length is the L2 norm."""
        return self._root * self._gram_power(self.projected(field), 0.5)

    def to_euclidean_transposed(self, vector: Array) -> Array:
        return self.projected_transposed(self._root * self._gram_power(vector, 0.5))

    def from_euclidean(self, vector: Array) -> Array:
        return self._inverse_root * self._gram_power(self._without_total(vector), -0.5)

    def from_euclidean_transposed(self, field: Array) -> Array:
        return self._without_total(self._inverse_root * self._gram_power(field, -0.5))


def projector_norm(right: Array, left: Array, space: Space) -> float:
    """The L2 norm of the spectral projector of a simple eigenvalue with these eigenvectors: its condition number."""
    right, left = right / np.abs(right).max(), left / np.abs(left).max()
    lengths = np.linalg.norm(space.to_euclidean(right)) * np.linalg.norm(space.from_euclidean_transposed(left))
    return float(lengths / np.abs((left * right).sum()))


def resolvent_norm(operator: StructuredOperator, space: Space, z: complex, tol: float) -> tuple[float, float]:
    """The L2 norm of (z - operator)^-1 by the Lanczos method, and an estimate of the iteration's relative error."""
    try:
        solver = Resolvent(operator, z)
    except np.linalg.LinAlgError:
        return np.inf, 0.0
    # The slow singular functions travel as exp(-i Im(z) a); the noise makes sure that no other is left out.
    wave = np.exp(-1j * z.imag * operator.mesh.nodes) * np.sqrt(operator.mesh.weights)
    start = wave[:, None] * (1 + np.random.default_rng(0).standard_normal(operator.field_shape))
    basis = [start.ravel() / np.linalg.norm(start)]
    projected, values, scale, error = np.zeros((81, 81)), [0.0], 0.0, np.inf
    for k in range(80):
        image = space.to_euclidean(solver.solve(space.from_euclidean(basis[k].reshape(start.shape))))
        scale = scale or float(np.abs(image).max())  # the square of the norm could overflow
        back = solver.solve_transposed(space.to_euclidean_transposed(image.conj() / scale))
        vector = space.from_euclidean_transposed(back).conj().ravel() / scale
        if not np.isfinite(vector).all():
            return np.inf, np.inf
        projected[k, k] = np.vdot(basis[k], vector).real
        for earlier in reversed(basis):
            vector -= np.vdot(earlier, vector) * earlier
        projected[k + 1, k] = length = np.linalg.norm(vector)
        ritz, vectors = np.linalg.eigh(projected[: k + 1, : k + 1])
        values.append(float(ritz[-1]))
        # In a cluster of singular values the residual falls slowly, and the value itself as 1 / k**2.
        error = min(length * abs(vectors[-1, -1]), (k + 1) * (values[-1] - values[-2])) / (2 * values[-1])
        if (error <= tol and k > 1) or not length:
            break
        basis.append(vector / length)
    return scale * np.sqrt(values[-1]), abs(float(error))
