"""What makes the polynomials of a `DelayLine` exact: the part of w at the end of their interval that they miss.

Galerkin's equations for the moments of w hold exactly, but for one term: they take the outflow from w's projection.
The remainder, r = w(end) - (projection of w)(end), is a Volterra integral of the inflow j over the ages of entry.
 With r as a source the moments are the true ones, and a jump of the inflow comes out as a jump, one length later.

An inflow may hold an impulse at the left edge of a panel, from a pulse or from birth. At the nodes that is the
element's `lift`, and its size shows in the highest coefficient.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..arrays import Array
from ..mesh.elements import Element, element
from ..mesh.panels import Mesh
from .passage import Passage

_SAME_AGE = 1e-12  # relative; a front that is so close to an edge is on it


def accumulated(mesh: Mesh, values: Array) -> Array:
    """The integral from zero of values (..., panel, node)."""
    totals = (values * mesh.weights).sum(axis=-1, keepdims=True)
    before = np.concatenate([0 * totals[..., :1, :], totals[..., :-1, :].cumsum(axis=-2)], axis=-2)
    return before + values @ np.linalg.inv(mesh.element.derivative).T * mesh.widths[:, None]


@cache
def _parts(rule: Element) -> tuple[Array, Array]:
    """From an inflow at the nodes of a unit panel: the row that gives its impulse, and the matrix for the rest."""
    impulse = rule.to_coefficients[-1] / (rule.to_coefficients[-1] @ rule.lift)
    return impulse, np.eye(rule.size) - np.outer(rule.lift, impulse)


def resampling(old: Element, new: Element) -> Array:
    """The matrix that takes an inflow to other nodes."""
    impulse, smooth = _parts(old)
    return old.interpolation(new.nodes) @ smooth + np.outer(new.lift, impulse)


class _Windows:
    """The ages of entry of those who are there at each node, cut at the edges into segments, with Gauss points on each.

    Segments are in the order (panel, node, earlier panel). Those of panel k lie in the panels from `first[k]` to k.
    """

    def __init__(self, mesh: Mesh, passage: Passage, terms: int) -> None:
        edges, ages, size = mesh.edges, mesh.nodes.ravel(), mesh.element.size
        self.mesh, self.rule = mesh, element("galerkin", (size + terms) // 2 + 3)
        lengths, speeds = passage.time(ages, -1), passage.speed(ages)
        self.exit_panel = edges.searchsorted(ages * (1 - _SAME_AGE) - lengths) - 1
        self.first = np.maximum(self.exit_panel[::size], 0)
        counts = (np.arange(mesh.panels) + 1 - self.first).repeat(size)
        self.node, self.starts = np.arange(len(ages)).repeat(counts), counts.cumsum() - counts
        self.panel = np.arange(len(self.node)) - self.starts[self.node] + self.first[self.node // size]
        self.since_edge = ages[self.node] - edges[self.panel]
        self.holds_edge = self.panel > self.exit_panel[self.node]
        length = lengths[self.node]
        least = np.clip(ages[self.node] - edges[self.panel + 1], 0, length)
        self.most = np.minimum(self.since_edge, length)
        self.spans = self.most - least
        self.times = self.most[:, None] - self.spans[:, None] * self.rule.nodes
        self.weights = self.spans[:, None] * self.rule.weights
        whole = self.holds_edge & (self.panel < self.node // size)
        self._cut = np.flatnonzero(~whole & (self.spans > 0))
        within = (self.since_edge[self._cut, None] - self.times[self._cut]) / mesh.widths[self.panel[self._cut], None]
        self._points = 2 * np.clip(within, 0, 1) - 1
        self._whole_rows = mesh.element.interpolation(self.rule.nodes)
        # The projection at the end is the integral of w against this series, in the distance that has been covered.
        series, covered = (2 * np.arange(terms) + 1) / passage.length, (self.times, self.most)
        if len(passage.series) > 1:
            parts = self.sampled(speeds.reshape(-1, size)) * self.weights
            whole_way = np.add.reduceat(parts.sum(axis=1), self.starts)[self.node]
            at_start = whole_way - self.before(parts.sum(axis=1))
            covered = at_start[:, None] - self.within(parts), at_start
        self.kernel, self.at_edge = (
            (legendre.legval(2 * own / passage.length - 1, series).T * speeds[self.node]).T for own in covered
        )
        self.leaving = np.flatnonzero(self.panel == self.exit_panel[self.node])  # the segments that hold an exit
        self.stayed, leaving = length[self.leaving], self.node[self.leaving]
        self.crowding = speeds[leaving] / passage.speed(np.maximum(ages[leaving] - self.stayed, 0))
        at_exit = (self.since_edge[self.leaving] - self.stayed) / mesh.widths[self.panel[self.leaving]]
        self.exit_rows = mesh.element.interpolation(np.clip(at_exit, 0, 1))
        # Where the impulse at each edge comes out, as a density at the nodes.
        later = (edges + (times := passage.time(edges, 1)))[self.panel]
        there = mesh.panel_of(later * (1 + _SAME_AGE))
        self.arriving = np.flatnonzero((there == self.node // size) & (later * (1 + _SAME_AGE) < edges[-1]))
        self.waited = times[self.panel[self.arriving]]
        own, node = there[self.arriving], self.node[self.arriving] % size
        offsets = np.maximum(later[self.arriving] - edges[own], 0)
        spread = mesh.element.interpolation(offsets / mesh.widths[own])[np.arange(len(own)), node]
        on_edge = offsets <= _SAME_AGE * edges[own]
        self.impulses = np.where(on_edge, mesh.element.lift[node], spread / mesh.element.weights[node])
        self.impulses /= mesh.widths[own]
        self.arrival = own, mesh.element.interpolation(offsets / mesh.widths[own])

    def sampled(self, values: Array) -> Array:
        """From values (panel, node), those (segment, point)."""
        found = (values @ self._whole_rows.T)[self.panel]
        series = (values @ self.mesh.element.to_coefficients.T)[self.panel[self._cut]]
        found[self._cut] = chebyshev.chebval(self._points, series.T[..., None], tensor=False)
        return found

    def summed(self, weights: Array) -> Array:
        """The transpose: from weights (segment, point), those (segment, node of its panel)."""
        found, own, twice = weights @ self._whole_rows, weights[self._cut], 2 * self._points
        moments, before, now = [], self._points, np.ones(twice.shape)
        for _ in range(self.mesh.element.size):  # Chebyshev's recurrence, which needs no table
            moments.append(np.einsum("sp,sp->s", own, now))
            before, now = now, twice * now - before
        found[self._cut] = np.transpose(moments) @ self.mesh.element.to_coefficients
        return found

    def before(self, totals: Array) -> Array:
        """For each segment, the sum of the totals of the earlier ones of its node."""
        steps = totals.copy()
        steps[self.starts[1:] - 1] -= np.add.reduceat(totals, self.starts)[:-1]  # so that no large sum is rounded
        sums = steps.cumsum() - steps
        return sums - sums[self.starts][self.node]

    def within(self, parts: Array) -> Array:
        """From the terms (segment, point) of Gauss's rule, the integral up to each point."""
        return (parts / self.rule.weights) @ np.linalg.inv(self.rule.derivative).T

    def blocks(self, entries: Array) -> list[Array]:
        """For each panel, the matrix from the nodes of its earlier panels to its own."""
        size = self.mesh.element.size
        return [own.reshape(size, -1) for own in np.split(entries, self.starts[size::size])]


@lru_cache(maxsize=4)
def _windows(edges: bytes, rule: Element, passage: Passage, terms: int) -> _Windows:
    return _Windows(Mesh(np.frombuffer(edges), rule), passage, terms)


@dataclass(frozen=True, eq=False)
class Lag:
    """One interval of a delay line within a `Transport`. Rows and columns are (panel, component, node).

    A source on the line is in part an inflow, and in part a loss that acts alike at all times since entry. The second
    shows only about a `steady` inflow, as it changes how many of those are left.
    """

    mesh: Mesh
    passage: Passage
    terms: int  # polynomials
    depth: Array  # (panel, node): minus the logarithm of the share that is left of those who were there at age zero
    exit: Array  # the source that a unit of r gives
    entry: Array  # the row that gives j from a field
    pulsed: Array  # (panel, component): the same for the impulse, from the values that leave the panel before
    fed: Array  # the row that gives j from a source
    lost: Array | None = None  # and the loss
    steady: Array | None = None  # j, at the nodes

    @property
    def windows(self) -> _Windows:
        return _windows(self.mesh.edges.tobytes(), self.mesh.element, self.passage, self.terms)

    def _weights(self) -> tuple[Array, Array, Array, Array]:
        """In r at z = 0: of j at the Gauss points and at the exits, and of its impulses within and as they arrive."""
        own, depth = self.windows, self.depth
        now, at_edges = depth.ravel()[own.node], depth @ self.mesh.element.interpolation(np.zeros(1))[0]

        def left(loss: Array) -> Array:
            return np.exp(-np.maximum(loss, -100))  # an empty segment may have any value

        within = -own.kernel * own.weights * left(now[:, None] - own.sampled(depth))
        exits = own.crowding * left(now[own.leaving] - (own.exit_rows * depth[own.panel[own.leaving]]).sum(axis=1))
        edges = -own.at_edge * own.holds_edge * left(now - at_edges[own.panel])
        arrived = (own.arrival[1] * depth[own.arrival[0]]).sum(axis=1) - at_edges[own.panel[own.arriving]]
        return within, exits, edges, own.impulses * left(arrived)

    def symbol(self, z: complex) -> complex:
        """r / j, if j is constant and there is no loss."""
        from scipy.special import ive

        half, orders = z * self.passage.length / 2, np.arange(self.terms)
        moments = np.sqrt(np.pi / 2 / half) * ive(orders + 0.5, half) * np.exp(abs(half.real) - half)
        return complex(np.exp(-2 * half) - moments @ ((2 * orders + 1) * (-1) ** orders))

    def of_inflow(self, z: complex, order: int = 0) -> list[Array]:
        """The `blocks` that give r from j; or their derivative in z."""
        own, (within, exits, edges, arriving) = self.windows, self._weights()
        impulse, smooth = _parts(self.mesh.element)
        entries = own.summed(within * _delay(z, own.times, order))
        entries[own.leaving] += own.exit_rows * (exits * _delay(z, own.stayed, order))[:, None]
        impulses = edges * _delay(z, own.most, order)
        impulses[own.arriving] += arriving * _delay(z, own.waited, order)
        return own.blocks(entries @ smooth + np.outer(impulses * self.mesh.widths[own.panel], impulse))

    def _exposed(self) -> Array:
        """At each Gauss point, the part of the steady r that is owed to those who had entered by then."""
        assert self.steady is not None
        own, (within, exits, edges, arriving) = self.windows, self._weights()
        impulse, smooth = _parts(self.mesh.element)
        inflow, impulses = self.steady @ smooth.T, (self.steady @ impulse * self.mesh.widths)[own.panel]
        parts, at_start, at_exit = within * own.sampled(inflow), edges * impulses, np.zeros(self.depth.size)
        at_exit[own.node[own.leaving]] = exits * (own.exit_rows * inflow[own.panel[own.leaving]]).sum(axis=1)
        np.add.at(at_exit, own.node[own.arriving], arriving * impulses[own.arriving])
        return (own.before(parts.sum(axis=1) + at_start) + at_start + at_exit[own.node])[:, None] + own.within(parts)

    def of_loss(self, z: complex, order: int = 0) -> list[Array]:
        own = self.windows
        return own.blocks(own.summed(-self._exposed() * own.weights * _delay(z, own.times, order)))

    def _with_rows(self, change: Mapping[str, Array | None]) -> Lag:
        return replace(self, **change)  # type: ignore[arg-type]

    @property
    def _rows(self) -> dict[str, Array]:
        rows = {"entry": self.entry, "pulsed": self.pulsed, "fed": self.fed, "lost": self.lost}
        return {name: row for name, row in rows.items() if row is not None}

    def restricted(self, kept: Array) -> Lag:
        return self._with_rows({name: row[:, kept] for name, row in (self._rows | {"exit": self.exit}).items()})

    def on_zero_sums(self, implicit: Mapping[int, Array]) -> Lag:
        """With rows that need none of the implicit components."""
        rows = {name: row.copy() for name, row in self._rows.items()}
        for row in rows.values():
            for dropped, group in implicit.items():
                row[:, group] -= row[:, [dropped]]
        return self._with_rows(rows)

    def before(self, mesh: Mesh) -> Lag:
        """On a mesh that has only its first panels."""
        arrays = self._rows | {"exit": self.exit, "depth": self.depth, "steady": self.steady}
        cut = {name: own[: mesh.panels] for name, own in arrays.items() if own is not None}
        return replace(self._with_rows(cut), mesh=mesh)


def lags_among(lags: tuple[Lag, ...], kept: Array) -> tuple[Lag, ...]:
    """Those that act among some of the components."""
    return tuple(lag.restricted(kept) for lag in lags if lag.fed[:, kept].any())


def _delay(z: complex, times: Array, order: int) -> Array:
    factor = np.exp(-z * times) if z else np.ones(np.shape(times))
    return -times * factor if order else factor
