import argparse

from ..base.errors import ModelError
from .common import add_model_arguments, emit, load_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--parameter", metavar="NAME", help="differentiate with respect to this parameter")
    what.add_argument(
        "--by-age", metavar='"FROM -> TO"', help="differentiate R with respect to this flow's rate at each age"
    )
    parser.add_argument("--levels", nargs="+", metavar="LEVEL", help="with --by-age, the flow acts only in these")


def run(arguments: argparse.Namespace) -> bool:
    from ..analysis.analyze import analyze
    from ..features.control.sensitivity import sensitivity, sensitivity_by_age
    from ..model.model import require_autonomous, require_parameter

    model, options = load_model(arguments), {"tol": arguments.tol, "method": arguments.method}
    if arguments.by_age is not None:
        curve = sensitivity_by_age(model, arguments.by_age, levels=arguments.levels, **options)
        emit(arguments, curve.to_dict(), curve)
        return True
    if arguments.levels:
        raise ModelError("this is for --by-age. To name one level of a parameter, write coverage.f.", "--levels")
    require_parameter(model, arguments.parameter)
    if model.period is None:
        require_autonomous(model, "sensitivity")
    analysis = analyze(model, **options)
    result = sensitivity(analysis, arguments.parameter)
    emit(arguments, result.to_dict(), result)
    return analysis.converged
