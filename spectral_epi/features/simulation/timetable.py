"""Where the steps of a run must end, and what happens there."""

import numpy as np

from age_operators.arrays import Array
from spectral_epi.equations.coefficients.campaigns import Round
from spectral_epi.equations.problem import Problem

_LANDMARKS = 2  # that one step may cross


class Interval:
    """From one jump of the rates to the next. A model without time has one interval."""

    def __init__(self, problem: Problem, begin: float, end: float) -> None:
        self.begin, self.end, self._schedule = begin, end, problem.schedule
        self.campaigns: tuple[Round, ...] = ()  # held at its beginning
        self._landmarks, self.importing = np.empty(0), bool(problem.imports)
        if schedule := problem.schedule:
            self.campaigns = tuple(campaign for _, campaign in schedule.campaigns(begin, end))
            self._landmarks = schedule.landmarks(begin, end)
        if schedule and self.importing:
            edges = np.r_[begin, self._landmarks[:500], end]
            times = self.inside(np.linspace(edges[:-1], edges[1:], 12).ravel())
            rates = problem.at_times(times, kernels=False).imports.values()
            self.importing = any(rate(problem.probes[None]).any() for rate in rates)

    def inside(self, times: Array) -> Array:
        """Where to sample the rates, so that at either end they are this interval's own."""
        return self._schedule.inside(times, self.begin, self.end) if self._schedule else times

    def step_end(self, time: float, length: float) -> float:
        """Of a step of about that length or less, which misses no brief event and leaves no very short step."""
        if (k := self._landmarks.searchsorted(time, side="right") + _LANDMARKS) < len(self._landmarks):
            length = min(length, self._landmarks[k] - time)
        count = np.ceil(0.95 * (self.end - time) / length)
        return self.end if count <= 1 else time + (length if count > 3 else (self.end - time) / count)
