"""Operators of the form T + B C: transport in age with local coupling, plus feedback through a few channels."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..mesh.panels import Mesh
from . import solve
from .solve import TransportSolver
from .transport import Transport


@dataclass(frozen=True, eq=False)
class StructuredOperator:
    """u -> T u + inputs y, with u(0) = inflow @ y and y = mixing @ (integrals of outputs u).

    Each panel lists only its live channels, in slots: `input_index` says which entry of y feeds a slot, and
    `output_index` which integral a slot adds to. Code outside this package uses the methods, not these arrays.
    Methods that are not transposed also take a batch of fields, or of channels (member, channel).
    """

    transport: Transport
    inputs: Array  # (panel, component, node, slot)
    input_index: Array  # (panel, slot)
    outputs: Array  # (panel, slot, component, node), densities without quadrature weights
    output_index: Array  # (panel, slot)
    inflow: Array  # (component, channel)
    mixing: Array  # (channel, integral)

    @property
    def mesh(self) -> Mesh:
        return self.transport.mesh

    @property
    def width(self) -> int:
        return self.transport.width

    @property
    def field_shape(self) -> tuple[int, int, int]:
        return self.transport.field_shape

    @property
    def size(self) -> int:
        return self.mesh.nodes.size * self.width

    @property
    def rank(self) -> int:
        return self.inflow.shape[1]

    @cached_property
    def _weighted_outputs(self) -> Array:
        return self.outputs * self.mesh.weights[:, None, None, :]

    def observe(self, field: Array) -> Array:
        """C u."""
        return integrate(self._weighted_outputs, self.output_index, self.mixing, field)

    def observe_transposed(self, channels: Array) -> Array:
        return np.einsum("ksin,ks->kin", self._weighted_outputs, (channels @ self.mixing)[self.output_index])

    def sources(self, channels: Array) -> Array:
        """B y without the inflow at age zero."""
        return np.einsum("kins,...ks->...kin", self.inputs, channels[..., self.input_index])

    def feed(self, channels: Array) -> Array:
        """B y, with the inflow lifted into the first panel."""
        field = self.sources(channels)
        field[..., 0, :, :] += (channels @ self.inflow.T)[..., None] * (self.mesh.element.lift / self.mesh.widths[0])
        return field

    def feed_transposed(self, field: Array) -> Array:
        channels = (field[0] @ self.mesh.element.lift / self.mesh.widths[0]) @ self.inflow
        np.add.at(channels, self.input_index.ravel(), np.einsum("kins,kin->ks", self.inputs, field).ravel())
        return channels

    def apply(self, field: Array) -> Array:
        return self.transport.apply(field) + self.feed(self.observe(field))

    def apply_transposed(self, field: Array) -> Array:
        return self.transport.apply_transposed(field) + self.observe_transposed(self.feed_transposed(field))

    def maps(self, z: complex | Array | TransportSolver = 0.0) -> Array:
        """The panels' maps (see `TransportSolver.maps`) at z, at each of an array of z, or from factors at hand."""
        solver = z if isinstance(z, TransportSolver) else TransportSolver(self.transport, z, keep=False)
        return solver.maps(self.inputs, self.outputs)

    def transfer(self, z: complex | Array | TransportSolver = 0.0) -> Array:
        """K(z) = C (z - T)^-1 B."""
        return self.transfer_from(self.maps(z))

    def transfer_from(self, maps: Array, starts: Array | slice = slice(None)) -> Array:
        """K from the panels' maps, or from those of runs of panels that begin at `starts`."""
        indices = self.input_index[starts], self.output_index[starts]
        batch = maps if maps.ndim > 3 else maps[None]
        integrals = solve.implementation.accumulate(batch, *indices, self.inflow, self.mixing.shape[1])
        transfer = (self.mixing @ integrals.view(float)).view(maps.dtype)
        return transfer if maps.ndim > 3 else transfer[0]

    def runs(self, longest: float) -> Array:
        """The first panel of each run: panels that share their channels, and together are not much over `longest`."""
        keys = np.concatenate([self.input_index, self.output_index, self.mesh.midpoints[:, None] // longest], axis=1)
        return np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)])

    def joined(self, maps: Array, starts: Array) -> Array:
        """A batch of maps, composed within each run."""
        return solve.implementation.join(maps, self.width, starts)

    def mixed(self, matrix: Array) -> StructuredOperator:
        """The operator whose channels are `matrix` @ these channels. A vector stands for a diagonal matrix."""
        return replace(self, mixing=matrix[:, None] * self.mixing if matrix.ndim == 1 else matrix @ self.mixing)

    def fed_only(self, panels: Array, components: Array, channels: Array) -> StructuredOperator:
        """With only the sources that the flagged channels give to the flagged panels and components, and no inflow."""
        mask = panels[:, None, None, None] * components[:, None, None] * channels[self.input_index][:, None, None]
        return replace(self, inputs=self.inputs * mask, inflow=0 * self.inflow)

    def restricted(self, channels: Array, kept: Array) -> StructuredOperator:
        """With only the given channels and components. Slots that are left idle are removed."""
        position = np.full(self.rank, -1)
        position[channels] = np.arange(len(channels))
        index, mixing = position[self.input_index], self.mixing[channels]
        fed, observed = index >= 0, np.asarray(mixing.any(axis=0))[self.output_index]
        ins, outs = np.flatnonzero(fed.any(axis=0)), np.flatnonzero(observed.any(axis=0))
        return StructuredOperator(
            self.transport.restricted(kept),
            self.inputs.take(ins, axis=3).take(kept, axis=1) * fed[:, None, None, ins],
            np.maximum(index[:, ins], 0),
            self.outputs.take(outs, axis=1).take(kept, axis=2) * observed[:, outs, None, None],
            self.output_index[:, outs],
            self.inflow[kept[:, None], channels],
            mixing,
        )

    def transformed(self, forward: Array, backward: Array) -> StructuredOperator:
        """In other components, forward @ u, from which `backward` recovers u."""
        return replace(
            self,
            transport=self.transport.transformed(forward, backward),
            inputs=(forward @ self.inputs.reshape(self.mesh.panels, self.width, -1)).reshape(self.inputs.shape),
            outputs=backward.T @ self.outputs,
            inflow=forward @ self.inflow,
        )

    def on_zero_sum(self, dropped: int) -> StructuredOperator:
        """The part on fields whose components sum to zero, with one component left implicit."""
        kept = np.delete(np.arange(self.width), dropped)
        return replace(
            self,
            transport=self.transport.on_zero_sum(dropped),
            inputs=self.inputs.take(kept, axis=1),
            outputs=self.outputs.take(kept, axis=2) - self.outputs[:, :, dropped, None],
            inflow=self.inflow[kept],
        )


def integrate(weighted_outputs: Array, index: Array, mixing: Array, field: Array) -> Array:
    """mixing @ the integrals of one field, or (member, channel) for a batch."""
    panels, slots, width, size = weighted_outputs.shape
    columns = field.reshape(-1, panels, width * size).transpose(1, 2, 0)
    parts = weighted_outputs.reshape(panels, slots, width * size) @ columns
    return (mixing[:, index.ravel()] @ parts.reshape(index.size, columns.shape[2])).T.reshape(
        *field.shape[:-3], len(mixing)
    )
