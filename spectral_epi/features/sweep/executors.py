"""Share out the points through any concurrent.futures executor, in short runs of neighbours."""

import queue
import warnings
from collections import deque
from collections.abc import Generator, Iterator
from concurrent import futures
from typing import Any

from spectral_epi.base.errors import ModelError

from .cluster import DaskExecutor
from .job import Job, Outcome, Unsendable, pack, run_points
from .local import receive, run_locally, usable_cores
from .points import Point
from .rows import failed_row

_LONGEST_RUN = 8  # points in one task: enough to gain from starting each at the last, and few to lose with a worker
_LEAST_QUEUED = 256  # tasks kept submitted, so that a cluster that grows has work for its new workers
Losses = list[tuple[list[Point], BaseException]]


def short_runs(path: list[Point], workers: int) -> Iterator[list[Point]]:
    """The runs get shorter towards the end, so that the workers finish together."""
    first = 0
    while first < len(path):
        size = min(max((len(path) - first) // (2 * workers), 1), _LONGEST_RUN)
        yield path[first : first + size]
        first += size


def _stopped(error: BaseException) -> futures.BrokenExecutor:
    return futures.BrokenExecutor(str(error) or type(error).__name__)


def _gather(executor: Any, work: Job | bytes, runs: list[list[Point]], most: int) -> Generator[Outcome, None, Losses]:
    """Yields outcomes, with at most `most` runs submitted at a time. Returns the runs that were lost."""
    waiting, running, finished = deque(runs), dict[Any, list[Point]](), queue.SimpleQueue[Any]()
    lost: Losses = []
    try:
        while waiting or running:
            while waiting and len(running) < most:
                run = waiting.popleft()
                try:
                    future = executor.submit(run_points, work, run)
                except Exception as error:
                    raise _stopped(error) from error
                running[future] = run
                future.add_done_callback(finished.put)
            future = receive(finished)
            run = running.pop(future)
            try:
                outcomes = future.result()
            except Unsendable:
                raise
            except (futures.BrokenExecutor, futures.CancelledError, ImportError) as error:
                raise _stopped(error) from error
            except Exception as error:
                lost.append((run, error))
            else:
                yield from outcomes
    finally:
        for future in running:
            future.cancel()
    return lost


def _outcomes(executor: Any, job: Job, path: list[Point], workers: int) -> Generator[Outcome, None, None]:
    work = job if isinstance(executor, futures.ThreadPoolExecutor) else pack(job)
    most = max(4 * workers, _LEAST_QUEUED)
    # An empty run first: if that is lost, the executor is at fault, and no point should be blamed.
    if lost := (yield from _gather(executor, work, [[]], 1)):
        raise _stopped(lost[0][1])
    lost = yield from _gather(executor, work, list(short_runs(path, workers)), most)
    # A point that kills its worker takes with it its run, and whatever else that worker held. Run those singly.
    lost = yield from _gather(executor, work, [[point] for run, _ in lost for point in run], most)
    if len(lost) > 1:
        lost = yield from _gather(executor, work, [run for run, _ in lost], 1)
    for (point,), cause in lost:
        yield point, failed_row(f"its worker was lost ({type(cause).__name__}: {cause})")


def run_on(executor: Any, job: Job, path: list[Point], workers: int | None) -> Generator[Outcome, None, None]:
    """The outcome of each point as its run finishes. The executor is left open."""
    client = getattr(executor, "_client", executor)  # Dask's own executor wraps one
    if hasattr(client, "get_executor"):
        workers = workers or sum(client.nthreads().values())
        with DaskExecutor(client, getattr(executor, "_kwargs", {})) as executor:
            yield from run_on(executor, job, path, workers)
        return
    workers = workers or getattr(executor, "_max_workers", None) or usable_cores()
    left = dict.fromkeys(path)
    outcomes = _outcomes(executor, job, path, workers)
    try:
        for point, row in outcomes:
            del left[point]
            yield point, row
    except Unsendable as error:
        mend = "Install the same code on every worker, write the rates as expressions, or leave out the executor."
        raise ModelError(f"the model cannot be sent to the workers ({error}). {mend}", "executor") from None
    except futures.BrokenExecutor as error:
        worker_died = isinstance(error.__cause__, futures.BrokenExecutor)
        if not (worker_died and isinstance(executor, futures.ProcessPoolExecutor)):
            raise ModelError(
                f"it stopped working with {len(left)} points to go ({error}). Check that it is running and that its "
                "workers have spectral-epi, then run the sweep again: rows already in the output file are kept.",
                "executor",
            ) from None
        warnings.warn("A worker died and broke the process pool, so new processes finish the sweep.", stacklevel=3)
        yield from run_locally(job, list(left), workers)
    finally:
        outcomes.close()
