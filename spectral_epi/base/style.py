"""What all figures share."""

from __future__ import annotations

import io
from collections.abc import Iterable
from typing import Any

from .errors import ModelError
from .files import PathLike, require_writable, write_atomically
from .text import printable

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness; grey replaces their
# yellow, which is too faint for a line.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#777777")
VERDICT_COLOURS = {"stable": PALETTE[0], "unstable": PALETTE[1], "undecided": "#999999"}
_DASHES = ("-", "--", "-.", (0, (1.2, 1)), (0, (10, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (2.5, 2.5)))


def axes(ax: Any = None) -> Any:
    """The given axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.0), layout="constrained")[1]
    return ax


def series(number: int) -> dict[str, Any]:
    """The colour and dashes of a plot's nth line. The dashes tell lines apart in grey."""
    return {"color": PALETTE[number % len(PALETTE)], "linestyle": _DASHES[number % len(_DASHES)]}


def legend(ax: Any, below: bool = False, **options: Any) -> None:
    """A legend clear of the data, to the right of the axes or below them, in which each label stands once."""
    from matplotlib.transforms import ScaledTranslation

    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + len(entries) // 16}
    if below:
        under_labels = ax.transAxes + ScaledTranslation(0, -0.47, ax.figure.dpi_scale_trans)
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under_labels, "ncols": 2}
    if entries:
        style = {"frameon": False, "fontsize": "small", "handlelength": 2.6}
        ax.legend(list(entries.values()), list(entries), **style | place | options)


def needs_log_scale(curves: Iterable[Any]) -> bool:
    """Whether some curve would lie flat on zero beside the greatest."""
    peaks = [peak for curve in curves if (peak := abs(curve).max()) > 0]
    return bool(peaks) and min(peaks) < max(peaks) / 25


def label(text: str) -> str:
    """A user's name, safe from Matplotlib, which reads $ as mathematics and hides labels that begin with _."""
    text = printable(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def with_unit(quantity: str, in_years: bool, unit: str = "years") -> str:
    """The label of an axis, which names a unit only if the model says that it is in years."""
    return f"{quantity} ({unit})" if in_years else quantity


def require_figure_path(path: PathLike) -> str:
    """The format that a figure's file name asks for."""
    kind = require_writable(path).suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf"):
        raise ModelError("a figure's name must end in .png, .svg or .pdf.", file=str(path))
    return kind


def save_figure(figure: Any, path: PathLike) -> None:
    """Write a figure atomically, and close it."""
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format=require_figure_path(path), dpi=150)
    plt.close(figure)
    write_atomically(path, buffer.getvalue())
