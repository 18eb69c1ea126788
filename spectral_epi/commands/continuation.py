from __future__ import annotations

import argparse

from ..files import require_writable
from .common import add_model_arguments, emit, load_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--parameter", required=True, metavar="NAME", help="the parameter to vary")
    parser.add_argument(
        "--range", required=True, nargs=2, type=float, metavar=("LO", "HI"), help="its least and greatest values"
    )
    parser.add_argument("--plot", metavar="FILE.png", help="draw the diagram (PNG, SVG or PDF)")
    parser.add_argument("--csv", metavar="FILE.csv", help="write the branches as a table")


def run(arguments: argparse.Namespace) -> bool:
    from ..analyses.continuation import continuation
    from ..show.style import require_figure_path, save_figure

    model = load_model(arguments)
    if arguments.csv:
        require_writable(arguments.csv, model)
    if arguments.plot:
        require_figure_path(arguments.plot)
    diagram = continuation(model, arguments.parameter, arguments.range, tol=arguments.tol, method=arguments.method)
    emit(arguments, diagram.to_dict(), diagram)
    if arguments.csv:
        diagram.to_csv(arguments.csv)
    if arguments.plot:
        save_figure(diagram.plot().figure, arguments.plot)
    if diagram.interrupted:
        raise KeyboardInterrupt
    return diagram.converged
