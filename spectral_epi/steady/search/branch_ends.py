"""Where branches of endemic states begin, at the disease-free state, and how far they can go."""

from functools import reduce

import numpy as np

from age_operators.arrays import Array

from ...equations.system import System
from ..generations import Generations


def greatest_forces(system: System) -> Array:
    """A bound, at the kernels' own ages, on the forces of any steady state."""
    problem, feedback, bounds = system.problem, system.feedback, []
    for force, scale in zip(problem.forces, system.scales, strict=True):
        rows, columns = force.kernel.to_values, force.kernel.column_matrix(system.mesh.nodes.ravel()).T
        kernels = {kernel: np.abs(rows @ kernel.mixing @ columns) for kernel in set(force.kernels)}
        envelope, of_cells = reduce(np.maximum, kernels.values()), np.zeros((problem.cell_of[-1] + 1, len(rows)))
        for i in force.sources:
            of_cells[problem.cell_of[i]] += system.space.greatest_force(system, force, i, envelope)
        bound = of_cells.max(axis=0)
        if force.mixing:
            shares = {kernel: (own / (envelope + 1e-300)).max(axis=1) for kernel, own in kernels.items()}
            bound = (force.mixing.row_sums[:, None] * [shares[kernel] for kernel in force.kernels] * bound).ravel()
        bounds.append(bound * scale * (problem.host.births * problem.host.size if force.density else 1))
    of_hosts = np.concatenate(bounds)
    return feedback.pools.greatest_forces(feedback.forces, of_hosts) if feedback.pools else of_hosts


def invading_directions(found: Generations) -> list[tuple[float, Array]]:
    """For each loop of transmission, its reproduction number and the forces and births of a small outbreak."""
    layout, directions = found.free.system.layout, list[tuple[float, Array]]()
    horizontal = layout.is_force(np.arange(len(found.transfer)))
    copies = sum(len(force.labels) for force in found.free.system.problem.forces)
    for radius, block in found.blocks():
        if (
            0 < radius < np.inf
            and radius > 1e-6 * found.radius
            and all(abs(radius / other - 1) > 1e-9 or copies > 1 for other, _ in directions)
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
