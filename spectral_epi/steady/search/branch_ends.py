"""Where branches of endemic states begin, at the disease-free state, and how far they can go."""

from __future__ import annotations

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.graphs import components

from ...equations.system import System
from ..generations import Generations


def greatest_forces(system: System) -> Array:
    """A bound, at the kernels' own ages, on the forces of any steady state."""
    problem, mesh = system.problem, system.mesh
    links = np.zeros((problem.width, problem.width), dtype=bool)
    for origin, target in problem.moves:
        links[target, origin] = True
    once = [group[0] for group in components(links) if len(group) == 1]
    stay = 1 / np.maximum(
        -np.array([np.max(system.fixed_rates.get((i, i), 0.0)) for i in range(problem.width)]), 1e-100
    )
    bounds = []
    for force, scale in zip(problem.forces, system.scales, strict=True):
        ages = mesh.nodes.ravel()
        kernel = (
            np.abs(force.kernel(force.kernel.ages, ages))
            * scale
            * (problem.host.births * problem.host.size if force.density else 1)
        )
        bound = np.zeros(len(kernel))
        for source, weight in force.sources.items():
            if system.ageless:
                bound += kernel[:, 0] * system.ageless.greatest_weight(source, weight(mesh.nodes))
                continue
            exerted = kernel * weight(ages)
            if not problem.conserved and not force.density:
                bound += exerted.max(axis=1)
                continue
            exerted *= system.profile.ravel()
            everyone = exerted @ mesh.weights.ravel()
            # Who passes through a compartment once at most spends no more than its longest mean stay there.
            bound += np.minimum(everyone, exerted.max(axis=1) * stay[source]) if source in once else everyone
        bounds.append(bound)
    return system.pools.greatest_forces(np.concatenate(bounds)) if system.pools else np.concatenate(bounds)


def invading_directions(found: Generations) -> list[tuple[float, Array]]:
    """For each loop of transmission, its reproduction number and the forces and births of a small outbreak."""
    layout, directions = found.free.system.layout, list[tuple[float, Array]]()
    horizontal = layout.is_force(np.arange(len(found.transfer)))
    for radius, block in found.blocks():
        if (
            0 < radius < np.inf
            and radius > 1e-6 * found.radius
            and all(abs(radius / other - 1) > 1e-9 or len(found.scales) > 1 for other, _ in directions)
        ):
            seed = (
                np.isin(np.arange(len(horizontal)), block.channels) * (1 + np.sin(np.arange(len(horizontal))) / 3) * 1.0
            )
            shifted = np.diag(np.where(horizontal, radius * (1 + 1e-9), 1.0)) - found.transfer
            for _ in range(3):
                seed = np.linalg.solve(shifted, seed)
                seed /= seed[np.abs(seed[layout.forces]).argmax()]
            values = np.concatenate(
                [force.to_values @ seed[force.channels] for force in found.free.system.problem.forces]
            )
            values_peak = values[np.abs(values).argmax()]
            if (values / values_peak).min() > -1e-7:
                directions.append((radius, seed / values_peak))
    return directions
