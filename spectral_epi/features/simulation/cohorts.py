"""Age profiles at one time. Each cohort is followed along its own characteristic, so no front is smeared or rings."""

from __future__ import annotations

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Rates, Transport
from spectral_epi.solver.flows import driven_rates, fixed_rates
from spectral_epi.solver.meshing import fastest_rate, first_edges, graded
from spectral_epi.solver.problem import Problem

from .history import History, infected_channels
from .initial import Start

_NODES = 9  # odd, so that a decay of any speed stays positive
_DEEPEST = -150.0  # the infected act linearly long before their logarithm is this low


def _transitions(problem: Problem, ages: Array, channels: Array) -> Rates:
    """The flows at ages (cohort, node) under the channels (cohort, node, channel)."""
    forces = {}
    for force in problem.forces:
        rows, index = force.kernel.rows(ages.ravel())
        own = np.take_along_axis(channels.reshape(ages.size, -1), force.channels.start + index, axis=1)
        forces[force.name] = np.maximum((rows * own).sum(axis=1), 0).reshape(ages.shape)
    return driven_rates(problem, ages, forces, fixed_rates(problem, ages))


def cohorts(history: History, start: Start, ages: Array, time: float) -> Array:
    """The densities (age, compartment) over those of the stable host."""
    problem, infected, unit = (
        history.problem,
        history.problem.infected,
        Mesh(np.arange(2.0), element("galerkin", _NODES)),
    )
    edges = np.r_[graded(problem, first_edges(problem, _NODES, 1e-7), 4 * fastest_rate(problem)), np.inf]
    birth, age, born = time - ages, np.maximum(ages - time, 0), ages < time
    x, depths, log_size = history.channels(np.maximum(birth, 0))
    values = np.tile(problem.fixed_inflow, (len(ages), 1))
    values[:, problem.newborns] = np.maximum(x[:, problem.layout.births], 0)
    values[~born], depths = start.field(ages[~born] - time) if not born.all() else 0.0, depths * born
    step = np.clip(np.searchsorted(history.times, birth + age, side="right") - 1, 0, len(history.records) - 1)
    times = np.r_[history.times[:-1], np.inf]
    while len(live := np.flatnonzero(age < ages)):
        step_end = times[step[live] + 1] - birth[live]
        end = np.minimum(np.minimum(step_end, edges[np.searchsorted(edges, age[live], side="right")]), ages[live])
        lengths = np.maximum(end - age[live], 0)
        points = age[live, None] + lengths[:, None] * np.r_[0.0, unit.element.nodes, 1.0]
        x, depth, _ = history.channels((birth[live, None] + points).ravel(), np.repeat(step[live], _NODES + 2))
        x, depth = x.reshape(*points.shape, -1)[:, 1:-1], depth.reshape(points.shape)
        # The infected are carried relative to the run's own trend, which keeps their digits in a trough.
        factor = np.exp(np.maximum(depth[:, 1:-1], _DEEPEST))
        local = _transitions(problem, points[:, 1:-1], x * factor[..., None] ** infected_channels(problem))
        scale, trend = factor ** infected[:, None, None], (depth[:, -1] - depth[:, 0])[:, None] + 0 * factor
        rates = {(i, j): rate * lengths[:, None] * scale[j] / scale[i] for (i, j), rate in local.items()}
        rates |= {(i, i): rates.get((i, i), 0.0) - trend for i in np.flatnonzero(infected).tolist()}
        transport = Transport(unit, problem.width, {pair: rate[:, None] for pair, rate in rates.items()})
        entering = values[live] * np.exp(np.minimum(depths[live] - depth[:, 0], 700))[:, None] ** infected
        leaving = TransportSolver(transport, np.zeros(len(live))).propagate(entering)[:, 0] @ unit.element.trace
        values[live] = np.maximum(leaving, 0)
        age[live], depths[live] = np.maximum(end, age[live]), depth[:, -1]
        step[live] += end == step_end
    return values * np.exp(depths[:, None] * infected + (log_size * born)[:, None])
