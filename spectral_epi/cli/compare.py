import argparse

from ..base.errors import ModelError
from ..base.files import require_writable, save_figure
from .common import add_model_arguments, emit, load_model, require_outputs
from .fit import add_fit_arguments, changes_in, fitted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser, tol=1e-3, method=False)
    parser.add_argument(
        "--scenario",
        action="append",
        nargs=2,
        required=True,
        metavar=("NAME", "P=V[,Q=W]"),
        help="a scenario, and the parameters that it changes (repeatable)",
    )
    parser.add_argument(
        "--years", required=True, type=float, metavar="T", help="how long to run, in the model's unit of time"
    )
    parser.add_argument("--discount", type=float, default=0.0, metavar="RATE", help="discount, as at 0.03 a year")
    parser.add_argument("--bands", nargs="+", type=float, metavar="AGE", help="lower limits of bands to report by")
    parser.add_argument(
        "--against", default="baseline", metavar="NAME", help="count what is averted from this scenario"
    )
    parser.add_argument("--at", metavar="P=V[,Q=W]", help="change the baseline, after any fit")
    parser.add_argument("--plot", metavar="FILE.png", help="draw each outcome in time (PNG, SVG or PDF)")
    parser.add_argument("--csv", metavar="FILE.csv", help="write the figures as a table")
    parser.add_argument("--report", metavar="FILE.html", help="write the fit, scenarios and assumptions as one page")
    parser.add_argument("--serology", metavar="FILE", help="fit to this table first, and give intervals")
    add_fit_arguments(parser, required=False)


def run(arguments: argparse.Namespace) -> bool:
    from ..features.scenarios.compare import compare

    model = load_model(arguments)
    require_outputs(arguments, model)
    if arguments.report:
        require_writable(arguments.report, model)
    scenarios = {name: changes_in(text, f"--scenario {name}") for name, text in arguments.scenario}
    if len(scenarios) < len(arguments.scenario):
        raise ModelError("two scenarios have the same name. Rename one.", "--scenario")
    options = {name: getattr(arguments, name) for name in ("years", "people", "discount", "bands", "against", "tol")}
    options["at"] = changes_in(arguments.at, "--at") if arguments.at else {}
    for changes in (*scenarios.values(), options["at"]):  # before the work of a fit
        model.with_parameters(changes)
    if arguments.outcome is not None and arguments.counts is None:
        raise ModelError("this names the outcome of --counts, and all are compared. Leave it out.", "--outcome")
    fit = None
    if arguments.parameter or arguments.serology or arguments.counts:
        fit = fitted(arguments, model, people=arguments.people if arguments.counts else None)
    result = compare(fit or model, scenarios, **options)
    emit(arguments, result.to_dict(), result)
    if arguments.csv:
        result.to_csv(arguments.csv)
    if arguments.plot:
        save_figure(result.plot().figure, arguments.plot)
    if arguments.report:
        result.report(arguments.report)
    return result.converged
