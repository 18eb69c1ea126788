"""Reachability and strongly connected components of small graphs, given as links[target, source]."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..arrays import Array


def reachability(links: Array) -> Array:
    """reach[i, j] is true when a path, perhaps empty, leads from j to i."""
    reach = links | np.eye(len(links), dtype=bool)
    while True:
        weights = reach.astype(np.float32)
        longer = weights @ weights > 0
        if np.array_equal(longer, reach):
            return reach
        reach = longer


def components(links: Array) -> list[Array]:
    """The strongly connected components, each after all those that feed it."""
    return _components(links.tobytes(), len(links))


@lru_cache(maxsize=64)
def _components(links: bytes, size: int) -> list[Array]:
    reach = reachability(np.frombuffer(links, dtype=bool).reshape(size, size))
    if not len(reach):
        return []
    label = (reach & reach.T).argmax(axis=1)
    leaders = sorted(set(label.tolist()), key=lambda i: (int(reach[i].sum()), i))
    return [np.flatnonzero(label == leader) for leader in leaders]
