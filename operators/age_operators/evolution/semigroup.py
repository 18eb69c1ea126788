"""Evolve du/dt = L u in time for a structured operator L, and measure how fast the norm grows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import repeat
from math import comb, perm

import numpy as np
from numpy.polynomial import Polynomial

from ..arrays import Array
from ..structured.operator import StructuredOperator
from ..structured.resolvent import Resolvent

RADIANS = 3.0  # a step carries this much oscillation with an error of 2e-6
_STEPS_OF_A_SIZE = 8


@cache
def _fractions() -> list[tuple[complex, complex]]:
    """The (5, 6) Pade approximant of exp(z), which is L-stable, as a sum of residue / (pole - z) and conjugates."""
    numerator = Polynomial([comb(5, k) / perm(11, k) for k in range(6)])
    denominator = Polynomial([(-1) ** k * comb(6, k) / perm(11, k) for k in range(7)])
    poles, slope = denominator.roots().astype(complex), denominator.deriv()
    poles -= denominator(poles) / slope(poles)
    return [(complex(pole), complex(-numerator(pole) / slope(pole))) for pole in poles if pole.imag > 0]


class PadeStep:
    """exp(duration (L - shift)), to order 11. Whatever decays faster than exp(shift t) is damped by it."""

    def __init__(self, operator: StructuredOperator, duration: float, shift: float) -> None:
        self.duration, self.shift = duration, shift
        self._terms = [
            (2 * residue / duration, Resolvent(operator, shift + pole / duration)) for pole, residue in _fractions()
        ]

    def __call__(self, field: Array) -> Array:
        return np.sum([(weight * solver.solve(field)).real for weight, solver in self._terms], axis=0)

    def transposed(self, field: Array) -> Array:
        return np.sum([(weight * solver.solve_transposed(field)).real for weight, solver in self._terms], axis=0)


def _short_durations(operator: StructuredOperator, longest: float) -> Array:
    """Steps that double up to half of `longest`. The first resolves the fastest local rate, feedback and pools."""
    loop_gain = np.abs(operator.observe(operator.feed(np.eye(operator.rank)))).sum(axis=0).max(initial=0.0)
    speed = operator.transport.row_sums.max() + loop_gain + np.abs(operator.pool_matrix).sum(axis=1).max(initial=0.0)
    return longest / 2 ** np.arange(np.clip(np.ceil(np.log2(longest * speed + 1e-300)), 2, 40), 0, -1)


def lengthening_steps(operator: StructuredOperator, longest: float, shift: float) -> Iterator[PadeStep]:
    """Steps without end, which start short and double in length up to `longest`."""
    for duration in _short_durations(operator, longest):
        yield from repeat(PadeStep(operator, duration, shift), _STEPS_OF_A_SIZE)
    yield from repeat(PadeStep(operator, longest, shift))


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


class _Run:
    """One field evolving. The rate measured so far is taken out of each step, which keeps the step accurate for
    whatever dominates, however fast that grows or decays.
    """

    def __init__(self, operator: StructuredOperator, norm: Callable[[Array], float], field: Array, rate: float) -> None:
        self.operator, self.norm, self.field, self.rate = operator, norm, field / norm(field), rate
        self.times, self.logs = [0.0], [0.0]

    def advance(self, step: PadeStep, count: int) -> None:
        times, logs = self.times, self.logs
        for _ in range(count):
            field = step(self.field)
            size = self.norm(field)
            self.field = field / size
            times.append(times[-1] + step.duration)
            logs.append(logs[-1] + np.log(size) + step.shift * step.duration)
        self.rate = (logs[-1] - logs[-1 - count // 2]) / (times[-1] - times[-1 - count // 2])

    def settle(self, duration: float, earliest: float, enough: Callable[[float], float], max_steps: int) -> Growth:
        step, error = PadeStep(self.operator, duration, self.rate), np.inf
        while len(self.times) < max_steps and not error <= enough(self.rate):
            if abs(self.rate - step.shift) * duration > 0.02:
                step = PadeStep(self.operator, duration, self.rate)
            self.advance(step, max(2 * _STEPS_OF_A_SIZE, int(0.2 * self.times[-1] / duration)))
            history, end = (np.array(self.times), np.array(self.logs)), self.times[-1]
            self.rate, *earlier = (mean_slope(*history, share * end / 2, share * end) for share in (1.0, 0.8, 0.6))
            error = 2 * max(abs(self.rate - other) for other in earlier) if end >= earliest else np.inf
        brief = PadeStep(self.operator, duration / 16, self.rate)
        frequency = self.norm(brief(self.field) - self.field) / brief.duration
        return Growth(self.rate, error, frequency, np.array(self.times), np.array(self.logs))

    def remainder(self, duration: float) -> Array | None:
        """The field without the steady growth or oscillation that it settled into; None if that is all there is."""
        step, field = PadeStep(self.operator, duration, self.rate), self.field
        later = step(field)
        order = 1 if self.norm(later - field) < 1e-3 else 2
        weights = None
        for _ in range(4):  # the fit is biased by the remainder itself, so each pass leaves a little of the leader
            fields = [field]
            for _ in range(order):
                fields.append(step(fields[-1]))
            past = np.stack(fields[:-1], axis=-1)
            if weights is None:
                weights = np.linalg.lstsq(past.reshape(-1, order), fields[-1].ravel(), rcond=None)[0]
            field = fields[-1] - past @ weights
            if not (size := self.norm(field)) > 1e-10:
                return None
            field /= size
        return field


def growth(
    operator: StructuredOperator,
    norm: Callable[[Array], float],
    longest: float,
    earliest: float,
    enough: Callable[[float], float],
    max_steps: int,
) -> Growth:
    """The rate at which the norm of a random field grows, with steps up to `longest`, from the time `earliest` on.

    It stops once the rate has settled to within `enough(rate)`. A faint part of the field that grows only a little
    faster would take ages to show, so what remains beside the settled part is then evolved on its own.
    """
    run = _Run(operator, norm, 1 + np.random.default_rng(0).standard_normal(operator.state_shape), 0.0)
    for duration in _short_durations(operator, longest):
        run.advance(PadeStep(operator, duration, run.rate), _STEPS_OF_A_SIZE)
    best = run.settle(longest, earliest, enough, max_steps)

    def decided(rate: float) -> float:
        return max(enough(rate), (best.rate - rate) / 2)

    for _ in range(3):
        if best.error > enough(best.rate) or (field := run.remainder(longest)) is None:
            break
        run = _Run(operator, norm, field, best.rate)
        other = run.settle(longest, earliest / 3, decided, max_steps)
        if other.rate - other.error <= best.rate + best.error:
            return replace(best, error=max(best.error, other.rate + other.error - best.rate))
        best = other
    return best
