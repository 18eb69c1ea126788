"""The periodic solution of du/dt + du/da = M(a, t) u, found along its characteristics and projected on a mesh.

A cohort is named by its time of birth, modulo the period. Within a panel in age, the cohorts are grouped in strips
that meet no corner of a cell and no jump. The part of a strip that lies in one cell is then a trapezoid on which the
solution is smooth, and Gauss's rule across and along it gives the cell's moments to full order.

The cohorts of a strip are at its Gauss points. `people` (strip, cohort, component) are densities times the weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..arrays import Array, matvec
from ..mesh.elements import Element, element
from ..mesh.panels import Mesh
from ..structured.solve import TransportSolver, applied
from ..structured.transport import Transport

_SAME = 1e-12  # of the period and the age: cohorts that are closer are one
_MORE_NODES = 3  # of a step than of a piece, as the layer after an edge in age must have faded by its end


def _chebyshev(places: Array, size: int) -> Array:
    """The polynomials (group, degree, place) at places (group, place) from 0 to 1. It is thrice as fast as NumPy's."""
    values = np.empty((size, *places.shape))
    values[0], values[1] = 1, np.minimum(np.maximum(2 * places - 1, -1), 1)
    twice = 2 * values[1]
    for degree in range(2, size):
        np.multiply(twice, values[degree - 1], out=values[degree])
        values[degree] -= values[degree - 2]
    return values.swapaxes(0, 1)


@cache
def _from_moments(rule: Element) -> Array:
    """The polynomial (node, condition) on the unit panel that has given Chebyshev moments but for the last, in place of
    which it has a given value at its right end."""
    moments = chebyshev.chebvander(2 * rule.nodes - 1, rule.size - 2).T * rule.weights
    return np.linalg.inv(np.vstack([moments, rule.trace]))


def _add(sums: Array, pieces: Array, values: Array) -> None:
    """Each of the values to the sum of its piece."""
    order = pieces.argsort()
    firsts = np.flatnonzero(np.diff(pieces[order], prepend=-1))
    sums[pieces[order[firsts]]] += np.add.reduceat(values[order], firsts)


class _Arrivals(NamedTuple):
    """Of the strips at one age."""

    counts: Array  # the piece of each, counted on through the periods
    pieces: Array
    delays: Array  # (strip, cohort), from the start of the piece
    in_time: Array  # the polynomials there


def _arrivals(times: Mesh, strips: Mesh, age: float) -> _Arrivals:
    laps, phases = np.divmod(strips.midpoints + age, times.edges[-1])
    pieces = times.panel_of(phases)
    delays = strips.nodes + (phases - times.edges[pieces] - strips.midpoints)[:, None]
    in_time = _chebyshev(delays / times.widths[pieces, None], times.element.size)
    return _Arrivals(laps.astype(int) * times.panels + pieces, pieces, delays, in_time)


def _met(times: Mesh, values: Array, arrivals: _Arrivals) -> Array:
    """From values (time, ...), those (strip, cohort, ...) as the cohorts arrive."""
    series = times.element.to_coefficients @ values.reshape(*times.nodes.shape, -1)
    return (arrivals.in_time.swapaxes(1, 2) @ series[arrivals.pieces]).reshape(arrivals.delays.shape + values.shape[1:])


@dataclass(frozen=True, eq=False)
class _Panel:
    """The equation on one panel in age, in Chebyshev series. Ages are counted from its left edge."""

    span: float
    times: Mesh
    rates: Mapping[tuple[int, int], Array]  # a number, or (piece, degree in age, degree in time)
    impulses: Mapping[int, Array]  # (degree in age, to, from), by the piece that each begins
    # (piece, component, degree in time, degree in age), of the last components. The last in time is at the piece's end.
    moments: Array


class _Steps:
    """Of cohorts (group, cohort) through a cell. A group has one piece. With no `delays` it starts with that piece."""

    def __init__(
        self, panel: _Panel, width: int, pieces: Array, ages: Array, lengths: Array, delays: Array | None = None
    ) -> None:
        in_time, in_age = panel.moments.shape[2:]
        rule = element("galerkin", in_time + _MORE_NODES)
        self._panel, self._pieces, self._rule, self._lengths = panel, pieces, rule, lengths
        along, flat = lengths[..., None] * rule.nodes, (len(pieces), -1)
        later = along if delays is None else along + delays[..., None]
        self._in_age = _chebyshev((ages[..., None] + along).reshape(flat) / panel.span, in_age)
        self._in_time = _chebyshev(later.reshape(flat) / panel.times.widths[pieces, None], in_time)
        self._last_ages = (ages + lengths) / panel.span
        rates, scales = {}, lengths.repeat(rule.size, axis=1)
        for pair, rate in panel.rates.items():
            if rate.ndim:
                rate = np.einsum("gjp,gjp->gp", rate[pieces] @ self._in_time, self._in_age[:, : rate.shape[1]])
            rates[pair] = (rate * scales).reshape(-1, 1, rule.size)
        self._solver = TransportSolver(Transport(Mesh(np.arange(2.0), rule), width, rates), np.zeros(ages.size))
        self._jumps = [
            (met, np.tensordot(_chebyshev(ages[met] / panel.span, in_age), series, (1, 0)))
            for piece, series in panel.impulses.items()
            if delays is None and (met := pieces == piece).any()
        ]

    def maps(self) -> Array:
        """(group, cohort, to, from)."""
        maps = (maps := self._solver.maps()).reshape(*self._lengths.shape, *maps.shape[2:])
        for met, jump in self._jumps:
            maps[met] = maps[met] @ jump
        return maps

    def take(self, people: Array, reaching: Array | bool) -> Array:
        """The people after the steps, which add to the panel's moments. The flagged groups reach their pieces' ends."""
        panel, rule, (groups, _, width), people = self._panel, self._rule, people.shape, people.copy()
        for met, jump in self._jumps:
            people[met] = matvec(jump, people[met])
        values = self._solver.propagate(people.reshape(-1, width)).reshape(*people.shape, -1)
        people, first = values @ rule.trace, width - panel.moments.shape[1]
        weights = (self._lengths / panel.times.widths[self._pieces, None])[..., None] * rule.weights
        moments, in_age = np.empty((groups, *panel.moments.shape[1:])), self._in_age.swapaxes(1, 2)
        for i in range(first, width):
            own = (values[:, :, i] * weights).reshape(groups, 1, -1)
            np.matmul(self._in_time[:, :-1] * own, in_age, out=moments[:, i - first, :-1])
        ends = (_chebyshev(self._last_ages, in_age.shape[2]) @ people[..., first:]).swapaxes(1, 2)
        moments[:, :, -1] = ends * np.reshape(reaching, (-1, 1, 1))
        _add(panel.moments, self._pieces, moments / panel.span)
        return people


def _through_pieces(panel: _Panel, people: Array, ages: Array, firsts: Array, counts: Array) -> Array:
    """The people of these `ages` after so many whole pieces, from the `firsts`.

    Such a step is a smooth function of the age at which it begins. So it is solved only from a few ages, among which
    the cohorts are shared by interpolation.
    """
    times, width, rule = panel.times, people.shape[2], element("galerkin", panel.moments.shape[3])
    rooms, ages = np.maximum(panel.span - times.widths, 1e-300), ages.copy()
    short = np.flatnonzero(times.widths <= panel.span * (1 + 1e-9))
    steps = _Steps(panel, width, short, rooms[short, None] * rule.nodes, times.widths[short, None].repeat(rule.size, 1))
    maps, shared = np.zeros((times.panels, rule.size, width * width)), np.zeros((times.panels, rule.size, width))
    maps[short] = rule.to_coefficients @ steps.maps().reshape(len(short), rule.size, -1)
    met = []
    for step in range(counts.max()):
        live = np.flatnonzero(counts > step)
        pieces, before = (firsts[live] + step) % times.panels, people[live]
        rows = _chebyshev(ages[live] / rooms[pieces, None], rule.size)
        met.append((pieces, rows @ before))
        own = (rows.swapaxes(1, 2) @ maps[pieces]).reshape(*before.shape, width)
        people[live] = np.einsum("scij,scj->sci", own, before)
        ages[live] += times.widths[pieces, None]
    _add(shared, *map(np.concatenate, zip(*met, strict=True)))
    steps.take(rule.to_coefficients.T @ shared[short], True)
    return people


def _through_panel(panel: _Panel, people: Array, entry: _Arrivals, leaving: _Arrivals) -> Array:
    """Each cohort steps to the end of a piece, through any whole pieces, and on to the panel's edge."""
    width, counts = people.shape[2], leaving.counts - entry.counts
    ages = np.where((on := counts > 0)[:, None], panel.times.widths[entry.pieces, None] - entry.delays, panel.span)
    people = _Steps(panel, width, entry.pieces, 0 * ages, ages, entry.delays).take(people, on)
    if counts.max() > 1:
        people = _through_pieces(panel, people, ages, entry.pieces + 1, counts - 1)
    if len(last := leaving.delays[on]):
        people[on] = _Steps(panel, width, leaving.pieces[on], panel.span - last, last).take(people[on], False)
    return people


def _strips(times: Mesh, ages: Array, lines: Array) -> Mesh:
    """Of births, with an edge at the `lines` and at the cohorts that reach these ages as a piece begins."""
    period = times.edges[-1]
    edges = np.sort(np.r_[0.0, lines % period, (times.edges[:-1] - ages[:, None]).ravel() % period, period])
    edges = np.append(0.0, edges[1:][np.diff(edges) > _SAME * (period + ages[-1])])
    return Mesh(edges, times.element)


def _regrouped(people: Array, old: Mesh, new: Mesh) -> Array:
    """The people in other strips, with the same moments in each of those."""
    rule, parts = new.element, Mesh(np.union1d(old.edges, new.edges), new.element)
    (source, before), (target, after) = (
        (own := mesh.panel_of(parts.midpoints), (parts.nodes - mesh.edges[own, None]) / mesh.widths[own, None])
        for mesh in (old, new)
    )
    series = rule.to_coefficients @ (people / old.weights[..., None])
    values = _chebyshev(before, rule.size).swapaxes(1, 2) @ series[source] * parts.weights[..., None]
    moments = np.add.reduceat(_chebyshev(after, rule.size) @ values, target.searchsorted(np.arange(new.panels)))
    return rule.to_coefficients.T @ moments


@dataclass(frozen=True, eq=False)
class PeriodicTransport:
    """Rates and jumps that vary have a leading axis for the nodes in time, as fields do."""

    transport: Transport
    times: Mesh
    inflow: Array  # (time, component), at age zero
    impulses: Mapping[int, Array]  # (panel, node, to, from), by the piece that each begins
    lines: Array  # the times of birth at which the solution may jump between cohorts

    def _panel(self, k: int, components: int) -> _Panel:
        times, mesh, rates = self.times, self.transport.mesh, {}
        in_age, unit = mesh.element.to_coefficients, np.eye(self.transport.width)
        for pair, rate in self.transport.rates.items():
            if ((rate := rate[..., k, :]) == rate.flat[0]).all():
                rates[pair] = np.asarray(rate.flat[0])
                continue
            series = rate[..., :1] if (rate == rate[..., :1]).all() else rate @ in_age.T
            series = np.broadcast_to(series, (times.nodes.size, series.shape[-1])).reshape(*times.nodes.shape, -1)
            rates[pair] = (times.element.to_coefficients @ series).swapaxes(1, 2)
        impulses = {p: np.tensordot(in_age, own[k], 1) for p, own in self.impulses.items() if (own[k] != unit).any()}
        moments = np.zeros((times.panels, components, times.element.size, len(in_age)))
        return _Panel(mesh.widths[k], times, rates, impulses, moments)

    def along_cohorts(self, first: int = 0) -> Array:
        """The solution (time, panel, component, node), but for zeros in the components before the `first`.

        Like that of the upwind Galerkin method, it has the true outflows from each cell, in age and in time, and the
        true moments but for the last.
        """
        transport, times, mesh, lines = self.transport, self.times, self.transport.mesh, self.lines
        fields, in_time = np.zeros((*times.nodes.shape, *transport.field_shape)), _from_moments(times.element)
        strips = _strips(times, mesh.edges[:1], lines)
        people = _met(times, self.inflow, _arrivals(times, strips, 0.0)) * strips.weights[..., None]
        for k in range(mesh.panels):
            before, strips = strips, _strips(times, mesh.edges[k : k + 2], lines)
            people, panel = _regrouped(people, before, strips), self._panel(k, transport.width - first)
            entry, leaving = (_arrivals(times, strips, age) for age in mesh.edges[k : k + 2])
            if (jump := transport.jumps.get(k)) is not None:
                people = matvec(_met(times, jump, entry) if jump[..., 0, 0].size > 1 else jump, people)
            people = _through_panel(panel, people, entry, leaving)
            moments, outflow = in_time @ panel.moments, np.zeros((*times.nodes.shape, transport.width - first))
            _add(outflow, leaving.pieces, leaving.in_time @ people[..., first:])
            moments[..., -1] = (times.element.to_coefficients.T @ outflow / times.weights[..., None]).swapaxes(1, 2)
            fields[:, :, k, first:] = (moments @ _from_moments(mesh.element).T).swapaxes(1, 2)
        return fields.reshape(-1, *transport.field_shape)

    def residual(self, fields: Array) -> Array:
        """In the upwind Galerkin equations."""
        times, by_piece = self.times, fields.reshape(*self.times.nodes.shape, -1)
        starts = np.roll(times.element.trace @ by_piece, 1, axis=0).reshape(-1, *fields.shape[1:])
        for piece, impulse in self.impulses.items():
            starts[piece] = np.einsum("knij,kjn->kin", impulse, starts[piece])
        changes = by_piece - starts.reshape(len(starts), 1, -1)
        slopes = times.element.derivative / times.widths[:, None, None] @ changes
        return applied(self.transport, fields, self.inflow) - slopes.reshape(fields.shape)
