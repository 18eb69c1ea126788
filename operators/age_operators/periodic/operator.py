"""A structured operator A(t) at every node of one period."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..arrays import Array
from ..mesh.elements import element
from ..mesh.panels import Mesh
from ..structured.blocks import feedback_blocks
from ..structured.operator import StructuredOperator
from ..structured.transport import Transport


@dataclass(frozen=True, eq=False)
class Impulse:
    """A linear map that is applied to the state at one instant."""

    field: Array  # (panel, node, to, from)
    pools: Array  # (to, from)
    gathered: Array  # (pool, panel, component, node): what the field gives to the pools

    def __call__(self, states: Array) -> Array:
        """On flat states (entry, column)."""
        panels, nodes, width, _ = self.field.shape
        size, columns = panels * width * nodes, states.shape[1]
        fields = self.field @ states[:size].reshape(panels, width, nodes, columns).swapaxes(1, 2)
        amounts = self.pools @ states[size:] + self.gathered.reshape(len(self.pools), size) @ states[:size]
        return np.concatenate([fields.swapaxes(1, 2).reshape(size, columns), amounts])

    def restricted(self, kept: Array, pools: Array) -> Impulse:
        field, gathered = self.field[:, :, kept[:, None], kept], self.gathered[pools][:, :, kept]
        return Impulse(field, self.pools[np.ix_(pools, pools)], gathered)


def _in_time(array: Array, axes: int) -> Array:
    """With a leading axis before its own `axes`, of length one if it does not vary."""
    if array.ndim == axes:
        return array[None]
    return array[:1].copy() if array[-1].tobytes() == array[0].tobytes() and (array == array[0]).all() else array


def _any(array: Array) -> bool:
    return bool(array[0].any() or array.any())


def _with_each(operator: StructuredOperator, change: Callable[[Array, int], Array]) -> dict[str, Any]:
    """The fields of a `StructuredOperator`, with a change to each array, which is told the number of its own axes."""
    transport, none = operator.transport, np.zeros((operator.rank, operator.rank))
    rates = {pair: change(rate, 2) for pair, rate in sorted(transport.rates.items())}
    return {
        "transport": replace(transport, rates=rates, jumps={k: change(jump, 2) for k, jump in transport.jumps.items()}),
        "direct": change(none if operator.direct is None else operator.direct, 2),
        **{name: change(getattr(operator, name), 4) for name in ("inputs", "outputs")},
        **{name: change(getattr(operator, name), 2) for name in ("inflow", "mixing")},
        **{name: getattr(operator, name) for name in ("input_index", "output_index", "pools")},
    }


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodicOperator(StructuredOperator):
    """Its arrays have a leading axis for time, which has length one if they do not vary.

    Both meshes are of Galerkin elements. A state is flat: the field, and then the pools.
    """

    direct: Array
    times: Mesh  # its panels are called pieces
    impulses: Mapping[int, Impulse]  # by the piece that each begins

    @classmethod
    def of(cls, times: Mesh, at_nodes: StructuredOperator, impulses: Mapping[int, Impulse]) -> PeriodicOperator:
        """Those arrays of the operator that vary have a leading axis for the nodes in time."""
        return cls(**_with_each(at_nodes, _in_time), times=times, impulses=impulses)

    @property
    def field_size(self) -> int:
        return self.size - len(self.pools)

    @property
    def integral_count(self) -> int:
        return self.mixing.shape[2] if self.width else 0

    @property
    def period(self) -> float:
        return float(self.times.edges[-1])

    def by_piece(self, array: Array) -> Array:
        """With its leading axis as (piece, node)."""
        shape = (*self.times.nodes.shape, *array.shape[1:])
        return array.reshape(shape) if len(array) > 1 else np.broadcast_to(array, shape)

    def _collapsed(self, over_time: Callable[[Array], Array]) -> StructuredOperator:
        """With each impulse spread over the period."""
        collapsed = StructuredOperator(**_with_each(self, lambda array, _: over_time(array)))
        rates, direct = dict(collapsed.transport.rates), over_time(self.direct).copy()
        for impulse in self.impulses.values():
            change = over_time((impulse.field - np.eye(self.width))[None]) / self.period
            for i, j in np.argwhere(change.any(axis=(0, 1))).tolist():
                rates[i, j] = rates.get((i, j), 0.0) + change[:, :, i, j]
            change = over_time((impulse.pools - np.eye(len(self.pools)))[None]) / self.period
            direct[np.ix_(self.pools, self.pools)] += change
        return replace(collapsed, transport=replace(collapsed.transport, rates=rates), direct=direct)

    @cached_property
    def mean(self) -> StructuredOperator:
        weights = self.times.weights.ravel() / self.period
        return self._collapsed(lambda array: np.tensordot(weights, array, 1) if len(array) > 1 else array[0])

    @cached_property
    def pattern(self) -> StructuredOperator:
        """An operator that has every link which this one has at any time."""
        return self._collapsed(lambda array: np.maximum(array.max(axis=0), -array.min(axis=0)))

    def shifted(self, rate: float) -> PeriodicOperator:
        """A - rate."""
        lowered = self.discounted(np.full(self.width, rate), np.full(len(self.pools), rate))
        return self.of(self.times, lowered, self.impulses)

    def fed(self, factors: Array, receivers: Array, where: Array | None = None) -> PeriodicOperator:
        """With a factor on what each channel gives to the flagged channels, and to the field's interior or to the
        part of it that `where` (panel, component) flags."""
        on_field = factors[self.input_index][:, None, None]
        inputs = self.inputs * (on_field if where is None else np.where(where[..., None, None], on_field, 1.0))
        return replace(self, inputs=inputs, direct=self.direct * np.where(receivers[:, None], factors, 1.0))

    def restricted(self, channels: Array, kept: Array) -> Self:
        pools = np.flatnonzero(np.isin(self.pools, channels))
        impulses = {piece: impulse.restricted(kept, pools) for piece, impulse in self.impulses.items()}
        return replace(super().restricted(channels, kept), impulses=impulses)

    def pruned(self) -> PeriodicOperator:
        """The same operator, without the channels and slots that carry nothing."""
        live = np.array(self.mixing.any(axis=(0, 2)) | self.direct.any(axis=(0, 2)))
        live[self.pools] = True
        own = self if live.all() else self.restricted(np.flatnonzero(live), np.arange(self.width))
        if not own.width:
            return own
        ins = [slot for slot in range(own.inputs.shape[4]) if _any(own.inputs[..., slot])]
        seen = np.asarray(own.mixing.any(axis=(0, 1)))[own.output_index] & own.outputs.any(axis=(0, 3, 4))
        if len(ins) < own.inputs.shape[4]:
            own = replace(own, inputs=own.inputs.take(ins, axis=4), input_index=own.input_index[:, ins])
        if len(outs := np.flatnonzero(seen.any(axis=0))) < seen.shape[1]:
            own = replace(own, outputs=own.outputs.take(outs, axis=2), output_index=own.output_index[:, outs])
        return own

    def with_feedback(self) -> PeriodicOperator:
        """The part that lies on loops of feedback. What is left is pure ageing, which has no multipliers."""
        # Pools are not pure ageing, and the pattern does not show what an impulse gives them.
        if not self.width or any(impulse.gathered.any() for impulse in self.impulses.values()):
            return self
        blocks, none = feedback_blocks(self.pattern), np.empty(0, dtype=int)
        channels = np.unique(np.concatenate([none, *(block.channels for block in blocks)]))
        return self.restricted(channels, np.unique(np.concatenate([none, *(block.components for block in blocks)])))

    def coarsened(self, widest: Array, size: int) -> PeriodicOperator:
        """Its projection on `size` nodes a panel, with panels joined up to the `widest` for each of them."""
        if not self.width:
            return self
        mesh, slots, starts = self.mesh, np.concatenate([self.input_index, self.output_index], axis=1), [0]
        fixed = np.r_[True, (slots[1:] != slots[:-1]).any(axis=1)]
        fixed[list(self.transport.jumps)] = True
        for rate in self.pattern.transport.rates.values():  # a panel does not span a large step in a rate
            left, right = rate[:-1] @ mesh.element.trace, rate[1:] @ (mesh.element.lift * mesh.element.weights)
            fixed[1:] |= np.abs(left - right) > 0.3 * np.maximum(np.abs(left), np.abs(right)) + 0.1 / mesh.edges[-1]
        for k in range(1, mesh.panels):
            if fixed[k] or mesh.edges[k + 1] - mesh.edges[starts[-1]] > 1.001 * widest[starts[-1] : k + 1].min():
                starts.append(k)
        coarse = Mesh(mesh.edges[[*starts, -1]], element("galerkin", size))
        owner = np.searchsorted(starts, np.arange(mesh.panels), side="right") - 1
        places = (mesh.nodes - coarse.edges[owner, None]) / coarse.widths[owner, None]
        matrix = coarse.element.interpolation(places) * mesh.weights[..., None] / coarse.weights[owner, None]

        def project(array: Array, panel_axis: int, node_axis: int) -> Array:
            moved = np.moveaxis(array, (panel_axis, node_axis), (0, -1))
            parts = np.add.reduceat(
                moved.reshape(mesh.panels, moved[0, ..., 0].size, mesh.element.size) @ matrix, starts
            )
            parts = parts.reshape(len(starts), *moved.shape[1:-1], size)
            return np.ascontiguousarray(np.moveaxis(parts, (0, -1), (panel_axis, node_axis)))

        def coefficient(array: Array, panel_axis: int, node_axis: int) -> Array:
            """Keeps a constant exactly so, which lets equal panels share their factors."""
            first = np.take(np.take(array, [0], node_axis), np.array(starts), panel_axis)
            return first + project(array - np.take(first, owner, panel_axis), panel_axis, node_axis)

        def impulse(own: Impulse) -> Impulse:
            gathered = project(own.gathered / mesh.weights[:, None], 1, 3) * coarse.weights[:, None]
            return Impulse(coefficient(own.field, 0, 1), own.pools, gathered)

        rates = {pair: coefficient(rate, 1, 2) for pair, rate in self.transport.rates.items()}
        jumps = {int(owner[k]): jump for k, jump in self.transport.jumps.items()}
        return replace(
            self,
            transport=Transport(coarse, self.width, rates, jumps),
            inputs=project(self.inputs, 1, 3),
            input_index=self.input_index[starts],
            outputs=project(self.outputs, 1, 4),
            output_index=self.output_index[starts],
            impulses={k: impulse(own) for k, own in self.impulses.items()},
        )
