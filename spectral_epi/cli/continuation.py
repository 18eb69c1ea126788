import argparse
import sys

from .common import add_model_arguments, deliver, load_model, number, require_outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--parameter", required=True, metavar="NAME", help="the parameter to vary")
    parser.add_argument(
        "--range", required=True, nargs=2, type=float, metavar=("LO", "HI"), help="its least and greatest values"
    )
    parser.add_argument(
        "--second",
        nargs=3,
        metavar=("NAME", "LO", "HI"),
        help="follow the bifurcations in this parameter too; --plot and --csv then give the curves",
    )
    parser.add_argument("--plot", metavar="FILE.png", help="draw the diagram (PNG, SVG or PDF)")
    parser.add_argument("--outcome", metavar="NAME", help="draw this outcome, and not the share infected")
    parser.add_argument("--csv", metavar="FILE.csv", help="write the branches as a table")


def run(arguments: argparse.Namespace) -> bool:
    from ..features.continuation.diagram import continuation
    from ..model.programmes import named

    model = load_model(arguments)
    require_outputs(arguments, model)
    if arguments.outcome is not None:
        named(model.outcomes, arguments.outcome)
        if not arguments.plot:
            print("spectral-epi: --outcome has no effect without --plot. --json has every outcome.", file=sys.stderr)
    second = arguments.second and (arguments.second[0], [number(text, "--second") for text in arguments.second[1:]])
    options = {"second": second, "tol": arguments.tol, "method": arguments.method}
    diagram = continuation(model, arguments.parameter, arguments.range, **options)
    return deliver(arguments, diagram, outcome=arguments.outcome)
