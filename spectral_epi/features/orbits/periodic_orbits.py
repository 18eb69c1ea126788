"""Periodic orbits born at a Hopf point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spectral_epi.analysis.arguments import interval
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.base.progress import computation
from spectral_epi.model.rates import describe, is_number
from spectral_epi.solver.discretization import Settings, whole_number
from spectral_epi.solver.family import LENGTH, Axis

from ..continuation.result import Bifurcation, solution_at
from .branch import Follower, Found, discrepancy, extreme_errors
from .orbit import Cycle, TooSharp
from .result import ENDS, Multiplier, Orbit, OrbitBranch


def _verdict(found: Found) -> str:
    sizes, errors = np.abs(found.multipliers), found.multiplier_errors
    if (sizes - errors > 1).any():
        return "unstable"
    return "stable" if found.complete and (sizes + errors < 1).all() else "undecided"


def _orbit(follower: Follower, found: Found, value: float | None = None) -> Orbit:
    """`value` is the parameter's, if it was held fixed."""
    fine, axis, problem = found.fine, follower.axis, found.cycle.coords.problem
    gaps = np.abs(fine.cycle.scalars - found.rough.cycle.scalars) + 10 * fine.remaining + 1e-11
    own, names = axis.value(fine.cycle.position), problem.model.compartments
    parameter = Estimate(own, axis.value(fine.cycle.position + gaps[2]) - own) if value is None else Estimate(value, 0)
    least, greatest = (
        list(map(Estimate, *pair)) for pair in zip(fine.extremes, extreme_errors(fine, found.rough), strict=True)
    )
    shares, count = fine.shares(2**16), 512
    shares = shares[:-1, (shares[-1].argmax() + np.arange(count + 1) * (2**16 // count)) % 2**16]
    growth_error = abs(fine.growth_rate - found.rough.growth_rate) + problem.host.growth_error
    return Orbit(
        axis.name,
        parameter,
        Estimate(fine.cycle.period, fine.cycle.period * gaps[1]),
        FrozenDict(zip(names, least, strict=False)),
        FrozenDict(zip(names, greatest, strict=False)),
        least[-1],
        greatest[-1],
        Estimate(fine.growth_rate, growth_error + gaps[0] / problem.host.mean_age * bool(len(problem.newborns))),
        tuple(map(Multiplier, found.multipliers.tolist(), found.multiplier_errors.tolist())),
        1.01 * found.floor,
        _verdict(found),
        found.complete and discrepancy(fine, found.rough) <= follower.tol,
        np.linspace(0, fine.cycle.period, count + 1),
        FrozenDict(zip(names, np.maximum(shares, 0), strict=True)),
        problem.model.with_parameters({axis.name: parameter.value}),
    )


def _lyapunov(small: Found, large: Found) -> Estimate | None:
    """An orbit of small amplitude A has the Floquet exponent 2 c A**2; extrapolate c from two of them to A = 0."""
    estimates = []
    for found in (small, large):
        real = np.flatnonzero((found.multipliers.imag == 0) & (found.multipliers.real > 0))
        if not len(real):
            return None
        k = real[np.abs(found.multipliers[real] - 1).argmin()]
        scale = 2 * found.cycle.amplitude**2 * found.cycle.period
        estimates.append(np.array([np.log(found.multipliers[k].real), found.multiplier_errors[k]]) / scale)
    (near, near_error), (far, far_error) = estimates
    return Estimate(near + (near - far) / 3, abs(near - far) / 3 + 2 * near_error + far_error)


@dataclass(frozen=True, eq=False)
class _Lookup:
    follower: Follower
    cycles: list[Cycle]  # from the Hopf point on

    def __call__(self, value: Any) -> tuple[Orbit, ...]:
        axis, orbits = self.follower.axis, []
        if not is_number(value) or not np.isfinite(value):
            raise ModelError(f"{describe(value)} is not a value of {axis.name}. Give a finite number.")
        position = axis.position(value) if axis.lo <= value <= axis.hi else np.nan
        with computation("orbits"):
            for before, after in zip(self.cycles, self.cycles[1:], strict=False):
                offsets = [round(cycle.position - position, 12) for cycle in (before, after)]
                if offsets[0] and offsets[0] * offsets[1] <= 0:
                    if (found := self.follower.at(position, before, after)) is None:
                        raise AccuracyError(
                            f"The orbit at {axis.name} = {value:g} is too close to a bifurcation to converge."
                        )
                    orbits.append(_orbit(self.follower, found, value))
        return tuple(orbits)


def _axis(hopf: Any, bounds: Any) -> Axis:
    if not isinstance(hopf, Bifurcation) or hopf.kind != "hopf":
        given = f"a {hopf.kind} point" if isinstance(hopf, Bifurcation) else describe(hopf)
        raise ModelError(
            f'expected a Hopf point, but got {given}. Take one of kind "hopf" from continuation(...).points.'
        )
    value = hopf.parameter.value
    lo, hi = sorted([value / 2, 2 * value] if value else [-1, 1]) if bounds is None else interval(bounds, "range")
    if not lo < value < hi:
        raise ModelError(f"the Hopf point, at {hopf.name} = {value:.8g}, lies outside it. Widen it.", "range")
    return Axis(hopf.name, lo, hi)


def periodic_orbits(
    hopf: Bifurcation, bounds: Any = None, *, tol: float = 1e-5, steps: int = 60, progress: bool = True
) -> OrbitBranch:
    """The orbits born at a Hopf point of `continuation`, with their periods, extremes and Floquet multipliers.

    The branch is followed, round folds, for at most `steps` orbits while the parameter is within `bounds` (by default,
    a factor of two from the Hopf point). `tol` is relative, in the period and each least and greatest share. The
    result's `at(value)` gives the orbits at one value. Ctrl-C returns what has been found, with `interrupted` set.
    """
    axis, end, lyapunov = _axis(hopf, bounds), "steps", None
    Settings(tol)
    whole_number(steps, "steps", 1, 10_000)
    equilibrium = solution_at(hopf)[1]
    if equilibrium is None or hopf.frequency is None:
        raise AccuracyError("This Hopf point was only bracketed, so no orbit can be started from it.")
    follower = Follower(equilibrium.discretization, axis, max(tol, 1e-10))
    cycles: list[Cycle] = []
    branch: list[Found] = []
    with computation("orbits", hopf.model.file, shown=progress, unit="orbits") as tick:
        try:
            origin, mode = follower.origin(equilibrium, hopf.parameter.value, hopf.frequency.value)
            for small, large in follower.smallest(origin, mode):
                estimate = _lyapunov(small, large)
                if not branch or (estimate and (lyapunov is None or estimate.error < lyapunov.error)):
                    cycles, branch, lyapunov = [origin, small.cycle, large.cycle], [small, large], estimate
                if lyapunov and lyapunov.error < 0.1 * abs(lyapunov.value):
                    break
            onwards = follower.onwards(cycles) if branch else iter(["lost"])
            if branch and not 0 <= branch[-1].cycle.position <= LENGTH:
                inside = [found for found in branch if 0 <= found.cycle.position <= LENGTH]
                edge = float(np.clip(branch[-1].cycle.position, 0, LENGTH))
                last = follower.at(edge, cycles[len(inside)], cycles[len(inside) + 1])
                branch, onwards = inside, iter([last, "range"] if last else ["lost"])
            while len(branch) < steps:
                if isinstance(item := next(onwards), str):
                    end = item
                    break
                branch.append(item)
                tick(1)
        except TooSharp:
            end = "resolution"
        except KeyboardInterrupt:
            end = "interrupted"
    branch, strict = branch[:steps], replace(follower, tol=tol)
    ends = {0.0: axis.lo, LENGTH: axis.hi}
    orbits = tuple(_orbit(strict, found, ends.get(found.cycle.position)) for found in branch)
    decided = lyapunov is not None and abs(lyapunov.value) > 2 * lyapunov.error
    failures = ["The first Lyapunov coefficient could not be told from zero."] * (not decided)
    if end in ("resolution", "lost", "interrupted"):
        remedy = " A looser tolerance reaches further, and simulate finds stable orbits of any shape." * (
            end == "resolution"
        )
        failures.append(f"The branch goes on: it is shown only to {ENDS[end]}.{remedy}")
    if missed := sum(not orbit.converged for orbit in orbits):
        failures.append(f"The tolerance {tol:g} was not reached for {missed} orbit(s). The errors shown were.")
    criticality = (
        "undecided" if not (lyapunov and decided) else "supercritical" if lyapunov.value < 0 else "subcritical"
    )
    lookup = _Lookup(follower, [*cycles[:1], *(found.cycle for found in branch)])
    return OrbitBranch(hopf, criticality, lyapunov, orbits, end, tuple(failures), not failures, lookup)
