"""Connect to a Dask scheduler that the user has started."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from spectral_epi.base.errors import ModelError


@contextmanager
def dask_client(address: str) -> Iterator[Any]:
    if not address.strip():  # Dask would take one from its configuration, or start a cluster
        raise ModelError("the address is empty. Give the one that `dask scheduler` printed.", "--scheduler")
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("this needs Dask. Run: pip install 'spectral-epi[dask]'", "--scheduler") from None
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
