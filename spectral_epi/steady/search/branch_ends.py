"""Where branches of endemic states begin, at the disease-free state, and how far they can go."""

from functools import reduce

import numpy as np

from age_operators.arrays import Array

from ...equations.problem import Problem, Transmission
from ...equations.system import System
from ..generations import Generations

_GREATEST_SIZE = 30.0  # of a population with the disease, beside the reference host


def _room(problem: Problem, force: Transmission) -> float:
    """The most by which a size other than the reference host's strengthens a force."""
    sizes = np.geomspace(1e-4, _GREATEST_SIZE, 40)
    factors = sizes if force.density else np.ones(1)
    if rate := force.crowding:
        totals = {name: rate.values[name] * sizes for name in rate.term.tree.names & problem.totals.keys()}
        others = {
            name: own + (not own.any()) * sizes * problem.host.births * problem.host.size
            for name, own in totals.items()
        }
        factors = factors * np.nan_to_num(rate.under(np.zeros(()), others), posinf=0.0)
    return float(factors.max())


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
        if problem.totals or problem.density_dependent:
            bound = bound * _room(problem, force)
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
