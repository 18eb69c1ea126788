"""Keep BLAS to one thread: the engine's matrices are small, and threads only slow them and crowd a sweep.

The setting belongs to the process, so calls that overlap share one limit, and the last to end lifts it.
SciPy has an OpenBLAS of its own, which may be loaded during a call. It then takes the limit from the environment.
"""

import os
import sys
import threading
from functools import lru_cache
from typing import Any

import numpy  # noqa: F401  (its BLAS must be loaded first, to learn the usual count)

_VARIABLE = "OPENBLAS_NUM_THREADS"


@lru_cache(maxsize=1)
def _libraries(modules: int) -> list[Any]:
    """The BLAS libraries that are loaded. The search is slow, so is repeated only when `modules` has changed."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _Limit:
    def __init__(self) -> None:
        self.lock, self.calls = threading.Lock(), 0
        self.counts: dict[str, int] = {}  # of threads before the limit, by the library's path
        self.variable: str | None = None

    def __enter__(self) -> None:
        with self.lock:
            libraries = _libraries(len(sys.modules))
            if not self.calls:
                self.counts = {library.filepath: library.num_threads for library in libraries}
                self.variable = os.environ.get(_VARIABLE)
                os.environ[_VARIABLE] = "1"
            self.calls += 1
            for library in libraries:
                library.set_num_threads(1)

    def __exit__(self, *exception: object) -> None:
        with self.lock:
            self.calls -= 1
            if self.calls:
                return
            if self.variable is None:
                os.environ.pop(_VARIABLE, None)
            else:
                os.environ[_VARIABLE] = self.variable
            usual = max(self.counts.values(), default=1)  # for a library that was loaded meanwhile
            for library in _libraries(len(sys.modules)):
                library.set_num_threads(self.counts.get(library.filepath, usual))


_limit = _Limit()


def one_blas_thread() -> _Limit:
    return _limit
