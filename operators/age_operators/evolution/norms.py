"""Weighted norms of states that converge with the mesh, and the norms of resolvents and projectors in them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import EPS, Array
from ..structured.operator import StructuredOperator
from ..structured.resolvent import Resolvent

_MAX_LANCZOS = 80  # steps; the error that was reached is returned


def _inverse(values: Array) -> Array:
    """Zero for zero."""
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)


@dataclass(frozen=True, eq=False)
class Space:
    """The states of an operator, with a measure on their entries and on any that they imply.

    Entries with the same number among the `totals` have the integral zero. A state is brought to that by subtracting a
    multiple of the `ray` from them. Where the ray is a single entry that the state lacks, that entry is implied.
    """

    shape: tuple[int, ...]  # of a state
    held: Array  # flags the entries that a state has
    measure: Array  # may be zero
    totals: Array  # -1 for an entry that is in none
    ray: Array

    def _sums(self, values: Array) -> Array:
        """For each entry, the sum over its total."""
        sums = np.zeros(self.totals.max(initial=0) + 2, dtype=values.dtype)
        np.add.at(sums, self.totals, values)
        sums[-1] = 0  # of the entries that are in none
        return sums[self.totals]

    @cached_property
    def _unit_ray(self) -> Array:
        return self.ray * _inverse(self._sums(self.measure * self.ray))

    def _padded(self, state: Array) -> Array:
        entries = np.zeros(len(self.held), dtype=state.dtype)
        entries[self.held] = state.ravel()
        return entries

    def state(self, entries: Array) -> Array:
        return entries[self.held].reshape(self.shape)

    def completed(self, state: Array) -> Array:
        """All the entries, with every total zero."""
        entries = self._padded(state)
        return entries - self._unit_ray * self._sums(self.measure * entries)

    def completed_transposed(self, entries: Array) -> Array:
        return self.state(entries - self.measure * self._sums(self._unit_ray * entries))

    def l1(self, state: Array) -> float:
        return float(np.abs(self.completed(state)) @ self.measure)

    @cached_property
    def _root(self) -> Array:
        return np.sqrt(self.measure)

    @cached_property
    def _inverse_root(self) -> Array:
        return _inverse(self._root)

    @cached_property
    def _normal(self) -> Array:
        return self._root * _inverse(np.sqrt(self._sums(self.measure)))

    def _without_totals(self, vector: Array) -> Array:
        return vector - self._normal * self._sums(self._normal * vector)

    def to_euclidean(self, state: Array) -> Array:
        """Coordinates whose Euclidean length is the L2 norm."""
        return self._root * self.completed(state)

    def to_euclidean_transposed(self, vector: Array) -> Array:
        return self.completed_transposed(self._root * vector)

    def from_euclidean(self, vector: Array) -> Array:
        """The nearest state."""
        return self.state(self._inverse_root * self._without_totals(vector))

    def from_euclidean_transposed(self, state: Array) -> Array:
        return self._without_totals(self._inverse_root * self._padded(state))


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
    waves = operator.pack(np.broadcast_to(wave[:, None], operator.field_shape), np.ones(operator.rank))
    start = np.zeros(len(space.held), dtype=complex)
    start[space.held] = waves.ravel() * (1 + np.random.default_rng(0).standard_normal(operator.size))
    basis = [start / np.linalg.norm(start)]
    projected, values, scale, error = np.zeros((_MAX_LANCZOS + 1,) * 2), [0.0], 0.0, np.inf
    for k in range(_MAX_LANCZOS):
        image = space.to_euclidean(solver.solve(space.from_euclidean(basis[k])))
        scale = scale or float(np.abs(image).max())  # the square of the norm could overflow
        back = solver.solve_transposed(space.to_euclidean_transposed(image.conj() / scale))
        vector = space.from_euclidean_transposed(back).conj() / scale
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
        if (error <= tol and k > 1) or length <= EPS * values[-1]:
            break
        basis.append(vector / length)
    return scale * np.sqrt(values[-1]), abs(float(error))
