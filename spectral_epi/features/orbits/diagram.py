"""The periodic orbits born at every Hopf point in a range of a parameter."""

import math
from typing import Any

from spectral_epi.analysis.arguments import interval
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.equations.discretization import Settings, whole_number
from spectral_epi.model.model import Model, require_autonomous, require_model
from spectral_epi.model.rates import describe, is_number

from ..continuation.diagram import continuation
from ..continuation.result import Bifurcation, solution_at
from .periodic_orbits import periodic_orbits
from .result import Orbit, OrbitBranch, OrbitDiagram, with_doubled


def _reaches(branch: OrbitBranch, hopf: Bifurcation) -> bool:
    """Whether a branch has shrunk into this Hopf point, so that following it from there would repeat it."""
    if branch.end != "hopf" or hopf.frequency is None:
        return False
    before, last = branch.orbits[-2:]
    least, greatest = last.population or (last.least_infected, last.greatest_infected)
    stride = abs(last.parameter.value - before.parameter.value)
    return (
        abs(last.parameter.value - hopf.parameter.value) < 5 * stride
        and abs(last.period.value * hopf.frequency.value / math.tau - 1) < 0.02
        and least < (hopf.infected or solution_at(hopf)[0].population) < greatest
    )


def orbit_diagram(
    model: Model,
    parameter: str,
    bounds: Any,
    *,
    at: float | None = None,
    tol: float = 1e-5,
    steps: int = 60,
    progress: bool = True,
) -> OrbitDiagram:
    """The steady states while `parameter` is within `bounds`, and the branch of orbits from each Hopf point.

    The orbits at the value `at` are given in full. `tol` and `steps` are as for `periodic_orbits`.
    """
    require_model(model)
    require_autonomous(model, "orbits")
    lo, hi = interval(bounds, "range")
    Settings(tol)
    whole_number(steps, "steps", 1, 10_000)
    if at is not None and not (is_number(at) and lo <= at <= hi):
        raise ModelError(f"{describe(at)} lies outside the range. Give a value from {lo:g} to {hi:g}.", "at")
    diagram = continuation(model, parameter, (lo, hi), progress=progress)
    interrupted, failures = diagram.interrupted, []
    branches: list[OrbitBranch] = []
    chosen: list[Orbit] = []
    for hopf in (point for point in diagram.points if point.kind == "hopf"):
        if interrupted:
            break
        try:
            repeats = any(_reaches(branch, hopf) for branch in branches)
            most = min(2, steps) if repeats else steps
            branches.append(periodic_orbits(hopf, (lo, hi), tol=tol, steps=most, progress=progress))
            if not (interrupted := branches[-1].interrupted) and at is not None:
                known = [orbit.period for orbit in chosen] if repeats else []
                chosen += [
                    new
                    for own in with_doubled(branches[-1:])
                    for new in own.at(at)
                    if all(abs(new.period.value - old.value) > new.period.error + old.error for old in known)
                ]
        except AccuracyError as error:
            failures.append(f"At the {hopf}: {error}")
        except KeyboardInterrupt:
            interrupted = True
    flags = [diagram.converged, *(own.converged for own in with_doubled(branches)), *(own.converged for own in chosen)]
    converged = all(flags) and not (failures or interrupted)
    return OrbitDiagram(
        diagram, tuple(branches), at, tuple(chosen), (*diagram.warnings, *failures), converged, interrupted
    )
