"""The work that is done at each point, in a form that can be sent to another process or machine."""

import pickle
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spectral_epi.analysis.analyze import analyze
from spectral_epi.analysis.result import Analysis
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.base.progress import progress_bar
from spectral_epi.base.version import __version__
from spectral_epi.model.model import Model

from .fingerprint import function_samples
from .points import Point
from .rows import Row, failed_row, row_of

Outcome = tuple[Point, Row]
_CHECKED_AGES = 50  # at which a worker's copy of each Python function must give the sender's values


class Unsendable(Exception):
    """The job cannot be rebuilt faithfully in a worker. That is no fault of any one point."""


@dataclass(frozen=True)
class Job:
    model: Model
    names: tuple[str, ...]
    settings: Mapping[str, Any]

    def _solve(self, point: Point, start: Analysis | None) -> tuple[Row, Analysis | None]:
        try:
            model = self.model.with_parameters(dict(zip(self.names, point, strict=True)))
            with progress_bar("point", shown=False):  # a worker shares the terminal of the sweep
                analysis = analyze(model, start=start, **self.settings)
            return row_of(analysis), analysis if analysis.converged else None
        except ModelError as error:
            return failed_row(": ".join(filter(None, (error.key, error.problem)))), None
        except AccuracyError as error:
            return failed_row(str(error)), None
        except (Exception, SystemExit) as error:  # whatever goes wrong at one point, the others go on
            return failed_row(f"{type(error).__name__}: {error}"), None

    def run(self, points: Iterable[Point]) -> Iterator[Outcome]:
        """Analyse points in turn, taking the eigenvalues at each as guesses at those of the next."""
        start = None
        for point in points:
            row, start = self._solve(point, start)
            yield point, row


def pack(job: Job) -> bytes:
    """The job with its data and its lambdas, so that a worker needs no file."""
    import cloudpickle

    try:
        return pickle.dumps((__version__, function_samples(job.model, _CHECKED_AGES), cloudpickle.dumps(job)))
    except Exception as error:  # pickling runs the user's own code
        raise Unsendable(f"it cannot be pickled: {error}") from None


def unpack(payload: bytes) -> Job:
    """The job, provided that it means here what it meant to the sender: imported functions travel only by name."""
    try:
        version, samples, content = pickle.loads(payload)
        job = pickle.loads(content) if version == __version__ else None
    except Exception as error:
        raise Unsendable(f"a worker cannot rebuild it: {error}") from None
    if job is None:
        raise Unsendable(f"a worker has spectral-epi {__version__}, not {version}")
    own = function_samples(job.model, _CHECKED_AGES)
    if own.shape != samples.shape or not np.allclose(own, samples, rtol=1e-11, atol=1e-14, equal_nan=True):
        raise Unsendable("one of its functions gives other values in a worker")
    return job


def run_points(job: Job | bytes, points: list[Point]) -> list[Outcome]:
    """The task that an executor is given."""
    return list((unpack(job) if isinstance(job, bytes) else job).run(points))
