"""Eigenvalues and Floquet multipliers in the complex plane."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.estimate import about
from ..base.style import PALETTE, axes, legend, with_conjugates, with_unit
from ..base.summary import counted
from .finding import HUGE_MULTIPLIER

if TYPE_CHECKING:
    from .periodic.result import PeriodicState
    from .result import Eigenvalue, Spectrum, State

_FARTHEST = 3.0  # greater multipliers are drawn at this modulus


def _mark(ax: Any, numbers: Sequence[Any], growth: Callable[[complex], float], neutral: str) -> None:
    """Eigenvalues or multipliers, by whether they decay or grow. `growth` is zero on the line that is `neutral`."""
    signs = [np.sign(growth(z.value)) if abs(growth(z.value)) > z.error else 0 for z in numbers]
    for sign, name, marker, colour in (
        (-1, "decaying", "o", PALETTE[0]),
        (1, "growing", "^", PALETTE[1]),
        (0, f"within its error of the {neutral}", "s", "k"),
    ):
        _points(ax, [z for z, own in zip(numbers, signs, strict=True) if own == sign], name, marker, colour)
    for z in numbers:
        if z.multiplicity > 1:
            ax.annotate(f"×{z.multiplicity}", (z.value.real, z.value.imag), (4, 4), textcoords="offset points")


def _points(ax: Any, numbers: Sequence[Any], name: str, marker: str, colour: str, size: int = 5, **style: Any) -> None:
    if numbers:
        ax.plot(*with_conjugates(numbers), marker, color=colour, label=name, markersize=size, zorder=3, **style)


def _mark_cycle(ax: Any, cycle: Eigenvalue) -> None:
    name = "epidemic cycle"
    if cycle.period:
        name += f", period {about(cycle.period)}{' years' if cycle.in_years else ''}"
    if cycle.band:
        name += "\n(a band of modes)"
    _points(ax, [cycle], name, "o", PALETTE[2], 11, fillstyle="none", mew=1.6)


def spectrum(spectrum: Spectrum | State, ax: Any = None) -> Any:
    """The eigenvalues, with the region in which they are all counted, the epidemic cycle and any essential spectrum."""
    spectrum = spectrum.spectrum if hasattr(spectrum, "spectrum") else spectrum
    ax = axes(ax)
    real, imaginary = with_conjugates([*spectrum.eigenvalues, *filter(None, [spectrum.cycle])])
    edge = spectrum.essential_edge.value if spectrum.essential_edge else -math.inf
    marks = [x for x in (0.0, *real, spectrum.right_of, edge) if math.isfinite(x)]
    span = (max(marks) - min(marks)) or 1.0
    left, right = min(marks) - 0.15 * span, max(marks) + 0.15 * span
    _mark(ax, [z for z in spectrum.eigenvalues if z.converged], np.real, "axis")
    _points(ax, [z for z in spectrum.eigenvalues if not z.converged], "not converged", "x", "k")
    if spectrum.cycle:
        _mark_cycle(ax, spectrum.cycle)
    region = f"counted region: {counted(spectrum.roots, 'eigenvalue')}"
    ax.axvspan(max(spectrum.right_of, left), right, color=PALETTE[5], alpha=0.18, linewidth=0, label=region)
    if math.isfinite(spectrum.right_of):
        ax.axvline(spectrum.right_of, color=PALETTE[0], linewidth=0.8, linestyle="--")
    if math.isfinite(edge):
        ax.axvspan(left, edge, facecolor="0.93", edgecolor="0.6", hatch="//", linewidth=0, label="essential spectrum")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.axhline(0, color="0.75", linewidth=0.6)
    height = 1.2 * imaginary.max(initial=0) or span / 2
    ax.set(xlim=(left, right), ylim=(-height, height))
    ax.set_xlabel(with_unit("Re z", spectrum.in_years, "per year"))
    ax.set_ylabel(with_unit("Im z", spectrum.in_years, "radians per year"))
    legend(ax, below=True)
    return ax


def multipliers(state: PeriodicState, ax: Any = None) -> Any:
    """The multipliers and the unit circle. Those within the shaded disc are not all listed."""
    ax, circle = axes(ax), np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    floor = min(state.multiplier_floor, 1.0) * circle
    ax.fill(floor.real, floor.imag, color="0.92", linewidth=0, label="may hold others")
    ax.plot(circle.real, circle.imag, color="black", linewidth=0.8, label="unit circle")
    _mark(ax, [z for z in state.multipliers if abs(z.value) <= _FARTHEST], lambda z: abs(z) - 1, "circle")
    for far in [z.value for z in state.multipliers if abs(z.value) > _FARTHEST][:4]:
        modulus = "over a million" if abs(far) > HUGE_MULTIPLIER else f"{abs(far):,.1f}"
        _points(ax, [far / abs(far) * _FARTHEST], f"off the scale: modulus {modulus}", "D", PALETTE[1])
    ax.axhline(0, color="0.75", linewidth=0.6)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="real part", ylabel="imaginary part")
    legend(ax, below=True)
    return ax
