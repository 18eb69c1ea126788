"""Operators of the form T + B C: transport in age with local coupling, plus feedback through a few channels.

Some channels may be pools: amounts with no age, which have a time derivative.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Array, concatenated
from ..mesh.panels import Mesh
from . import solve
from .marching import LaggedMaps
from .matrices import Dense, Matrices
from .recurrence import products, scan
from .solve import TransportSolver
from .sums import weighted_sums
from .transport import Implicit, Transport, explicit

_FACTORING, _PER_MAP = 3.3, 1.2  # a factorisation, and each column of a map with its composition, in solves; measured


class Part(NamedTuple):
    """Components that pass through the ages apart from all others, with the channels and integrals that they have."""

    operator: StructuredOperator
    components: Array
    channels: Array
    integrals: Array


@dataclass(frozen=True, eq=False)
class StructuredOperator:
    """u -> T u + inputs y, with u(0) = inflow @ y and y = mixing @ (integrals of outputs u) + direct @ y.

    For a channel among the `pools`, that right side is dy/dt and not y. So K(z) gains direct + (1 - z) on the pools'
    diagonal, and has no poles. The operator then acts on a state: the field and the pools' amounts (see `pack`).
    With no components it is a plain matrix.

    Each panel lists only its live channels, in slots: `input_index` says which entry of y feeds a slot, and
    `output_index` which integral a slot adds to. Code outside this package uses the methods, not these arrays.
    Methods that are not transposed also take a batch of fields, or of channels (member, channel).

    Arrays other than the indices may have a leading axis for time. Only the methods that build one operator from
    another then apply: see `PeriodicOperator`.
    """

    transport: Transport
    inputs: Array  # (panel, component, node, slot)
    input_index: Array  # (panel, slot)
    outputs: Array  # (panel, slot, component, node), densities without quadrature weights
    output_index: Array  # (panel, slot)
    inflow: Array  # (component, channel)
    mixing: Array  # (channel, integral)
    direct: Array | None = None  # (channel, channel)
    pools: Array = dataclasses.field(default_factory=lambda: np.empty(0, dtype=int))  # among the channels
    at_edges: Array | None = None  # flags the output slots that are values at a right edge (see `with_outflows`)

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
        return self.mesh.nodes.size * self.width + len(self.pools)

    @property
    def rank(self) -> int:
        return self.inflow.shape[-1]

    @property
    def state_shape(self) -> tuple[int, ...]:
        return (self.size,) if len(self.pools) else self.field_shape

    @property
    def parts(self) -> list[Part]:
        """See `ParallelOperator`, which has several."""
        return [Part(self, *map(np.arange, (self.width, self.rank, self.mixing.shape[-1])))]

    def whole(self) -> StructuredOperator:
        """As one part."""
        return self

    @property
    def is_dense(self) -> bool:
        """Whether `closed` gives dense matrices."""
        return True

    def gathered(self, transfers: Sequence[Array], z: complex | Array) -> Array:
        """`through_ages`, from that of each of the `parts`."""
        return transfers[0]

    def closed(self, transfers: Sequence[Array], z: Array) -> Matrices:
        """I - K at several points, from `through_ages` of each of the `parts`, which may be overwritten."""
        return Dense(self.closing(transfers[0], z))

    def pack(self, field: Array, channels: Array) -> Array:
        """The state of a field and the pools among `channels`: a flat vector, or with no pools the field itself."""
        return pack(field, channels[..., self.pools])

    def unpack(self, state: Array) -> tuple[Array, Array]:
        """The field, and channels that hold the pools' amounts and are otherwise zero."""
        field, amounts = unpack(state, self.field_shape, len(self.pools))
        channels = np.zeros((*field.shape[:-3], self.rank), dtype=state.dtype)
        channels[..., self.pools] = amounts
        return field, channels

    @cached_property
    def elimination(self) -> Array:
        """The matrix that gives all the channels from the pools' amounts and, for the others, C u."""
        assert self.direct is not None
        others = np.ones((self.rank, 1))
        others[self.pools] = 0
        return np.linalg.inv(np.eye(self.rank) - others * self.direct)

    @cached_property
    def pool_matrix(self) -> Array:
        """The operator on the pools when the field is zero."""
        if not len(self.pools):
            return np.empty((0, 0))
        assert self.direct is not None
        return self.direct[self.pools] @ self.elimination[:, self.pools]

    @cached_property
    def pool_eigenvalues(self) -> Array:
        return np.linalg.eigvals(self.pool_matrix).astype(complex)

    def finite_transfer(self, z: complex | Array) -> Array:
        """The part of K(z) that does not pass through the ages."""
        assert self.direct is not None
        return self.direct + np.eye(self.rank) * (1 - self.diagonal(z))[..., None]

    def diagonal(self, z: complex | Array) -> Array:
        """Of I - K(z) if nothing fed back: z for a pool, and 1 for any other channel."""
        z = np.asarray(z)
        diagonal = np.ones((*z.shape, self.rank), dtype=z.dtype if z.imag.any() else float)
        diagonal[..., self.pools] = (z if z.imag.any() else z.real)[..., None]
        return diagonal

    def closing(self, through_ages: Array, z: complex | Array) -> Array:
        """I - K(z), from the part of K that passes through the ages, which may be overwritten.

        Taking it from K itself would add 1 to the pools' rates and subtract it again, which loses the digits of small
        rates, and so makes results depend on the unit of time.
        """
        diagonal = self.diagonal(z)
        matrix = through_ages if self.direct is None else through_ages + self.direct
        matrix = matrix.astype(np.result_type(matrix, diagonal), copy=False)
        np.negative(matrix, out=matrix)
        np.einsum("...ii->...i", matrix)[...] += diagonal
        return matrix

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
        panels, width, size, slots = self.inputs.shape
        kind = np.result_type(channels, self.inputs)
        values = np.ascontiguousarray(channels[..., self.input_index, None], dtype=kind)
        # Real and imaginary parts as two real columns: many times as fast as a product of mixed types.
        product = self.inputs.reshape(panels, width * size, slots) @ values.view(self.inputs.dtype)
        return product.view(kind).reshape(*channels.shape[:-1], panels, width, size)

    def feed(self, channels: Array) -> Array:
        """B y, with the inflow lifted into the first panel."""
        field = self.sources(channels)
        field[..., 0, :, :] += (channels @ self.inflow.T)[..., None] * (self.mesh.element.lift / self.mesh.widths[0])
        return field

    def feed_transposed(self, field: Array) -> Array:
        channels = (field[0] @ self.mesh.element.lift / self.mesh.widths[0]) @ self.inflow
        np.add.at(channels, self.input_index.ravel(), np.einsum("kins,kin->ks", self.inputs, field).ravel())
        return channels

    def apply(self, state: Array) -> Array:
        if self.direct is None:
            return self.transport.apply(state) + self.feed(self.observe(state))
        field, amounts = self.unpack(state)
        observed = self.observe(field)
        known = observed.copy()
        known[..., self.pools] = amounts[..., self.pools]
        channels = known @ self.elimination.T
        return self.pack(self.transport.apply(field) + self.feed(channels), observed + channels @ self.direct.T)

    def apply_transposed(self, state: Array) -> Array:
        if self.direct is None:
            return self.transport.apply_transposed(state) + self.observe_transposed(self.feed_transposed(state))
        field, amounts = self.unpack(state)
        known = (self.feed_transposed(field) + amounts @ self.direct) @ self.elimination
        observed = known.copy()
        observed[self.pools] = amounts[self.pools]
        return self.pack(self.transport.apply_transposed(field) + self.observe_transposed(observed), known)

    def maps(self, z: complex | Array | TransportSolver = 0.0) -> Array:
        """The panels' maps (see `TransportSolver.maps`) at z, at each of an array of z, or from factors at hand."""
        solver = z if isinstance(z, TransportSolver) else TransportSolver(self.transport, z, keep=False)
        return solver.maps(self.inputs, self.outputs)

    def transfer(self, z: complex | Array | TransportSolver = 0.0) -> Array:
        """K(z) = C (z - T)^-1 B, plus its finite part."""
        through_ages = self.through_ages(z)
        return through_ages if self.direct is None else through_ages + self.finite_transfer(point_of(z))

    def characteristic(self, z: complex | Array | TransportSolver = 0.0) -> Array:
        """The characteristic matrix I - K(z)."""
        return self.closing(self.through_ages(z), point_of(z))

    def work(self, points: int) -> tuple[float, float]:
        """The solves for each component and panel that K takes at so many points: from the maps, and by following
        each channel through the ages. That takes eight points at a time, and pays where components are many."""
        begun = self.rank if self.input_index.shape[1] >= self.rank else self.rank / 2 + 1
        by_channels = math.ceil(points / 8) * 8 * (begun + _FACTORING) if self.width > 5 else math.inf
        return points * (_PER_MAP * self.width + _FACTORING), math.inf if self.transport.batch else by_channels

    def by_channels(self, points: int) -> bool:
        by_maps, by_channels = self.work(points)
        return by_channels < by_maps

    def through_ages(self, z: complex | Array | TransportSolver) -> Array:
        """C (z - T)^-1 B."""
        if isinstance(z, np.ndarray) and z.ndim and self.transport.lags:
            return np.array([self.through_ages(point) for point in z.tolist()])
        if isinstance(z, np.ndarray) and z.ndim and self.by_channels(len(z)):
            return self._transfer_by_channels(z)
        return self.transfer_from(self.maps(z))

    def _transfer_by_channels(self, z: Array) -> Array:
        solver, count = TransportSolver(self.transport, z, keep=False), self.mixing.shape[1]
        ends = (self.inputs, self.input_index), (self.outputs, self.output_index)
        return self.mixing @ solver.integrals(*ends, self.inflow, count)

    def transfer_from(self, maps: Array, starts: Array | slice = slice(None)) -> Array:
        """C (z - T)^-1 B from the panels' maps, or from those of runs of panels that begin at `starts`."""
        if isinstance(maps, LaggedMaps):
            return self.mixing @ maps.integrals(self.input_index, self.output_index, self.inflow, self.mixing.shape[1])
        if not self.width:
            return np.zeros((*maps.shape[:-3], self.rank, self.rank))
        indices = self.input_index[starts], self.output_index[starts]
        batch = maps if maps.ndim > 3 else maps[None]
        transfer = solve.implementation.transfer(batch, *indices, self.inflow, self.mixing)
        return transfer if maps.ndim > 3 else transfer[0]

    def changes_by_panel(self, left: Array, right: Array, field: Array, maps: Array, others: Array) -> Array:
        """Of left @ K @ right, to first order, as each panel's map is replaced. `field` is the response to `right`."""
        width = self.width
        if not width:
            return np.zeros(self.mesh.panels)
        if isinstance(maps, LaggedMaps) and isinstance(others, LaggedMaps):
            slots = right[self.input_index], (left @ self.mixing)[self.output_index]
            return maps.changes(others, self.inflow @ right, *slots)
        entering = np.concatenate([[self.inflow @ right], field[:-1] @ self.mesh.element.trace])
        inputs = np.concatenate([entering, right[self.input_index]], axis=1)
        outputs = (left @ self.mixing)[self.output_index]
        sources = maps[:, width:, :width].swapaxes(1, 2) @ outputs[:, :, None]
        values = scan(products(maps[::-1, :width, :width].swapaxes(1, 2)), sources[::-1])[::-1, :, 0]
        worth = np.concatenate([np.concatenate([values[1:], np.zeros((1, width))]), outputs], axis=1)
        return np.einsum("ki,kij,kj->k", worth, others - maps, inputs)

    def runs(self, longest: float) -> Array:
        """The first panel of each run: panels that share their channels, and together are not much over `longest`."""
        keys = np.concatenate([self.input_index, self.output_index, self.mesh.midpoints[:, None] // longest], axis=1)
        return np.flatnonzero(np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)])

    def joined(self, maps: Array, starts: Array) -> Array:
        """A batch of maps, composed within each run."""
        return solve.implementation.join(maps, self.width, starts)

    def mixed(self, matrix: Array) -> Self:
        """The operator whose channels are `matrix` @ these channels. A vector stands for a diagonal matrix."""

        def mix(rows: Array) -> Array:
            return matrix[:, None] * rows if matrix.ndim == 1 else matrix @ rows

        return replace(self, mixing=mix(self.mixing), direct=None if self.direct is None else mix(self.direct))

    def discounted(self, components: Array, pools: Array) -> Self:
        """With a further rate of loss from each component and each pool."""
        direct = self.direct
        if direct is not None and pools.any():
            direct = direct.copy()
            direct[..., self.pools, self.pools] -= pools
        return replace(self, transport=self.transport.discounted(components), direct=direct)

    def mixed_as(self, other: StructuredOperator) -> StructuredOperator:
        """With its integrals combined as those of another discretisation are."""
        return replace(self, mixing=other.mixing)

    def without_integrals(self, integrals: Array) -> StructuredOperator:
        mixing = self.mixing.copy()
        mixing[:, integrals] = 0
        return replace(self, mixing=mixing)

    def extended(self, direct: Array, pools: Array) -> StructuredOperator:
        """With further channels, up to the size of `direct`, which is added to its own. So are the `pools`."""
        more, direct = direct.shape[-1] - self.rank, direct.astype(float)
        if self.direct is not None:
            direct[..., : self.rank, : self.rank] += self.direct
        return replace(
            self,
            inflow=concatenated([self.inflow, np.zeros((self.width, more))], axis=-1),
            mixing=concatenated([self.mixing, np.zeros((more, self.mixing.shape[-1]))], axis=-2),
            direct=direct,
            pools=np.concatenate([self.pools, pools]),
        )

    def with_integrals(self, densities: Array, mixing: Array, at_edges: bool = False) -> StructuredOperator:
        """With further integrals. `densities` is (panel, new, component, node), and `mixing` (channel, new)."""
        (panels, slots), count = self.output_index.shape, densities.shape[1]
        index = np.tile(self.mixing.shape[-1] + np.arange(count), (panels, 1))
        flags = np.append(np.zeros(slots, dtype=bool) if self.at_edges is None else self.at_edges, [at_edges] * count)
        return replace(
            self,
            outputs=concatenated([self.outputs, densities], axis=-3),
            output_index=np.concatenate([self.output_index, index], axis=1),
            mixing=concatenated([self.mixing, mixing], axis=-1),
            at_edges=flags if flags.any() else None,
        )

    def with_outflows(self, weights: Array, mixing: Array) -> StructuredOperator:
        """With further integrals, each a sum of the values that leave the panels at their right edges.

        `weights` is (panel, new integral, component). A value is taken before any jump at that edge.
        """
        densities = weights[..., None] * (self.mesh.element.trace / self.mesh.weights)[:, None, None]
        return self.with_integrals(densities, mixing, at_edges=True)

    def _by_component(self, flags: Array) -> Array:
        """From flags in the shape of an index, those (panel, component, slot), or what broadcasts to them."""
        return flags[:, None]

    def fed_only(self, panels: Array, components: Array, channels: Array) -> StructuredOperator:
        """With only the sources that the flagged channels give to the flagged panels and components, and no inflow."""
        fed = self._by_component(channels[self.input_index])[:, :, None]
        mask = panels[:, None, None, None] * components[:, None, None] * fed
        return replace(self, inputs=self.inputs * mask, inflow=0 * self.inflow, direct=None, pools=self.pools[:0])

    def restricted(self, channels: Array, kept: Array) -> Self:
        """With only the given channels and components. Slots that are left idle are removed."""
        position = np.full(self.rank, -1)
        position[channels] = np.arange(len(channels))
        index, mixing = position[self.input_index], self.mixing[..., channels, :]
        fed, observed = index >= 0, np.asarray(mixing.any(axis=tuple(range(mixing.ndim - 1))))[self.output_index]
        ins, outs = (np.flatnonzero(flags.any(axis=tuple(range(flags.ndim - 1)))) for flags in (fed, observed))
        fed, observed = self._by_component(fed[..., ins]), self._by_component(observed[..., outs])
        if fed.shape[1] == self.width:
            fed, observed = fed[:, kept], observed[:, kept]
        pools = position[self.pools]
        return replace(
            self,
            transport=self.transport.restricted(kept),
            inputs=self.inputs.take(ins, axis=-1).take(kept, axis=-3) * fed[:, :, None],
            input_index=np.maximum(index[..., ins], 0),
            outputs=self.outputs.take(outs, axis=-3).take(kept, axis=-2) * observed.swapaxes(1, 2)[..., None],
            output_index=self.output_index[..., outs],
            inflow=self.inflow[..., kept[:, None], channels],
            mixing=mixing,
            direct=None if self.direct is None else self.direct[..., channels[:, None], channels],
            pools=pools[pools >= 0],
            at_edges=None if self.at_edges is None else self.at_edges[outs],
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

    def on_zero_sums(self, implicit: Implicit) -> StructuredOperator:
        """The part on fields whose components sum to zero in each group, with one of each left implicit."""
        kept, outputs = explicit(self.width, implicit), self.outputs.copy()
        for dropped, group in implicit.items():
            outputs[..., group, :] -= self.outputs[..., dropped, None, :]
        return replace(
            self,
            transport=self.transport.on_zero_sums(implicit),
            inputs=self.inputs.take(kept, axis=-3),
            outputs=outputs.take(kept, axis=-2),
            inflow=self.inflow[..., kept, :],
        )


def point_of(z: complex | Array | TransportSolver) -> complex | Array:
    return z.z if isinstance(z, TransportSolver) else z


def pack(field: Array, amounts: Array) -> Array:
    """One state, or a batch, from fields and the amounts in pools."""
    if not amounts.shape[-1]:
        return field
    return np.concatenate([field.reshape(*field.shape[:-3], math.prod(field.shape[-3:])), amounts], axis=-1)


def unpack(state: Array, field_shape: tuple[int, int, int], pools: int) -> tuple[Array, Array]:
    """The inverse of `pack`."""
    if not pools:
        return state, np.empty((*state.shape[:-3], 0))
    return state[..., :-pools].reshape(*state.shape[:-1], *field_shape), state[..., -pools:]


def integrate(weighted_outputs: Array, index: Array, mixing: Array, field: Array) -> Array:
    """mixing @ the integrals of one field, or (member, channel) for a batch."""
    panels, slots, width, size = weighted_outputs.shape
    if field.ndim == 4 and field.dtype == weighted_outputs.dtype == float:
        rows, values = (
            weighted_outputs.reshape(panels, slots, width * size),
            field.reshape(len(field), panels, width * size),
        )
        return weighted_sums(rows, index, values, mixing.shape[1]) @ mixing.T
    columns = field.reshape(math.prod(field.shape[:-3]), panels, width * size).transpose(1, 2, 0)
    parts = weighted_outputs.reshape(panels, slots, width * size) @ columns
    return (mixing[:, index.ravel()] @ parts.reshape(index.size, columns.shape[2])).T.reshape(
        *field.shape[:-3], len(mixing)
    )
