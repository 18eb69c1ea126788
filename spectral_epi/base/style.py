"""What all figures share."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .errors import ModelError, suggest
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


def chosen(names: str | Iterable[str], choices: Iterable[str], key: str) -> list[str]:
    """One name or several, of things to draw."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names or [""]:
        if name not in choices:
            raise ModelError(f"there is no {name!r} to draw. {suggest(name, choices)}", key)
    return names


def with_conjugates(values: Iterable[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The real and imaginary parts of complex numbers and of their conjugates."""
    both = np.array([w for z in map(complex, values) for w in dict.fromkeys([z, z.conjugate()])], dtype=complex)
    return both.real, both.imag


def heat_map(ax: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, log: bool, title: str) -> None:
    """Values (y, x) that are not negative, in the cells with these edges. Logarithmic colours span 1 to 4 decades."""
    from matplotlib.colors import LogNorm, Normalize

    top = values.max() if values.max() > 0 else 1.0
    norm = LogNorm(np.clip(values.min(), top * 1e-4, top / 10), top, clip=True) if log else Normalize(0, top)
    image = ax.pcolormesh(x, y, np.maximum(values, top * 1e-12), norm=norm, cmap="viridis", rasterized=True)
    ax.figure.colorbar(image, ax=ax, label=title)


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
