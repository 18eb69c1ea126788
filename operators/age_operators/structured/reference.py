"""The solve through the ages in plain NumPy: the standard that the C kernel is tested against, and its fallback.

Every array here has a leading axis for the members of a batch.
"""

from functools import cached_property

import numpy as np

from ..arrays import Array
from .recurrence import products, scan
from .transport import Transport


def apply(transport: Transport, fields: Array, boundary: Array) -> Array:
    """T u for a batch of real fields."""
    return transport.apply(fields, boundary)


def panel_matrices(transport: Transport, group: Array) -> Array:
    """d/da - M on each panel, for one group of components: (..., panel, component and node, component and node)."""
    mesh, size, count = transport.mesh, transport.mesh.element.size, len(group)
    coupling = np.einsum("...nij,nm->...injm", transport.matrices(group), np.eye(size))
    derivative = np.kron(np.eye(count), mesh.element.derivative) / mesh.widths[:, None, None]
    return derivative - coupling.reshape(*coupling.shape[:-4], count * size, count * size)


class Factors:
    """z - T for each member, as the inverses of its diagonal blocks. `shifts` has one z, or one for each member."""

    def __init__(self, transport: Transport, shifts: Array, members: int, keep: bool) -> None:
        self._transport, self._members, self._dtype, self._inverses = transport, members, shifts.dtype, []
        for group in transport.pattern.groups:
            matrices = panel_matrices(transport, group)
            self._inverses.append(np.linalg.inv(matrices + shifts[:, None, None, None] * np.eye(matrices.shape[-1])))

    def _within_panels(self, sources: Array, transposed: bool = False) -> Array:
        """Solve each panel on its own, with no inflow. `sources` is (..., panel, component, node, column)."""
        fields = np.broadcast_to(sources, (self._members, *sources.shape[-4:])).astype(self._dtype)
        stages = list(zip(self._transport.pattern.groups, self._inverses, strict=True))
        for group, inverse in reversed(stages) if transposed else stages:
            members = group.tolist()
            for pair, rate in self._transport.rates.items():
                i, j = pair[::-1] if transposed else pair
                if i in members and j not in members:
                    fields[:, :, i] += rate[..., None] * fields[:, :, j]
            source = fields[:, :, group]
            columns = source.reshape(*source.shape[:2], inverse.shape[-1], source.shape[-1])
            fields[:, :, group] = ((inverse.swapaxes(2, 3) if transposed else inverse) @ columns).reshape(source.shape)
        return fields

    @cached_property
    def _responses(self) -> Array:
        """Each panel's field for a unit inflow of each component."""
        mesh = self._transport.mesh
        lift = mesh.element.lift / mesh.widths[:, None]
        return self._within_panels(np.eye(self._transport.width)[:, None, :] * lift[:, None, :, None])

    def solve(self, source: Array, transposed: bool) -> Array:
        trace, responses = self._transport.mesh.element.trace, self._responses.copy()
        for k, jump in self._transport.jumps.items():
            responses[:, k] = responses[:, k] @ jump[..., None, :, :]
        steps = (trace @ responses).swapaxes(0, 1)
        if transposed:
            own = np.einsum("mkinj,mkin->kmj", responses, source)[..., None]
            values = scan(products(steps[::-1].swapaxes(2, 3)), own[::-1])[::-1].swapaxes(0, 1)
            total = source.astype(self._dtype)
            total[:, :-1] += values[:, 1:] * trace
            return self._within_panels(total[..., None], transposed=True)[..., 0]
        fields = self._within_panels(source[..., None])
        outflows = scan(products(steps), (trace @ fields).swapaxes(0, 1)).swapaxes(0, 1)
        fields[:, 1:] += responses[:, 1:] @ outflows[:, :-1, None]
        return fields[..., 0]

    def maps(self, inputs: Array, outputs: Array) -> Array:
        """Each panel as a matrix from (inflow after any jump, input slots) to (outflow, output slots)."""
        mesh, fields = self._transport.mesh, np.concatenate([self._responses, self._within_panels(inputs)], axis=-1)
        size = outputs.shape[2] * outputs.shape[3]
        rows = (outputs * mesh.weights[:, None, None]).reshape(*outputs.shape[:2], size)
        observed = rows @ fields.reshape(*fields.shape[:2], size, fields.shape[-1])
        return np.concatenate([mesh.element.trace @ fields, observed], axis=2)

    def integrals(
        self, inputs: Array, input_index: Array, outputs: Array, output_index: Array, inflow: Array, count: int
    ) -> Array:
        """Those (member, integral, channel) of the response to each channel: K, with the identity for its mixing."""
        maps, width = self.maps(inputs, outputs), self._transport.width
        for k, jump in self._transport.jumps.items():
            maps[:, k, :, :width] = maps[:, k, :, :width] @ jump
        return transfer(maps, input_index, output_index, inflow, np.eye(count))


def join(maps: Array, width: int, starts: Array) -> Array:
    """Compose the maps from each of the panels `starts` up to the next. They must share their channels."""
    joined, lengths = maps[:, starts], np.diff(starts, append=maps.shape[1])
    for step in range(1, lengths.max()):
        runs = np.flatnonzero(lengths > step)
        early, late = joined[:, runs], maps[:, starts[runs] + step]
        both = late[..., :width] @ early[..., :width, :]
        both[..., width:, :] += early[..., width:, :]
        both[..., width:] += late[..., width:]
        joined[:, runs] = both
    return joined


def transfer(maps: Array, input_index: Array, output_index: Array, inflow: Array, mixing: Array) -> Array:
    """K for each member. From the last panel back, `worth` is what each row of K gains from a unit that enters."""
    (width, rank), members = inflow.shape, len(maps)
    transposed = np.zeros((members, rank, len(mixing)), dtype=maps.dtype)
    worth = np.zeros((members, width + output_index.shape[1], len(mixing)), dtype=maps.dtype)
    for k in reversed(range(len(input_index))):
        worth[:, width:] = mixing.T[output_index[k]]
        result = maps[:, k].swapaxes(1, 2) @ worth
        worth[:, :width] = result[:, :width]
        for slot, channel in enumerate(input_index[k].tolist()):
            transposed[:, channel] += result[:, width + slot]
    return (transposed + inflow.T @ worth[:, :width]).swapaxes(1, 2)
