"""Several rough simulations side by side, on the meshes of the search, to see which periodic states attract.

The steps are Krogstad's exponential Runge-Kutta method, with the mean linearisation as its constant linear part.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.exponential import ExponentialStep
from age_operators.mesh.panels import split

from ..equations.system import System
from .cycle import Cycle, switches, time_mesh

LONGEST = 8  # multiple of the period that a simulation is recognised to repeat with


class Runs:
    """With about `count` steps in a period. `reference` is a solution of one period, whose meshes they use."""

    def __init__(self, reference: Cycle, linear: Array, count: int) -> None:
        schedule, fixed = reference.problem.schedule, switches(reference.problem, reference.period)
        assert schedule is not None
        self.reference = reference
        self.edges = edges = split(fixed, np.ceil(np.diff(fixed) * count / reference.period - 0.01))  # of the steps
        lengths = [float(f"{length:.11e}") for length in np.diff(edges)]
        steps = {length: ExponentialStep(linear, length) for length in set(lengths)}
        self._steps = [steps[length] for length in lengths]
        stages = (schedule.inside(np.linspace(a, b, 3), a, b) for a, b in pairwise(edges))  # start, middle and end
        self._systems = [[reference.dynamics.system.at_times(time) for time in times.tolist()] for times in stages]
        self._due = {int(np.abs(edges - time).argmin()): own for time, own in schedule.campaigns(0.0, edges[-1])}

    def period(self, states: Array) -> Array:
        """The states (step, run, entry) at the end of each step of one period."""
        dynamics, found = self.reference.dynamics, []

        def rate(stages: Sequence[System], stage: int, own: Array) -> Array:
            return dynamics.rate(stages[stage], own)

        with np.errstate(all="ignore"):
            for k, (step, systems) in enumerate(zip(self._steps, self._systems, strict=True)):
                states = dynamics.after(self._due[k], states) if k in self._due else states
                states = step(partial(rate, systems), states)
                found.append(states)
        return np.array(found)

    def _cases(self, periods: Array) -> Array:
        """(period, step, strain) of one run, for the strains that it has."""
        dynamics = self.reference.dynamics
        cases = periods @ dynamics.to_masses @ dynamics.strains.counted
        return cases[..., cases.any(axis=(0, 1))]

    def is_positive(self, periods: Array) -> bool:
        cases = self._cases(periods)
        return bool(cases.size and (cases > 1e-250).all())

    def gaps(self, periods: Array) -> Array:
        """How far a run is from repeating after one period, after two and so on, in the logarithm of its cases."""
        logs = np.log(self._cases(periods))
        return np.array([np.abs(logs[k:] - logs[:-k])[-LONGEST:].max() for k in range(1, LONGEST + 1)])

    def cycle(self, periods: Array) -> Cycle:
        """A guess at a periodic solution, from one run's states (period, step, entry)."""
        reference, count = self.reference, len(periods)
        edges = np.append(self.edges[:-1] + reference.period * np.arange(count)[:, None], count * reference.period)
        ends = Cycle(reference.dynamics, time_mesh(edges, 1), periods.reshape(len(edges) - 1, -1), reference.position)
        starts, times = np.roll(ends.coordinates, 1, axis=0), time_mesh(edges, 2)
        lines = starts[:, None] + times.element.nodes[:, None] * (ends.coordinates - starts)[:, None]
        lines = lines.reshape(times.nodes.size, -1)
        return Cycle(reference.dynamics, times, lines, reference.position).at(lines)


def linear_part(reference: Cycle) -> Array:
    """The mean Jacobian, without what others do to the cases of a strain, so that troughs keep their digits."""
    mean, dynamics = replace(reference.operator(), impulses={}).mean, reference.dynamics
    unit, group = np.eye(mean.size), np.where(dynamics.infected, dynamics.strains.group[dynamics.owners], -1)
    matrix = mean.apply(unit.reshape(len(unit), *mean.state_shape)).reshape(unit.shape).T
    return np.where(dynamics.infected[:, None] & (group[:, None] != group), 0.0, matrix)
