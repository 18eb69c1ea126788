from __future__ import annotations

import argparse
import math
from typing import TYPE_CHECKING

from ..base.errors import AccuracyError, ModelError
from .common import add_model_arguments, emit, load_model, require_outputs

if TYPE_CHECKING:
    from ..features.continuation.result import Bifurcation
    from ..features.orbits.result import Orbit, OrbitBranch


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


def _reaches(branch: OrbitBranch, hopf: Bifurcation) -> bool:
    """Whether a branch has shrunk into this Hopf point, so that following it from there would repeat it."""
    if branch.end != "hopf" or hopf.frequency is None:
        return False
    before, last = branch.orbits[-2:]
    stride = abs(last.parameter.value - before.parameter.value)
    return (
        abs(last.parameter.value - hopf.parameter.value) < 5 * stride
        and abs(last.period.value * hopf.frequency.value / math.tau - 1) < 0.02
        and last.least_infected.value < hopf.infected < last.greatest_infected.value
    )


def run(arguments: argparse.Namespace) -> bool:
    from ..analysis.arguments import interval
    from ..base.documents import FORMAT
    from ..base.style import save_figure
    from ..base.text import paragraph
    from ..features.continuation.diagram import continuation
    from ..features.orbits.periodic_orbits import periodic_orbits
    from ..features.orbits.result import write_branches
    from ..solver.discretization import Settings, whole_number

    model, (lo, hi), value = load_model(arguments), interval(arguments.range, "--range"), arguments.at
    Settings(arguments.tol)
    whole_number(arguments.steps, "--steps", 1, 10_000)
    if value is not None and not lo <= value <= hi:
        raise ModelError(f"{value:g} lies outside the range. Give a value from {lo:g} to {hi:g}.", "--at")
    require_outputs(arguments, model)
    diagram = continuation(model, arguments.parameter, (lo, hi))
    points, interrupted, doubts = [p for p in diagram.points if p.kind == "hopf"], diagram.interrupted, []
    branches: list[OrbitBranch] = []
    chosen: list[Orbit] = []
    for hopf in points:
        if interrupted:
            break
        try:
            repeats = any(_reaches(branch, hopf) for branch in branches)
            steps = min(2, arguments.steps) if repeats else arguments.steps
            branches.append(periodic_orbits(hopf, (lo, hi), tol=arguments.tol, steps=steps))
            if not (interrupted := branches[-1].interrupted) and value is not None:
                known = [orbit.period for orbit in chosen] * repeats
                chosen += [
                    new
                    for new in branches[-1].at(value)
                    if all(abs(new.period.value - old.value) > new.period.error + old.error for old in known)
                ]
        except AccuracyError as error:
            doubts.append(f"At the {hopf}: {error}")
        except KeyboardInterrupt:
            interrupted = True
    warnings = [*diagram.warnings, *doubts]
    flags = [diagram.converged, *(branch.converged for branch in branches), *(orbit.converged for orbit in chosen)]
    converged = all(flags) and not (doubts or interrupted)
    document = {
        "format": FORMAT,
        "parameter": arguments.parameter,
        "range": [lo, hi],
        "branches": [branch.to_dict() for branch in branches],
    }
    document |= {"at": [orbit.to_dict() for orbit in chosen]} if value is not None else {}
    parts = [*map(repr, [*branches, *chosen]), *["No Hopf point was found in this range."] * (not points)]
    parts += [f"No orbit was found at {value:g}."] if value is not None and not chosen else []
    text = "\n\n".join([*parts, *(paragraph("Warning", warning) for warning in warnings)])
    emit(arguments, document | {"warnings": warnings, "converged": converged, "interrupted": interrupted}, text)
    if arguments.csv:
        write_branches(branches, arguments.parameter, arguments.csv)
    if arguments.plot:
        ax = diagram.plot()
        for branch in branches:
            branch.plot(ax)
        save_figure(ax.figure, arguments.plot)
    if interrupted:
        raise KeyboardInterrupt
    return converged
