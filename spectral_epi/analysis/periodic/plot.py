"""Floquet multipliers in the complex plane."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.style import PALETTE, axes, legend
from .summary import HUGE

if TYPE_CHECKING:
    from .result import PeriodicState

_FARTHEST = 3.0  # greater multipliers are drawn at this modulus


def multipliers(state: PeriodicState, ax: Any = None) -> Any:
    """The multipliers and the unit circle. Those within the shaded disc are not all listed."""
    ax, circle = axes(ax), np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    floor = min(state.multiplier_floor, 1.0) * circle
    ax.fill(floor.real, floor.imag, color="0.92", linewidth=0, label="may hold others")
    ax.plot(circle.real, circle.imag, color="black", linewidth=0.8, label="unit circle")
    near = [z for z in state.multipliers if abs(z.value) <= _FARTHEST]
    groups = [
        ("decaying", [z for z in near if abs(z.value) < 1 - z.error], "o", PALETTE[0]),
        ("growing", [z for z in near if abs(z.value) > 1 + z.error], "^", PALETTE[1]),
        ("within its error of the circle", [z for z in near if abs(abs(z.value) - 1) <= z.error], "s", "k"),
    ]
    far = [z for z in state.multipliers if z not in near]
    moduli = ("over a million" if abs(z.value) > HUGE else f"{abs(z.value):,.1f}" for z in far)
    groups += [
        (f"off the scale: modulus {text}", [z], "D", PALETTE[1]) for z, text in zip(far[:4], moduli, strict=False)
    ]
    for name, members, marker, colour in (group for group in groups if group[1]):
        values = np.array([w for z in members for w in (z.value, z.value.conjugate())])
        values /= np.maximum(np.abs(values) / _FARTHEST, 1)
        ax.plot(values.real, values.imag, marker, color=colour, label=name, markersize=5, zorder=3)
    ax.axhline(0, color="0.75", linewidth=0.6)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xlabel="real part", ylabel="imaginary part")
    legend(ax, below=True)
    return ax
