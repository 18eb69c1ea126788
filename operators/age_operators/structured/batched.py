"""Many sweeps through the same mesh at once: one for each of several shifts, or of several characteristics.

A field here has a second axis for the members of the bundle: (panel, member, component, node, column).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..mesh.panels import Mesh
from .graphs import components
from .operator import StructuredOperator, gather
from .recurrence import scan
from .solve import panel_matrices
from .transfer import transfer_from_maps


@dataclass(frozen=True, eq=False)
class Bundle:
    """(z + d/da - local)^-1 for each member."""

    mesh: Mesh
    members: int
    local: Array  # (panel, member or 1, to, from, node)
    links: Array
    groups: list[Array]
    inverses: list[Array]

    def within_panels(self, sources: Array) -> Array:
        """Solve each panel on its own, with no inflow."""
        shape = (self.mesh.panels, self.members, *sources.shape[2:])
        fields = np.empty(shape, dtype=np.result_type(sources, self.inverses[0]))
        fields[...] = sources
        for group, inverse in zip(self.groups, self.inverses, strict=True):
            for i in group:
                for j in np.flatnonzero(self.links[i]):
                    if j not in group:
                        fields[:, :, i] += self.local[:, :, i, j, :, None] * fields[:, :, j]
            if len(group) == 1:
                fields[:, :, group[0]] = inverse @ fields[:, :, group[0]]
            else:
                source = fields[:, :, group]
                fields[:, :, group] = (inverse @ source.reshape(*shape[:2], -1, shape[-1])).reshape(source.shape)
        return fields

    @cached_property
    def responses(self) -> Array:
        """Each panel's field for a unit inflow; the columns are the entering components."""
        lift = self.mesh.element.lift / self.mesh.widths[:, None]
        return self.within_panels(np.eye(len(self.links))[:, None, :] * lift[:, None, None, :, None])

    @cached_property
    def steps(self) -> Array:
        return self.mesh.element.trace @ self.responses

    def inflows(self, outflows: Array, boundary: Array | float) -> Array:
        """What enters each panel (panel, member, component), given what each would put out on its own."""
        first = np.broadcast_to(boundary, outflows.shape[1:])[None]
        return scan(
            np.concatenate([self.steps[:1], self.steps[:-1]]), np.concatenate([first, outflows[:-1]])[..., None]
        )[..., 0]

    def joined(self, fields: Array, boundary: Array | float = 0.0) -> Array:
        """The whole solution (panel, member, component, node) from the panels' own, and the value at age zero."""
        inflows = self.inflows(fields @ self.mesh.element.trace, boundary)
        return fields + (self.responses.reshape(*fields.shape[:2], -1, fields.shape[2]) @ inflows[..., None]).reshape(
            fields.shape
        )

    def solve(self, sources: Array, boundary: Array | float = 0.0) -> Array:
        return self.joined(self.within_panels(sources[..., None])[..., 0], boundary)


def bundle(mesh: Mesh, local: Array, shifts: Array) -> Bundle:
    """The members differ in `local` or in `shifts`; the other has length one."""
    links = np.asarray(local.any(axis=(0, 1, 4)))
    groups, inverses = components(links), []
    for group in groups:
        block = local[:, :, group[:, None], group]
        block = block[:, :1] if (block == block[:, :1]).all() else block
        tiled = np.repeat(mesh.widths, block.shape[1])
        if block.shape[1] == 1:
            matrices, which = panel_matrices(mesh, block[:, 0], np.arange(len(group)))
        else:
            matrices, which = _matrices(mesh, block), np.arange(len(tiled))
        widths = np.empty((len(matrices), 1, 1, 1))
        widths[which, 0, 0, 0] = tiled
        inverse = np.linalg.inv(matrices[:, None] + shifts[:, None, None] * widths * np.eye(matrices.shape[1])) * widths
        inverses.append(inverse[which].reshape(mesh.panels, -1, *matrices.shape[1:]))
    return Bundle(mesh, max(local.shape[1], len(shifts)), local, links, groups, inverses)


def _matrices(mesh: Mesh, block: Array) -> Array:
    count, size = block.shape[2], mesh.element.size
    matrices = np.zeros((*block.shape[:2], count, size, count, size))
    nodes = np.arange(size)
    matrices[:, :, :, nodes, :, nodes] = -np.moveaxis(block, -1, 0) * mesh.widths[:, None, None, None]
    return matrices.reshape(-1, count * size, count * size) + np.kron(np.eye(count), mesh.element.derivative)


def observed(weighted_outputs: Array, index: Array, mixing: Array, fields: Array) -> Array:
    """C u (channel, member) for fields (panel, member, component, node)."""
    slots = weighted_outputs.reshape(*index.shape, -1) @ fields.reshape(*fields.shape[:2], -1).swapaxes(1, 2)
    return mixing @ gather(slots, index, mixing.shape[1])


def resolvents(operator: StructuredOperator, shifts: Array) -> Callable[[Array], Array]:
    """A function that applies (z - T - B C)^-1, with its own shift z, to each member of a field."""
    sweeps = bundle(operator.mesh, operator.local[:, None], shifts)
    fed = sweeps.within_panels(operator.inputs[:, None])
    columns, outputs = np.concatenate([sweeps.responses, fed], axis=-1), operator.weighted_outputs
    heard = outputs.reshape(len(outputs), 1, outputs.shape[1], -1) @ columns.reshape(
        *fed.shape[:2], -1, columns.shape[-1]
    )
    maps = np.concatenate([operator.mesh.element.trace @ columns, heard], axis=2)
    closure = np.linalg.inv(np.eye(operator.rank) - transfer_from_maps(operator, maps))

    def solve(sources: Array) -> Array:
        own = sweeps.within_panels(sources[..., None])[..., 0]
        free = observed(outputs, operator.output_index, operator.mixing, sweeps.joined(own))
        channels = (closure @ free.T[..., None])[..., 0]
        slots = channels[:, operator.input_index].swapaxes(0, 1)[..., None]
        own += (fed.reshape(*fed.shape[:2], -1, fed.shape[-1]) @ slots).reshape(own.shape)
        return sweeps.joined(own, channels @ operator.inflow.T)

    return solve
