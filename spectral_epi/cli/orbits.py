import argparse

from .common import add_model_arguments, deliver, load_model, require_outputs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser, tol=1e-5, method=False)
    parser.add_argument("--parameter", required=True, metavar="NAME", help="the parameter to vary")
    parser.add_argument(
        "--range", required=True, nargs=2, type=float, metavar=("LO", "HI"), help="its least and greatest values"
    )
    parser.add_argument("--at", type=float, metavar="VALUE", help="also give the orbits at this value in full")
    parser.add_argument("--steps", type=int, default=60, help="the most orbits on one branch (default 60)")
    parser.add_argument("--plot", metavar="FILE.png", help="draw the steady states and the orbits (PNG, SVG or PDF)")
    parser.add_argument("--csv", metavar="FILE.csv", help="write the orbits as a table")


def run(arguments: argparse.Namespace) -> bool:
    from ..features.orbits.diagram import orbit_diagram

    model = load_model(arguments)
    require_outputs(arguments, model)
    options = {name: getattr(arguments, name) for name in ("at", "tol", "steps")}
    return deliver(arguments, orbit_diagram(model, arguments.parameter, arguments.range, **options))
