from __future__ import annotations

import argparse
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..base.errors import ModelError
from ..base.files import require_figure_path, save_figure
from .common import add_model_arguments, assignment, emit, load_model, number

if TYPE_CHECKING:
    from ..features.serology.result import Fit
    from ..model.model import Model

_COLUMNS = {
    "age_column": "ages",
    "positive": "the number seropositive, or of each person's result",
    "negative": "the number seronegative",
    "tested": "the number tested",
}


def add_fit_arguments(parser: argparse.ArgumentParser, required: bool) -> None:
    """Those that `compare` has too. `required` is whether there must be a fit."""
    parser.add_argument(
        "--parameter",
        action="append",
        required=required,
        metavar="NAME[=LO:HI]",
        help="a parameter to fit, with bounds if wanted (repeatable); its value in the model is the start",
    )
    parser.add_argument(
        "--seropositive",
        action="append",
        metavar="COMPARTMENT[=SHARE]",
        help="a compartment with antibodies, and the share of it that tests positive if not 1 (repeatable); "
        "by default, all but the susceptible ones",
    )
    for name in ("sensitivity", "specificity"):
        parser.add_argument(f"--{name}", default="1", metavar="SHARE", help="of the test: a number, or a parameter")
    parser.add_argument("--counts", metavar="FILE", help="a table of counts by age, by time, or by both")
    parser.add_argument("--outcome", metavar="NAME", help="the outcome that was counted")
    parser.add_argument("--people", type=float, metavar="N", help="the size of the population")
    parser.add_argument(
        "--distribution", choices=("poisson", "negative-binomial"), default="poisson", help="of the counts"
    )
    parser.add_argument("--level", type=float, default=0.95, help="the confidence of the intervals (default 0.95)")
    parser.add_argument("--no-intervals", action="store_true", help="find only the best fit, which is quicker")
    table = parser.add_argument_group("if the table is ambiguous")
    for name, content in _COLUMNS.items():
        table.add_argument(f"--{name.replace('_', '-')}", metavar="COLUMN", help=f"the column of {content}")
    table.add_argument("--where", action="append", default=[], metavar="COLUMN=VALUE", help="keep these rows")
    table.add_argument("--sheet", help="the sheet of a workbook")
    table.add_argument("--encoding", help="the code page of a text file, such as cp1251")
    table.add_argument("--ages", choices=("exact", "completed"), help="whether the age 3 means 3, or from 3 to 4")
    table.add_argument("--age-unit", choices=("years", "months", "weeks", "days"), help="the unit of the ages")
    table.add_argument("--count-column", metavar="COLUMN", help="the column of counts")
    table.add_argument(
        "--origin", metavar="DATE", help="the date, or time, of the counts that is the model's time zero"
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument(
        "serology", nargs="?", metavar="SEROLOGY", help="a table of ages, and numbers positive and tested"
    )
    add_fit_arguments(parser, required=True)
    parser.add_argument(
        "--predict",
        action="append",
        default=[],
        metavar="QUANTITY",
        help="give an interval for an outcome, period, mean_age_at_infection, reproduction_number "
        "or 'critical NAME' (repeatable)",
    )
    parser.add_argument(
        "--at",
        action="append",
        default=[],
        metavar="NAME=VALUE[,NAME=VALUE]",
        help="predict with these parameters changed after the fit (repeatable)",
    )
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the data, the fit and its residuals, as .png, .svg or .pdf"
    )


def _parameter(text: str) -> tuple[str, tuple[float, float] | None]:
    if "=" not in text:
        return text, None
    name, bounds = assignment(text, "--parameter")
    if bounds.count(":") != 1:
        raise ModelError(f"{text!r} is not NAME=LO:HI. To set a starting value, use --set.", "--parameter")
    lo, hi = (
        default if end.strip() in ("", str(default)) else number(end, f"--parameter {name}")
        for end, default in zip(bounds.split(":"), (-math.inf, math.inf), strict=True)
    )
    return name, (lo, hi)


def _seropositive(texts: list[str] | None, compartments: Sequence[str]) -> dict[str, float] | None:
    weights = {}
    for text in texts or ():
        name, share = assignment(text, "--seropositive") if "=" in text and text not in compartments else (text, "1")
        if name in weights:
            raise ModelError(f"{name!r} is given twice. Remove one.", "--seropositive")
        weights[name] = number(share, f"--seropositive {name}")
    return weights or None


def changes_in(text: str, flag: str) -> dict[str, float]:
    changes = [assignment(part, flag) for part in text.split(",")]
    if len(dict(changes)) < len(changes):
        raise ModelError(f"{text!r} gives a parameter twice. Remove one.", flag)
    return {name: number(value, f"{flag} {name}") for name, value in changes}


def _share(text: str, flag: str, model: Model) -> float | str:
    return text if text in model.parameters or text.isidentifier() else number(text, flag)


def fitted(arguments: argparse.Namespace, model: Model, **options: Any) -> Fit:
    """The options for reading a table apply to the serology if there is any, and otherwise to the counts."""
    from ..features.serology.fit import fit
    from ..readers import read_counts, read_serology

    if not arguments.parameter:
        raise ModelError("name a parameter to fit to the data.", "--parameter")
    parameters = dict(map(_parameter, arguments.parameter))
    if len(parameters) < len(arguments.parameter):
        raise ModelError("a parameter is given twice. Remove one.", "--parameter")
    conditions = [assignment(text, "--where") for text in arguments.where]
    if len(set(conditions)) > len(where := dict(conditions)):
        raise ModelError("a column is given two values, but can have only one. Remove the other.", "--where")
    layout = {name: getattr(arguments, name) for name in ("age_column", "sheet", "encoding")}
    layout["where"] = where or None
    columns = {name: getattr(arguments, name) for name in ("positive", "negative", "tested", "ages", "age_unit")}
    serology = None
    if arguments.serology is not None:
        serology, layout = read_serology(arguments.serology, **layout, **columns), {}
    elif stray := [name for name, value in columns.items() if value is not None]:
        raise ModelError("this is for a table of serology, and none is given.", f"--{stray[0].replace('_', '-')}")
    if arguments.counts is not None:
        layout |= {"column": arguments.count_column, "origin": arguments.origin, "outcome": arguments.outcome}
        options["counts"] = read_counts(arguments.counts, **layout)
    options |= {name: getattr(arguments, name) for name in ("level", "outcome", "distribution")}
    options |= {name: _share(getattr(arguments, name), f"--{name}", model) for name in ("sensitivity", "specificity")}
    options["seropositive"] = _seropositive(arguments.seropositive, model.compartments)
    return fit(model, serology, parameters, intervals=not arguments.no_intervals, **options)


def run(arguments: argparse.Namespace) -> bool:
    model = load_model(arguments)
    if arguments.plot:
        require_figure_path(arguments.plot)
    options = {name: getattr(arguments, name) for name in ("predict", "people", "tol", "method")}
    result = fitted(arguments, model, at=[changes_in(text, "--at") for text in arguments.at], **options)
    emit(arguments, result.to_dict(), result)
    if arguments.plot:
        save_figure(result.plot().figure, arguments.plot)
    return result.converged
