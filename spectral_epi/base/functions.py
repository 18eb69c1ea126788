"""Functions of age that results hand back."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Complex, Real
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split
from age_operators.mesh.piecewise import Unresolved, approximate

from . import limits
from .errors import ModelError
from .estimate import Estimate
from .result import by_records, data_frame


@dataclass(frozen=True, eq=False)
class AgeFunction:
    """A piecewise polynomial in age. Call it with an age, or an array of ages.

    It can be added to, subtracted from or multiplied by another, a Python function of age or a number, and divided
    by a number. The result is known at the ages at which both are.
    """

    _mesh: Mesh
    _values: Array  # (panel, node)

    @property
    def edges(self) -> Array:
        """The ends of its pieces."""
        return self._mesh.edges.copy()

    def __call__(self, age: Any) -> Any:
        ages, end = np.asarray(age, dtype=float), self._mesh.edges[-1]
        if not ((ages >= 0) & (ages <= end)).all():
            raise ModelError(f"this function is known for ages from 0 to {end:g}. Ask for ages in that range.")
        values = self._mesh.interpolate(self._values, ages.ravel()).reshape(ages.shape)
        return values if ages.ndim else values.item()

    def integral(self, lower: float = 0.0, upper: float = math.inf) -> Any:
        """Between two ages. Nobody is older than its last age, so `upper` may be."""
        mesh, end = self._mesh, self._mesh.edges[-1]
        if not (isinstance(lower, Real) and isinstance(upper, Real) and 0 <= lower <= upper):
            raise ModelError(f"cannot integrate from {lower!r} to {upper!r}. Give two ages, the lower first.")
        if lower == 0 and upper >= end:
            return (self._values * mesh.weights).sum().item()
        edges = np.unique(np.clip(mesh.edges, min(lower, end), min(upper, end)))
        part = Mesh(edges, element("galerkin", mesh.element.size))
        return (self(part.nodes) * part.weights).sum().item() if part.panels else 0.0

    def _combined(self, operation: Callable[[Any, Any], Any], other: Any) -> AgeFunction:
        if isinstance(other, Complex | Estimate):
            return AgeFunction(self._mesh, operation(self._values, np.asarray(other)))
        if not callable(other):
            return NotImplemented
        other = other if isinstance(other, AgeFunction) else _approximated(other, self.edges)
        sizes = self._mesh.element.size, samples_of(other)[0].element.size
        size = sum(sizes) - 1 if operation is operator.mul else max(sizes)  # nodes that hold the result exactly
        edges = merge(self.edges, other.edges, end=min(self.edges[-1], other.edges[-1]))
        if size > limits.DEGREE:  # the highest terms of a long product are negligible, and more so on half the width
            edges, size = split(edges, 2 if len(edges) < 500 else 1), limits.DEGREE
        mesh = Mesh(edges, element("galerkin", size))
        return AgeFunction(mesh, operation(self(mesh.nodes), other(mesh.nodes)))

    __array_ufunc__ = None  # so that a NumPy number on the left defers to these methods

    def __add__(self, other: Any) -> AgeFunction:
        return self._combined(operator.add, other)

    def __sub__(self, other: Any) -> AgeFunction:
        return self._combined(operator.sub, other)

    def __mul__(self, other: Any) -> AgeFunction:
        return self._combined(operator.mul, other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> AgeFunction:
        return -self + other

    def __neg__(self) -> AgeFunction:
        return self * -1

    def __truediv__(self, other: Any) -> AgeFunction:
        return self * (1 / other) if isinstance(other, Complex | Estimate) else NotImplemented

    def to_chebfun(self) -> Any:
        """The same function as a ChebPy chebfun."""
        try:
            from chebpy.bndfun import Bndfun
            from chebpy.chebfun import Chebfun
            from chebpy.chebtech import Chebtech
            from chebpy.utilities import Interval
        except ImportError as error:
            raise ImportError(
                'to_chebfun() needs ChebPy. In the source folder, run: pip install ".[chebfun]"'
            ) from error

        edges, coefficients = self._mesh.edges, self._values @ self._mesh.element.to_coefficients.T
        pieces = map(Interval, edges[:-1], edges[1:])
        return Chebfun(
            [Bndfun(Chebtech(row, interval=piece), piece) for row, piece in zip(coefficients, pieces, strict=True)]
        )

    def to_pandas(self, ages: Any = None) -> Any:
        """A pandas DataFrame of `age` and `value` (`value_re` and `value_im` if complex), by default at round ages."""
        ages = round_ages(self) if ages is None else np.ravel(ages).astype(float)
        return data_frame(by_records({"age": age, "value": value} for age, value in zip(ages, self(ages), strict=True)))

    def __repr__(self) -> str:
        return f"<function of age on [0, {self._mesh.edges[-1]:g}]>"


def _approximated(function: Callable[[Any], Any], edges: Array) -> AgeFunction:
    try:
        found = approximate(np.vectorize(function, otypes=[float]), edges, pieces=200)
    except Unresolved as error:
        raise ModelError(f"the function is too rough, or not finite, near age {error.age:g}. Mend it there.") from None
    mesh = Mesh(found.edges, element("galerkin", found.coefficients.shape[1]))
    return AgeFunction(mesh, found(mesh.nodes))


def samples_of(function: AgeFunction) -> tuple[Mesh, Array]:
    """Its mesh, and its values (panel, node)."""
    return function._mesh, function._values  # noqa: SLF001


def round_ages(function: AgeFunction) -> Array:
    """200 to 2,000 equally spaced round ages at which to tabulate a function."""
    end = function.edges[-1]
    digits = -math.floor(math.log10(end / 200))
    return np.minimum(np.round(np.arange(int(end * 10.0**digits + 1e-9) + 1) / 10.0**digits, digits), end)
