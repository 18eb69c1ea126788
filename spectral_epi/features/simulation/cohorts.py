"""Age profiles at one time. Each cohort is followed along its own characteristic, so no front is smeared or rings."""

from __future__ import annotations

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Transport
from spectral_epi.solver.flows import driven_rates, fixed_rates, flow_rate, with_imports
from spectral_epi.solver.meshing import fastest_rate, first_edges, graded
from spectral_epi.solver.problem import Problem
from spectral_epi.solver.pulses import by_age, jump_of

from .history import History, infected_channels
from .initial import Start

_NODES = 9  # odd, so that a decay of any speed stays positive
_DEEPEST = -150.0  # the infected act linearly long before their logarithm is this low


def _forces(problem: Problem, ages: Array, channels: Array) -> dict[str, Array]:
    """At ages (cohort, node) under the channels (cohort, node, channel)."""
    forces = {}
    for force in problem.forces:
        rows, index = force.kernel.rows(ages.ravel())
        own = np.take_along_axis(channels.reshape(ages.size, -1), force.channels.start + index, axis=1)
        forces[force.name] = np.maximum((rows * own).sum(axis=1), 0).reshape(ages.shape)
    return with_imports(problem, ages, forces)


def _pulse(problem: Problem, values: Array, depths: Array, since: Array, until: Array) -> None:
    """Give each cohort the pulses at ages in (since, until]. Its infected lack the factor exp(depth)."""
    for age, doses in by_age(problem.pulses):
        if (due := (since < age) & (age <= until)).any():
            cured = ~problem.infected[:, None] & problem.infected
            jumps = jump_of(doses, problem.width)[0] * np.exp(depths[due, None, None] * cured)
            values[due] = (jumps @ values[due, :, None])[..., 0]


def rates_at(history: History, pairs: list[tuple[int, int | None]], ages: Array, time: float) -> Array:
    """The total rate (age, compartment) at which these flows leave each compartment."""
    problem, (x, depth, _) = history.problem, history.channels(np.array([time]))
    forces = _forces(problem, ages, np.tile(x * np.exp(depth * infected_channels(problem)), (len(ages), 1)))
    rates = np.zeros((len(ages), problem.width))
    for pair in pairs:
        rates[:, pair[0]] += flow_rate(problem, pair, ages, forces)
    return rates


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
    _pulse(problem, values, depths, np.where(born, -1.0, np.inf), age)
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
        forces = _forces(problem, points[:, 1:-1], x * factor[..., None] ** infected_channels(problem))
        local = driven_rates(problem, points[:, 1:-1], forces, fixed_rates(problem, points[:, 1:-1]))
        scale, trend = factor ** infected[:, None, None], (depth[:, -1] - depth[:, 0])[:, None] + 0 * factor
        rates = {(i, j): rate * lengths[:, None] * scale[j] / scale[i] for (i, j), rate in local.items()}
        rates |= {(i, i): rates.get((i, i), 0.0) - trend for i in np.flatnonzero(infected).tolist()}
        transport = Transport(unit, problem.width, {pair: rate[:, None] for pair, rate in rates.items()})
        entering = values[live] * np.exp(np.minimum(depths[live] - depth[:, 0], 700))[:, None] ** infected
        leaving = TransportSolver(transport, np.zeros(len(live))).propagate(entering)[:, 0] @ unit.element.trace
        values[live] = np.maximum(leaving, 0)
        since = age.copy()
        age[live], depths[live] = np.maximum(end, age[live]), depth[:, -1]
        _pulse(problem, values, depths, since, age)
        step[live] += end == step_end
    return values * np.exp(depths[:, None] * infected + (log_size * born)[:, None])
