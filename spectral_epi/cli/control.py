import argparse
import sys

from .common import add_model_arguments, emit, load_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--parameter", metavar="NAME", help="the parameter to vary")
    what.add_argument("--population", action="store_true", help="the critical population size, under mass action")
    parser.add_argument("--range", nargs=2, type=float, metavar=("LO", "HI"), help="search only here")


def run(arguments: argparse.Namespace) -> bool:
    from ..base.documents import document
    from ..base.estimate import ALL_DIGITS, SUMMARY_DIGITS, about, digits_limited
    from ..features.control.critical import critical_population, critical_value

    model, options = load_model(arguments), {"tol": arguments.tol, "method": arguments.method}
    if arguments.population:
        if arguments.range:
            print("spectral-epi: --range has no effect with --population, which needs no search.", file=sys.stderr)
        size = critical_population(model, **options)
        finding = f"The infection can invade a population of more than about {about(size)}."
        if size.value == float("inf"):
            finding = "The infection cannot invade a population of any size."
        with digits_limited(ALL_DIGITS if arguments.all_digits else SUMMARY_DIGITS):
            emit(arguments, document(critical=size), f"{finding}\n\nCritical population size: {size}")
        return size.error <= arguments.tol * size.value
    result = critical_value(model, arguments.parameter, arguments.range, **options)
    emit(arguments, result.to_dict(), result)
    return result.converged
