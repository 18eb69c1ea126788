"""A number with its error, printed to the digits that the error supports."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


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


def _on_value(operation: str) -> Callable[..., Any]:
    def method(self: Estimate, other: Any) -> Any:
        if not isinstance(other, Estimate | numbers.Real):
            return NotImplemented
        return getattr(self.value, f"__{operation}__")(float(other))

    return method


@dataclass(frozen=True)
class Estimate:
    """A value, and an estimate that is meant to cover its error. Arithmetic and comparisons use the value alone."""

    value: float
    error: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", float(self.value))
        object.__setattr__(self, "error", float(self.error))

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return supported(self.value, self.error) + (f" ± {self.error:.1e}" if self.error else "")

    def __format__(self, specification: str) -> str:
        return format(self.value, specification) if specification else str(self)

    __repr__ = __str__

    def __round__(self, digits: int | None = None) -> float:
        return round(self.value, digits)

    def __neg__(self) -> float:
        return -self.value

    def __abs__(self) -> float:
        return abs(self.value)

    __lt__, __le__, __gt__, __ge__ = map(_on_value, ("lt", "le", "gt", "ge"))
    __add__, __sub__, __mul__, __truediv__, __pow__ = map(_on_value, ("add", "sub", "mul", "truediv", "pow"))
    __radd__, __rsub__, __rmul__, __rtruediv__ = map(_on_value, ("radd", "rsub", "rmul", "rtruediv"))
