"""Connect to a Dask scheduler that the user has started, and run tasks on it."""

import asyncio
import logging
import sys
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from typing import Any

from spectral_epi.base.errors import ModelError

_RESTART_SECONDS = 60.0  # how long a cluster that has lost all its workers is given to start another


@contextmanager
def dask_client(address: str) -> Iterator[Any]:
    if not address.strip():  # Dask would take one from its configuration, or start a cluster
        raise ModelError("the address is empty. Give the one that `dask scheduler` printed.", "--scheduler")
    try:
        from distributed import Client
    except ImportError:
        raise ModelError('this needs Dask. In the source folder, run: pip install ".[dask]"', "--scheduler") from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # it logs tracebacks of what we report in words
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ModelError(
            f"no scheduler answers at {address!r} ({error}). Give the address that `dask scheduler` printed.",
            "--scheduler",
        ) from None
    with client:
        if not client.nthreads():
            print("spectral-epi: the scheduler has no workers yet. Waiting for one.", file=sys.stderr)
            client.wait_for_workers(1)
        yield client


class DaskExecutor(futures.Executor):
    """An executor for a Dask client, whose futures end even if the workers die.

    Those of Dask's own executor never end if a result is lost with its worker and the second attempt fails too,
    or if no worker comes back.
    """

    def __init__(self, client: Any, options: dict[str, Any]) -> None:
        self.client, self._options, self._loop = client, options | {"pure": False}, client.loop.asyncio_loop
        self._last_worker_seen: float | None = None
        self._no_workers = asyncio.Event()
        self._watcher = asyncio.run_coroutine_threadsafe(self._watch(), self._loop)

    async def _watch(self) -> None:
        adaptive = getattr(self.client.cluster, "_adaptive", None)  # such a cluster may queue for hours for a worker
        while True:
            if await self.client.nthreads() or adaptive:
                self._last_worker_seen = time.monotonic()
            elif self._last_worker_seen and time.monotonic() - self._last_worker_seen > _RESTART_SECONDS:
                return self._no_workers.set()
            await asyncio.sleep(_RESTART_SECONDS / 20)

    async def _result(self, future: Any) -> Any:
        result, no_workers = asyncio.ensure_future(future.result()), asyncio.ensure_future(self._no_workers.wait())
        try:
            await asyncio.wait([result, no_workers], return_when=asyncio.FIRST_COMPLETED)
            if not result.done():
                raise futures.BrokenExecutor(f"all its workers died, and none came back in {_RESTART_SECONDS:g} s")
            self._last_worker_seen = time.monotonic()
            return result.result()
        finally:
            result.cancel()
            no_workers.cancel()

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> futures.Future[Any]:
        future = self.client.submit(function, *arguments, **keywords, **self._options)
        return asyncio.run_coroutine_threadsafe(self._result(future), self._loop)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """The client is left open."""
        self._watcher.cancel()
