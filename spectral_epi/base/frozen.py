"""Containers that cannot be changed."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np


class FrozenDict(dict[str, Any]):
    """A dict that cannot be changed, and that pickles."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("This mapping is read-only. To change a model's parameters, use model.with_parameters(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return FrozenDict, (dict(self),)


def frozen(value: Any) -> Any:
    """`value` with read-only mappings and arrays, and tuples for lists, at every depth."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif isinstance(value, Mapping):
        return FrozenDict({key: frozen(item) for key, item in value.items()})
    elif type(value) in (list, tuple):
        return tuple(map(frozen, value))
    return value
