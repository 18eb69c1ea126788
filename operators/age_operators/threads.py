"""Two independent computations on two cores. It pays where they spend their time in the kernel or in large arrays."""

import contextvars
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import numpy as np

from .arrays import Array

One = TypeVar("One")
Other = TypeVar("Other")

_CACHED = 120_000  # numbers
_spare = threading.Semaphore()  # one thread is lent at a time, however many callers there are


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(one: Callable[[], One], other: Callable[[], Other], worthwhile: bool = True) -> tuple[One, Other]:
    """Their results, which are the same whether or not a second thread is used."""
    if not (worthwhile and _cores() > 1 and _spare.acquire(blocking=False)):
        return one(), other()
    try:
        with ThreadPoolExecutor(1) as pool:
            second = pool.submit(contextvars.copy_context().run, other)
            return one(), second.result()
    finally:
        _spare.release()


def by_rows(
    rows: Callable[[slice], Array], count: int, length: int, together: int = 1, out: Array | None = None
) -> Array:
    """An array of `count` rows, from work on others of this `length`. It is made a few rows at a time, in multiples
    of `together`, so that what is needed on the way stays in the cache. It may be made in `out`."""
    step = together * max(_CACHED // (together * length), 1)
    if count <= 2 * step:
        return rows(slice(0, count))
    first = rows(slice(0, step))
    whole = np.empty((count, *first.shape[1:]), dtype=first.dtype) if out is None else out
    whole[:step], starts = first, range(step, count, step)

    def fill(starts: range) -> None:
        for start in starts:
            whole[start : start + step] = rows(slice(start, min(start + step, count)))

    side_by_side(partial(fill, starts[::2]), partial(fill, starts[1::2]))
    return whole
