"""A number with its error, printed to the digits that the error supports."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from decimal import ROUND_UP, Context, Decimal
from typing import Any

import numpy as np

_ARITHMETIC = operator.add, operator.sub, operator.mul, operator.truediv, operator.floordiv, operator.mod, operator.pow
SUMMARY_DIGITS, _OWN_DIGITS, ALL_DIGITS = 6, 12, 15
_PLAIN_DECIMALS = 6  # an error that needs more is written with an exponent
_limit: ContextVar[int | None] = ContextVar("digits", default=None)


@contextmanager
def digits_limited(most: int) -> Iterator[None]:
    """Within this, numbers are printed with `most` digits at most. An outer limit prevails."""
    token = _limit.set(_limit.get() or most)
    try:
        yield
    finally:
        _limit.reset(token)


def shows_all_digits() -> bool:
    return _limit.get() == ALL_DIGITS


def supported(value: float, error: float, most: int | None = None) -> str:
    """`value` rounded at the first digit that its error may change, or sooner if digits are limited."""
    if not math.isfinite(value) or not math.isfinite(error):
        return f"{value:.3g}"
    if value == 0 or error >= abs(value):
        return "0"
    most = most or _limit.get() or _OWN_DIGITS
    leading = int(f"{value:.{most - 1}e}".partition("e")[2])
    last = max(math.floor(math.log10(4 * error)) if error > 0 else -400, leading - most + 1)
    digits = max(leading - last + 1, 1)
    return f"{value:.{digits - 1 - leading}f}" if -5 < leading < digits else f"{value:.{digits - 1}e}"


def _last_place(error: Decimal) -> int:
    """An error keeps one digit, or two if the first is 1."""
    return error.adjusted() - (error.as_tuple().digits[0] == 1)


def _written(number: Decimal, plain: bool) -> str:
    if plain:
        return f"{number or abs(number):f}"
    return f"{float(number):.{len(number.as_tuple().digits) - 1}e}" if number else "0"


def _with_error(parts: list[float], error: float, most: int | None = None) -> tuple[list[str], str]:
    """The parts of a number rounded at the last digit of its error, and that error widened to cover the rounding."""
    if not (error and all(map(math.isfinite, [*parts, error]))):
        return [supported(part, error, most) for part in parts], f"{error:.1g}"
    most, radius = most or _limit.get() or _OWN_DIGITS, Decimal(str(error))
    texts, shifts, places, plain = [], [], [], True
    for part in (Decimal(str(part)) for part in parts):
        leading = Context(most).plus(max(abs(part), radius)).adjusted()  # 0.9999999 may round to 1
        place = max(_last_place(radius), leading - most + 1)
        rounded = part.quantize(Decimal(1).scaleb(place))
        is_plain = leading > -5 and (leading < SUMMARY_DIGITS or place <= 0)
        texts.append(_written(rounded, is_plain))
        shifts.append(rounded - part)
        places.append(place)
        plain &= is_plain
    radius += sum((shift**2 for shift in shifts), Decimal()).sqrt()
    place = min(*places, radius.adjusted())
    radius = radius.quantize(Decimal(1).scaleb(place), ROUND_UP)
    return texts, _written(radius, plain and place >= -_PLAIN_DECIMALS)


def _plus_or_minus(value: float, error: float, most: int | None = None) -> str:
    (text,), radius = _with_error([value], error, most)
    return f"{text} ± {radius}"


def _within_rounding(value: float, error: float, digits: int) -> bool:
    if not (math.isfinite(value) and value):
        return not error
    return error < 0.5 * 10.0 ** (math.floor(math.log10(abs(value))) - digits + 1)


def _error_shows(error: float, *values: float) -> bool:
    """A summary leaves out an error that is less than the rounding of what it shows."""
    if _limit.get() != SUMMARY_DIGITS:
        return bool(error)
    return not all(_within_rounding(value, error, SUMMARY_DIGITS) for value in values)


def pair_text(value: complex, error: float, *remarks: str) -> str:
    """A real number, or a conjugate pair given by one of its members. The sign ± stands for errors alone."""
    parts = [value.real, abs(value.imag)] if value.imag else [value.real]
    if _error_shows(error, *parts):
        texts, radius = _with_error(parts, error)
        remarks = (f"error {radius}", *remarks)
    else:
        texts = [supported(part, error) for part in parts]
    text = " + ".join(texts) + ("i and its conjugate" if value.imag else "")
    notes = ", ".join(filter(None, remarks))
    return f"{text} ({notes})" if notes else text


def about(number: Estimate, threshold: float | None = None) -> str:
    """For a sentence: three digits, or as many as tell it from `threshold`; with its error if that reaches them."""
    value, error, most = number.value, number.error, 3
    if not math.isfinite(value) or not (value or error):
        return f"{value:g}"
    while threshold is not None and most < _OWN_DIGITS and abs(value - threshold) > error:
        if float(f"{value:.{most}g}") != threshold:
            break
        most += 1
    if abs(value) < 10**SUMMARY_DIGITS:
        most = max(most, len(str(round(abs(value)))))  # 1235, not 1.23e+03
    return (supported if _within_rounding(value, error, most) else _plus_or_minus)(value, error, most)


def percent(share: Estimate) -> str:
    return about(Estimate(100 * share.value, 100 * share.error), 100) + "%"


def _on_value(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[[Estimate, Any], Any]:
    def method(self: Estimate, other: Any) -> Any:
        other = other.value if isinstance(other, Estimate) else other
        if not isinstance(other, numbers.Complex):
            return NotImplemented
        return operation(other, self.value) if reflected else operation(self.value, other)

    return method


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
        return np.array(self.value, dtype)

    def __hash__(self) -> int:
        return hash(self.value)

    def __str__(self) -> str:
        return (_plus_or_minus if _error_shows(self.error, self.value) else supported)(self.value, self.error)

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
