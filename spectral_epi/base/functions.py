"""Functions of age that results hand back."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh

from .errors import ModelError
from .result import by_records, data_frame


@dataclass(frozen=True, eq=False)
class AgeFunction:
    """A piecewise polynomial in age. Call it with an age, or an array of ages."""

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

    def integral(self) -> Any:
        return (self._values * self._mesh.weights).sum().item()

    def to_chebfun(self) -> Any:
        """The same function as a ChebPy chebfun."""
        from chebpy.bndfun import Bndfun
        from chebpy.chebfun import Chebfun
        from chebpy.chebtech import Chebtech
        from chebpy.utilities import Interval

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


def samples_of(function: AgeFunction) -> tuple[Mesh, Array]:
    """Its mesh, and its values (panel, node)."""
    return function._mesh, function._values  # noqa: SLF001


def round_ages(function: AgeFunction) -> Array:
    """200 to 2,000 equally spaced round ages at which to tabulate a function."""
    end = function.edges[-1]
    digits = -math.floor(math.log10(end / 200))
    return np.minimum(np.round(np.arange(int(end * 10.0**digits + 1e-9) + 1) / 10.0**digits, digits), end)
