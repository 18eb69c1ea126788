"""Small directed graphs, given as links[target, source], and the order in which coupled components are solved."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..arrays import Array


def links_of(size: int, pairs: Iterable[tuple[int, int]]) -> Array:
    """From pairs (source, target)."""
    links = np.zeros((size, size), dtype=bool)
    for source, target in pairs:
        links[target, source] = True
    return links


def reachability(links: Array) -> Array:
    """reach[i, j] is true when a path, perhaps empty, leads from j to i."""
    return _reachability(links.tobytes(), len(links))


@lru_cache(maxsize=64)
def _reachability(links: bytes, size: int) -> Array:
    reach = np.frombuffer(links, dtype=bool).reshape(size, size) | np.eye(size, dtype=bool)
    while True:
        weights = reach.astype(np.float32)
        longer = weights @ weights > 0
        if np.array_equal(longer, reach):
            reach.flags.writeable = False
            return reach
        reach = longer


def components(links: Array) -> list[Array]:
    """The strongly connected components, each after all those that feed it.

    They are read off the reachability, which is needed anyway. SciPy's `csgraph` does not order them, and importing
    it takes 0.1 s, which is longer than a whole analysis.
    """
    if not len(links):
        return []
    reach = reachability(links)
    label = (reach & reach.T).argmax(axis=1)
    leaders = sorted(set(label.tolist()), key=lambda i: (int(reach[i].sum()), i))
    return [np.flatnonzero(label == leader) for leader in leaders]


@dataclass(frozen=True, eq=False)
class Pattern:
    """The symbolic factorisation of a sparse coupling. `entry` and `block` are indexed by positions in `order`."""

    links: Array
    groups: list[Array]  # components that must be solved together, in an order in which they can be
    order: Array
    starts: Array  # the first position of each group, then the end
    entry: Array  # the number of each rate, or -1
    block: Array  # the number of each block of the LU factors within a group, or -1 where nothing fills in
    blocks: int


@lru_cache(maxsize=256)
def pattern_of(width: int, entries: tuple[tuple[int, int], ...], jumped: frozenset[tuple[int, int]]) -> Pattern:
    entry = np.full((width, width), -1, dtype=np.int64)
    for number, pair in enumerate(entries):
        entry[pair] = number
    links = entry >= 0
    for pair in jumped:
        links[pair] = True
    groups, order, filled = components(links), [], np.eye(width, dtype=bool)
    for group in groups:
        left = group.tolist()
        filled[np.ix_(left, left)] |= entry[np.ix_(left, left)] >= 0
        while left:  # Markowitz's order: next is the component whose elimination fills in least
            among = filled[np.ix_(left, left)]
            order.append(left.pop(int(((among.sum(axis=0) - 1) * (among.sum(axis=1) - 1)).argmin())))
            filled[np.ix_(left, left)] |= np.outer(filled[left, order[-1]], filled[order[-1], left])
    filled = filled[np.ix_(order, order)]
    block = np.where(filled, np.cumsum(filled).reshape(filled.shape) - 1, -1).astype(np.int64, order="C")
    starts = np.cumsum([0, *map(len, groups)], dtype=np.int64)
    entry = np.ascontiguousarray(entry[np.ix_(order, order)])
    return Pattern(links, groups, np.array(order, dtype=np.int64), starts, entry, block, int(filled.sum()))
