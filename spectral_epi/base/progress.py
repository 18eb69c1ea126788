"""A progress bar that shows only on a terminal."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    label: str, total: float | None, shown: bool = True, unit: str = "step"
) -> Iterator[Callable[[float], object]]:
    """Yields a function that advances the bar by an amount."""
    if not (shown and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda amount: None
        return
    from tqdm import tqdm

    fractional = isinstance(total, float)
    layout = "{l_bar}{bar}| {elapsed}<{remaining}" if fractional else None
    with tqdm(total=total, desc=label, unit=unit, leave=False, delay=0.5, bar_format=layout) as bar:
        yield lambda amount: bar.update(amount if total is None else min(amount, total - bar.n))
