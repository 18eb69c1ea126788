"""Stacks of characteristic matrices: dense, or as diagonal blocks less a term of low rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Array, Function, matvec

_WORTH_SCIPY = 500  # rows, from which a few inverses take longer than importing an LU factorisation does


def log_determinant(matrices: Array) -> Array:
    """Of a stack, with the principal argument."""
    with np.errstate(all="ignore"):
        sign, size = np.linalg.slogdet(matrices)
        return np.maximum(size, -1e4) + 1j * np.angle(sign + 0j)


def solvers(matrix: Array) -> tuple[Function, Function]:
    """For a matrix and for its transpose, from one factorisation."""
    if len(matrix) < _WORTH_SCIPY:
        inverse = np.linalg.inv(matrix)
        return inverse.__matmul__, inverse.T.__matmul__
    from scipy.linalg import get_lapack_funcs, lu_solve

    *factors, singular = get_lapack_funcs("getrf", (matrix,))(matrix)
    if singular:
        raise np.linalg.LinAlgError("Singular matrix")
    solve = partial(lu_solve, factors, check_finite=False)
    return solve, partial(solve, trans=1)


@dataclass(frozen=True, eq=False)
class Dense:
    """Columns are (row, column) for all the matrices, or (point, row, column) for each its own."""

    array: Array
    blocks: tuple[Array, ...] = ()  # the rows of any diagonal blocks that hold most of it

    def __getitem__(self, points: slice) -> Dense:
        return replace(self, array=self.array[points])

    def log_determinant(self) -> Array:
        return log_determinant(self.array)

    def log_factors(self) -> Array:
        """Of the determinant: (point, factor) if it has several."""
        if not self.blocks:
            return self.log_determinant()
        own = [log_determinant(self.array[:, rows[:, None], rows]) for rows in self.blocks]
        return np.column_stack([*own, self.log_determinant() - sum(own)])

    def times(self, columns: Array) -> Array:
        return self.array @ columns

    @cached_property
    def _solvers(self) -> list[Function]:
        return [solvers(matrix)[0] for matrix in self.array]

    def solve(self, columns: Array) -> Array:
        if self.array.shape[-1] < _WORTH_SCIPY:
            return np.linalg.solve(self.array, columns)
        each = np.broadcast_to(columns, (len(self.array), *columns.shape[-2:]))
        return np.array([solve(own) for solve, own in zip(self._solvers, each, strict=True)])

    def closure(self, mixing: Array) -> Function:
        """From moduli (point, integral), a bound on those of matrix^-1 mixing times such integrals."""
        return partial(matvec, np.abs(self.solve(mixing)))


@dataclass(frozen=True, eq=False)
class BlockMixing:
    """A mixing matrix whose channels are in blocks. Each takes the same from the integrals of all blocks but its own.

    Short blocks are padded with rows of zeros.
    """

    places: Array  # of each channel, among those of the blocks in turn
    integrals: Array  # (block, k)
    common: Array  # (block, channel, k): what it takes from every block
    own: Array  # and what more it takes from its own

    def closed(self, transfers: Sequence[Array]) -> Coupled:
        """I - K, from each block's (point, k, channel) transfer from its channels to its integrals."""
        blocks, size, count = self.own.shape
        right = np.zeros((len(transfers[0]), count, blocks, size), dtype=np.result_type(*transfers))
        for k, transfer in enumerate(transfers):
            right[:, :, k, : transfer.shape[-1]] = transfer
        diagonal = (-self.own @ right.swapaxes(1, 2).view(float)).view(right.dtype)
        np.einsum("...ii->...i", diagonal)[...] += 1
        return Coupled(self, diagonal, right.reshape(len(right), count, -1))


@dataclass(frozen=True, eq=False)
class Coupled:
    """A - U W, with the methods of `Dense`. By Woodbury's identity they cost in proportion to the blocks of A."""

    mixing: BlockMixing
    blocks: Array  # (point, block, row, column), of A
    right: Array  # W (point, k, the columns of the blocks in turn)

    @property
    def left(self) -> Array:
        """U (block, row, k)."""
        return self.mixing.common

    def __getitem__(self, points: slice) -> Coupled:
        return replace(self, blocks=self.blocks[points], right=self.right[points])

    def _padded(self, columns: Array) -> Array:
        """(..., block, row, column)."""
        *batch, _, count = columns.shape
        padded = np.zeros((*batch, self.right.shape[-1], count), dtype=np.result_type(columns, self.blocks))
        padded[..., self.mixing.places, :] = columns
        return padded.reshape(*batch, *self.left.shape[:2], count)

    def _flat(self, padded: Array) -> Array:
        return padded.reshape(*padded.shape[:-3], -1, padded.shape[-1])

    def _capacitance(self, responses: Array) -> Array:
        """I - W A^-1 U, from A^-1 U."""
        return np.eye(self.left.shape[-1]) - self.right @ responses

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        inverses = np.linalg.inv(self.blocks)
        responses = self._flat(inverses @ self.left)
        return inverses, responses, self._capacitance(responses)

    @property
    def array(self) -> Array:
        count, size, _ = self.left.shape
        whole, places = -self._flat(self.left) @ self.right, self.mixing.places
        np.einsum("zbibj->zbij", whole.reshape(-1, count, size, count, size))[...] += self.blocks
        return whole if np.array_equal(places, np.arange(count * size)) else whole[:, places[:, None], places]

    def log_factors(self) -> Array:
        try:
            responses = self._flat(np.linalg.solve(self.blocks, self.left))
        except np.linalg.LinAlgError:  # a block is singular to the last bit
            return np.full((len(self.blocks), len(self.left) + 1), np.nan + 0j)
        return np.column_stack([log_determinant(self.blocks), log_determinant(self._capacitance(responses))])

    def log_determinant(self) -> Array:
        if not np.isfinite(logs := self.log_factors().sum(axis=1)).all():
            return log_determinant(self.array)
        return logs.real + 1j * np.angle(np.exp(1j * logs.imag))

    def times(self, columns: Array) -> Array:
        padded = self._padded(columns)
        image = self._flat(self.blocks @ padded) - self._flat(self.left) @ (self.right @ self._flat(padded))
        return image[..., self.mixing.places, :]

    def solve(self, columns: Array) -> Array:
        inverses, responses, capacitance = self._factors
        solution = self._flat(inverses @ self._padded(columns))
        solution += responses @ np.linalg.solve(capacitance, self.right @ solution)
        return solution[..., self.mixing.places, :]

    def closure(self, mixing: Array) -> Function:
        """The product is block diagonal plus one of low rank, whose two factors are bounded apart."""
        (inverses, responses, capacitance), own, integrals = self._factors, self.mixing.own, self.mixing.integrals
        within, (points, count, _) = inverses @ own, self.right.shape
        passed = self.right.reshape(points, count, len(own), -1).swapaxes(1, 2) @ within + np.eye(count)
        passed, responses = np.linalg.inv(capacitance)[:, None] @ passed, responses.reshape(within.shape)
        within, passed, responses = map(np.abs, (within + responses @ passed, passed, responses))

        def bound(moduli: Array) -> Array:
            parts = (moduli[:, integrals] / np.bincount(integrals.ravel())[integrals])[..., None]  # some are in all
            shared = passed @ parts
            image = within @ parts + responses @ np.maximum(shared.sum(axis=1, keepdims=True) - shared, 0)
            return image.reshape(points, -1)[:, self.mixing.places]

        return bound


Matrices = Dense | Coupled
