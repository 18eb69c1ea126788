"""Checks on arguments that several analyses take."""

from typing import Any

import numpy as np

from ..base.errors import ModelError
from ..model.rates import describe, is_number


def interval(value: Any, key: str, infinite: bool = False) -> tuple[float, float]:
    pair = list(value) if isinstance(value, tuple | list | np.ndarray) else []
    if (
        len(pair) != 2
        or not all(map(is_number, pair))
        or not pair[0] < pair[1]
        or not (infinite or np.isfinite(pair).all())
    ):
        raise ModelError(f"{describe(value)} is not a range. Give two finite numbers, the lower first.", key)
    return float(pair[0]), float(pair[1])
