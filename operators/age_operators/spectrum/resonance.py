"""The strongest resonance of a response G(z) = output @ (I - K(z))^-1 @ drive.

A resonance is often one eigenvalue. But where it lies behind a chain of closely spaced eigenvalues it is shared among
many, whose sum decays faster than any one of them. Seen from the imaginary axis G still has the shape of one pole,
and that apparent pole gives the frequency and the decay of the response to an impulse.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array
from ..structured.characteristic import Characteristic
from .counting import Counter
from .roots import muller_step, polish

_SAMPLES_PER_E_FOLD = 4  # of the frequency, in the scan for the peak
_SCAN_DAMPING = 0.1  # the scan runs this far right of the axis, relative to the frequency, so no peak is narrower
_MOST_DAMPING = 0.5  # relative to the frequency; with more, a twentieth of the amplitude is left after one period
_WINDOW = np.linspace(-1.5, 1.5, 9)  # where the pole is fitted, in half-widths of the peak
# A background of degree n takes out about the first n damping times of the response. The first gives the value.
BACKGROUNDS = (2, 1, 3)
_SAME_POLE = 0.03  # of the decay rate: an eigenvalue this close to the apparent pole is the resonance
_MESH_ERROR = 0.01  # of the decay rate, on the mesh of a count
_DEEPEST = 25  # amplification beyond which an eigenvalue cannot be told from the chain's


@dataclass(frozen=True, eq=False)
class Resonance:
    """An eigenvalue, or if `points` are given the apparent pole that was fitted there, defined to within `error`."""

    value: complex
    error: float = 0.0
    points: Array | None = None


def response(characteristic: Characteristic, drive: Array, output: Array, z: Array) -> Array:
    with np.errstate(all="ignore"):
        try:
            return characteristic.solve(z, drive[:, None])[..., 0] @ output
        except np.linalg.LinAlgError:  # far to the left, K is so large that the identity is lost in rounding
            return np.full(len(z), np.nan + 0j)


def apparent_pole(z: Array, values: Array, background: int = BACKGROUNDS[0]) -> complex:
    """The p for which `values` are nearest to r / (z - p) plus a polynomial of degree `background`."""
    centre, radius = z.mean(), np.abs(z - z.mean()).max()
    s, values = (z - centre) / radius, values / np.abs(values).max()
    design = np.c_[values, np.vander(s, background + 2)]  # (s - p) values is a polynomial
    return complex(centre + radius * np.linalg.lstsq(design, s * values, rcond=None)[0][0])


def _oscillates(z: complex) -> bool:
    return bool(z.imag > 0 and z.real > -_MOST_DAMPING * z.imag)


def resonance(counter: Counter, drive: Array, output: Array, floor: float = -np.inf) -> Resonance | None:
    """None if the response has no peak. Roots to the left of `floor` are not eigenvalues."""
    lowest, highest = 2 / counter.span, 2 * counter.fastest_rate
    if not highest > 2 * lowest:
        return None

    def gain(line: float, height: float) -> Callable[[Array], Array]:
        return partial(response, counter.function(line, height), drive, output)

    def pole_near(z: complex, line: float, spacing: float, leftmost: float, reach: float) -> complex | None:
        function = gain(line, 1.2 * z.imag)
        with np.errstate(all="ignore"):
            poles = polish(lambda z: -np.log(function(z)), np.array([z]), spacing, max(floor, leftmost), reach=reach)
        return next((complex(pole) for pole in poles if pole.imag > z.imag / 2), None)

    heights = np.geomspace(lowest, highest, int(_SAMPLES_PER_E_FOLD * np.log(highest / lowest)) + 3)
    z = heights * (_SCAN_DAMPING + 1j)
    with np.errstate(all="ignore"):
        logs = -np.log(gain(0.0, 0)(z))
    peak = int(logs.real.argmin())
    if peak in (0, len(z) - 1):
        return None
    estimate = complex(z[peak + 1] + muller_step(z[peak - 1 : peak + 2], logs[peak - 1 : peak + 2]))
    if not heights[peak] / 2 < estimate.imag < 2 * heights[peak]:
        return None
    isolated = max(counter.line_at(0.5), floor)  # to its right long delays are weak, and eigenvalues stand apart
    spacing = _SCAN_DAMPING * estimate.imag / 2
    if estimate.real > isolated - spacing:
        start = complex(max(estimate.real, min(isolated + spacing, 0.0)), estimate.imag)  # where the response is smooth
        line = min(max(estimate.real, isolated), 0.0)
        pole = pole_near(start, line, spacing, min(isolated, 0.0) - counter.step(line), abs(estimate))
        if pole is not None and pole.real > min(isolated, 0.0):
            return Resonance(pole)
    if not _oscillates(estimate):
        return None
    function = gain(0.0, 1.2 * estimate.imag + _WINDOW[-1] * abs(estimate.real))
    for _ in range(2):  # the second window is centred on the first fit
        width = max(-estimate.real, 1 / counter.span)
        points = estimate.real + width + 1j * (estimate.imag + width * _WINDOW)
        values = function(points)
        if not np.isfinite(values).all():
            return None
        estimate = apparent_pole(points, values)
        if not _oscillates(estimate):
            return None
    if estimate.real > floor and counter.amplification(estimate.real) < _DEEPEST:
        line = min(estimate.real, 0.0)
        pole = pole_near(estimate, line, counter.step(line), floor, (3 * _SAME_POLE if line < 0 else 1) * width)
        if pole is not None and (abs(pole - estimate) < _SAME_POLE * width or pole.real > 0):
            return Resonance(pole)
    spread = max(abs(apparent_pole(points, values, degree) - estimate) for degree in BACKGROUNDS[1:])
    error = spread + _MESH_ERROR * width
    return Resonance(estimate, error, points) if error < -estimate.real else None
