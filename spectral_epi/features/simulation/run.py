"""One pass through time at one accuracy, with steps and a mesh that follow the solution."""

import math
from collections.abc import Sequence

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.radau import (
    STAGES,
    LengthControl,
    Past,
    RadauStep,
    predicted,
    radau_step,
    scheme,
    terms_of,
)
from age_operators.mesh.bisection import DEEPEST, Bisected
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, merge, split
from spectral_epi.base.errors import AccuracyError
from spectral_epi.equations.clocks import signed_places
from spectral_epi.equations.flows import negative_rate
from spectral_epi.equations.meshing import fastest_rate, fewest_edges, first_edges
from spectral_epi.equations.outcomes import campaign_doses, outcome_values
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.schedule import within_span

from .fronts import campaign_correction
from .grid import Grid
from .history import Ending, History, Record, infected_channels, infected_outcomes
from .outcomes import outcome_bounds
from .start import Start
from .timetable import Interval

_NEWTON = 2e-4, 2e-2  # what Newton's method leaves adds up, so a step has its share of the tolerance, within these
_RARE = 1e-12  # below this share the infected are followed relative to their own exponential trend
_LINEAR = 1e-60  # below this they act on nothing, so they can be rescaled to keep them from underflow
_NO_PAIRS = np.empty(0, dtype=int)


def _floors(problem: Problem) -> tuple[Array, Array]:
    """Matrices on the masses. The first adds to each that is not infected a hundredth of all the people, or of all the
    pools. The second gives to each that is infected a thousandth of all infected people."""
    infected, people = problem.infected_places, np.arange(len(problem.infected_places)) < problem.width
    alike = ~infected[:, None] & (people[:, None] == people)
    own = np.eye(len(people))
    for places in problem.clock_places:  # each is measured against all
        own[np.ix_(places, places)] = 1
    return own + 1e-2 * alike, 1e-3 * (infected[:, None] & infected & people)


def _mean_in_tail(problem: Problem, start: Start, edges: Array) -> Array | None:
    if problem.tail is None or start.computed:
        return None
    mesh = problem.host.quadrature(split(edges, 3))
    old = mesh.midpoints > problem.tail.age
    people = (problem.host.discounted(mesh.nodes[old]) * mesh.weights[old]).ravel()
    return people @ start.field(mesh.nodes[old].ravel()) / people.sum()


class Run:
    """From the start's time to `end`. `tol` bounds the error of each step and panel, relative to each compartment."""

    def __init__(self, problem: Problem, scales: Sequence[float], start: Start, tol: float, end: float) -> None:
        self.problem = within_span(problem.with_(renewing=True), start.time, end)
        self.scales, self.tol, self.end = scales, tol, end
        self.start, self.outcome_bounds = start, np.zeros(len(problem.outcomes))
        self._past: Past | None = None
        self._doses: Array | float = 0.0
        self._control = LengthControl(tol)
        self.records: list[Record] = []
        self.time, self.depth, self.log_size, self.work = start.time, start.depth, start.log_size, 0.0
        self._jumps = np.append(problem.schedule.jumps(start.time, end) if problem.schedule else [], end)
        self.interval = Interval(problem, start.time, start.time)  # the first step begins the next
        self.fastest = fastest_rate(problem)
        self.length = self._first_length = 0.3 / self.fastest
        size = int(np.clip(round(4 - np.log10(tol)), 7, 18))
        self.infected, self._floors = problem.infected_places, _floors(problem)
        self._infected_channels, self._infected_outcomes = infected_channels(self.problem), infected_outcomes(problem)
        self._signed = signed_places(problem, len(self.infected))
        pieces = first_edges(problem, size, tol / 30)
        edges, cuts = fewest_edges(problem, pieces, size, tol / 30)
        edges, pieces = (merge(own, start.edges, end=problem.host.end) for own in (edges, pieces))
        self.amounts, oldest = start.amounts.copy(), _mean_in_tail(problem, start, pieces)
        edges = problem.tail.lumped_edges(edges) if problem.tail else edges
        self._use(Bisected(Mesh(edges, element("galerkin", size)), np.ones(len(edges) - 1, dtype=int), cuts))
        for _ in range(DEEPEST):
            self.field = start.on(self.space, pieces)
            if oldest is not None:
                self.field[-1] = oldest[:, None]
            roughness = self.grid.roughness(self.field, tol * self._sizes(self.state[None]))
            if not (rough := roughness > (0.3 if start.computed else 0.01)).any():
                break
            self._remesh(rough)

    def _use(self, tree: Bisected) -> None:
        self.grid = Grid(self.problem, self.scales, tree)
        self.system, self.space = self.grid.system, self.grid.space
        self._least = self.space.spread(np.where(self._signed, -np.inf, 0.0)) if self._signed.any() else 0.0

    @property
    def state(self) -> Array:
        return self.space.pack(self.field, self.amounts)

    def _remesh(self, halved: Array, pairs: Array = _NO_PAIRS) -> None:
        terms, amounts = self.space.unpack(self._past.terms if self._past else self.state[None][:0])
        tree, changed = self.grid.tree.changed(np.concatenate([self.field, *terms], axis=1), halved, pairs)
        fields = changed.reshape(len(changed), 1 + len(terms), *self.field.shape[1:]).swapaxes(0, 1).copy()
        self._use(tree)
        self.field, self._past = (
            fields[0],
            self._past and self._past._replace(terms=self.space.pack(fields[1:], amounts)),
        )

    def _sizes(self, states: Array) -> Array:
        """What each compartment's errors are measured against. A trough of any depth sets the next peak's time."""
        masses, (of_all, of_sick) = self.grid.masses(np.abs(states)).max(axis=0), self._floors
        filling = math.exp((self.interval.begin - self.time) * self.fastest)  # some may start empty
        return of_all @ masses + filling * (of_sick @ masses) + 1e-250

    def _trend(self) -> tuple[float, float]:
        """The growth rate of the infected while they are rare, and the longest step over which it may be used."""
        infected, masses = self.infected, self.grid.masses(self.state)
        if self.interval.importing or not 0 < (sick := masses @ infected) < _RARE * masses.sum():
            return 0.0, np.inf
        now = self.system.at_times(self.interval.inside(np.array(self.time)))
        growth = float(self.grid.masses(now.rate(self.field[None], self.amounts[None]))[0, infected].sum() / sick)
        room = np.log(10 * _RARE * masses.sum() / sick) if growth > 0 else 300.0
        return growth, (min(room, 80.0) if growth > 0 and self.depth else room) / (abs(growth) + 1e-30)

    def _attempt(self, length: float, growth: float) -> RadauStep | None:
        discounts = growth * self.infected
        factors = self.space.spread(np.exp(np.outer(scheme().times * length, discounts))) if growth else 1.0
        stages = self.system.at_times(self.interval.inside(self.time + scheme().times * length))

        def rate(states: Array) -> Array:
            if not growth:
                return stages.rate(*self.space.unpack(states))
            return stages.rate(*self.space.unpack(states * factors)) / factors - self.space.spread(discounts) * states

        def sizes(states: Array) -> Array:
            return self._sizes(states[::STAGES])

        guess = predicted(self.state, length, self._past)
        newton = min(max(length / (self.end - self.start.time), _NEWTON[0]), _NEWTON[1]) * self.tol
        self.work += self.field.size + 3000
        try:
            with np.errstate(all="ignore"):
                middle = self.space.unpack(np.maximum(guess[(STAGES + 1) // 2], self._least))
                jacobian = self.system.at_times(self.time + length / 2).jacobian(*middle, discounts)
                return radau_step(rate, jacobian, guess, length, self.grid.norms, sizes, max(newton, 1e-14))
        except np.linalg.LinAlgError:
            return None

    def _rescale(self, depth: float) -> None:
        width = self.problem.width
        self.field[:, self.infected[:width]] *= np.exp(self.depth - depth)
        self.amounts[self.infected[width:]] *= np.exp(self.depth - depth)
        self.depth = depth

    def _begin_interval(self) -> None:
        interval = Interval(self.problem, self.time, float(self._jumps[self._jumps.searchsorted(self.time, "right")]))
        infected, self.interval, self.length = self.problem.infected, interval, self._first_length
        self._past, self._control = None, LengthControl(self.tol)
        if interval.campaigns and not self.records:
            self._record(np.repeat(self.state[None], STAGES + 1, axis=0), self.time, 0.0)
        matrices = [campaign.matrix(self.grid.mesh.nodes) for campaign in interval.campaigns]
        if interval.importing or any(matrix[..., infected[:, None] & ~infected].any() for matrix in matrices):
            self._rescale(0.0)
        self._doses = 0.0
        for k, matrix in enumerate(matrices):
            people = self.field * np.exp(self.depth * infected + self.log_size)[:, None]
            self._doses += campaign_doses(self.system, interval.campaigns[k], people).sum(axis=0)
            correction = 0.0 if k else campaign_correction(self.history(), self.start, interval.campaigns[0])
            cured = np.exp(self.depth * (~infected[:, None] & infected))
            self.field = self.space.jump(matrix * cured, self.field) + correction

    def advance(self) -> None:
        """Take one step."""
        if self.time == self.interval.end:
            self._begin_interval()
        growth, longest = self._trend()
        for _ in range(80):
            end = self.interval.step_end(self.time, min(self.length, longest))
            if (length := end - self.time) <= 0:
                break
            step = self._attempt(length, growth)
            if step is None:
                self.length = length / 2
                continue
            self.length = self._control.after(step, length)
            sizes, fields = self._sizes(step.fields), self.space.unpack(step.fields)[0]
            roughness = self.grid.roughness(fields[[STAGES // 2, -1]], self.tol * sizes).max(axis=0)
            if roughness.max() > 3 and step.error < 30 * self.tol:
                self._remesh(roughness > 0.3)
            elif step.error <= self.tol:
                if self.time == self.interval.begin:  # what follows one jump is much like what follows the next
                    self._first_length = max(self.length, self._first_length * (end == self.interval.end))
                self._accept(step.fields, sizes, end, growth)
                return
        raise AccuracyError(f"No step could be taken at time {self.time:.6g}.")

    def _record(self, states: Array, end: float, growth: float) -> Array:
        """The states come without their trend, and are returned with it."""
        rule, interval = scheme(), self.interval
        elapsed = (end - self.time) * rule.with_start
        trend, during = np.exp(growth * elapsed)[:, None], self.system.at_times(interval.inside(self.time + elapsed))
        masses, states = (
            self.grid.masses(states),
            states * self.space.spread(trend**self.infected) if growth else states,
        )
        (fields, amounts), vanishing = self.space.unpack(states), self._infected_outcomes
        x = during.channels(fields, amounts)
        if self.problem.totals:
            now = self.problem.at_times(float(interval.inside(np.array(end))), kernels=False)
            forces = {name: np.maximum(own, 0) for name, own in self.system.with_(problem=now).forces(x[-1]).items()}
            if fault := negative_rate(now, self.grid.mesh.nodes, forces):
                raise AccuracyError(f"By time {end:.6g}, {fault[0]} {fault[1]}")
        outcomes = outcome_values(during, x, fields) / trend**vanishing
        bounds = outcome_bounds(during, x, fields) * np.exp(self.depth * vanishing)
        self.outcome_bounds = np.maximum(self.outcome_bounds, bounds)
        channels = x / trend**self._infected_channels
        masses = self.problem.gathered(masses)
        masses, channels, outcomes = (rule.to_coefficients @ values for values in (masses, channels, outcomes))
        campaigns, doses = (interval.campaigns, self._doses) if self.time == interval.begin < end else ((), 0.0)
        self.records.append(
            Record(self.time, end, masses, channels, outcomes, self.depth, growth, self.log_size, campaigns, doses)
        )
        return states

    def _accept(self, states: Array, sizes: Array, end: float, growth: float) -> None:
        infected, width, states = self.infected, self.problem.width, self._record(states, end, growth)
        masses = self.grid.masses(states[-1])
        kept = ~infected | (masses >= 0) | self._signed  # what is left in the others is rounding
        length, self.time, scale = end - self.time, end, (self.depth, self.log_size)
        self.field, self.amounts = self.space.unpack(states[-1] * self.space.spread(1.0 * kept))
        masses *= kept
        if (
            self.problem.fertility
            and not self.problem.density_dependent
            and not 0.1 < (size := masses[:width].sum()) < 10
        ):  # the system is homogeneous
            self.field /= size
            self.log_size += np.log(size)
            masses[:width] /= size
        if not self.interval.importing and (sick := masses[infected].sum()) and (self.depth or sick < _LINEAR):
            self._rescale(min(self.depth + np.log(sick / _LINEAR), 0.0))
        sizes = self._sizes(self.state[None]) + 1e-2 * sizes * (not growth and not self.depth)
        self._past = None
        if not growth and scale == (self.depth, self.log_size):
            terms = terms_of(states)
            self._past = Past(length, terms, (self.grid.masses(np.abs(terms)) / sizes).max(axis=1))
        if changes := self.grid.changes(self.field, self.tol * sizes):
            self._remesh(*changes)

    def history(self) -> History:
        state = self.grid.mesh, self.field.copy(), self.amounts.copy(), self.space.masses(self.field)
        ending = Ending(self.time, *state, self.depth, self.log_size, self.tol)
        return History(self.problem, tuple(self.records), ending)
