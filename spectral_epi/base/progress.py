"""Progress on one line of a terminal or a notebook, once a call has lasted two seconds.

A thread draws the line, so it shows even during a step that reports nothing. Tasks nest. The outermost decides whether
anything is shown, and the outermost that counts its work gives the bar; until one does, the line names the innermost.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import TextIO

from .arithmetic import checked_arithmetic
from .errors import located
from .threads import one_blas_thread

Advance = Callable[[float], None]
DELAY, INTERVAL = 2.0, 0.25  # seconds


@dataclass(eq=False)
class _Task:
    label: str
    total: float | None
    unit: str
    done: float = 0
    began: float = field(default_factory=time.monotonic)

    def advance(self, amount: float) -> None:
        self.done = min(self.done + amount, self.total or float("inf"))


_tasks: list[_Task] = []  # of all threads, since they share the line
_lock = threading.Lock()
_drawn: dict[TextIO, int] = {}  # the width of the line, while one stands on a screen


def running() -> str | None:
    """The label of the outermost task, which names the command."""
    return next((task.label for task in _tasks.copy()), None)


def _screen() -> TextIO | None:
    """Where someone is watching. A notebook shows standard error as an alarm, so there it is standard output."""
    if type(sys.stdout).__module__.startswith("ipykernel"):
        return sys.stdout
    return sys.stderr if sys.stderr is not None and sys.stderr.isatty() else None


def _line(tasks: list[_Task], width: int) -> str:
    from tqdm import tqdm

    task = next((task for task in tasks if task.total or task.done), tasks[0])
    label = ": ".join(dict.fromkeys([tasks[0].label, (task if task.total or task.done else tasks[-1]).label]))
    elapsed = time.monotonic() - task.began
    if not task.total:
        done = f", {task.done:g} {task.unit}" if task.done else ""
        return f"{label}{done} [{tqdm.format_interval(elapsed)}]"[:width]
    count = " {n}/{total} {unit}" if isinstance(task.total, int) else ""
    layout = "{l_bar}{bar}|" + count + " [{elapsed}<{remaining}]"
    return tqdm.format_meter(task.done, task.total, elapsed, width, label, True, task.unit, bar_format=layout)


def print_above(text: str, screen: TextIO, end: str = "\n") -> None:
    """Print in place of the line of progress, which is drawn again below."""
    with _lock:
        wipe = "\r" + " " * _drawn.pop(screen) + "\r" if screen in _drawn else ""
        print(wipe + text, end=end, file=screen, flush=True)


def _draw(screen: TextIO, finished: threading.Event) -> None:
    if finished.wait(DELAY):
        return
    width = 79
    with suppress(OSError, ValueError):  # a notebook has no size
        width = min(os.get_terminal_size(screen.fileno()).columns or 80, 80) - 1
    with suppress(OSError, ValueError):  # the stream was closed
        while tasks := _tasks.copy():
            line = _line(tasks, width).ljust(width)
            with _lock:
                _drawn[screen] = width
                print("\r" + line, end="", file=screen, flush=True)
            if finished.wait(INTERVAL):
                break
        print_above("", screen, end="")


@contextmanager
def progress_bar(label: str, total: float | None = None, shown: bool = True, unit: str = "steps") -> Iterator[Advance]:
    """Yields a function that advances the task by an amount."""
    task = _Task(label, total, unit)
    with ExitStack() as stack:
        with _lock:
            outermost = not _tasks
            _tasks.append(task)
            stack.callback(_tasks.remove, task)
        if outermost and shown and (screen := _screen()):
            finished = threading.Event()
            drawing = threading.Thread(target=_draw, args=(screen, finished), daemon=True)
            drawing.start()
            stack.callback(drawing.join)
            stack.callback(finished.set)
        yield task.advance


@contextmanager
def computation(
    label: str, file: str | None = None, total: float | None = None, shown: bool = True, unit: str = "steps"
) -> Iterator[Advance]:
    """What every public function runs in: errors name the model's `file`, BLAS has one thread, overflows are
    checked, and progress shows."""
    with located(file=file), one_blas_thread(), checked_arithmetic(), progress_bar(label, total, shown, unit) as tick:
        yield tick
