"""Local worker processes.

Each is a fresh interpreter that never imports the user's script, so no main guard is needed and nothing is forked.
It is handed one point at a time, so when it dies the point to blame is known, and only that one is lost.
"""

import contextlib
import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import warnings
from collections import deque
from collections.abc import Generator
from pathlib import Path
from typing import Any

from spectral_epi.model.model import compiled_of

from .job import Job, Outcome, Unsendable, pack
from .points import Point
from .rows import failed_row
from .worker import send

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__package__}.worker import main; main()"
_THREAD_LIMITS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_LOST = (EOFError, OSError, pickle.UnpicklingError)


def usable_cores() -> int:
    """The cores that this process may use, within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def _ask(process: subprocess.Popen[bytes], message: object) -> Any:
    assert process.stdout is not None
    send(process.stdin, message)
    return pickle.load(process.stdout)


def _terminate(process: subprocess.Popen[bytes]) -> str:
    """End a worker, and say how it ended."""
    process.kill()
    with contextlib.suppress(OSError), process:
        pass
    code = process.wait()
    return f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"


class _Pool:
    """Each worker walks its own stretch of the path. One that runs out takes the far half of the longest left."""

    def __init__(self, payload: bytes, path: list[Point], count: int) -> None:
        self.payload, self.lock, self.closed = payload, threading.Lock(), False
        self.stretches = [deque(path[k * len(path) // count : (k + 1) * len(path) // count]) for k in range(count)]
        self.processes: set[subprocess.Popen[bytes]] = set()
        self.outcomes = queue.SimpleQueue[Outcome | BaseException]()
        self.threads = [threading.Thread(target=self.serve, args=(own,), daemon=True) for own in self.stretches]

    def take(self, own: deque[Point]) -> Point | None:
        with self.lock:
            if not own:
                longest = max(self.stretches, key=len)
                own.extendleft([longest.pop() for _ in range((len(longest) + 1) // 2)])
            return own.popleft() if own and not self.closed else None

    def start(self) -> subprocess.Popen[bytes]:
        with self.lock:
            if self.closed:
                raise Unsendable("the sweep has ended")
            try:
                process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _PROGRAM, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={**os.environ, **dict.fromkeys(_THREAD_LIMITS, "1"), "MPLBACKEND": "Agg"},
                    start_new_session=True,  # Ctrl-C goes to the parent alone
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
            except OSError as error:
                raise Unsendable(f"a worker could not be started: {error}") from None
            self.processes.add(process)
        try:
            refusal = _ask(process, self.payload)
        except _LOST:
            refusal = "a worker ended as it started"
        if refusal:
            _terminate(process)
            raise Unsendable(refusal)
        return process

    def serve(self, own: deque[Point]) -> None:
        process = None
        try:
            while (point := self.take(own)) is not None:
                process = process or self.start()
                try:
                    row = _ask(process, point)
                except _LOST:
                    row, process = failed_row(f"its worker process died ({_terminate(process)})."), None
                self.outcomes.put((point, row))
        except BaseException as error:
            self.outcomes.put(error)
        finally:
            if process:
                _terminate(process)

    def close(self) -> None:
        with self.lock:
            self.closed = True
            for process in self.processes:
                process.kill()
        for thread in filter(threading.Thread.is_alive, self.threads):
            thread.join(5)


def receive(inbox: queue.SimpleQueue[Any]) -> Any:
    """Waits in short spells, since on Windows one long wait does not hear Ctrl-C."""
    while True:
        with contextlib.suppress(queue.Empty):
            return inbox.get(timeout=0.5)


def run_locally(job: Job, path: list[Point], workers: int | None) -> Generator[Outcome, None, None]:
    """The outcome of each point as it finishes."""
    left, workers = dict.fromkeys(path), workers or usable_cores()
    if workers == 1 and not compiled_of(job.model).python_calls:  # nothing to run beside, or to be shielded from
        yield from job.run(path)
        return
    try:
        with contextlib.closing(_Pool(pack(job), path, min(workers, len(path)))) as pool:
            for thread in pool.threads:
                thread.start()
            for _ in path:
                outcome = receive(pool.outcomes)
                if isinstance(outcome, BaseException):
                    raise outcome
                del left[outcome[0]]
                yield outcome
    except Unsendable as error:
        warnings.warn(
            f"The model cannot be sent to worker processes ({error}), so the sweep runs in this one, on one core.",
            stacklevel=3,
        )
        yield from job.run(left)
