"""The first Lyapunov coefficient c, from orbits near a Hopf point.

An orbit of amplitude A has the Floquet exponent 2 A**2 (c + c1 A**2 + c2 A**4 + ...). Richardson's extrapolation takes
the bracket to A = 0.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from spectral_epi.base.estimate import Estimate
from spectral_epi.periodic.accuracy import Converged

from .branch import force_amplitude

_TOL = 1e-4  # relative; no smaller orbit is solved once c is known so well
_NORMAL = 0.3  # an orbit whose bracket is within this share of c lies before any fold of the branch


@dataclass(frozen=True, eq=False)
class _Sample:
    orbit: Converged
    square: float  # of the amplitude
    bracket: Estimate


def _sample(orbit: Converged) -> _Sample | None:
    values, errors = orbit.multipliers.values, orbit.multipliers.errors
    if not len(real := np.flatnonzero((values.imag == 0) & (values.real > 0))):
        return None
    k, square = real[np.abs(values[real] - 1).argmin()], force_amplitude(orbit.cycle) ** 2
    multiplier, scale = values[k].real, 2 * square * orbit.cycle.period
    return _Sample(orbit, square, Estimate(np.log(multiplier) / scale, errors[k] / multiplier / scale))


def _at_zero(samples: Sequence[_Sample]) -> Estimate:
    """The polynomial in A**2 through the samples, with only the error that it inherits from them."""
    weights = np.linalg.inv(np.vander([sample.square for sample in samples]))[-1]
    values, errors = np.transpose([(sample.bracket.value, sample.bracket.error) for sample in samples])
    return Estimate(float(weights @ values), float(np.abs(weights) @ errors))


def _extrapolated(samples: Sequence[_Sample]) -> tuple[float, float, float]:
    """From the first three of four samples: c, its error of truncation, and its inherited error.

    A lower order and the smaller orbits both measure the truncation, since either alone can agree by chance.
    """
    found, lower, smaller = _at_zero(samples[:3]), _at_zero(samples[1:3]), _at_zero(samples[1:])
    return found.value, abs(found - lower) + 2 * abs(found - smaller), found.error


def lyapunov_coefficient(shrinking: Iterable[Converged]) -> tuple[Estimate | None, list[Converged]]:
    """From orbits that are ever smaller. Also two of them from which the branch can start, the smaller first."""
    orbits: list[Converged] = []
    samples: list[_Sample] = []
    best = None
    for orbit in shrinking:
        orbits.append(orbit)
        if sample := _sample(orbit):
            samples.append(sample)
        if len(samples) < 4:
            continue
        value, truncation, inherited = _extrapolated(samples[-4:])
        if best is None or truncation + inherited < best.error:
            best = Estimate(value, truncation + inherited)
        if truncation < max(_TOL * abs(value), inherited):
            break
    for large, small in pairwise(samples):
        if best and all(abs(own.bracket - best) < _NORMAL * abs(best) for own in (large, small)):
            return best, [small.orbit, large.orbit]
    return best, [orbits[-1], orbits[-2]] if len(orbits) > 1 else []
