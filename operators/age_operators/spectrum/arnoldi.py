"""Arnoldi's method for long vectors, whose inner products are taken in a short random sketch of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..arrays import Array

_SKETCH = 4001


def arnoldi(apply: Callable[[Array], Array], first: Array, known: Sequence[Array], steps: int) -> Iterator[Array]:
    """The Hessenberg matrix (k + 1, k) after each step, with the `known` eigenvectors divided out."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(first))
    padded = np.zeros(len(first) + -len(first) % _SKETCH)
    rows, skipped = steps + len(known) + 1, len(known)
    basis, sketches, overlaps = np.empty((rows, len(first))), np.empty((rows, _SKETCH)), np.zeros((rows, rows))

    def sketch(vector: Array) -> Array:
        np.multiply(vector, signs, out=padded[: len(vector)])
        return padded.reshape(-1, _SKETCH).sum(axis=0)

    for k in range(rows):
        vector = [*known, first][k] if k <= skipped else apply(basis[k - 1])
        short = sketch(vector)
        for _ in range(2):
            part = sketches[:k] @ short
            short -= part @ sketches[:k]
            overlaps[:k, k] += part
        vector = vector - overlaps[:k, k] @ basis[:k]
        short = sketch(vector)
        overlaps[k, k] = np.linalg.norm(short)
        basis[k], sketches[k] = vector / overlaps[k, k], short / overlaps[k, k]
        if k > skipped:
            yield overlaps[skipped : k + 1, skipped + 1 : k + 1]
