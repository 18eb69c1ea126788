"""What all figures share."""

from __future__ import annotations

from typing import Any

from .text import printable

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#F0E442")
VERDICT_COLOURS = {"stable": PALETTE[0], "unstable": PALETTE[1], "undecided": "#999999"}
_DASHES = ("-", "--", ":", "-.")


def axes(ax: Any = None) -> Any:
    """The given axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.0), layout="constrained")[1]
    return ax


def series(number: int) -> dict[str, str]:
    """The colour and dashes of a plot's nth line."""
    return {"color": PALETTE[number % len(PALETTE)], "linestyle": _DASHES[number // len(PALETTE) % len(_DASHES)]}


def label(text: str) -> str:
    """A user's name, safe from Matplotlib, which reads $ as mathematics and hides labels that begin with _."""
    text = printable(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text
