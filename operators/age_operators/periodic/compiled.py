"""The march through a period by the C kernel. `reference` has the same class, and says what its methods do."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.polynomial import legendre

from ..arrays import Array
from ..failure import TooLarge
from ..mesh.elements import Element
from ..structured import _kernel  # type: ignore[attr-defined]
from ..structured.graphs import pattern_of
from ..threads import side_by_side
from .cells import MOST_BYTES
from .operator import PeriodicOperator

_ROUNDING = 1e-12  # relative: rates and widths that differ by less are equal
_SHARED = 1_000_000  # entries of the maps, from which two threads share the work
Source = tuple[Array, Array]  # its values, and what it adds to the results of the cells


@cache
def _modes(element: Element) -> Array:
    """In the Legendre basis the inverse of the derivative is tridiagonal. These are that inverse from nodal values,
    the nodal values from the modes, and the three diagonals."""
    nodal = legendre.legvander(2 * element.nodes - 1, element.size - 1) * np.sqrt(2 * np.arange(element.size) + 1)
    inverse = (modal := nodal.T * element.weights) @ np.linalg.solve(element.derivative, nodal)
    inverse = np.triu(np.tril(inverse, 1), -1)
    diagonals = [0.0], inverse.diagonal(-1), inverse.diagonal(), inverse.diagonal(1), [0.0]
    return np.concatenate([(inverse @ modal).ravel(), nodal.ravel(), *diagonals])


def _differ(one: Array, other: Array) -> Array:
    """For each panel, from arrays (any, panel, any)."""
    return (np.abs(one - other) > _ROUNDING * np.abs(one)).any(axis=0).any(axis=1)


def _runs(operator: PeriodicOperator, groups: list[Array]) -> tuple[Array, Array]:
    """The first of each run of equal panels and then their number, and whether each group is uniform in age there.

    A group that grows within a piece does not count as uniform, as its matrix in time alone might be singular.
    """
    if not operator.width:
        return np.zeros(1, dtype=np.int64), np.zeros(0, dtype=np.int64)
    mesh, group_of = operator.mesh, {i: k for k, group in enumerate(groups) for i in group.tolist()}
    new, uniform = np.ones(mesh.panels + 1, dtype=bool), np.ones((mesh.panels, len(groups)), dtype=np.int64)
    new[1:-1] = np.abs(np.diff(mesh.widths)) > _ROUNDING * mesh.widths[1:]
    for impulse in operator.impulses.values():
        field = impulse.field.reshape(1, mesh.panels, -1)
        new[1:-1] |= _differ(field[:, 1:], field[:, :-1])
    for (i, j), rate in operator.transport.rates.items():
        first = rate[..., :1]
        varies = (rate != first).any(axis=0).any(axis=1)
        own = rate if varies.any() else first
        new[1:-1] |= _differ(own[:, 1:], own[:, :-1])
        if group_of[i] == group_of[j]:
            uniform[_differ(own, first) if own is rate else varies, group_of[i]] = 0
        if i == j:
            uniform[first[..., 0].max(axis=0) * operator.times.widths.max() > 1, group_of[i]] = 0
    firsts = np.flatnonzero(new)
    return firsts, uniform[firsts[:-1]]


def _storage(length: int) -> Array:
    """NumPy's, as it asks the system for large pages."""
    if 8 * length > MOST_BYTES:
        raise TooLarge(f"over {MOST_BYTES / 1e6:.0f} MB")
    return np.empty(length)


def _numbered(places: dict[int, object], count: int) -> Array:
    numbers = np.full(count, -1, dtype=np.int64)
    numbers[list(places)] = np.arange(len(places))
    return numbers


class March:
    def __init__(self, operator: PeriodicOperator, refinements: int) -> None:
        """The kernel chooses no pivots, and so needs no `refinements`."""
        self._times, transport, times, mesh = operator.times, operator.transport, operator.times, operator.mesh
        width, panels = operator.width, mesh.panels if operator.width else 0
        self._width, self._size = width, operator.size  # the kernel has its own copy of the rates
        fixed = {pair: rate for pair, rate in transport.rates.items() if len(rate) == 1}
        varying = {pair: rate for pair, rate in transport.rates.items() if len(rate) > 1}
        pattern, impulses = pattern_of(width, (*fixed, *varying), frozenset()), operator.impulses.values()
        places = pattern.order.argsort()
        firsts, uniform = _runs(operator, pattern.groups)
        jumps = transport.jumps if width else {}
        timed = operator.inputs, operator.outputs, operator.inflow
        arrays = [
            *(getattr(times.element, name) for name in ("derivative", "lift", "trace", "weights")),
            times.widths,
            *(getattr(mesh.element, name) for name in ("derivative", "lift", "trace", "weights")),
            mesh.widths[:panels],
            _modes(mesh.element),
            *(pattern.order, pattern.starts, pattern.entry[places][:, places]),
            *([rate.take(firsts[:-1], axis=1) for rate in rates.values()] for rates in (fixed, varying)),
            *(firsts, uniform, *timed),
            *(operator.input_index[:panels], operator.output_index[:panels], operator.pools),
            *(_numbered(dict(jumps), panels), [operator.by_piece(jump) for jump in jumps.values()]),
            _numbered(dict(operator.impulses), times.panels),
            *([getattr(impulse, name) for impulse in impulses] for name in ("field", "pools", "gathered")),
        ]
        slots = operator.input_index.shape[1], operator.output_index.shape[1]
        self._handle, results, self._length = _kernel.cells(
            (*times.nodes.shape, panels, mesh.element.size, width, len(pattern.groups), len(firsts) - 1),
            (*slots, operator.rank, operator.integral_count, len(operator.pools)),
            (len(fixed), len(varying), len(jumps), len(impulses)),
            tuple(len(array) > 1 for array in timed),
            tuple(map(np.ascontiguousarray, arrays)),
            _storage,
        )
        self._observed, q = (times.panels, panels, results), times.element.size
        self.responses = np.empty((times.panels, operator.rank, q, operator.integral_count, q))
        self._by_pieces(partial(_kernel.make, self._handle, self.responses))

    def _by_pieces(self, work: Callable[[int, int], None]) -> None:
        pieces = self._times.panels
        side_by_side(partial(work, 0, pieces // 2), partial(work, pieces // 2, pieces), self._length > _SHARED)

    def source(self, values: Array) -> Source:
        values, observed = np.ascontiguousarray(values, dtype=float), np.zeros(self._observed)
        self._by_pieces(partial(_kernel.observe, self._handle, values, observed))
        return values, observed

    def ends(self, closures: Array, states: Array, source: Source | None, every: bool) -> Array:
        states = np.array(states.T, dtype=float, order="C")
        ends = np.empty((len(closures), *states.shape)) if every else None
        _kernel.advance(self._handle, closures, len(states), states, source or (None, None), ends, None)
        return (states[None] if ends is None else ends).swapaxes(1, 2)

    def trajectory(self, closures: Array, state: Array, source: Source | None) -> Array:
        found = source[0] if source else np.empty((self._times.nodes.size, len(state)))
        _kernel.advance(self._handle, closures, 1, np.array(state, dtype=float), source or (None, None), None, found)
        return found

    def without_feedback(self, state: Array) -> Array:
        state = np.array(state, dtype=float)
        if self._width:
            _kernel.without_feedback(self._handle, state[: self._size])
        return state
