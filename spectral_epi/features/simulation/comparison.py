"""The error of a run, from its distance to a cruder one."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from age_operators.arrays import Array

from .history import History
from .outcomes import log_outcomes
from .start import Start

_REACH = 3  # steps on each side that a difference is spread over: it passes through zero where the error need not
_SAMPLES = 8  # in a step: enough to show the peak of its polynomial
_SAFETY = 2  # on the distance between the runs, as they may err to the same side
_LEAST_PEAK = 0.01  # of the whole, since the mesh resolves the whole and not each small part of it


@dataclass(frozen=True, eq=False)
class Comparison:
    fine: History
    crude: History
    starts: tuple[Start, Start]  # of the fine run and of the crude one
    outcome_bounds: Array
    floor: float  # a relative error that is assumed even where the two agree

    @property
    def end(self) -> float:
        return float(min(self.fine.times[-1], self.crude.times[-1]))

    @property
    def _samples(self) -> Array:
        return np.minimum(self.fine.samples(_SAMPLES)[1:], self.end)

    @cached_property
    def _logs(self) -> list[Array]:
        """Of the shares, the pools and then the population, in the two runs, at samples of each step."""
        times = self._samples
        runs = [(*run.logs(times), run.log_amounts(times)) for run in (self.fine, self.crude)]
        return [np.column_stack([shares, amounts, size]) for shares, size, amounts in runs]

    @cached_property
    def _gaps(self) -> tuple[Array, Array]:
        """The absolute and the relative difference on each step."""
        absolute, relative = _differences(*self._logs)
        return absolute[:, :-1], relative

    def errors(self, times: Array, shares: Array) -> tuple[Array, Array]:
        """Of the shares and then the pools' amounts at these times, and the relative error of the population."""
        absolute, relative = (gap[self.fine.step_of(times)] for gap in self._gaps)
        errors = np.where(relative[:, :-1] < 1, np.minimum(absolute, relative[:, :-1] * shares), absolute)
        # Two runs can err alike for a few steps, by up to a fair part of the finer one's tolerance.
        alike = np.minimum(self.floor * np.where(self.fine.problem.infected_places, 50, 5), self.worst)
        return errors + alike * shares, relative[:, -1] + self.floor

    @cached_property
    def _outcome_logs(self) -> list[Array]:
        runs = zip((self.fine, self.crude), self.starts, strict=True)
        return [log_outcomes(run, start, self._samples) for run, start in runs]

    def outcome_errors(self, times: Array, outcomes: Array) -> Array:
        if not outcomes.size:
            return outcomes
        absolute, relative = (gap[self.fine.step_of(times)] for gap in _differences(*self._outcome_logs))
        errors = np.where(relative < 1, np.minimum(absolute, relative * outcomes), absolute)
        return errors + min(50 * self.floor, self.worst) * outcomes

    @cached_property
    def worst(self) -> float:
        """The greatest error relative to the peak of a compartment or an outcome."""
        return max([self._worst_share, *self._worst_outcomes.values()]) + self.floor

    @property
    def worst_part(self) -> str:
        """What has that error, in words."""
        outcomes = self._worst_outcomes
        if max(outcomes.values(), default=0.0) <= self._worst_share:
            return "a compartment's peak"
        return f"the peak of the outcome {max(outcomes, key=outcomes.__getitem__)}"

    @property
    def _worst_outcomes(self) -> dict[str, float]:
        if not (names := self.fine.problem.outcomes):
            return {}
        peaks = np.maximum(np.exp(self._outcome_logs[0].max(axis=0)), _LEAST_PEAK * self.outcome_bounds) + 1e-300
        return dict(zip(names, (_differences(*self._outcome_logs)[0].max(axis=0) / peaks).tolist(), strict=True))

    @property
    def _worst_share(self) -> float:
        """An uninfected compartment's peak is taken as at least 1%."""
        peaks = np.exp(self._logs[0][:, :-1].max(axis=0))
        width = self.fine.problem.width
        wholes = np.where(np.arange(len(peaks)) < width, 1.0, peaks[width:].sum())
        peaks = np.maximum(peaks, np.where(self.fine.problem.infected_places, 0.0, _LEAST_PEAK * wholes)) + 1e-300
        return float(max((self._gaps[0] / peaks).max(), self._gaps[1][:, -1].max()))


def _differences(fine: Array, crude: Array) -> tuple[Array, Array]:
    """Absolute and relative, on each step, from samples of logarithms."""
    with np.errstate(all="ignore"):
        relative = np.where(fine == crude, 0, np.minimum(np.expm1(np.abs(fine - crude)), 1e100))
        return _SAFETY * _spread(np.abs(np.exp(fine) - np.exp(crude))), _SAFETY * _spread(relative)


def _spread(samples: Array) -> Array:
    steps = np.pad(samples.reshape(-1, _SAMPLES, samples.shape[1]).max(axis=1), ((_REACH, _REACH), (0, 0)))
    return np.lib.stride_tricks.sliding_window_view(steps, 2 * _REACH + 1, axis=0).max(axis=-1)
