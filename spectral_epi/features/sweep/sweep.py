"""Analyse a model at many values of its parameters."""

import os
from contextlib import closing, suppress
from typing import Any

from spectral_epi.base.errors import ModelError
from spectral_epi.base.files import PathLike, require_writable
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.base.progress import progress_bar
from spectral_epi.base.threads import one_blas_thread
from spectral_epi.equations.discretization import Settings, tolerance_for, whole_number
from spectral_epi.model.model import Model, require_autonomous, require_model
from spectral_epi.model.rates import describe

from .executors import run_on
from .fingerprint import fingerprint
from .job import Job
from .journal import Layout, open_journal
from .local import run_locally
from .points import path_through, read_points
from .result import Sweep
from .rows import parameter_columns, result_columns

_MOST_WORKERS = 100_000


def sweep(
    model: Model,
    points: Any,
    *,
    output: PathLike | None = None,
    executor: Any = None,
    workers: int | None = None,
    tol: float | None = None,
    method: str = "chebyshev",
    progress: bool = True,
) -> Sweep:
    """Run `analyze` at each point of a grid or a table, in parallel, and return a row for each.

    `points` is a grid, as {name: values}, or a table: a list of dicts, a data frame, or the path of a CSV file.
    Rows go to the CSV file `output` as they finish, and the same call resumes it. The work is done by `workers` local
    processes (by default one a core), or by `executor`: any concurrent.futures executor, or a Dask client.
    A point that fails gets a row that says why. Ctrl-C returns the rows that are done, with `interrupted` set.
    """
    require_model(model)
    if model.period is None:
        require_autonomous(model, "sweep")
    Settings(tol := tolerance_for(model, tol), method)
    if workers is not None:
        whole_number(workers, "workers", 1, _MOST_WORKERS)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        mend = "Give one such as ProcessPoolExecutor(4), or a Dask Client."
        raise ModelError(f"{describe(executor)} is not an executor. {mend}", "executor")
    if not isinstance(output, str | os.PathLike | None):
        raise ModelError(f"expected the path of a CSV file, but got {describe(output)}.", "output")
    names, asked = read_points(model, points)
    job = Job(model, names, FrozenDict(tol=float(tol), method=method))
    layout = Layout(parameter_columns(model, names), result_columns(model), fingerprint(model, names, job.settings))
    with open_journal(None if output is None else require_writable(output, model), layout, asked) as journal:
        kept = {point for point, row in journal.rows.items() if row["status"] != "failed"}
        if path := path_through(point for point in asked if point not in kept):
            outcomes = run_locally(job, path, workers) if executor is None else run_on(executor, job, path, workers)
            bar = progress_bar("sweep", len(path), progress, "points")
            # An executor's threads share this process's BLAS setting, so it is held for them all at once.
            with suppress(KeyboardInterrupt), one_blas_thread(), closing(outcomes), bar as advance:
                for point, row in outcomes:
                    journal.add(point, row)
                    advance(1)
    done = tuple(point for point in asked if point in journal.rows)
    rows = tuple(dict(zip(layout.columns, layout.cells(point, journal.rows[point]), strict=True)) for point in done)
    pending = tuple(point for point in asked if point not in journal.rows)
    return Sweep(model, names, done, rows, pending, sum(point in kept for point in asked), job.settings, layout)
