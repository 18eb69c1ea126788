"""Results as the JSON documents of the command line."""

import json
import math
from collections.abc import Mapping
from typing import Any

from .estimate import Estimate
from .result import Result

FORMAT = 1


def plain(value: Any) -> Any:
    """`value` in JSON's own types. JSON has no infinity, so what is not finite becomes null."""
    if isinstance(value, Estimate):
        return {"value": plain(value.value), "error": plain(value.error)}
    if isinstance(value, Result):
        return plain(value._document())  # noqa: SLF001
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return {"re": plain(value.real), "im": plain(value.imag)}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def members(source: object, *names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def document(**entries: Any) -> dict[str, Any]:
    """A whole document, which begins with its format."""
    return plain({"format": FORMAT, **entries})


def dumps(value: Any) -> str:
    return json.dumps(plain(value), indent=1, allow_nan=False)
