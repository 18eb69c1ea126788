import argparse
import os

from ..base.errors import ModelError
from ..base.files import require_writable
from .common import add_mesh_arguments, add_model_arguments, emit, load_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--solver", choices=("scipy", "slepc"), default="scipy", help="the eigenvalue solver")
    parser.add_argument("--modes", type=int, default=1, metavar="N", help="list at least the N rightmost eigenvalues")
    add_mesh_arguments(parser)
    parser.add_argument("--report", metavar="FILE.html", help="write a self-contained page with figures")
    parser.add_argument("--save", metavar="FILE.json", help="save the whole result, to load again in Python")
    parser.add_argument("--csv", metavar="FOLDER", help="write the result's tables as CSV files")


def run(arguments: argparse.Namespace) -> bool:
    from ..analysis.analyze import analyze

    model = load_model(arguments)
    for path in filter(None, (arguments.report, arguments.save)):
        require_writable(path, model)
    if arguments.report and os.path.splitext(arguments.report)[1].lower() not in ("", ".html", ".htm"):
        raise ModelError("the report is a web page. End its name in .html; a browser can print it to PDF.", "--report")
    options = {name: getattr(arguments, name) for name in ("tol", "modes", "method", "solver", "panels", "degree")}
    analysis = analyze(model, **options)
    if arguments.solver == "slepc":
        from ..equations.backends import is_first_process

        if not is_first_process():
            return analysis.converged
    emit(arguments, analysis.to_dict(), analysis)
    if arguments.save:
        analysis.save(arguments.save)
    if arguments.csv:
        analysis.to_csv(arguments.csv)
    if arguments.report:
        analysis.report(arguments.report)
    return analysis.converged
