"""Structured operators whose components fall into parts that act on each other only through the channels.

Such parts are districts that nobody moves between. Each passes through the ages alone, so the cost of K grows with
their number and not with its cube. If every channel also takes the same from all the parts but its own, I - K is
block diagonal less a term of low rank.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from .matrices import BlockMixing, Dense, Matrices
from .operator import Part, StructuredOperator, point_of
from .solve import TransportSolver
from .transport import Implicit, explicit


def summed(values: Array, index: Array, count: int) -> Array:
    """The sums (..., count) of the values that have each index. It has the shape of their last axes."""
    flat = values.reshape(-1, index.size)
    sums = np.zeros(len(flat) * count, dtype=values.dtype)
    np.add.at(sums, (count * np.arange(len(flat))[:, None] + index.ravel()).ravel(), flat.ravel())
    return sums.reshape(*values.shape[: values.ndim - index.ndim], count)


def integrate_parts(weighted_outputs: Array, index: Array, count: int, field: Array) -> Array:
    """The integrals (..., count) of fields. `index` is (component, panel, slot)."""
    return summed(np.einsum("ksin,...kin->...iks", weighted_outputs, field), index, count)


def _run(index: Array) -> Array | slice:
    """Increasing indices, as a slice if they are one, which saves a copy."""
    return slice(index[0], index[-1] + 1) if index[-1] - index[0] < len(index) else index


def _apart(index: Array, part_of: Array) -> tuple[Array, Array, Array]:
    """With a slot for each part in place of those that differ: its number, its components, and the index."""
    slots, owners = list[int](), list[int]()
    for slot, shared in enumerate((index == index[0]).all(axis=(0, 1)).tolist()):
        owners += [-1] if shared else range(len(index))
        slots += [slot] * (len(owners) - len(slots))
    numbers, parts = np.array(slots, dtype=np.intp), np.array(owners, dtype=np.intp)
    return numbers, (parts[:, None] == part_of) | (parts[:, None] < 0), index[parts, :, numbers].T


@dataclass(frozen=True, eq=False, kw_only=True)
class ParallelOperator(StructuredOperator):
    """A slot stands for another channel or integral in each part: the indices are (part, panel, slot).

    Its maps are a list, with those of each of the `parts`.
    """

    part_of: Array  # for each component

    def whole(self) -> StructuredOperator:
        ins, fed, input_index = _apart(self.input_index, self.part_of)
        outs, seen, output_index = _apart(self.output_index, self.part_of)
        inputs, outputs = self.inputs.take(ins, axis=-1) * fed.T[:, None], self.outputs.take(outs, -3) * seen[..., None]
        closure = self.inflow, self.mixing, self.direct, self.pools
        return StructuredOperator(self.transport, inputs, input_index, outputs, output_index, *closure)

    @cached_property
    def parts(self) -> list[Part]:
        """Those that are fed. Each has its own integrals, in order, in place of channels made from them."""
        found, count = [], len(self.input_index)
        numbers, fed = np.arange(count)[:, None, None], np.zeros((count, self.rank), dtype=bool)
        panel, component, slot = np.nonzero(np.einsum("kins->kis", np.abs(self.inputs)))
        fed[self.part_of[component], self.input_index[self.part_of[component], panel, slot]] = True
        component, channel = np.nonzero(self.inflow)
        fed[self.part_of[component], channel] = True
        seen = np.zeros((count, self.mixing.shape[1]), dtype=bool)
        seen[numbers, self.output_index] = True
        ins = np.maximum(fed.cumsum(axis=1)[numbers, self.input_index] - 1, 0)
        outs = seen.cumsum(axis=1)[numbers, self.output_index] - 1
        for k, (own, transport) in enumerate(self.transport.split(self.part_of)):
            (channels,), (integrals,) = fed[k].nonzero(), seen[k].nonzero()
            if len(channels):
                ends = self.inputs.take(own, axis=1), ins[k], self.outputs.take(own, axis=2), outs[k]
                closure = self.inflow[own[:, None], channels], np.eye(len(integrals))
                found.append(Part(StructuredOperator(transport, *ends, *closure), own, channels, integrals))
        return found

    @cached_property
    def _coupling(self) -> BlockMixing | None:
        """If each channel feeds one part, and takes the same from all the others."""
        parts = self.parts
        if self.direct is not None or len(parts) < 2 or len({len(part.integrals) for part in parts}) > 1:
            return None
        channels = np.concatenate([part.channels for part in parts])
        if not np.array_equal(np.sort(channels), np.arange(self.rank)):
            return None
        size, integrals = max(len(part.channels) for part in parts), np.array([part.integrals for part in parts])
        common, own = np.zeros((2, len(parts), size, integrals.shape[1]))
        for k, part in enumerate(parts):
            taken = self.mixing[part.channels].take(integrals, axis=1)
            differences, rows = taken - taken[:, k - 1, None], slice(len(part.channels))
            common[k, rows], own[k, rows] = taken[:, k - 1], differences[:, k]
            differences[:, k] = 0
            if (np.abs(differences) > 1e-14 * np.abs(taken[:, k - 1, None])).any():
                return None
        places = np.concatenate([k * size + np.arange(len(part.channels)) for k, part in enumerate(parts)])
        return BlockMixing(places[channels.argsort()], integrals, common, own)

    @cached_property
    def _own_channels(self) -> tuple[Array, ...]:
        """Those that feed one part alone, for each part that has any."""
        fed = np.bincount(np.concatenate([self.pools[:0], *(part.channels for part in self.parts)]))
        return tuple(filter(len, (part.channels[fed[part.channels] == 1] for part in self.parts)))

    @property
    def is_dense(self) -> bool:
        return self._coupling is None

    def gathered(self, transfers: Sequence[Array], z: complex | Array) -> Array:
        shape = *np.shape(z), self.rank, len(self.mixing)
        transposed = np.zeros(shape, dtype=np.result_type(float, *transfers))
        for part, transfer in zip(self.parts, transfers, strict=True):
            transposed[..., _run(part.channels), :] += transfer.swapaxes(-1, -2) @ self.mixing[:, part.integrals].T
        return transposed.swapaxes(-1, -2)

    def closed(self, transfers: Sequence[Array], z: Array) -> Matrices:
        if self._coupling is None:
            return Dense(self.closing(self.gathered(transfers, z), z), self._own_channels)
        return self._coupling.closed(transfers)

    def maps(self, z: complex | Array | TransportSolver = 0.0) -> Any:
        return [part.operator.maps(point_of(z)) for part in self.parts]

    def through_ages(self, z: complex | Array | TransportSolver) -> Array:
        return self.gathered([part.operator.through_ages(point_of(z)) for part in self.parts], point_of(z))

    def transfer_from(self, maps: Any, starts: Array | slice = slice(None)) -> Array:
        """At one point."""
        return self.gathered([part.operator.transfer_from(own) for part, own in zip(self.parts, maps, strict=True)], 0)

    def changes_by_panel(self, left: Array, right: Array, field: Array, maps: Any, others: Any) -> Array:
        changes, worth = np.zeros(self.mesh.panels), left @ self.mixing
        for part, own, other in zip(self.parts, maps, others, strict=True):
            vectors = worth[part.integrals], right[part.channels], field[:, part.components]
            changes = changes + part.operator.changes_by_panel(*vectors, own, other)
        return changes

    def observe(self, field: Array) -> Array:
        index, count = self.output_index[self.part_of], self.mixing.shape[1]
        return integrate_parts(self._weighted_outputs, index, count, field) @ self.mixing.T

    def observe_transposed(self, channels: Array) -> Array:
        worth = (channels @ self.mixing)[self.output_index[self.part_of]]
        return np.einsum("ksin,iks->kin", self._weighted_outputs, worth)

    def sources(self, channels: Array) -> Array:
        return np.einsum("kins,...iks->...kin", self.inputs, channels[..., self.input_index[self.part_of]])

    def feed_transposed(self, field: Array) -> Array:
        within = summed(np.einsum("kins,kin->iks", self.inputs, field), self.input_index[self.part_of], self.rank)
        return within + (field[0] @ self.mesh.element.lift / self.mesh.widths[0]) @ self.inflow

    def with_integrals(self, densities: Array, mixing: Array, at_edges: bool = False) -> StructuredOperator:
        return self.whole().with_integrals(densities, mixing, at_edges)

    def _by_component(self, flags: Array) -> Array:
        return flags[self.part_of].swapaxes(0, 1)

    def restricted(self, channels: Array, kept: Array) -> Any:
        present, part_of = np.unique(self.part_of[kept], return_inverse=True)
        operator, present = super().restricted(channels, kept), present if len(kept) else np.zeros(1, dtype=int)
        indices = {name: getattr(operator, name)[present] for name in ("input_index", "output_index")}
        operator = replace(operator, part_of=part_of, **indices)
        return operator if len(present) > 1 else operator.whole()

    def on_zero_sums(self, implicit: Implicit) -> StructuredOperator:
        if any(np.ptp(self.part_of[group]) for group in implicit.values()):
            return self.whole().on_zero_sums(implicit)
        return replace(super().on_zero_sums(implicit), part_of=self.part_of[explicit(self.width, implicit)])  # type: ignore[call-arg]
