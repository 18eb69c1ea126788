"""Type aliases, and operations on arrays of which some may have a leading axis for a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Function = Callable[[Array], Array]

EPS = float(np.finfo(float).eps)


def matvec(matrix: Array, vectors: Array) -> Array:
    return vectors @ matrix.T if matrix.ndim == 2 else (matrix @ vectors[..., None])[..., 0]


def concatenated(arrays: Sequence[Array], axis: int) -> Array:
    """Along an axis that is counted from the end. Any that lack the leading axis are repeated along it."""
    most = max(arrays, key=np.ndim)
    alike = [own if own.ndim == most.ndim else np.broadcast_to(own, (len(most), *own.shape)) for own in arrays]
    return np.concatenate(alike, axis=axis)
