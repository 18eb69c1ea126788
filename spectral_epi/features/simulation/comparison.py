"""The error of a run, from its distance to a cruder one."""

import numpy as np

from age_operators.arrays import Array

from .cumulative import running_totals
from .history import History
from .outcomes import log_outcomes
from .run import Run
from .start import Start

_REACH = 3  # steps on each side that a difference is spread over: it passes through zero where the error need not
_SAMPLES = 8  # in a step: enough to show the peak of its polynomial
_SAFETY = 2  # on the distance between the runs, as they may err to the same side
_LEAST_PEAK = 0.01  # of the whole, since the mesh resolves the whole and not each small part of it


def _logs(history: History, start: Start, times: Array) -> Array:
    """Of each series (time, series): the shares, the pools, the outcomes, and last the host's relative size."""
    places, size = history.logs(times)
    return np.column_stack([places, log_outcomes(history, start, times), size])


def _in_use(history: History, logs: Array) -> Array:
    """Flags the series that two runs share. A clock has all its people in its first place, however many follow."""
    flags = np.ones(logs.shape[1], dtype=bool)
    for places in history.problem.clock_places:
        flags[places[1:]] = False
    return flags


class Comparison:
    """`worst` is the greatest error relative to the peak of a series, and `worst_part` says in words of which."""

    def __init__(self, fine: Run, crude: Run) -> None:
        self.fine, self.crude, self.start = fine.history(), crude.history(), fine.start
        self._crude_start = crude.start
        self.end = min(fine.time, crude.time)
        self._floor = fine.tol / 100 + 1e-13  # a relative error that is assumed even where the two agree
        times = np.minimum(self.fine.samples(_SAMPLES)[1:], self.end)
        logs = _logs(self.fine, fine.start, times)
        others, cruder = np.full(logs.shape, -np.inf), _logs(self.crude, crude.start, times)
        others[:, _in_use(self.fine, logs)] = cruder[:, _in_use(self.crude, cruder)]
        self._absolute, self._relative = _differences(logs, others)
        peaks = np.exp(logs[:, :-1].max(axis=0))
        by_step = self._absolute[:, :-1] / (np.maximum(peaks, _least_peaks(fine, peaks)) + 1e-300)
        errors, self._by_step = np.append(by_step.max(axis=0), self._relative[:, -1].max()), by_step.max(axis=1)
        self.worst = float(errors.max()) + self._floor
        outcomes = dict(enumerate(fine.problem.outcomes, len(fine.problem.infected_places)))
        outcome = outcomes.get(int(errors.argmax()))
        self.worst_part = "a compartment's peak" if outcome is None else f"the peak of the outcome {outcome}"

    def within_until(self, bound: float) -> float:
        """The time up to which the error, as `worst` measures it, is within a bound."""
        return float(self.fine.times[:-1][self._by_step > bound].min(initial=np.inf))

    def at(self, times: Array) -> tuple[Array, Array, Array, Array]:
        """All but the last series and their errors; and the logarithm of the host's size and its error."""
        logs, steps = _logs(self.fine, self.start, times), self.fine.step_of(times)
        values, absolute, relative = np.exp(logs[:, :-1]), self._absolute[steps, :-1], self._relative[steps, :-1]
        errors = np.where(relative < 1, np.minimum(absolute, relative * values), absolute)
        # Two runs can err alike for a few steps, by up to a fair part of the finer one's tolerance.
        sensitive = np.r_[self.fine.problem.infected_places, np.ones(len(self.fine.problem.outcomes))]
        alike = np.minimum(self._floor * np.where(sensitive, 50, 5), self.worst)
        return values, errors + alike * values, logs[:, -1], self._relative[steps, -1] + self._floor

    def cumulative(self, discount: float) -> tuple[Array, Array]:
        """Each outcome over the whole run, for each person at its start, and its error."""
        begin, problem = self.fine.times[0], self.fine.problem
        if not problem.outcomes or self.end == begin:
            return np.zeros(len(problem.outcomes)), np.zeros(len(problem.outcomes))
        times = np.unique(np.minimum(self.fine.times[self.fine.times > begin], self.end))
        fine = running_totals(self.fine, self.start, discount, times)
        crude = running_totals(self.crude, self._crude_start, discount, times)
        alike = 50 * self._floor + problem.host.growth_error * (self.end - begin)
        with np.errstate(invalid="ignore"):  # the greatest distance on the way, since the last may be small by chance
            return fine[-1], _SAFETY * np.abs(fine - crude).max(axis=0) + alike * fine[-1]


def _least_peaks(run: Run, peaks: Array) -> Array:
    """That the errors of each series are measured against. The infected count however few they are."""
    width, infected = run.problem.width, run.problem.infected_places
    wholes = np.where(np.arange(len(infected)) < width, 1.0, peaks[width : len(infected)].sum())
    return _LEAST_PEAK * np.r_[np.where(infected, 0.0, wholes), run.outcome_bounds]


def _differences(fine: Array, crude: Array) -> tuple[Array, Array]:
    """Absolute and relative, on each step, from samples of logarithms."""
    with np.errstate(all="ignore"):
        relative = np.where(fine == crude, 0, np.minimum(np.expm1(np.abs(fine - crude)), 1e100))
        return _SAFETY * _spread(np.abs(np.exp(fine) - np.exp(crude))), _SAFETY * _spread(relative)


def _spread(samples: Array) -> Array:
    steps = np.pad(samples.reshape(-1, _SAMPLES, samples.shape[1]).max(axis=1), ((_REACH, _REACH), (0, 0)))
    return np.lib.stride_tricks.sliding_window_view(steps, 2 * _REACH + 1, axis=0).max(axis=-1)
