import argparse

from .common import add_model_arguments, emit, load_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)


def run(arguments: argparse.Namespace) -> bool:
    from ..features.conditions.conditions import conditions

    result = conditions(load_model(arguments), tol=arguments.tol, method=arguments.method)
    emit(arguments, result.to_dict(), result)
    return result.converged
