"""A few ordinary differential equations that stand for the transport w_t + w_s = 0, with w = j(t) at s = 0.

They are Galerkin's equations in an ordered orthonormal basis. Between two jumps of the data that is Legendre's. After
the last, it is the left singular functions of the data's Hankel operator, as in balanced truncation: these span the
data and all their shifts, which is all that an integral of w against the data can see.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array
from ..mesh.elements import element
from ..mesh.panels import Mesh
from .transport import Transport

_SHIFTS = 6  # of the data, in each panel
_ROUGHER = 100.0  # the rough basis ends at a singular value this many times that at which the fine one does


def legendre_basis(mesh: Mesh, start: float, end: float, size: int) -> Array:
    """(function, panel, node): orthonormal between two edges, and zero elsewhere."""
    inside = (mesh.midpoints > start) & (mesh.midpoints < end)
    values = legendre.legvander(np.clip(2 * (mesh.nodes - start) / (end - start) - 1, -1, 1), size - 1)
    return np.moveaxis(values * np.sqrt((2 * np.arange(size) + 1) / (end - start)), -1, 0) * inside[:, None]


def hankel_basis(mesh: Mesh, start: float, data: Array, tol: float, most: int) -> tuple[Array, int]:
    """That for data (function, panel, node) from an edge on, and how many of its functions a rough basis has.

    The data must have faded by the end of the mesh, and `tol` is absolute, in their integrals.
    """
    first = int(mesh.midpoints.searchsorted(start))
    own = Mesh(mesh.edges[first:] - start, mesh.element)
    roots, shifts = np.sqrt(own.weights).ravel(), Mesh(own.edges, element("galerkin", _SHIFTS))
    values = data[:, first:].reshape(len(data), -1)
    left, sizes, _ = np.linalg.svd(values * own.weights.ravel(), full_matrices=False)
    values = (left[:, : max(np.count_nonzero(sizes > tol / 100), 1)].T @ values).reshape(-1, *own.nodes.shape)
    rows = []
    for shift, weight in zip(shifts.nodes.ravel(), shifts.weights.ravel(), strict=True):
        later = own.nodes.ravel() + shift
        shifted = own.interpolate(values.swapaxes(0, 1), np.minimum(later, own.edges[-1])).T
        rows.append(shifted * (later < own.edges[-1]) * np.sqrt(weight) * roots)
    hankel = np.concatenate(rows)
    left, sizes, _ = np.linalg.svd(hankel, full_matrices=False)
    size = int(np.clip(np.count_nonzero(sizes > tol), 1, most))
    # Combinations of the rows are as smooth as the data, while the rounding in singular vectors is not.
    functions = np.linalg.qr((left[:, :size].T @ hankel).T)[0].T / roots
    basis = np.zeros((size, *mesh.nodes.shape))
    basis[:, first:] = functions.reshape(size, *own.nodes.shape)
    return basis, max(int(np.count_nonzero(sizes > _ROUGHER * max(sizes[size], tol))), 1)


@dataclass(frozen=True, eq=False)
class Piece:
    """The polynomials between two jumps. Its rows act on their moments."""

    moments: Array  # (polynomial, x)
    matrix: Array  # among the moments
    uniform: Array  # the x of the first polynomial, which is constant
    exit: Array  # the source in x, for a unit that passes the end
    inflow: Array  # the row that tells what enters from what passes the end
    loss: Array  # the row that tells the first polynomial from what enters
    apart: Array  # the projection that removes what enters and what passes the end


@dataclass(frozen=True, eq=False)
class DelayLine:
    """x' = matrix @ x + j e_1, where `matrix` is tridiagonal. The rough equations have the same unknowns, but in them
    the last functions of the basis act on nothing."""

    mesh: Mesh  # of Gauss points
    basis: Array  # (function, panel, node)
    kept: Array  # flags the functions of the rough basis
    growth: Array  # for each function, a rate that is added to its own
    jumps: Array = field(default_factory=lambda: np.zeros(1))  # the ends of the intervals that have polynomials

    @cached_property
    def _galerkin(self) -> tuple[Array, Array]:
        """The matrix and the inflow, in the basis."""
        moved = Transport(self.mesh, len(self.basis), {}).apply(self.basis.swapaxes(0, 1)).swapaxes(0, 1)
        rule = self.mesh.element
        return self._moments(moved).T, self.basis[:, 0] @ (rule.lift * rule.weights)

    def _moments(self, data: Array) -> Array:
        return np.tensordot(data * self.mesh.weights, self.basis, ((-2, -1), (1, 2)))

    @cached_property
    def _coordinates(self) -> tuple[Array, Array]:
        """From the basis to x, and back.

        Where the Gramian of the inflow is the identity, the symmetric part of the matrix has rank one. Hessenberg's
        form is then tridiagonal (Schwarz's form).
        """
        from scipy.linalg import hessenberg, solve_continuous_lyapunov

        matrix, inflow = self._galerkin
        matrix = matrix + np.diag(self.growth - self.growth.max())
        sizes, axes = np.linalg.eigh(solve_continuous_lyapunov(matrix, -np.outer(inflow, inflow)))
        back = axes * np.sqrt(np.maximum(sizes, 1e-14))
        turn = np.linalg.qr(np.linalg.solve(back, inflow)[:, None], mode="complete")[0]
        chain, further = hessenberg(np.linalg.solve(back @ turn, matrix @ back @ turn), calc_q=True)
        back = back @ turn @ further * np.cumprod(np.append(1, np.copysign(1, chain.diagonal(-1))))
        back *= np.linalg.solve(back, inflow)[0]
        return np.linalg.inv(back), back

    def _in_x(self, matrix: Array, rough: bool) -> Array:
        forward, back = self._coordinates
        return forward @ (matrix * (self.kept | ~self.kept[:, None]) if rough else matrix) @ back

    def matrix(self, rough: bool = False) -> Array:
        matrix = self._in_x(self._galerkin[0] + np.diag(self.growth), rough)
        return matrix if rough else np.tril(np.triu(matrix, -1), 1)

    def coarser(self, polynomials: Array) -> DelayLine:
        """In unknowns of its own, with the flagged polynomials and the rough ones of the later functions."""
        own = np.append(polynomials, self.kept[len(polynomials) :])
        return DelayLine(self.mesh, self.basis[own], self.kept[own], self.growth[own], self.jumps)

    @cached_property
    def pieces(self) -> list[Piece]:
        (forward, back), mesh, found = self._coordinates, self.mesh, []
        starts, ends = self.basis @ (mesh.element.lift * mesh.element.weights), self.basis @ mesh.element.trace
        for first, last in pairwise(mesh.midpoints.searchsorted(self.jumps).tolist()):
            own = np.flatnonzero(self.basis[:, first].any(axis=1))
            passing = (starts[:, last] if last < mesh.panels else 0) - ends[:, last - 1]
            both = np.c_[starts[own, first], ends[own, last - 1]]
            inverse, loss = np.linalg.pinv(both), np.linalg.pinv(np.c_[np.eye(len(own))[0], both[:, 0]])[0]
            matrix, apart = self._galerkin[0][np.ix_(own, own)], np.eye(len(own)) - both @ inverse
            found.append(Piece(back[own], matrix, forward[:, own[0]], forward @ passing, inverse[0], loss, apart))
        return found

    def projection(self, other: DelayLine, rough: bool = False) -> Array:
        """The matrix that takes the x of another line with the same jumps, or its rough part, to that of this one."""
        nodes, end = self.mesh.nodes.ravel(), other.mesh.edges[-1]
        values = other.mesh.interpolate(other.basis.swapaxes(0, 1), np.minimum(nodes, end)).T * (nodes < end)
        values *= np.exp((self.growth[-1] - other.growth[-1]) * np.clip(nodes - self.jumps[-1], 0, end))
        moments = self._moments(values.reshape(-1, *self.mesh.nodes.shape)).T * (other.kept | (not rough))
        return self._coordinates[0] @ moments @ other._coordinates[1]

    def integrals(self, data: Array, rough: bool = False) -> Array:
        """The rows (..., x) that give the integrals of w against data (..., panel, node)."""
        return (self._moments(data) * (self.kept | (not rough))) @ self._coordinates[1]

    def product(self, data: Array, rough: bool = False) -> Array:
        """The matrices (..., x, x) that multiply w by data (..., panel, node)."""
        return self._in_x(self._moments(data[..., None, :, :] * self.basis), rough)
