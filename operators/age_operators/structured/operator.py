"""Operators of the form T + B C: transport in age with local coupling, plus feedback through a few channels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..mesh.panels import Mesh
from .graphs import components, reachability


@dataclass(frozen=True, eq=False)
class StructuredOperator:
    """u -> -u' + local u + inputs y, with u(0) = inflow @ y and y = mixing @ (integrals of outputs u).

    A field u is an array (panel, component, node). Each panel lists only its live channels, in slots:
    `input_index` says which entry of y feeds a slot, and `output_index` which integral a slot adds to.
    """

    mesh: Mesh
    local: Array  # (panel, to, from, node)
    inputs: Array  # (panel, component, node, slot)
    input_index: Array  # (panel, slot)
    outputs: Array  # (panel, slot, component, node), densities without quadrature weights
    output_index: Array  # (panel, slot)
    inflow: Array  # (component, channel)
    mixing: Array  # (channel, integral)

    @property
    def width(self) -> int:
        """The number of components."""
        return self.local.shape[1]

    @property
    def field_shape(self) -> tuple[int, int, int]:
        return self.mesh.panels, self.width, self.mesh.element.size

    @property
    def size(self) -> int:
        return int(np.prod(self.field_shape))

    @property
    def rank(self) -> int:
        return self.inflow.shape[1]

    @cached_property
    def links(self) -> Array:
        return np.asarray(self.local.any(axis=(0, 3)))

    @cached_property
    def groups(self) -> list[Array]:
        """Components that must be solved together, in an order in which they can be."""
        return components(self.links)

    @cached_property
    def weighted_outputs(self) -> Array:
        return self.outputs * self.mesh.weights[:, None, None, :]

    @cached_property
    def slowest_decay(self) -> Array:
        """The least rate (panel, node) at which the local coupling alone damps a field."""
        return slowest_decay(self.local.transpose(0, 3, 1, 2), self.groups)

    def integrals(self, field: Array) -> Array:
        slots = np.einsum("ksin,kin->ks", self.weighted_outputs, field)
        return gather(slots, self.output_index, self.mixing.shape[1])

    def observe(self, field: Array) -> Array:
        """C u."""
        return self.mixing @ self.integrals(field)

    def observe_transposed(self, channels: Array) -> Array:
        return np.einsum("ksin,ks->kin", self.weighted_outputs, (channels @ self.mixing)[self.output_index])

    def feed(self, channels: Array) -> Array:
        """B y, with the inflow lifted into the first panel."""
        field = np.einsum("kins,ks->kin", self.inputs, channels[self.input_index])
        return field + self.lifted(self.inflow @ channels)

    def feed_transposed(self, field: Array) -> Array:
        slots = np.einsum("kins,kin->ks", self.inputs, field)
        first = field[0] @ self.mesh.element.lift / self.mesh.widths[0]
        return gather(slots, self.input_index, self.rank) + first @ self.inflow

    def lifted(self, boundary: Array) -> Array:
        """The source that has the effect of a given value at age zero."""
        field = np.zeros(self.field_shape, dtype=np.result_type(boundary, float))
        field[0] = np.outer(boundary, self.mesh.element.lift / self.mesh.widths[0])
        return field

    def transport(self, field: Array) -> Array:
        """T u."""
        element = self.mesh.element
        slope = field @ element.derivative.T
        slope[1:] -= (field[:-1] @ element.trace)[:, :, None] * element.lift
        return np.einsum("kijn,kjn->kin", self.local, field) - slope / self.mesh.widths[:, None, None]

    def apply(self, field: Array) -> Array:
        return self.transport(field) + self.feed(self.observe(field))

    def apply_transposed(self, field: Array) -> Array:
        element, scaled = self.mesh.element, field / self.mesh.widths[:, None, None]
        slope = scaled @ element.derivative
        slope[:-1] -= (scaled[1:] @ element.lift)[:, :, None] * element.trace
        coupled = np.einsum("kijn,kin->kjn", self.local, field)
        return coupled - slope + self.observe_transposed(self.feed_transposed(field))


def gather(slots: Array, index: Array, size: int) -> Array:
    """Sum slot values (panel, slot, ...) into the channels (channel, ...) that they belong to."""
    total = np.zeros((size, *slots.shape[index.ndim :]), dtype=slots.dtype)
    np.add.at(total, index.ravel(), slots.reshape(index.size, *total.shape[1:]))
    return total


def slowest_decay(matrices: Array, groups: list[Array]) -> Array:
    """Minus the spectral abscissa of each matrix of a stack that is block triangular in `groups`."""
    rates = [
        matrices[..., group[0], group[0]]
        if len(group) == 1
        else np.linalg.eigvals(matrices[..., group[:, None], group]).real.max(axis=-1)
        for group in groups
    ]
    return -np.max(rates, axis=0)


def on_zero_sum(operator: StructuredOperator, dropped: int) -> StructuredOperator:
    """The part of an operator on fields whose components sum to zero, with one component left implicit."""
    kept = np.delete(np.arange(operator.width), dropped)
    local = operator.local[:, kept]
    return replace(
        operator,
        local=local[:, :, kept] - local[:, :, [dropped]],
        inputs=operator.inputs[:, kept],
        outputs=operator.outputs[:, :, kept] - operator.outputs[:, :, [dropped]],
        inflow=operator.inflow[kept],
    )


def restrict(operator: StructuredOperator, channels: Array, kept: Array) -> StructuredOperator:
    """The operator with only the given channels and components. Slots that are left idle are removed."""
    position = np.full(operator.rank, -1)
    position[channels] = np.arange(len(channels))
    index = position[operator.input_index]
    fed, mixing = index >= 0, operator.mixing[channels]
    heard = np.asarray(mixing.any(axis=0))[operator.output_index]
    ins, outs = fed.any(axis=0), heard.any(axis=0)
    return StructuredOperator(
        operator.mesh,
        operator.local[:, kept][:, :, kept],
        operator.inputs[:, kept][..., ins] * fed[:, None, None, ins],
        np.maximum(index[:, ins], 0),
        operator.outputs[:, outs][:, :, kept] * heard[:, outs, None, None],
        operator.output_index[:, outs],
        operator.inflow[kept][:, channels],
        mixing,
    )


@dataclass(frozen=True, eq=False)
class Block:
    """A closed loop of feedback: its channels, and the components that carry it."""

    channels: Array
    components: Array

    def of(self, operator: StructuredOperator) -> StructuredOperator:
        return restrict(operator, self.channels, self.components)


def feedback_blocks(operator: StructuredOperator) -> list[Block]:
    """The irreducible blocks. Their eigenvalues are the operator's; what lies outside them is pure ageing."""
    panels, width = operator.mesh.panels, operator.width
    enters = np.full((operator.rank, width), panels)  # the first panel at which a channel feeds a component
    panel, component, slot = np.nonzero(operator.inputs.any(axis=2))
    np.minimum.at(enters, (operator.input_index[panel, slot], component), panel)
    enters[operator.inflow.T != 0] = 0
    leaves = np.full((operator.mixing.shape[1], width), -1)  # the last panel at which an integral sees one
    panel, slot, component = np.nonzero(operator.outputs.any(axis=3))
    np.maximum.at(leaves, (operator.output_index[panel, slot], component), panel)
    heard = np.where((operator.mixing != 0)[:, :, None], leaves, -1).max(axis=1, initial=-1)
    reach = reachability(operator.links)
    arrives = np.where(reach, enters[:, None, :], panels).min(axis=2)
    links = (heard[:, None, :] >= arrives[None, :, :]).any(axis=2)
    blocks = []
    for channels in components(links):
        if links[np.ix_(channels, channels)].any():
            fed, seen = (arrives[channels] < panels).any(axis=0), (heard[channels] >= 0).any(axis=0)
            blocks.append(Block(channels, np.flatnonzero(fed & reach[seen].any(axis=0))))
    return blocks
