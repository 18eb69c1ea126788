"""What one run has recorded: on each step, polynomials in time for the compartments' sizes, forces and births."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from age_operators.arrays import EPS, Array
from age_operators.mesh.panels import Mesh
from spectral_epi.equations.coefficients.campaigns import Round
from spectral_epi.equations.problem import Problem


@dataclass(frozen=True, eq=False)
class Record:
    """One step. The polynomials for the infected and the forces are to be multiplied by exp(depth + growth * time)."""

    begin: float
    end: float
    masses: Array  # Chebyshev coefficients (degree, compartment and then pool)
    channels: Array  # (degree, channel)
    outcomes: Array  # (degree, outcome)
    depth: float
    growth: float
    log_size: float  # every size and birth rate is to be multiplied by its exponential
    campaigns: tuple[Round, ...] = ()  # held at its beginning
    doses: Array | float = 0.0  # what they add to each outcome, where the stable host has size one


@dataclass(frozen=True, eq=False)
class Ending:
    """A run's last state, from which another can go on. `depth` and `log_size` are as in a `Record`."""

    time: float
    mesh: Mesh
    field: Array
    amounts: Array
    masses: Array  # of the compartments
    depth: float
    log_size: float
    tol: float


@dataclass(frozen=True, eq=False)
class History:
    """At the time of a jump it gives the values before it. So campaigns at the start follow a step of no length."""

    problem: Problem
    records: tuple[Record, ...]
    ending: Ending

    @cached_property
    def times(self) -> Array:
        return np.array([self.records[0].begin, *(record.end for record in self.records)])

    @cached_property
    def _columns(self) -> dict[str, Array]:
        names = ("masses", "channels", "outcomes", "depth", "growth", "log_size")
        return {name: np.array([getattr(record, name) for record in self.records]) for name in names}

    def step_of(self, times: Array) -> Array:
        return np.clip(np.searchsorted(self.times, times * (1 - 16 * EPS)) - 1, 0, len(self.records) - 1)

    def within_steps(self, times: Array) -> Array:
        """The times, moved off the ends of their steps, so that rates are sampled on the same side of a jump."""
        step = self.step_of(times)
        margin = 1e-9 * np.diff(self.times)[step]
        return np.clip(times, self.times[step] + margin, self.times[step + 1] - margin)

    def _at(self, name: str, times: Array, step: Array | None = None) -> tuple[Array, Array, Array]:
        columns, step = self._columns, self.step_of(times) if step is None else step
        step = step.reshape(-1, *(1,) * (times.ndim - 1))
        elapsed, terms = times - self.times[step], columns[name][step.ravel()]
        lengths = self.times[step + 1] - self.times[step]
        basis = chebyshev.chebvander(2 * elapsed / np.where(lengths, lengths, 1) - 1, terms.shape[1] - 1)
        values = basis @ terms if times.ndim > 1 else np.einsum("td,tdi->ti", basis, terms)
        values *= np.abs(values) > 1e-14 * np.abs(columns[name][step, 0])  # what starts empty is exactly so
        return values, columns["depth"][step] + columns["growth"][step] * elapsed, columns["log_size"][step]

    def _logs(self, name: str, times: Array, vanishing: Array) -> tuple[Array, Array]:
        values, depth, log_size = self._at(name, times)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0)) + depth[:, None] * vanishing, log_size

    def logs(self, times: Array) -> tuple[Array, Array]:
        """The logarithms, which never underflow, of the shares and then the pools, and of the host's relative size."""
        logs, log_size = self._logs("masses", times, self.problem.infected_places)
        total = np.logaddexp.reduce(logs[:, : self.problem.width], axis=1)
        logs[:, : self.problem.width] -= total[:, None]
        return logs, total + log_size

    def log_outcomes(self, times: Array) -> Array:
        return self._logs("outcomes", times, infected_outcomes(self.problem))[0]

    def channels(self, times: Array, step: Array | None = None) -> tuple[Array, Array, Array]:
        """The forces and births (time, channel), and the logarithms of the two factors of `Record` that they lack.

        With a `step` for each, the times may be rows."""
        return self._at("channels", times, step)

    def turning_points(self, compartment: int) -> Array:
        """The times at which a compartment's share peaks or bottoms out."""

        def log_share(times: Array) -> Array:
            stages = self.logs(times)[0][:, np.flatnonzero(self.problem.owners == compartment)]
            return np.maximum(np.logaddexp.reduce(stages, axis=1), -1e300)

        grid = self.samples(8)
        logs = log_share(grid)
        rise = np.diff(logs)
        turns = np.flatnonzero((np.sign(rise[:-1]) != np.sign(rise[1:])) & (np.abs(rise[:-1] - rise[1:]) > 1e-11))
        lo, hi, sign, rows = grid[turns], grid[turns + 2], np.sign(rise[turns])[:, None], np.arange(len(turns))
        for _ in range(9 if len(turns) else 0):
            trial = np.linspace(lo, hi, 9, axis=1)
            values = log_share(trial.ravel()).reshape(trial.shape)
            best = np.clip((sign * values).argmax(axis=1), 1, 7)
            lo, hi = trial[rows, best - 1], trial[rows, best + 1]
        return (lo + hi) / 2

    def samples(self, per_step: int) -> Array:
        return np.r_[
            np.linspace(self.times[:-1], self.times[1:], per_step, endpoint=False, axis=1).ravel(), self.times[-1]
        ]


def infected_channels(problem: Problem) -> Array:
    """Which of the feedbacks vanish with the infected."""
    totals = [problem.infected[list(weights)].all() for weights in problem.totals.values()]
    return np.r_[
        np.ones(problem.rank), problem.infected[problem.newborns], totals, np.zeros(min(len(problem.newborns), 1))
    ]


def infected_outcomes(problem: Problem) -> Array:
    """Which of the outcomes vanish with the infected."""
    flags = []
    for outcome in problem.outcomes.values():
        ends = [end for pair in (*outcome.flows, *outcome.pulses) for end in pair if end is not None]
        flags.append(problem.infected[[*ends, *outcome.compartments]].any())
    return np.array(flags, dtype=bool)
