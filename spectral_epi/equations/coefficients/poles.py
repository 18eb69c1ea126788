"""Refuse infinite rates that no mesh can resolve: two degrees would agree on such a model, and both be wrong."""

from collections.abc import Iterator

import numpy as np

from age_operators.arrays import Array, Function
from age_operators.mesh.piecewise import Piecewise
from age_operators.mesh.singularities import poles_among

from ...base.errors import ModelError
from ...model.model import compiled_of
from ..problem import Problem
from .ageless_host import worded_for
from .rates import require_integrable


def _check_first_age(problem: Problem) -> None:
    """A compartment that starts empty may be left at any rate. Everything else must be integrable from birth."""
    born = {newborn for _, newborn in problem.shares}
    exits = [*((origin, flow) for (origin, _), flow in problem.flows.items()), *problem.excess_mortality.items()]
    for origin, rate in exits:
        if origin in born or (rate.smooth and rate.smooth.pole and rate.smooth.pole.mass < np.inf):
            require_integrable(rate.smooth, rate.term.key)
    for rate in (*problem.fertility.values(), *(rate for force in problem.forces for rate in force.sources.values())):
        require_integrable(rate.smooth, rate.term.key)
    # Poles multiply, and the mesh is graded for each alone.
    for force in problem.forces:
        along_a, along_b = (smooth.pole for smooth in force.kernel.slices) if force.kernel.slices else (None, None)
        factors = list(force.sources.values()) if along_b else []
        for flow in problem.driven.values() if along_a else ():
            if force.name in flow.term.tree.names:
                factors.append(flow)
                slopes = problem.driven_rate(flow, problem.probes[:, None], {force.name: np.array([1e6, 1e12])})[1]
                slope = np.broadcast_to(slopes[force.name], (len(problem.probes), 2))
                if not (slope[:, 1] <= 2 * slope[:, 0]).all():
                    raise ModelError(
                        f"it grows faster than the force {force.name}, which is infinite at age 0. "
                        "Move the kernel's infinite factor into this rate.",
                        flow.term.key,
                    )
        for rate in factors:
            if rate.smooth and rate.smooth.pole:
                raise ModelError(
                    f"both it and the kernel of {force.name} are infinite at age 0. Move the kernel's factor here.",
                    rate.term.key,
                )


def _weights(problem: Problem) -> Iterator[tuple[str, Piecewise | None, Function, int]]:
    """What is integrated over the population: its key, its survey, itself, and how many more integrals smooth it."""
    sources = (rate for force in problem.forces for rate in force.sources.values())
    for rate in (problem.host.fertility, *problem.fertility.values(), *sources):
        if rate:
            yield rate.term.key, rate.smooth, rate, 0
    for (origin, target), flow in problem.driven.items():
        if flow.smooth and problem.infected[target] and not problem.infected[origin]:
            yield flow.term.key, flow.smooth, flow.smooth, 1
    for force in problem.forces:
        for smooth, integrals in zip(force.kernel.slices, (1, 0), strict=False):
            yield f"forces.{force.name}.kernel", smooth, smooth, integrals


def _check_last_age(problem: Problem) -> None:
    """Rounding keeps a mesh from closing in on the last age, so what is integrated must stay bounded there."""
    host = problem.host
    for key, smooth, function, integrals in _weights(problem):
        if smooth is None or np.diff(smooth.edges[-2:])[0] > 1e-7 * host.end:
            continue

        def integrand(ages: Array, function: Function = function, integrals: int = integrals) -> Array:
            return function(ages) * host.profile(ages) * (host.end - ages) ** integrals

        if len(poles_among(integrand, np.array([host.end]), host.end)):
            raise ModelError(
                f"it is infinite at max_age = {host.end:g}, faster than survival falls there, so its integral over the "
                "population cannot be resolved. Bound it with min(), or let mortality be infinite there too.",
                key,
            )


def check_poles(problem: Problem) -> None:
    with worded_for(compiled_of(problem.model)):
        _check_first_age(problem)
        _check_last_age(problem)
