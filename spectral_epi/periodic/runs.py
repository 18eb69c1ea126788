"""Several rough simulations side by side, on the meshes of the search, to see which periodic states attract.

The steps are Krogstad's exponential Runge-Kutta method, with the mean linearisation as its constant linear part. With
no linear part that is the classical method, by which the kernel steps a quadratic system that is not very stiff.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.exponential import ExponentialStep
from age_operators.mesh.panels import split

from .cycle import Cycle, switches, time_mesh
from .findings import LONGEST, separation, unlikeness
from .quadratic import QuadraticForm

_COUNTS = (8 * 1.5 ** np.arange(11)).round().astype(int).tolist()  # of steps in a period
_STABLE = 2.5  # the length of a classical step, times the fastest rate
_MOST_SUBSTEPS, _MOST_WORK = 6, 3e6  # past so many terms times substeps in a period, exponential steps cost less
Stepper = Callable[[int, int, Array], Array]  # the states (step, run, entry) from one edge of the steps to another


class Runs:
    """`reference` is a solution of one period, whose meshes they use. The `edges` of the steps span that period."""

    def __init__(self, reference: Cycle, edges: Array, stepper: Stepper) -> None:
        assert reference.problem.schedule is not None
        self.reference, self.edges, self._stepper = reference, edges, stepper
        dated = reference.problem.schedule.campaigns(0.0, edges[-1])
        self._due = {int(np.abs(edges - time).argmin()): own for time, own in dated}

    def period(self, states: Array) -> Array:
        """The states (step, run, entry) at the end of each step of one period."""
        found = [states[None]]
        with np.errstate(all="ignore"):
            for first, last in pairwise(sorted({0, *self._due, len(self.edges) - 1})):
                states = found[-1][-1]
                states = self.reference.dynamics.after(self._due[first], states) if first in self._due else states
                found.append(self._stepper(first, last, states))
        return np.concatenate(found[1:])

    def cases(self, history: Array) -> Array:
        """By strain, where `history` is (run, period, step, entry)."""
        return history @ self.reference.dynamics.to_cases

    def are_positive(self, history: Array) -> Array:
        """Flags the runs in which some strains are so, and the others are absent."""
        cases = self.cases(history)
        present = np.asarray(cases.any(axis=(1, 2)))
        return present.any(axis=1) & ((cases > 1e-250).all(axis=(1, 2)) == present).all(axis=1)

    def _logs(self, history: Array) -> Array:
        cases = self.cases(history)
        return np.log(cases + ~cases.any(axis=(1, 2), keepdims=True))

    def gaps(self, history: Array) -> Array:
        """(run, multiple): how far each is from repeating after one period, after two and so on, in its logarithms."""
        logs = self._logs(history[:, -2 * LONGEST :])
        gaps = (np.abs(logs[:, -LONGEST:] - logs[:, -LONGEST - k : -k]) for k in range(1, LONGEST + 1))
        return np.column_stack([gap.max(axis=(1, 2, 3), initial=0.0) for gap in gaps])

    def closest_return(self, history: Array, multiple: int) -> tuple[float, Array]:
        """The least gap with which any run ever repeats after so many periods and no fewer, and those periods."""
        logs = self._logs(history)
        gaps = [np.abs(logs[:, k:] - logs[:, :-k]).max(axis=(2, 3))[:, multiple - k :] for k in range(1, multiple + 1)]
        own = np.where(np.min(gaps[:-1], axis=0) > 4 * gaps[-1] + 1, gaps[-1], np.inf)
        run, first = np.unravel_index(own.argmin(), own.shape)
        return float(own[run, first]), history[run, first + 1 : first + 1 + multiple]

    def apart(self, cycle: Cycle, history: Array) -> Array:
        """How far the end of each run is from a state, as `findings.apart` measures it."""
        dynamics, shares = self.reference.dynamics, np.diff(self.edges) / self.edges[-1]
        history = history[:, -cycle.multiple * (LONGEST // cycle.multiple) :]
        times = np.add.outer(self.edges[-1] * np.arange(history.shape[1]), self.edges[1:] * (1 - 1e-9))
        logs = cycle.sampled(cycle.logs, times.ravel()).reshape(*times.shape, -1)
        system = dynamics.system.at_times(times[0])
        forces = dynamics.forces(system, history.mean(axis=1))
        gaps = separation(self._logs(history), logs, shares, cycle.multiple)
        return gaps + unlikeness(shares @ forces, cycle.mean(cycle.forces))

    def cycle(self, periods: Array) -> Cycle:
        """A guess at a periodic solution, from one run's states (period, step, entry)."""
        reference, count = self.reference, len(periods)
        edges = np.append(self.edges[:-1] + reference.period * np.arange(count)[:, None], count * reference.period)
        ends = Cycle(reference.dynamics, time_mesh(edges, 1), periods.reshape(len(edges) - 1, -1), reference.position)
        starts, times = np.roll(ends.coordinates, 1, axis=0), time_mesh(edges, 2)
        lines = starts[:, None] + times.element.nodes[:, None] * (ends.coordinates - starts)[:, None]
        lines = lines.reshape(times.nodes.size, -1)
        return Cycle(reference.dynamics, times, lines, reference.position).at(lines)


def _linear_part(reference: Cycle) -> Array:
    """The mean Jacobian, without what others do to the cases of a strain, so that troughs keep their digits."""
    mean, dynamics = replace(reference.operator(), impulses={}).mean, reference.dynamics
    unit, group = np.eye(mean.size), np.where(dynamics.infected, dynamics.strains.group[dynamics.owners], -1)
    matrix = mean.apply(unit.reshape(len(unit), *mean.state_shape)).reshape(unit.shape).T
    return np.where(dynamics.infected[:, None] & (group[:, None] != group), 0.0, matrix)


def _stages(reference: Cycle, edges: Array, substeps: int) -> Array:
    """The times (step, stage) of the ends and middles of each step's parts."""
    schedule, shares = reference.problem.schedule, np.linspace(0, 1, 2 * substeps + 1)
    assert schedule is not None
    return np.array([schedule.inside(a + (b - a) * shares, a, b) for a, b in pairwise(edges.tolist())])


def _exponential(reference: Cycle, edges: Array, linear: Array) -> Stepper:
    dynamics, lengths = reference.dynamics, [float(f"{length:.11e}") for length in np.diff(edges)]
    steps = {length: ExponentialStep(linear, length) for length in set(lengths)}
    systems = [[dynamics.system.at_times(time) for time in times] for times in _stages(reference, edges, 1).tolist()]

    def step(states: Array, k: int) -> Array:
        return steps[lengths[k]](lambda stage, own: dynamics.rate(systems[k][stage], own), states)

    return lambda first, last, states: np.array([*accumulate(range(first, last), step, initial=states)][1:])


def ever_finer(reference: Cycle) -> Iterator[Runs]:
    """Each has about half as many steps again as the one before."""
    linear, fixed, period = _linear_part(reference), switches(reference.problem, reference.period), reference.period
    size = np.abs(linear).max() + 1e-300
    fewest = size * np.abs(np.linalg.matrix_power(linear / size, 16)).max() ** (1 / 16) * period / _STABLE
    substeps = int(np.clip(np.ceil(fewest / _COUNTS[0]), 1, _MOST_SUBSTEPS))
    form, pieces = QuadraticForm(reference.dynamics), 0
    classical = fewest <= _COUNTS[-3] * substeps
    for count in _COUNTS:
        edges = split(fixed, np.ceil(np.diff(fixed) * count / period - 0.01))
        if len(edges) - 1 == pieces or (classical and count * substeps < fewest):
            continue
        pieces = len(edges) - 1
        system = form.at(_stages(reference, edges, substeps), reference.states[-1]) if classical else None
        if system and system.products[0] * fewest < _MOST_WORK:
            yield Runs(reference, edges, partial(system.steps, np.diff(edges)))
        else:
            classical = False
            yield Runs(reference, edges, _exponential(reference, edges, linear))
