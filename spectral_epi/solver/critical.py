"""Where a reproduction number passes one."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

from age_operators.newton import bracketed_root

from ..base.estimate import Estimate


def crossing(number: Callable[[float], Estimate], lo: float, hi: float, precision: float = 1e-14) -> Estimate:
    """Where a reproduction number passes one between two values that bracket it. `precision` is relative."""
    number = cache(number)
    size = max(abs(lo), abs(hi))
    root = bracketed_root(
        lambda value: number(value).value - 1, lo, hi, number(lo).value - 1, number(hi).value - 1, precision * size
    )
    nearby = root + max(1e-5, precision**0.33) * (max((lo, hi), key=lambda end: abs(end - root)) - root)
    slope = abs((number(nearby).value - number(root).value) / (nearby - root))
    return Estimate(root, (number(root).error + abs(number(root).value - 1)) / (slope or 1e-300) + 1e-15 * size)
