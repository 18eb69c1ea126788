"""Shifted solves with the transport part T, in one sweep through the ages and in time linear in the unknowns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..mesh.panels import Mesh
from .operator import StructuredOperator
from .recurrence import scan
from .transfer import transfer_from_maps

_CHUNK = 256  # panels inverted at a time, so that the temporaries stay in the cache


def panel_matrices(mesh: Mesh, local: Array, group: Array) -> tuple[Array, Array]:
    """The distinct matrices h (d/da - local) of a group of components, and which of them each panel has."""
    size, count = mesh.element.size, len(group)
    coupling = local[:, group[:, None], group] * mesh.widths[:, None, None, None]
    first = which = np.arange(mesh.panels)
    if (coupling[..., 0] == coupling[..., -1]).all():  # rates that vary with age make every panel different
        keys = np.concatenate([mesh.widths[:, None], coupling.reshape(mesh.panels, -1)], axis=1)
        rows = np.ascontiguousarray(keys).view(np.dtype((np.void, keys.shape[1] * keys.itemsize))).ravel()
        _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    matrices = np.zeros((len(first), count, size, count, size))
    nodes = np.arange(size)
    matrices[:, :, nodes, :, nodes] = -coupling[first].transpose(3, 0, 1, 2)
    for i in range(count):
        matrices[:, i, :, i, :] += mesh.element.derivative
    return matrices.reshape(len(first), count * size, count * size), which


@dataclass(frozen=True, eq=False)
class Sweep:
    """(z - T)^-1, held as the inverses of its diagonal blocks."""

    mesh: Mesh
    local: Array
    links: Array
    groups: list[Array]
    inverses: list[Array]

    def within_panels(self, sources: Array, transposed: bool = False) -> Array:
        """Solve each panel on its own, with no inflow. `sources` is (panel, component, node, column)."""
        fields = np.empty(sources.shape, dtype=np.result_type(sources, self.inverses[0]))
        local, links = (self.local.swapaxes(1, 2), self.links.T) if transposed else (self.local, self.links)
        order = list(zip(self.groups, self.inverses, strict=True))
        for group, inverse in reversed(order) if transposed else order:
            members = group.tolist()
            source = sources[:, group].astype(fields.dtype, copy=False)
            for row, i in enumerate(members):
                for j, linked in enumerate(links[i].tolist()):
                    if linked and j not in members:
                        source[:, row] += local[:, i, j, :, None] * fields[:, j]
            matrix = inverse.swapaxes(1, 2) if transposed else inverse
            if len(members) == 1:
                np.matmul(matrix, source[:, 0], out=fields[:, members[0]])
            else:
                fields[:, group] = (matrix @ source.reshape(*matrix.shape[:2], source.shape[-1])).reshape(source.shape)
        return fields

    @cached_property
    def responses(self) -> Array:
        """Each panel's field (panel, component, node, entering component) for a unit inflow."""
        lift = self.mesh.element.lift / self.mesh.widths[:, None]
        return self.within_panels(np.eye(len(self.links))[:, None, :] * lift[:, None, :, None])

    @cached_property
    def steps(self) -> Array:
        """Each panel's outflow for a unit inflow."""
        return self.mesh.element.trace @ self.responses

    def solve(self, sources: Array) -> Array:
        """(z - T)^-1 of each column of `sources`."""
        fields = self.within_panels(sources)
        outflows = scan(self.steps, self.mesh.element.trace @ fields)
        panels, width, size, columns = fields.shape
        carried = self.responses[1:].reshape(panels - 1, width * size, width) @ outflows[:-1]
        fields[1:] += carried.reshape(panels - 1, width, size, columns)
        return fields

    def propagate(self, boundary: Array) -> Array:
        """The field that has no sources, and a given value at age zero."""
        entering = np.zeros((len(self.steps), len(boundary), 1), dtype=self.steps.dtype)
        entering[0, :, 0] = boundary
        entering[1:] = scan(self.steps[:-1], self.steps[:-1] @ entering[:-1])
        panels, width, size, _ = self.responses.shape
        return (self.responses.reshape(panels, width * size, width) @ entering).reshape(panels, width, size)

    def solve_transposed(self, sources: Array) -> Array:
        panels, width, size, columns = sources.shape
        heard = self.responses.reshape(panels, -1, width).swapaxes(1, 2) @ sources.reshape(panels, -1, columns)
        values = scan(self.steps[::-1].swapaxes(1, 2), heard[::-1])[::-1]
        total = sources.astype(values.dtype)
        total[:-1] += values[1:, :, None, :] * self.mesh.element.trace[:, None]
        return self.within_panels(total, transposed=True)

    def maps(self, operator: StructuredOperator) -> Array:
        """Each panel as a matrix from (inflow, input slots) to (outflow, output slots)."""
        fields = np.concatenate([self.responses, self.within_panels(operator.inputs)], axis=-1)
        outputs = operator.weighted_outputs
        heard = outputs.reshape(*outputs.shape[:2], fields[0, ..., 0].size) @ fields.reshape(
            len(fields), -1, fields.shape[-1]
        )
        return np.concatenate([self.mesh.element.trace @ fields, heard], axis=1)

    def transfer(self, operator: StructuredOperator) -> Array:
        """K(z) = C (z - T)^-1 B."""
        return transfer_from_maps(operator, self.maps(operator)[:, None])[0]


def panel_inverses(mesh: Mesh, local: Array, group: Array, z: complex = 0.0) -> Array:
    matrices, which = panel_matrices(mesh, local, group)
    widths = np.empty((len(matrices), 1, 1))
    widths[which, 0, 0] = mesh.widths
    shift = (z if z.imag else z.real) * np.eye(matrices.shape[1])
    inverses = np.empty(matrices.shape, dtype=shift.dtype)
    for start in range(0, len(matrices), _CHUNK):
        part = slice(start, start + _CHUNK)
        inverses[part] = np.linalg.inv(matrices[part] + shift * widths[part]) * widths[part]
    return inverses if np.array_equal(which, np.arange(len(which))) else inverses[which]


def shifted(operator: StructuredOperator, z: complex = 0.0) -> Sweep:
    inverses = [panel_inverses(operator.mesh, operator.local, group, z) for group in operator.groups]
    return Sweep(operator.mesh, operator.local, operator.links, operator.groups, inverses)


@dataclass(frozen=True, eq=False)
class Resolvent:
    """(z - T - B C)^-1: two sweeps and one small system."""

    operator: StructuredOperator
    sweep: Sweep
    closure: Array  # (I - K(z))^-1

    def solve(self, source: Array) -> Array:
        free = self.sweep.solve(source[..., None])[..., 0]
        return (
            free + self.sweep.solve(self.operator.feed(self.closure @ self.operator.observe(free))[..., None])[..., 0]
        )

    def solve_transposed(self, source: Array) -> Array:
        free = self.sweep.solve_transposed(source[..., None])[..., 0]
        fed_back = self.operator.observe_transposed(self.operator.feed_transposed(free) @ self.closure)
        return free + self.sweep.solve_transposed(fed_back[..., None])[..., 0]


def resolvent(operator: StructuredOperator, z: complex) -> Resolvent:
    sweep = shifted(operator, z)
    return Resolvent(operator, sweep, np.linalg.inv(np.eye(operator.rank) - sweep.transfer(operator)))
