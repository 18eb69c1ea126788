"""A warning of functions that no rate uses."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from spectral_epi.model.model import Model


def _words(part: Any) -> Iterator[str]:
    """Those of the expressions in a part of a model, as it was written."""
    if isinstance(part, str):
        yield from re.findall(r"\w+", part)
    elif isinstance(part, Mapping | list | tuple):
        for item in part.values() if isinstance(part, Mapping) else part:
            yield from _words(item)
    elif is_dataclass(part):
        yield from _words([getattr(part, field.name) for field in fields(part)])
    elif getattr(part, "dtype", None) is not None and part.dtype.kind in "OU":
        yield from _words(part.tolist())


def unused_functions(model: Model) -> list[str]:
    if not model.functions:
        return []
    parts = ("population", "forces", "flows", "births", "vital", "pulses", "outcomes", "campaigns")
    used = set(_words([getattr(model, part) for part in parts]))
    return [
        f"functions.{name}: no rate uses it, so it has no effect. Name it in a flow, a kernel or a weight."
        for name in model.functions
        if name not in used
    ]
