import argparse
import sys
from contextlib import nullcontext
from pathlib import Path

from ..base.errors import ModelError
from ..base.files import require_figure_path, save_figure
from .common import add_model_arguments, assignment, emit, load_model, number

_FORMS = "Write LO:HI:COUNT, LO:HI:COUNT:log, or values with commas between them."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    points = parser.add_mutually_exclusive_group(required=True)
    points.add_argument(
        "--grid",
        action="append",
        metavar="NAME=VALUES",
        help="one axis of a grid (repeatable): NAME=LO:HI:COUNT, NAME=LO:HI:COUNT:log or NAME=1,2,5",
    )
    points.add_argument("--table", metavar="FILE.csv", help="a table with a column for each parameter to vary")
    parser.add_argument("--output", "--csv", "-o", metavar="FILE.csv", help="write rows as they finish, or resume")
    parser.add_argument("--plot", metavar="FILE.png", help="draw the stability map (PNG, SVG or PDF)")
    parser.add_argument("--outcome", metavar="NAME", help="draw this outcome in place of the stability map")
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--workers", type=int, metavar="N", help="how many local processes (default: one a core)")
    place.add_argument("--scheduler", metavar="ADDRESS", help="run on the Dask scheduler at this address")


def _axis(text: str, flag: str) -> list[float]:
    import numpy as np

    from ..features.sweep.points import MOST_POINTS

    if ":" not in text:
        return [number(value, flag) for value in text.split(",")]
    parts = text.split(":")
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise ModelError(f"{text!r} is not a range. {_FORMS}", flag)
    low, high, count = (number(part, flag) for part in parts[:3])
    if not (count.is_integer() and 2 <= count <= MOST_POINTS):
        raise ModelError(f"{parts[2]!r} is not a count from 2 to {MOST_POINTS:,}. {_FORMS}", flag)
    if not (abs(low) <= 1e300 and abs(high) <= 1e300) or (parts[3:] and min(low, high) <= 0):
        raise ModelError("the ends must be finite, and above zero on a log scale. Change them.", flag)
    values = (np.geomspace if parts[3:] else np.linspace)(low, high, int(count))
    # Rounding makes 0.3 of 0.30000000000000004, so that a finer grid finds the rows of a coarser one.
    return [low, *(float(f"{value:.14g}") for value in values[1:-1]), high]


def _grid(texts: list[str]) -> dict[str, list[float]]:
    grid = {}
    for name, values in (assignment(text, "--grid") for text in texts):
        if name in grid:
            raise ModelError(f"{name!r} is given twice. Remove one.", "--grid")
        grid[name] = _axis(values, f"--grid {name}")
    return grid


def run(arguments: argparse.Namespace) -> bool:
    from ..features.sweep.cluster import dask_client
    from ..features.sweep.points import read_points
    from ..features.sweep.sweep import sweep
    from ..model.programmes import named

    model = load_model(arguments)
    points = _grid(arguments.grid) if arguments.grid else arguments.table
    varied = read_points(model, points)[0]
    for name, _ in (assignment(text, "--set") for text in arguments.set):
        if name in varied:
            raise ModelError(f"{name!r} is both set and swept. Remove one.", "--set")
    if arguments.outcome is not None:
        named(model.outcomes, arguments.outcome)
    if arguments.plot:
        require_figure_path(arguments.plot)
        if arguments.output and Path(arguments.output).resolve() == Path(arguments.plot).resolve():
            raise ModelError("the map would replace the rows. Give it another name than the output.", "--plot")
    options = {name: getattr(arguments, name) for name in ("output", "workers", "tol", "method")}
    with nullcontext() if arguments.scheduler is None else dask_client(arguments.scheduler) as executor:
        result = sweep(model, points, executor=executor, **options)
    emit(arguments, result.to_dict(), result)
    if arguments.plot:
        save_figure(result.plot(outcome=arguments.outcome).figure, arguments.plot)
    if result.interrupted:
        if arguments.output:
            print("spectral-epi: the finished rows are saved. Run the same command to resume.", file=sys.stderr)
        raise KeyboardInterrupt
    return result.converged
