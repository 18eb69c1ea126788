"""The start of a run at a periodic state, at the model's time zero."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from spectral_epi.analysis.periodic.result import PeriodicState, cycle_of
from spectral_epi.base.errors import ModelError
from spectral_epi.equations.problem import Problem
from spectral_epi.periodic.cycle import Cycle

from .cohorts import cohorts
from .history import Ending, History
from .resuming import start_at
from .run import Run
from .start import Start

_TOL = 1e-7  # of the run that gives the forces through one period


class _Field:
    """The field at any age. The cycle has only the means of a tail, in which every cohort changes alike in a period."""

    def __init__(self, cycle: Cycle) -> None:
        dynamics, self.cycle = cycle.dynamics, cycle
        (field, amounts), system = dynamics.unpack(cycle.ends(cycle.states)[-1]), dynamics.system
        any_size = cycle.problem.fertility and not cycle.problem.density_dependent
        field = field / (system.space.masses(field).sum() if any_size else 1.0)
        self.last = Ending(0.0, system.mesh, field, amounts, system.space.masses(field), 0.0, 0.0, _TOL)

    def _on_mesh(self, ages: Array) -> Array:
        return self.last.mesh.interpolate(self.last.field, np.minimum(ages, self.last.mesh.edges[-1]))

    @cached_property
    def _period(self) -> tuple[History, Start]:
        start = start_at(self.cycle.problem, self.cycle.problem, self.last, self._on_mesh, "")
        run = Run(self.cycle.problem, self.cycle.dynamics.scales, start, _TOL, self.cycle.period)
        while run.time < run.end:
            run.advance()
        return run.history(), start

    def _later(self, start: Start, ages: Array) -> Array:
        """A period on, relative to the size of the population."""
        history, end = self._period[0], np.array([self.cycle.period])
        growth = float(history.logs(end)[1][0] - np.log(self.last.masses.sum()))
        return cohorts(history, start, ages, end.repeat(len(ages)), log_size=growth)

    @cached_property
    def _monodromy(self) -> Array:
        """Of a cohort in the tail."""
        problem, unit = self.cycle.problem, np.eye(self.cycle.problem.width)
        assert problem.tail
        ages = problem.tail.age + self.cycle.period * (1.5 + np.arange(problem.width))
        return self._later(replace(self._period[1], field=lambda first: unit[first.argsort().argsort()]), ages).T

    def __call__(self, ages: Array) -> Array:
        values, tail = np.maximum(self._on_mesh(ages), 0), self.cycle.problem.tail
        if tail and (old := ages > tail.age).any():
            counts, rest = np.divmod(ages[old] - tail.age, self.cycle.period)
            found, power = self._later(self._period[1], tail.age + rest), self._monodromy
            while counts.any():
                counts, odd = np.divmod(counts, 2)
                found, power = np.where(odd[:, None], found @ power.T, found), power @ power
            values[old] = found
        return values


def from_periodic_state(problem: Problem, state: PeriodicState) -> Start:
    if state.kind == "extinct":
        raise ModelError("the extinct state has nobody to follow. Give the numbers to start from.", "start")
    field = _Field(cycle_of(state))
    account = f"the given {state.kind} state of period {state.period:g}"
    return start_at(problem, field.cycle.problem, field.last, field, account)
