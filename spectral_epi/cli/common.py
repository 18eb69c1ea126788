"""The arguments and the output that commands share."""

from __future__ import annotations

import argparse
import logging
import os
import sys
from typing import TYPE_CHECKING, Any

from ..base.errors import ModelError, is_closed_pipe, suggest
from ..base.files import require_figure_path, require_writable, save_figure

if TYPE_CHECKING:
    from ..model.model import Model

_log = logging.getLogger(__name__)


def add_model_arguments(parser: argparse.ArgumentParser, tol: float | None = None, method: bool = True) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, or the name of a bundled example")
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter (repeatable)"
    )
    default = f"{tol:g}" if tol else "1e-09, or 1e-07 for a model with a period"
    parser.add_argument("--tol", type=float, default=tol, help=f"the accuracy to reach (default {default})")
    parser.add_argument("--json", action="store_true", help="print one JSON document and nothing else")
    parser.add_argument(
        "--all-digits", action="store_true", help="print every error, and all the digits that it supports, not six"
    )
    if method:
        parser.add_argument(
            "--method", choices=("chebyshev", "galerkin"), default="chebyshev", help="the discretisation"
        )


def add_mesh_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--panels", type=int, help="use this many equal panels, and the model's breakpoints")
    parser.add_argument(
        "--degree", type=int, help="use this degree; 0 with --method galerkin gives ageing compartments"
    )


def assignment(text: str, flag: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise ModelError(f"{text!r} is not NAME=VALUE. Write it with an equals sign and no spaces.", flag)
    return name.strip(), value.strip()


def number(text: str, flag: str) -> float:
    """A number, or arithmetic on numbers such as 1/(7*days)."""
    from ..model.parser import parse
    from ..model.tree import evaluate

    try:
        return float(evaluate(parse(text, {}), {}))
    except ModelError as error:
        _log.debug("The value of %s was refused: %s", flag, error)
        raise ModelError(f"{text!r} is not a number. Write one such as 0.5, 1e-3 or 1/(7*days).", flag) from None


def load_model(arguments: argparse.Namespace) -> Model:
    from ..model.catalogue import example, example_names
    from ..model.modelfile import load

    name = arguments.model
    if name in example_names() and not os.path.isfile(name):
        model = example(name)
    elif os.path.exists(name) or os.path.dirname(name) or "." in name:
        model = load(name)
    else:
        choices = [*example_names(), *(other for other in os.listdir() if other.endswith(".toml"))]
        raise ModelError(f"there is no such file or bundled example. {suggest(name, choices)}", file=name)
    if arguments.tol is None:  # its default depends on the model
        from ..equations.discretization import tolerance_for

        arguments.tol = tolerance_for(model, None)
    changes = [assignment(text, "--set") for text in arguments.set]
    return model.with_parameters({name: number(value, f"--set {name}") for name, value in changes})


def emit(arguments: argparse.Namespace, document: Any, text: Any) -> None:
    """Print the document if --json was given, and else the text or the result's summary."""
    from ..base.documents import dumps

    if not arguments.json and hasattr(text, "summary"):
        text = text.summary(all_digits=arguments.all_digits)
    try:
        print(dumps(document) if arguments.json else text, flush=True)
    except OSError as error:
        if not is_closed_pipe(error):
            raise
        # The reader has had enough, as `head` does. Files that were asked for are still written.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def require_outputs(arguments: argparse.Namespace, model: Model) -> None:
    """Refuse a bad --csv or --plot before any work is done."""
    if arguments.csv:
        require_writable(arguments.csv, model)
    if arguments.plot:
        require_figure_path(arguments.plot)


def deliver(arguments: argparse.Namespace, result: Any, **plot_options: Any) -> bool:
    """Print a long run's result and write its --csv and --plot, and only then pass on an interruption."""
    emit(arguments, result.to_dict(), result)
    if arguments.csv:
        result.to_csv(arguments.csv)
    if arguments.plot:
        save_figure(result.plot(**plot_options).figure, arguments.plot)
    if result.interrupted:
        raise KeyboardInterrupt
    return result.converged
