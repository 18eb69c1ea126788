"""Time and memory of functions and of commands."""

from __future__ import annotations

import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

Value = TypeVar("Value")


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.megabytes:.3g} MB"


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The least of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def timed(work: Callable[[], Value], repeats: int = 1) -> tuple[str, Value]:
    """The least time of some runs, and the result."""
    results: list[Value] = []
    return f"{seconds(lambda: results.append(work()), repeats):.3g} s", results[-1]


def cost(work: Callable[[], object], repeats: int = 5) -> Cost:
    """Memory is the peak of what Python and NumPy allocate, in a run of its own, since tracing slows it."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return Cost(seconds(work, repeats), peak / 1e6)


_LAUNCHER = """
import os, subprocess, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL).pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))
sys.exit(os.waitstatus_to_exitcode(status))
"""


def command_cost(words: Sequence[str], repeats: int = 3) -> Cost:
    """Memory is the peak resident size. A small launcher keeps this process's own out of the figure."""
    runs = [
        subprocess.run([sys.executable, "-c", _LAUNCHER, *words], capture_output=True, text=True, check=True)
        for _ in range(repeats)
    ]
    return Cost(*min(tuple(map(float, run.stdout.split())) for run in runs))


def program() -> str:
    return os.path.join(os.path.dirname(sys.executable), "spectral-epi")
