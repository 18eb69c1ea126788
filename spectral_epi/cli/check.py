import argparse

from .common import add_model_arguments, emit, load_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser, method=False)


def run(arguments: argparse.Namespace) -> bool:
    from ..analysis.checks.check import check
    from ..equations.discretization import Settings

    model = load_model(arguments)
    Settings(arguments.tol)  # refuses a bad tolerance, as every command does; these numbers are good to rounding
    result = check(model)
    emit(arguments, result.to_dict(), result)
    return True
