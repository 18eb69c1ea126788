"""A number with its error, printed to the digits that the error supports."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_ARITHMETIC = operator.add, operator.sub, operator.mul, operator.truediv, operator.floordiv, operator.mod, operator.pow


def supported(value: float, error: float) -> str:
    """`value` rounded at the first digit that its error may change, with twelve digits at most."""
    if not math.isfinite(value) or not math.isfinite(error):
        return f"{value:.3g}"
    if value == 0 or error >= abs(value):
        return "0"
    leading = math.floor(math.log10(abs(value)))
    last = max(math.floor(math.log10(4 * error)) if error > 0 else -400, leading - 11)
    digits = max(leading - last + 1, 1)
    return f"{value:.{digits - 1 - leading}f}" if -5 < leading < digits else f"{value:.{digits - 1}e}"


def _on_value(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[[Estimate, Any], Any]:
    def method(self: Estimate, other: Any) -> Any:
        other = other.value if isinstance(other, Estimate) else other
        if not isinstance(other, numbers.Complex):
            return NotImplemented
        return operation(other, self.value) if reflected else operation(self.value, other)

    return method


def as_array(value: complex, dtype: Any) -> Any:
    """For `__array__`, by which NumPy's functions take an object as the number that it stands for."""
    import numpy as np  # the command's help is printed without it

    return np.array(value, dtype)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, and an estimate that is meant to cover its error. Arithmetic and comparisons use the value alone."""

    value: float
    error: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", float(self.value))
        object.__setattr__(self, "error", float(self.error))

    def __float__(self) -> float:
        return self.value

    def __int__(self) -> int:
        return int(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return as_array(self.value, dtype)

    def __hash__(self) -> int:
        return hash(self.value)

    def __str__(self) -> str:
        return supported(self.value, self.error) + (f" ± {self.error:.1e}" if self.error else "")

    def __format__(self, specification: str) -> str:
        return format(self.value, specification) if specification else str(self)

    __repr__ = __str__

    def __round__(self, digits: int | None = None) -> float:
        return round(self.value, digits)

    def __neg__(self) -> float:
        return -self.value

    def __pos__(self) -> float:
        return self.value

    def __abs__(self) -> float:
        return abs(self.value)

    __eq__ = _on_value(operator.eq)
    __lt__, __le__, __gt__, __ge__ = map(_on_value, (operator.lt, operator.le, operator.gt, operator.ge))
    __add__, __sub__, __mul__, __truediv__, __floordiv__, __mod__, __pow__ = map(_on_value, _ARITHMETIC)
    __radd__, __rsub__, __rmul__, __rtruediv__, __rfloordiv__, __rmod__, __rpow__ = (
        _on_value(operation, reflected=True) for operation in _ARITHMETIC
    )
