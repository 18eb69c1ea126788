"""Results as the JSON documents of the command line."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from typing import Any

from .estimate import Estimate

FORMAT = 1


def plain(value: Any) -> Any:
    """`value` in JSON's own types. JSON has no infinity, so what is not finite becomes null."""
    if isinstance(value, Estimate):
        return {"value": plain(value.value), "error": plain(value.error)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return {"re": plain(value.real), "im": plain(value.imag)}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def dumps(document: Any) -> str:
    return json.dumps(plain(document), indent=1, allow_nan=False)
