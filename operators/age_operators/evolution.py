"""Evolve du/dt = L u in time for a structured operator L, and measure how fast the norm grows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from math import comb, perm

import numpy as np
from numpy.polynomial import Polynomial

from .arrays import Array
from .structured import StructuredOperator
from .sweep import resolvent

RADIANS = 3.0  # a step carries this much oscillation with an error of 2e-6
_STEPS_OF_A_SIZE = 8


@cache
def _fractions() -> list[tuple[complex, complex]]:
    """The (5, 6) Pade approximant of exp(z), which is L-stable, as a sum of residue / (pole - z) and conjugates."""
    numerator = Polynomial([comb(5, k) / perm(11, k) for k in range(6)])
    denominator = Polynomial([(-1) ** k * comb(6, k) / perm(11, k) for k in range(7)])
    poles, slope = denominator.roots(), denominator.deriv()
    poles -= denominator(poles) / slope(poles)
    return [(complex(pole), complex(-numerator(pole) / slope(pole))) for pole in poles if pole.imag > 0]


class Step:
    """exp(duration (L - shift)), to order 11. Whatever decays faster than exp(shift t) is damped by it."""

    def __init__(self, operator: StructuredOperator, duration: float, shift: float) -> None:
        self.duration, self.shift = duration, shift
        self._terms = [
            (2 * residue / duration, resolvent(operator, shift + pole / duration)) for pole, residue in _fractions()
        ]

    def __call__(self, field: Array) -> Array:
        return np.sum([(weight * solver.solve(field)).real for weight, solver in self._terms], axis=0)

    def transposed(self, field: Array) -> Array:
        return np.sum([(weight * solver.solve_transposed(field)).real for weight, solver in self._terms], axis=0)


def first_duration(operator: StructuredOperator, longest: float) -> float:
    """A step that resolves the fastest local rate and the feedback; doubling it leads to `longest`."""
    loop_gain = np.abs([operator.observe(operator.feed(unit)) for unit in np.eye(operator.rank)]).sum(axis=0).max()
    speed = np.abs(operator.local).sum(axis=2).max() + loop_gain
    return longest / 2 ** np.clip(np.ceil(np.log2(longest * speed + 1e-300)), 2, 40)


def lengthening_steps(operator: StructuredOperator, longest: float, shift: float) -> Iterator[Step]:
    """Steps without end, which start short and double in length up to `longest`."""
    duration = first_duration(operator, longest)
    while duration < longest:
        yield from [Step(operator, duration, shift)] * _STEPS_OF_A_SIZE
        duration *= 2
    step = Step(operator, longest, shift)
    while True:
        yield step


@dataclass(frozen=True, eq=False)
class Growth:
    rate: float
    error: float  # from stopping at a finite time; not from the mesh or the step
    frequency: float  # of what is left at the end, roughly
    times: Array
    log_norms: Array


def mean_slope(times: Array, values: Array, start: float, end: float) -> float:
    """The slope under a window that vanishes smoothly at both ends, so that oscillations average out quickly."""
    position = ((times[1:] + times[:-1]) / 2 - start) / (end - start)
    inside = (position > 0) & (position < 1)
    window = np.exp(-1 / (position[inside] * (1 - position[inside])))
    return float(window @ np.diff(values)[inside] / (window @ np.diff(times)[inside]))


def growth(
    operator: StructuredOperator,
    norm: Callable[[Array], float],
    longest: float,
    earliest: float,
    enough: Callable[[float], float],
    max_steps: int,
) -> Growth:
    """The rate at which the norm of a random field grows, with steps up to `longest`, from the time `earliest` on.

    It stops once the rate has settled to within `enough(rate)`. The rate measured so far is taken out of each step,
    which keeps the step accurate for whatever dominates, however fast that grows or decays.
    """
    field = 1 + np.random.default_rng(0).standard_normal(operator.field_shape)
    field /= norm(field)
    times, logs = [0.0], [0.0]

    def advance(step: Step, count: int) -> float:
        nonlocal field
        for _ in range(count):
            field = step(field)
            size = norm(field)
            field /= size
            times.append(times[-1] + step.duration)
            logs.append(logs[-1] + np.log(size) + step.shift * step.duration)
        return (logs[-1] - logs[-1 - count // 2]) / (times[-1] - times[-1 - count // 2])

    rate, duration = 0.0, first_duration(operator, longest)
    while duration < longest:
        rate, duration = advance(Step(operator, duration, rate), _STEPS_OF_A_SIZE), 2 * duration
    step, error = Step(operator, longest, rate), np.inf
    while len(times) < max_steps and not error <= enough(rate):
        if abs(rate - step.shift) * longest > 0.02:
            step = Step(operator, longest, rate)
        advance(step, max(2 * _STEPS_OF_A_SIZE, int(0.2 * times[-1] / longest)))
        history, end = (np.array(times), np.array(logs)), times[-1]
        rate, *earlier = (mean_slope(*history, share * end / 2, share * end) for share in (1.0, 0.8, 0.6))
        error = 2 * max(abs(rate - other) for other in earlier) if end >= earliest else np.inf
    brief = Step(operator, longest / 16, rate)
    frequency = norm(brief(field) - field) / brief.duration
    return Growth(rate, error, frequency, np.array(times), np.array(logs))
