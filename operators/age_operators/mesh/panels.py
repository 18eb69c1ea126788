"""Meshes of panels in age, and functions that live on them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import EPS, Array, Function
from .elements import Element, element


@dataclass(frozen=True, eq=False)
class Mesh:
    edges: Array
    element: Element

    @property
    def panels(self) -> int:
        return len(self.edges) - 1

    @cached_property
    def widths(self) -> Array:
        return self.edges[1:] - self.edges[:-1]

    @cached_property
    def reciprocal_widths(self) -> Array:
        """At each node."""
        return (1 / self.widths)[:, None].repeat(self.element.size, axis=1)

    @cached_property
    def midpoints(self) -> Array:
        return self.edges[:-1] + self.widths / 2

    @cached_property
    def nodes(self) -> Array:
        """Ages (panel, node). A node on an edge is moved just inside, so that data are sampled from its own side."""
        nodes = self.edges[:-1, None] + self.widths[:, None] * self.element.nodes
        return np.minimum(nodes, self.edges[1:, None] * (1 - 16 * EPS))

    @cached_property
    def weights(self) -> Array:
        return self.widths[:, None] * self.element.weights

    def tails(self, values: Array) -> Array:
        """The size of the last two Chebyshev coefficients along the last axis, which holds the nodes."""
        return np.abs(values @ self.element.to_coefficients[-2:].T).sum(axis=-1)

    def panel_of(self, ages: Array) -> Array:
        return self.edges[1:-1].searchsorted(ages, side="right")

    def interpolate(self, values: Array, ages: Array) -> Array:
        """Evaluate `values` (panel, ..., node) at a flat array of ages; the result is (age, ...)."""
        panel = self.panel_of(ages)
        rows = self.element.interpolation((ages - self.edges[panel]) / self.widths[panel])
        return np.einsum("a...j,aj->a...", values[panel], rows)

    def projection(self, function: Function, pieces: Array) -> Array:
        """The field (panel, component, node) nearest in the mean square to a function that is smooth on the `pieces`.

        It takes flat ages to (age, component). The mesh's nodes must be Gauss points.
        """
        parts = Mesh(merge(self.edges, pieces, end=self.edges[-1]), element("galerkin", 20))
        panel = self.panel_of(parts.midpoints)
        rows = self.element.interpolation((parts.nodes - self.edges[panel, None]) / self.widths[panel, None])
        values = function(parts.nodes.ravel()).reshape(*parts.nodes.shape, -1) * parts.weights[..., None]
        integrals = np.add.reduceat(values.swapaxes(1, 2) @ rows, panel.searchsorted(np.arange(self.panels)))
        return integrals / self.weights[:, None]


def panels_in(edges: Array) -> str:
    return "1 panel" if len(edges) == 2 else f"{len(edges) - 1} panels"


def rounded_up(rate: float) -> float:
    """To a power of the fourth root of two. Meshes that are made for nearby rates are then the same, and are reused."""
    return 2 ** (math.ceil(4 * math.log2(rate)) / 4) if 0 < rate < math.inf else rate


def merge(*groups: Iterable[float] | Array, end: float) -> Array:
    """Edges on [0, end] through all the given ages. Of two that nearly coincide, the earlier group's is kept."""
    edges = np.array([0.0, end])
    for group in groups:
        ages = np.asarray(group if isinstance(group, np.ndarray) else list(group), dtype=float)
        ages = ages[(ages > 0) & (ages < end)]
        if not len(ages):
            continue
        ages.sort()
        after, gap = edges.searchsorted(ages), 1e-13 * ages
        apart = np.minimum(ages - edges[after - 1], edges[after] - ages) > gap
        apart[1:] &= ages[1:] - ages[:-1] > gap[1:]
        edges = np.concatenate([edges, ages[apart]])
        edges.sort()
    return edges


def split(edges: Array, pieces: Array | int) -> Array:
    """Cut panel k into pieces[k] equal parts, or every panel into the same number."""
    counts = np.maximum(pieces, np.ones(len(edges) - 1)).astype(int)
    panel = np.arange(len(counts)).repeat(counts)
    rank = np.arange(len(panel)) - (counts.cumsum() - counts)[panel]
    return np.concatenate([edges[panel] + rank * ((edges[1:] - edges[:-1]) / counts)[panel], edges[-1:]])


def grade(edges: Array, jumps: Array, offsets: Any) -> Array:
    """Add edges at `offsets` after each jump, wherever that shortens a panel by a useful amount."""
    for offset in np.asarray(offsets, dtype=float):
        ages = jumps + offset
        ages = ages[ages < edges[-1]]
        after = np.maximum(np.searchsorted(edges, ages), 1)
        useful = np.minimum(ages - edges[after - 1], edges[after] - ages) > 0.4 * offset
        edges = merge(edges, ages[useful], end=edges[-1])
    return edges


def limit_width(edges: Array, width: Array | float, reach: Array) -> Array:
    """Cut the first reach[k] of panel k into parts no wider than `width`."""
    widths = edges[1:] - edges[:-1]
    if not ((widths > width) & (reach > 0)).any():
        return edges
    width = np.broadcast_to(width, widths.shape)
    partly = (reach + 2 * width < widths) & (reach > 0)
    cut = merge(edges, (edges[:-1] + np.maximum(reach, width))[partly], end=edges[-1])
    parent = np.searchsorted(edges, cut[:-1], side="right") - 1
    first = (cut[:-1] == edges[parent]) & (reach[parent] > 0)
    return split(cut, np.where(first, np.ceil(np.diff(cut) / width[parent] - 1e-9), 1))


def refine(mesh: Mesh, errors: Array, target: float) -> Array:
    """Edges on which the panels' `errors` should sum to less than `target`; unchanged if they do already."""
    errors = np.nan_to_num(errors, nan=np.inf, posinf=1e300)
    order = np.argsort(errors)
    marked = order[np.cumsum(np.minimum(errors[order], target)) > target / 2]
    marked = marked[mesh.widths[marked] > 1e-12 * mesh.edges[marked + 1]]
    pieces = np.ones(mesh.panels)
    excess = np.log(errors[marked]) - np.log(target / (2 * max(len(marked), 1)))
    pieces[marked] = np.clip(np.ceil(np.exp(np.minimum(excess / (0.7 * mesh.element.size), 9))), 2, 6)
    return split(mesh.edges, pieces)
