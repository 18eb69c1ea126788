"""Age profiles. Each cohort is followed along its own characteristic, so no front is smeared or rings."""

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Transport
from spectral_epi.base.progress import progress_bar
from spectral_epi.equations.clocks import not_negative
from spectral_epi.equations.coefficients.pulses import by_age, jump_of
from spectral_epi.equations.feedback.totals import totals_of
from spectral_epi.equations.flows import driven_rates, fixed_rates, flow_rate, with_imports
from spectral_epi.equations.meshing import fastest_rate, first_edges, graded
from spectral_epi.equations.problem import Problem

from .history import History, infected_channels
from .start import Start

_NODES = 9  # odd, so that a decay of any speed stays positive
_DEEPEST = -150.0  # the infected act linearly long before their logarithm is this low
_TOGETHER = 2000  # cohorts, which bounds the memory


def _forces(problem: Problem, ages: Array, channels: Array) -> dict[str, Array]:
    """At ages (cohort, node) under the channels (cohort, node, channel)."""
    forces = {}
    for force in problem.forces:
        rows, index = force.kernel.rows(ages.ravel())
        for label, copy in force.copies.items():
            own = np.take_along_axis(channels.reshape(ages.size, -1), copy.start + index, axis=1)
            forces[label] = np.maximum((rows * own).sum(axis=1), 0).reshape(ages.shape)
    return with_imports(problem, ages, forces) | totals_of(problem, channels.reshape(*ages.shape, -1))


def newborns(problem: Problem, channels: Array) -> Array:
    """The densities (time, compartment) at birth, before any pulse."""
    values = np.tile(problem.fixed_inflow, (len(channels), 1))
    values[:, problem.newborns] = np.maximum(channels[:, problem.layout.births], 0)
    return values


def rates_at(history: History, pairs: list[tuple[int, int | None]], ages: Array, times: Array) -> Array:
    """The total rate (time, age, compartment) at which these flows leave each compartment."""
    x, depth, _ = history.channels(times)
    x = x * np.exp(depth[:, None] * infected_channels(history.problem))
    rates = np.zeros((len(times), len(ages), history.problem.width))
    for k, time in enumerate(history.within_steps(times).tolist()):
        problem = history.problem.at_times(time, kernels=False)
        forces = _forces(problem, ages, np.broadcast_to(x[k], (len(ages), x.shape[1])))
        for pair in pairs:
            rates[k, :, pair[0]] += flow_rate(problem, pair, ages, forces)
    return rates


class _Cohorts:
    """People born at given times, from their birth or the run's start. Each is at its own age, in its own step."""

    def __init__(self, history: History, start: Start, births: Array, first_ages: Array) -> None:
        """`first_ages` are their ages at the start, and are negative for those born later."""
        self.history, self.problem, self.births, problem = history, history.problem, births, history.problem
        self.unit = Mesh(np.arange(2.0), element("galerkin", _NODES))
        self.edges = np.r_[graded(problem, first_edges(problem, _NODES, 1e-7), 4 * fastest_rate(problem)), np.inf]
        self.step_ends = np.r_[history.times[1:-1], np.inf]
        self.has_campaigns = np.array([bool(record.campaigns) for record in history.records])
        born, self.ages = first_ages < 0, np.maximum(first_ages, 0)
        self.steps = np.where(born, self.step_ends.searchsorted(births, side="right"), 0)
        x, depths, log_sizes = history.channels(np.maximum(births, start.time), self.steps)
        self.values = newborns(problem, x)
        if not born.all():
            self.values[~born] = start.field(first_ages[~born])
        self.depths, self.log_sizes = np.where(born, depths, start.depth), np.where(born, log_sizes, start.log_size)
        self._pulse(np.flatnonzero(born), np.full(born.sum(), -1.0))

    def _move(self, which: Array, matrices: Array) -> None:
        """By a pulse or a campaign. Their infected lack the factor exp(depth), unless it infects anybody."""
        infected = self.problem.infected
        seeded = which[np.broadcast_to(matrices[..., infected[:, None] & ~infected].any(axis=-1), which.shape)]
        self.values[seeded] *= np.exp(self.depths[seeded, None] * infected)
        self.depths[seeded] = 0
        cured = np.exp(self.depths[which, None, None] * (~infected[:, None] & infected))
        self.values[which] = ((matrices * cured) @ self.values[which, :, None])[..., 0]

    def _pulse(self, live: Array, since: Array) -> None:
        """Give them the pulses of the ages that they have reached since then."""
        for k, (age, _) in enumerate(by_age(self.problem.pulses)):
            if len(due := live[(since < age) & (age <= self.ages[live])]):
                doses = list(by_age(self.problem.at_times(self.births[due] + age, kernels=False).pulses))[k][1]
                self._move(due, jump_of(doses, self.problem.width)[0])

    def _flow(self, live: Array, lengths: Array) -> None:
        unit, infected = self.unit, self.problem.infected
        points = self.ages[live, None] + lengths[:, None] * np.r_[0.0, unit.element.nodes, 1.0]
        times, ages = self.births[live, None] + points, points[:, 1:-1]
        x, depth, _ = self.history.channels(times, self.steps[live])
        # The infected are carried relative to the run's own trend, which keeps their digits in a trough.
        factor, problem = np.exp(np.maximum(depth[:, 1:-1], _DEEPEST)), self.problem.at_times(times[:, 1:-1], False)
        if depth.any():
            x[:, 1:-1] *= np.where(infected_channels(problem), factor[..., None], 1.0)
        forces = _forces(problem, ages, x[:, 1:-1])
        local = driven_rates(problem, ages, forces, fixed_rates(problem, ages))
        scale = np.where(infected[:, None, None], factor, 1.0)
        trend = (depth[:, -1] - depth[:, 0])[:, None] + 0 * factor
        rates = {(i, j): rate * lengths[:, None] * scale[j] / scale[i] for (i, j), rate in local.items()}
        rates |= {(i, i): rates.get((i, i), 0.0) - trend for i in np.flatnonzero(infected).tolist()}
        transport = Transport(unit, problem.width, {pair: rate[:, None] for pair, rate in rates.items()})
        entering = self.values[live] * np.exp(np.minimum(self.depths[live] - depth[:, 0], 700)[:, None] * infected)
        leaving = TransportSolver(transport, np.zeros(len(live))).propagate(entering)[:, 0] @ unit.element.trace
        self.values[live], self.depths[live] = not_negative(self.problem, leaving), depth[:, -1]

    def advance(self, live: Array, goals: Array) -> Array:
        """Take them towards these ages, as far as the rates are smooth. Returns which have arrived."""
        since, step_end = self.ages[live], self.step_ends[self.steps[live]] - self.births[live]
        end = np.minimum(step_end, self.edges[self.edges.searchsorted(since, side="right")])
        arrived = goals <= end + 32 * EPS * (goals + np.abs(self.births[live]))
        end = np.where(arrived, goals, end)
        self._flow(live, np.maximum(end - since, 0))
        self.ages[live] = np.maximum(end, since)
        self._pulse(live, since)
        onward = live[~arrived & (end == step_end)]
        self.steps[onward] += 1
        for step in np.unique(self.steps[onward][self.has_campaigns[self.steps[onward]]]).tolist():
            due = onward[self.steps[onward] == step]
            for campaign in self.history.records[step].campaigns:
                self._move(due, campaign.matrix(self.ages[due]))
        return arrived


def cohorts(
    history: History, start: Start, ages: Array, times: Array, depth: float = 0.0, log_size: float = 0.0
) -> Array:
    """The densities (point, compartment) over those of the stable host, at pairs of an age and a time.

    `depth` and `log_size` are taken out, as in a `Record`. Points on one characteristic share their work.
    """
    found = np.empty((len(ages), history.problem.width))
    if not len(ages):
        return found
    keys = np.round((times - ages) / (1e-12 * (times.max() + ages.max()) + 1e-300))
    order = np.lexsort((ages, keys))
    wanted = np.flatnonzero(np.diff(keys[order], prepend=-np.inf))  # each cohort's next point, in that order
    stops, first = np.r_[wanted[1:], len(ages)], order[wanted]
    with progress_bar("age profiles", len(ages), unit="points") as tick:
        for chunk in np.array_split(np.arange(len(first)), len(first) // _TOGETHER + 1):
            own = first[chunk]
            people = _Cohorts(history, start, times[own] - ages[own], ages[own] - (times[own] - start.time))
            while len(live := np.flatnonzero(wanted[chunk] < stops[chunk])):
                done = live[people.advance(live, ages[order[wanted[chunk[live]]]])]
                logs = (people.depths[done, None] - depth) * history.problem.infected
                found[order[wanted[chunk[done]]]] = people.values[done] * np.exp(
                    logs + people.log_sizes[done, None] - log_size
                )
                wanted[chunk[done]] += 1
                tick(len(done))
    return found
