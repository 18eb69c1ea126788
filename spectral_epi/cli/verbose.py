"""What `-v` and `-vv` show."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ..base.progress import print_above
from ..base.text import printable


class _Lines(logging.Handler):
    """Each record on standard error, after the seconds since the command began."""

    def __init__(self) -> None:
        super().__init__()
        self._began = time.time()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print_above(f"{record.created - self._began:6.2f} s  {printable(record.getMessage())}", sys.stderr)
        except Exception:  # as in every handler: a line that cannot be written must not end the computation
            self.handleError(record)


@contextmanager
def log_shown(verbosity: int) -> Iterator[None]:
    handler = _Lines()
    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("spectral_epi", "age_operators")):
            stack.callback(logger.setLevel, logger.level)
            stack.callback(logger.removeHandler, handler)
            logger.setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)
            logger.addHandler(handler)
        yield
