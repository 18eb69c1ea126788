"""Keep BLAS to one thread: the engine's matrices are small, and threads only slow them and crowd a sweep."""

from __future__ import annotations

from functools import cache
from typing import Any


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> Any:
    """A context manager."""
    return _controller().limit(limits=1, user_api="blas")
