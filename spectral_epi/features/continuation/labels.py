"""Write the names of curves beside them, where they cover nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from age_operators.arrays import Array

# Lengths are in printer's points.
_CLEAR = 5.0  # around a label, which is also enough for a marker
_GAPS = (7.0, 20.0, 45.0, 80.0)  # between a label and its curve. Past the first, a thin line joins them.
_PLENTY = 30.0  # from other curves, so that there is no doubt whose label it is
_DIRECTIONS = np.array([(x, y) for y in (1, -1, 0) for x in (0, -1, 1) if x or y])


def _along(points: Array, count: int) -> Array:
    """So many points, evenly spaced on the line through these."""
    points = points[np.isfinite(points).all(axis=1)]
    lengths = np.r_[0, np.cumsum(np.hypot(*np.diff(points, axis=0).T))]
    return np.column_stack([np.interp(np.linspace(0, lengths[-1], count), lengths, own) for own in points.T])


def _clearance(centres: Array, half: Array, points: Array) -> Array:
    """Of boxes with these centres and half these sides, from the nearest of the points."""
    return (np.abs(centres[:, None] - points) - half).max(axis=2).min(axis=1, initial=np.inf)


def label_curves(ax: Any, curves: Sequence[tuple[str, Array]]) -> None:
    """Each curve is a name and its points (point, x or y). Everything else must have been drawn."""
    if not curves:
        return
    ax.figure.draw_without_rendering()  # which settles the limits and the layout
    unit = ax.figure.dpi / 72
    low, high = ax.get_window_extent().get_points() / unit
    drawn = np.concatenate([_along(ax.transData.transform(line.get_xydata()) / unit, 150) for line in ax.lines])
    lines = [_along(ax.transData.transform(points) / unit, 150) for _, points in curves]
    for (name, _), own in zip(curves, lines, strict=True):
        text = ax.text(0, 0, name, fontsize="small")
        half = text.get_window_extent().size / unit / 2
        text.remove()
        anchors = np.repeat(own[7::8], len(_DIRECTIONS), axis=0)
        towards = np.tile(_DIRECTIONS, (len(own[7::8]), 1))
        others = np.concatenate([own[:0], *(line for line in lines if line is not own)])
        for gap in _GAPS:
            centres = anchors + towards * (half + gap)
            inside = np.minimum(centres - half - low, high - half - centres).min(axis=1) + _CLEAR / 2
            room = np.minimum(_clearance(centres, half, drawn), inside)
            if room.max() >= _CLEAR:
                break
        merit = np.where(room < _CLEAR, room, _CLEAR + np.minimum(_clearance(centres, half, others), _PLENTY))
        best = int((merit - 1e-3 * np.abs(np.linspace(-1, 1, len(merit)))).argmax())  # of equals, the most central
        ax.annotate(
            name,
            ax.transData.inverted().transform(anchors[best] * unit),
            xytext=centres[best] - anchors[best],
            textcoords="offset points",
            arrowprops={"arrowstyle": "-", "color": "0.5", "linewidth": 0.5} if gap > _GAPS[0] else None,
            ha="center",
            va="center",
            fontsize="small",
        )
        box = np.stack(np.meshgrid(np.linspace(-1, 1, 9), [-1, 0, 1]), axis=-1).reshape(-1, 2)
        drawn = np.concatenate([drawn, centres[best] + half * box])
