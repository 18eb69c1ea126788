"""The local coupling with the age frozen: its resolvent (z - M(a))^-1 and its exponential, at every node."""

import numpy as np

from ..arrays import Array
from .transport import Transport

Vectors = dict[int, Array]  # the components that are not zero, each (point, slot, node of the whole mesh)


class LocalResolvent:
    """A sparse LU factorisation of z - M(a), for an array of z off the real axis."""

    def __init__(self, transport: Transport, z: Array) -> None:
        self._order = transport.pattern.order.tolist()
        rows: list[Vectors] = [{i: z[:, None, None]} for i in range(transport.width)]
        for (i, j), rate in transport.rates.items():
            rows[i][j] = rows[i][j] - rate.ravel() if i == j else -rate.ravel()
        self._inverse_pivots: Vectors = {}
        self._lower: list[tuple[int, int, Array]] = []  # by columns, not yet divided by the pivot
        self._upper: list[tuple[int, int, Array]] = []  # by rows
        for place, k in enumerate(self._order):
            self._inverse_pivots[k] = np.reciprocal(rows[k].pop(k))
            self._upper += [(k, j, entry) for j, entry in rows[k].items()]
            for i in self._order[place + 1 :]:
                if k in rows[i]:
                    self._lower.append((i, k, entry := rows[i].pop(k)))
                    for j, right in rows[k].items():
                        rows[i][j] = rows[i].get(j, 0) - entry * self._inverse_pivots[k] * right

    def solve(self, sources: Vectors, transposed: bool = False) -> Vectors:
        """The factors are (D + L) D^-1 (D + U), with the pivots in D."""
        first, second = self._lower, self._upper
        if transposed:
            first, second = ([(j, i, entry) for i, j, entry in part] for part in (second, first))
        left, solution = dict(sources), {}
        for k in self._order:
            if k in left:
                solution[k] = left[k] * self._inverse_pivots[k]
                for i, j, entry in first:
                    if j == k:
                        left[i] = left[i] - entry * solution[k] if i in left else -entry * solution[k]
        for i, j, entry in reversed(second):
            if j in solution:
                solution[i] = solution.get(i, 0) - entry * self._inverse_pivots[i] * solution[j]
        return solution


def exponentials(matrices: Array) -> Array:
    """Of a stack, to about six digits. SciPy's `expm` loops over a stack, and takes twenty times as long."""
    norms = np.abs(matrices) @ np.ones(matrices.shape[-1])
    halvings = np.ceil(np.log2(np.maximum(norms.max(axis=-1) * 8, 1))).astype(int)
    order = np.argsort(halvings, kind="stable")
    small, identity = matrices[order] / 2.0 ** halvings[order, None, None], np.eye(matrices.shape[-1])
    result = identity + small / 5
    for term in (4, 3, 2, 1):
        result = small @ result
        result /= term
        result += identity
    for start in halvings[order].searchsorted(np.arange(halvings.max()), side="right").tolist():
        result[start:] = result[start:] @ result[start:]
    small[order] = result
    return small


def cell_exponentials(transport: Transport) -> tuple[Array, Array]:
    """Of M across the cell round each node, less its slowest decay: the distinct ones, and which each cell has."""
    weights, width = transport.mesh.weights, transport.width
    diagonal = {(i, i): transport.rate(i, i) + transport.slowest_decay for i in range(width)}
    exponents = {pair: rate * weights for pair, rate in {**transport.rates, **diagonal}.items()}
    keys = np.stack([weights, *exponents.values()], axis=1).astype(np.float32).reshape(len(weights), -1)
    seen: dict[bytes, int] = {}
    first, which = np.unique([seen.setdefault(key.tobytes(), k) for k, key in enumerate(keys)], return_inverse=True)
    matrices = np.zeros((len(first), weights.shape[1], width, width))
    for (i, j), exponent in exponents.items():
        matrices[..., i, j] = exponent[first]
    cells = which[:, None] * weights.shape[1] + np.arange(weights.shape[1])
    return exponentials(matrices.reshape(-1, width, width)), cells.ravel()
