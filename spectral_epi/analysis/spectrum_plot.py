"""Eigenvalues in the complex plane."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.estimate import about
from ..base.style import PALETTE, axes, legend, with_unit

if TYPE_CHECKING:
    from .result import Eigenvalue, Spectrum, State


def _pairs(eigenvalues: list[Eigenvalue]) -> tuple[np.ndarray, np.ndarray]:
    values = np.array([w for z in eigenvalues for w in dict.fromkeys([z.value, z.value.conjugate()])], dtype=complex)
    return values.real, values.imag


def _mark(ax: Any, spectrum: Spectrum) -> None:
    listed = spectrum.eigenvalues
    groups = [
        ("decaying", [z for z in listed if z.converged and z.value.real < -z.error], "o", PALETTE[0]),
        ("growing", [z for z in listed if z.converged and z.value.real > z.error], "^", PALETTE[1]),
        ("within its error of the axis", [z for z in listed if z.converged and abs(z.value.real) <= z.error], "s", "k"),
        ("not converged", [z for z in listed if not z.converged], "x", "k"),
    ]
    for name, members, marker, colour in groups:
        if members:
            ax.plot(*_pairs(members), marker, color=colour, label=name, markersize=5, zorder=3)
    if cycle := spectrum.cycle:
        name = "epidemic cycle" + (f", period {about(cycle.period)}{' years' * cycle.in_years}" if cycle.period else "")
        name += "\n(a band of modes)" * cycle.band
        ax.plot(*_pairs([cycle]), "o", color=PALETTE[2], fillstyle="none", markersize=11, mew=1.6, label=name, zorder=3)


def spectrum(spectrum: Spectrum | State, ax: Any = None) -> Any:
    """The eigenvalues, with the region in which they are all counted, the epidemic cycle and any essential spectrum."""
    spectrum = spectrum.spectrum if hasattr(spectrum, "spectrum") else spectrum
    ax = axes(ax)
    real, imaginary = _pairs([*spectrum.eigenvalues, *filter(None, [spectrum.cycle])])
    edge = spectrum.essential_edge.value if spectrum.essential_edge else -math.inf
    marks = [x for x in (0.0, *real, spectrum.right_of, edge) if math.isfinite(x)]
    span = (max(marks) - min(marks)) or 1.0
    left, right = min(marks) - 0.15 * span, max(marks) + 0.15 * span
    _mark(ax, spectrum)
    counted = f"counted region: {spectrum.roots} eigenvalue{'s' * (spectrum.roots != 1)}"
    ax.axvspan(max(spectrum.right_of, left), right, color=PALETTE[5], alpha=0.18, linewidth=0, label=counted)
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
