"""Where branches of endemic states begin, at the disease-free state, and how far they can go."""

import numpy as np

from age_operators.arrays import Array

from ...equations.system import System
from ..generations import Generations


def greatest_forces(system: System) -> Array:
    """A bound, at the kernels' own ages, on the forces of any steady state."""
    problem, feedback, bounds = system.problem, system.feedback, []
    for force, scale in zip(problem.forces, system.scales, strict=True):
        bound = sum((system.space.greatest_force(system, force, i) for i in force.sources), np.zeros(force.kernel.rank))
        bounds.append(bound * scale * (problem.host.births * problem.host.size if force.density else 1))
    of_hosts = np.concatenate(bounds)
    return feedback.pools.greatest_forces(feedback.forces, of_hosts) if feedback.pools else of_hosts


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
