import argparse

from ..base.files import require_figure_path, save_figure
from .common import add_model_arguments, emit, load_model

_METHODS = ("chebyshev", "galerkin")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser, tol=1e-10, method=False)
    parser.add_argument("--method", choices=_METHODS, help="study one discretisation (default: both)")
    parser.add_argument(
        "--degrees", nargs="+", type=int, default=[0, 1, 2, 3], metavar="P", help="at which to vary the width (0 to 3)"
    )
    parser.add_argument(
        "--panels",
        nargs="+",
        type=int,
        metavar="N",
        help="numbers of equal panels, the fewest of which serve to vary the degree "
        "(default: halve the automatic ones)",
    )
    parser.add_argument("--state", help="its number from 0, or its kind (default: the first endemic state, if any)")
    parser.add_argument("--plot", metavar="FILE.png", help="draw the errors (PNG, SVG or PDF)")


def run(arguments: argparse.Namespace) -> bool:
    from ..features.diagnostics.convergence import convergence

    model = load_model(arguments)
    if arguments.plot:
        require_figure_path(arguments.plot)
    options = {name: getattr(arguments, name) for name in ("state", "degrees", "panels", "tol")}
    study = convergence(model, methods=[arguments.method] if arguments.method else _METHODS, **options)
    emit(arguments, study.to_dict(), study)
    if arguments.plot:
        save_figure(study.figure(), arguments.plot)
    return study.converged
