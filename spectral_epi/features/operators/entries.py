"""Read the matrices of an operator, in any of the forms that users give, as their separate entries."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.coefficients import Coefficients
from spectral_epi.base import limits
from spectral_epi.base.errors import ModelError

Entries = dict[tuple[int, int], Callable[..., Array]]
Shape = tuple[int, int]

_SHAPES = {"M": "uu", "K": "uu", "B": "uu", "A": "xx", "C": "xu", "D": "xu", "E": "ux"}  # rows and columns
_AGES = {"M": 1, "K": 2, "B": 1, "C": 1, "speed": 1}  # the arguments of a function; the others are constant


def _checked(values: Any, key: str) -> Array:
    try:
        array = np.asarray(values)
        array = array if array.dtype.kind in "biufc" else array.astype(float)
    except (TypeError, ValueError):
        raise ModelError("its values are not numbers. Give a number or a matrix at each age.", key) from None
    if np.iscomplexobj(array) and array.imag.any():
        raise ModelError("it is complex. Give the real and imaginary parts as two components.", key)
    if not np.isfinite(array).all():
        raise ModelError("it is not finite at every age. Check its formula, and its domain if it is a chebfun.", key)
    return array.real.astype(float)


class _Matrix:
    """A function whose value is a number or a matrix. It is called with arrays of ages if it can take them."""

    def __init__(self, function: Callable[..., Any], key: str, trial: list[Array]) -> None:
        self._function, self._key, self._last = function, key, (b"", np.empty(0))
        one_by_one = self._one_by_one(*trial)
        self.shape = one_by_one.shape[:-1]
        if len(self.shape) not in (0, 2) or 0 in self.shape:
            raise ModelError(f"its value has the shape {self.shape}. Give a number or a matrix.", key)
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


def _check_size(shape: Shape, key: str) -> None:
    for size, lines in zip(shape, ("rows", "columns"), strict=True):
        if size > limits.COMPONENTS:
            raise ModelError(f"it has {size} {lines}; the limit is {limits.COMPONENTS}. Use fewer components.", key)


def _entries_of(given: Any, key: str, end: float, arguments: int) -> tuple[Shape, Entries, list[float]]:
    """The shape of the matrix, the entries that may not be zero, and the breakpoints of any chebfuns among them."""
    if callable(given):
        if not arguments:
            raise ModelError("it is a function, but does not act at any age. Give numbers.", key)
        support, span = getattr(given, "support", [0.0, end]), end if end < np.inf else 1.0
        if support[0] > 0 or support[-1] < end:
            raise ModelError(f"its domain is {list(map(float, support))}. It must cover the ages 0 to {end:g}.", key)
        matrix = _Matrix(given, key, [span * (np.arange(1, 8) * step % 1) for step in (0.618, 0.414)[:arguments]])
        _check_size(shape := (matrix.shape[0], matrix.shape[1]) if matrix.shape else (1, 1), key)
        entries: Entries = {(i, j): partial(matrix.entry, (i, j)[: len(matrix.shape)]) for i, j in np.ndindex(shape)}
        return shape, entries, list(getattr(given, "breakpoints", []))
    if not isinstance(given, list | tuple) and not np.ndim(given):
        value = float(_checked(given, key))
        return (1, 1), {(0, 0): partial(_constant, value)} if value else {}, []
    rows = [list(row) if isinstance(row, list | tuple) or np.ndim(row) else [] for row in given]
    if not rows or not rows[0] or any(len(row) != len(rows[0]) for row in rows):
        raise ModelError("it is not a matrix. Give a list of rows, which are lists of the same length.", key)
    _check_size(shape := (len(rows), len(rows[0])), key)
    entries, breaks = {}, []
    for i, j in np.ndindex(shape):
        inner, own, points = _entries_of(rows[i][j], f"{key}[{i}][{j}]", end, arguments)
        if inner != (1, 1):
            raise ModelError("an entry is itself a matrix. Give a number or a function.", f"{key}[{i}][{j}]")
        if own:
            entries[i, j] = own[0, 0]
        breaks += points
    return shape, entries, breaks


def _sizes(shapes: dict[str, Shape]) -> dict[str, int]:
    """Of u and of x. The first matrix that shows one of them sets it."""
    sizes: dict[str, int] = {}
    for key, shape in shapes.items():
        rows, columns = tuple(_SHAPES[key])
        if rows == columns and shape[0] != shape[1]:
            raise ModelError("it is not a square matrix. Give as many rows as each has entries.", key)
        if shape != (wanted := (sizes.setdefault(rows, shape[0]), sizes.setdefault(columns, shape[1]))):
            raise ModelError(
                f"the sizes of the matrices differ: {shapes}. It needs the shape {wanted}, with a row for each entry "
                f"of {rows} and a column for each of {columns}.",
                key,
            )
    return {"u": 1, "x": 0} | sizes


def coefficients_of(given: dict[str, Any], end: float) -> tuple[Coefficients, list[float]]:
    """From the arguments by name, which may be None. Also the breakpoints of any chebfuns."""
    read = {key: _entries_of(own, key, end, _AGES.get(key, 0)) for key, own in given.items() if own is not None}
    entries = {key: read[key][1] if key in read else {} for key in (*_SHAPES, "speed")}
    if "speed" in read and read["speed"][0] != (1, 1):
        raise ModelError("it is a matrix. Give one number or function, for all the components.", "speed")
    if entries["D"] and end == np.inf:
        raise ModelError("it acts at the last age, and there is none. Give a finite max_age, or use C.", "D")
    sizes = _sizes({key: own[0] for key, own in read.items() if key != "speed"})
    arrays = {key: np.zeros([sizes[side] for side in _SHAPES[key]]) for key in "ADE"}
    for key, array in arrays.items():
        for entry, constant in entries[key].items():
            array[entry] = constant()
    speed = entries["speed"].get((0, 0), partial(_constant, 0.0)) if "speed" in read else None
    coefficients = Coefficients(entries["M"], entries["K"], entries["B"], entries["C"], speed=speed, **arrays)
    return coefficients, [point for _, _, points in read.values() for point in points]
