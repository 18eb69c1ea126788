"""Read a matrix of functions of age, in any of the forms that users give, as its separate entries."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.base import limits
from spectral_epi.base.errors import ModelError

Entries = dict[tuple[int, int], Callable[..., Array]]


def _checked(values: Any, key: str) -> Array:
    try:
        array = np.asarray(values)
        array = array if array.dtype.kind in "biufc" else array.astype(float)
    except (TypeError, ValueError):
        raise ModelError("its values are not numbers. Give a number or a square matrix at each age.", key) from None
    if np.iscomplexobj(array) and array.imag.any():
        raise ModelError("it is complex. Give the real and imaginary parts as two components.", key)
    if not np.isfinite(array).all():
        raise ModelError("it is not finite at every age. Check its formula, and its domain if it is a chebfun.", key)
    return array.real.astype(float)


class _Matrix:
    """A function whose value is a number or a square matrix. It is called with arrays of ages if it can take them."""

    def __init__(self, function: Callable[..., Any], key: str, trial: list[Array]) -> None:
        self._function, self._key, self._last = function, key, (b"", np.empty(0))
        one_by_one = self._one_by_one(*trial)
        self.shape = one_by_one.shape[:-1]
        if self.shape != () and self.shape != self.shape[:1] * 2:
            raise ModelError(f"its value has the shape {self.shape}. Give a number or a square matrix.", key)
        try:
            together = np.asarray(function(*trial))
            self._takes_arrays = together.shape == one_by_one.shape and np.allclose(together, one_by_one, rtol=1e-12)
        except Exception:  # whatever it raises, it has been seen to work on one age at a time
            self._takes_arrays = False

    def _call(self, *ages: Any) -> Any:
        try:
            return self._function(*ages)
        except Exception as error:
            arguments = "two ages" if len(ages) > 1 else "one age"
            raise ModelError(f"it raised {error!r}. It must be a function of {arguments}.", self._key) from error

    def _one_by_one(self, *ages: Array) -> Array:
        values = [self._call(*point) for point in zip(*(age.tolist() for age in ages), strict=True)]
        return np.moveaxis(_checked(values, self._key), 0, -1)

    def entry(self, index: tuple[int, ...], *ages: Array) -> Array:
        flat = [age.ravel() for age in np.broadcast_arrays(*ages)]
        key = b"".join(age.tobytes() for age in flat)
        if not key or key != self._last[0]:
            self._last = key, _checked(self._call(*flat), self._key) if self._takes_arrays else self._one_by_one(*flat)
        return self._last[1][index].reshape(np.broadcast_shapes(*(age.shape for age in ages)))


def _constant(value: float, *ages: Array) -> Array:
    return np.full(np.broadcast_shapes(*(age.shape for age in ages)), value)


def _check_size(size: int, key: str) -> None:
    if size > limits.COMPONENTS:
        raise ModelError(f"it has {size} rows; the limit is {limits.COMPONENTS}. Use fewer components.", key)


def entries_of(given: Any, key: str, end: float, arguments: int) -> tuple[int, Entries, list[float]]:
    """The size of the matrix, the entries that may not be zero, and the breakpoints of any chebfuns among them."""
    if callable(given):
        support = getattr(given, "support", [0.0, end])
        if support[0] > 0 or support[-1] < end:
            raise ModelError(f"its domain is {list(map(float, support))}. It must cover the ages 0 to {end:g}.", key)
        matrix = _Matrix(given, key, [end * (np.arange(1, 8) * step % 1) for step in (0.618, 0.414)[:arguments]])
        _check_size(size := (*matrix.shape, 1)[0], key)
        entries: Entries = {
            (i, j): partial(matrix.entry, (i, j)[: len(matrix.shape)]) for i, j in np.ndindex(size, size)
        }
        return size, entries, list(getattr(given, "breakpoints", []))
    if not isinstance(given, list | tuple) and not np.ndim(given):
        value = float(_checked(given, key))
        return 1, {(0, 0): partial(_constant, value)} if value else {}, []
    rows = [list(row) if isinstance(row, list | tuple | np.ndarray) else None for row in given]
    if not rows or any(row is None or len(row) != len(rows) for row in rows):
        raise ModelError("it is not a square matrix. Give as many rows as each has entries.", key)
    _check_size(len(rows), key)
    entries, breaks = {}, []
    for i, row in enumerate(rows):
        for j, item in enumerate(row or []):
            size, own, points = entries_of(item, f"{key}[{i}][{j}]", end, arguments)
            if size > 1:
                raise ModelError("an entry is itself a matrix. Give a number or a function.", f"{key}[{i}][{j}]")
            if own:
                entries[i, j] = own[0, 0]
            breaks += points
    return len(rows), entries, breaks
