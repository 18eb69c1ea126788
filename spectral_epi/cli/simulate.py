import argparse

from ..base.errors import ModelError
from ..base.files import require_figure_path, save_figure
from .common import add_model_arguments, assignment, deliver, load_model, require_outputs

_MOST_TIMES = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser, tol=1e-4, method=False)
    parser.add_argument(
        "--years", required=True, type=float, metavar="T", help="how long to run, in the model's unit of time"
    )
    start = parser.add_mutually_exclusive_group()
    start.add_argument(
        "--start",
        choices=("invasion", "endemic", "steady"),
        help="seed the disease-free state (the default), perturb the endemic one by 1%%, or start exactly at it",
    )
    start.add_argument(
        "--density",
        action="append",
        metavar="NAME=EXPRESSION",
        help="start a compartment at this density in the age a, such as S=0.9*stable (repeatable)",
    )
    parser.add_argument("--pyramid", metavar="FILE", help="start with the people of a census, at the start's shares")
    parser.add_argument(
        "--pyramid-column", action="append", metavar="NAME", help="its column of counts (repeatable, to sum them)"
    )
    parser.add_argument("--pyramid-where", action="append", metavar="COLUMN=VALUE", help="select its rows (repeatable)")
    parser.add_argument("--seed", type=float, default=1e-6, help="the share infected at an invasion (default 1e-6)")
    parser.add_argument(
        "--every", type=float, metavar="DT", help="report at equal intervals, not at the solver's steps"
    )
    parser.add_argument(
        "--bands", nargs="+", type=float, metavar="AGE", help="report new infections in bands with these lower limits"
    )
    parser.add_argument("--people", type=float, metavar="N", help="scale the start to so many people")
    parser.add_argument(
        "--discount",
        type=float,
        default=0.0,
        metavar="RATE",
        help="discount the cumulative outcomes, as at 0.03 a year",
    )
    parser.add_argument("--age-plot", metavar="FILE.png", help="draw new infections by age and time")
    parser.add_argument("--plot", metavar="FILE.png", help="draw the shares against time (PNG, SVG or PDF)")
    parser.add_argument("--outcome", metavar="NAME", help="draw this outcome in place of the shares")
    parser.add_argument("--csv", metavar="FILE.csv", help="write the series as a table")


def _pyramid(arguments: argparse.Namespace) -> object:
    from .. import readers

    where = dict(assignment(text, "--pyramid-where") for text in arguments.pyramid_where or [])
    if arguments.pyramid is None:
        if where or arguments.pyramid_column:
            raise ModelError("a column or rows were selected, but no file. Give one.", "--pyramid")
        return None
    return readers.read_pyramid(arguments.pyramid, column=arguments.pyramid_column, where=where or None)


def run(arguments: argparse.Namespace) -> bool:
    import numpy as np

    from ..features.simulation.age_time_plot import age_time
    from ..features.simulation.simulate import simulate
    from ..model.model import require_ages
    from ..model.programmes import named

    model, years, every, times = load_model(arguments), arguments.years, arguments.every, None
    require_outputs(arguments, model)
    if arguments.outcome is not None and not arguments.bands:
        named(model.outcomes, arguments.outcome)
    if arguments.age_plot:
        require_ages(model, "--age-plot", "Use --plot.")
        require_figure_path(arguments.age_plot)
    if every is not None and 0 < years < np.inf:
        if not years / _MOST_TIMES <= every <= years:
            raise ModelError(f"give an interval from {years / _MOST_TIMES:g} to {years:g}.", "--every")
        times = np.r_[every * np.arange(np.ceil(years / every - 1e-9)), years]
    start = dict(assignment(text, "--density") for text in arguments.density or []) or arguments.start or "invasion"
    result = simulate(
        model,
        years,
        start=start,
        tol=arguments.tol,
        times=times,
        bands=arguments.bands,
        seed=arguments.seed,
        pyramid=_pyramid(arguments),
        people=arguments.people,
        discount=arguments.discount,
    )
    converged = deliver(arguments, result, outcome=arguments.outcome)
    if arguments.age_plot:
        save_figure(age_time(result).figure, arguments.age_plot)
    return converged
