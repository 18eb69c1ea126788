"""Keep what does not depend on the strength of the forces, so that a sweep or a continuation builds it once."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")

_CAPACITY = 16_000_000  # bytes: enough for all the meshes of a model with a contact matrix of 16 bands
_SMALL = 20_000  # the least that an entry is counted as

_entries: OrderedDict[Hashable, tuple[Any, float]] = OrderedDict()
_total = 0.0  # of their sizes
_lock = threading.Lock()


def reused(key: Hashable, build: Callable[[], Value], size: Callable[[Value], float] = lambda _: 0) -> Value:
    """What `build` gave for this key, unless it has been dropped as the least recently used. Do not change it."""
    global _total
    with _lock:
        if key in _entries:
            _entries.move_to_end(key)
            return _entries[key][0]
    value = build()
    if (own := max(size(value), _SMALL)) < _CAPACITY / 3:
        with _lock:
            _total = own + (_total - _entries.pop(key, (None, 0.0))[1] if _entries else 0.0)
            _entries[key] = value, own
            while _total > _CAPACITY:
                _total -= _entries.popitem(last=False)[1][1]
    return value
