import argparse
import math
from collections.abc import Sequence

from ..base.errors import ModelError
from ..base.files import require_figure_path, save_figure
from .common import add_model_arguments, assignment, emit, load_model, number

_COLUMNS = {
    "age_column": "ages",
    "positive": "the number seropositive, or of each person's result",
    "negative": "the number seronegative",
    "tested": "the number tested",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("serology", metavar="SEROLOGY", help="a table of ages, and numbers positive and tested")
    parser.add_argument(
        "--parameter",
        action="append",
        required=True,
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
    parser.add_argument("--level", type=float, default=0.95, help="the confidence of the intervals (default 0.95)")
    parser.add_argument("--no-intervals", action="store_true", help="find only the best fit, which is quicker")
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
    parser.add_argument("--plot", metavar="FILE", help="draw the data and the fit, as .png, .svg or .pdf")
    table = parser.add_argument_group("if the table is ambiguous")
    for name, content in _COLUMNS.items():
        table.add_argument(f"--{name.replace('_', '-')}", metavar="COLUMN", help=f"the column of {content}")
    table.add_argument("--where", action="append", default=[], metavar="COLUMN=VALUE", help="keep these rows")
    table.add_argument("--sheet", help="the sheet of a workbook")
    table.add_argument("--encoding", help="the code page of a text file, such as cp1251")
    table.add_argument("--ages", choices=("exact", "completed"), help="whether the age 3 means 3, or from 3 to 4")
    table.add_argument("--age-unit", choices=("years", "months", "weeks", "days"), help="the unit of the ages")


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


def _changes(text: str) -> dict[str, float]:
    changes = (assignment(part, "--at") for part in text.split(","))
    return {name: number(value, f"--at {name}") for name, value in changes}


def run(arguments: argparse.Namespace) -> bool:
    from ..features.serology.fit import fit
    from ..readers import read_serology

    model, parameters = load_model(arguments), dict(map(_parameter, arguments.parameter))
    if len(parameters) < len(arguments.parameter):
        raise ModelError("a parameter is given twice. Remove one.", "--parameter")
    conditions = [assignment(text, "--where") for text in arguments.where]
    if len(set(conditions)) > len(where := dict(conditions)):
        raise ModelError("a column is given two values, but can have only one. Remove the other.", "--where")
    columns = {name: getattr(arguments, name) for name in (*_COLUMNS, "sheet", "encoding", "ages", "age_unit")}
    serology = read_serology(arguments.serology, where=where or None, **columns)
    if arguments.plot:
        require_figure_path(arguments.plot)
    options = {name: getattr(arguments, name) for name in ("level", "predict", "tol", "method")}
    options["seropositive"] = _seropositive(arguments.seropositive, model.compartments)
    options["at"] = [_changes(text) for text in arguments.at]
    result = fit(model, serology, parameters, intervals=not arguments.no_intervals, **options)
    emit(arguments, result.to_dict(), result)
    if arguments.plot:
        save_figure(result.plot().figure, arguments.plot)
    return result.converged
