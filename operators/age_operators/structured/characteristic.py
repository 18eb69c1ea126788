"""The characteristic determinant det(I - K(z)) at many points at once.

Each panel's matrix is diagonalised once, so a further point costs products and no factorisation. That loses the
digits of the eigenvectors' condition number (four, with ten nodes), which a count can spare. Roots are then
converged by `eigenpair`, which does not use this shortcut.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.polynomial import chebyshev

from ..arrays import Array, Function
from .graphs import reachability
from .operator import StructuredOperator
from .solve import panel_matrices, shifted
from .transfer import join_runs, runs_of, transfer_from_maps, transfer_from_runs

_BATCH = 150_000  # complex numbers in a working array
_WORST_CONDITION = 1e9
_INTERPOLATED = 1e-5  # the accuracy asked of each entry of an interpolated map


@dataclass(frozen=True, eq=False)
class _Stage:
    """One group of components, in the eigenbasis of each panel."""

    poles: Array  # (panel, mode)
    columns: int  # how many of the leading columns reach this group
    sources: Array  # (panel, mode, column)
    couplings: list[tuple[int, Array]]  # from earlier stages
    rows: Array  # the rows of the panel's map that this group adds to
    readout: Array  # (panel, row, mode)


def cost(operator: StructuredOperator, panels: int) -> int:
    """The numbers handled for one point z, if the operator had so many panels."""
    columns, rows = (operator.width + index.shape[1] for index in (operator.input_index, operator.output_index))
    return panels * columns * (operator.width * operator.mesh.element.size + rows) + 4 * operator.rank**2


class Characteristic:
    """Call it with an array of points to get log det(I - K(z))."""

    def __init__(self, operator: StructuredOperator) -> None:
        self.operator = operator
        mesh, width = operator.mesh, operator.width
        element, panels = mesh.element, mesh.panels
        lift = np.eye(width)[:, None, :] * (element.lift / mesh.widths[:, None])[:, None, :, None]
        sources = np.concatenate([lift, operator.inputs], axis=-1)
        trace = np.broadcast_to(np.eye(width)[:, :, None] * element.trace, (panels, width, width, element.size))
        readout = np.concatenate([trace, operator.weighted_outputs], axis=1)
        # Columns go in the order in which they first reach a group, so that early groups skip the later ones.
        reached = reachability(operator.links).astype(int) @ sources.any(axis=(0, 2)) > 0
        alive = np.array([reached[group[0]] for group in operator.groups])
        first = np.where(alive.any(axis=0), alive.argmax(axis=0), len(alive))
        order = np.argsort(first, kind="stable")
        self._unsort, self._shape = np.argsort(order), (readout.shape[1], len(order))
        self._stages: list[_Stage] = []
        self._sound = True
        bases: list[Array] = []
        for number, group in enumerate(operator.groups):
            matrices, which = panel_matrices(mesh, operator.local, group)
            values, vectors = np.linalg.eig(matrices)
            inverse = np.linalg.inv(vectors)
            self._sound &= bool(np.abs(inverse).max() < _WORST_CONDITION)
            vectors, inverse = vectors[which].astype(complex), inverse[which].astype(complex)
            couplings = []
            for earlier, other in enumerate(operator.groups[:number]):
                if operator.links[np.ix_(group, other)].any():
                    basis = bases[earlier].reshape(panels, len(other), element.size, -1)
                    fed = np.einsum("kijn,kjnm->kinm", operator.local[:, group[:, None], other], basis)
                    couplings.append((earlier, inverse @ fed.reshape(panels, vectors.shape[1], -1)))
            columns = int(np.count_nonzero(first <= number))
            seen = readout[:, :, group].reshape(panels, readout.shape[1], -1)
            rows = np.flatnonzero(seen.any(axis=(0, 2)))
            source = inverse @ sources[:, group][..., order[:columns]].reshape(panels, -1, columns)
            poles = -values[which] / mesh.widths[:, None]
            self._stages.append(_Stage(poles, columns, source, couplings, rows, seen[:, rows] @ vectors))
            bases.append(vectors)
        self.rightmost_pole = max(float(stage.poles.real.max()) for stage in self._stages)

    def _maps(self, z: Array) -> Array:
        if not self._sound:
            return np.stack([shifted(self.operator, point).maps(self.operator) for point in z], axis=1).astype(complex)
        panels = self.operator.mesh.panels
        maps = np.zeros((panels, *self._shape, len(z)), dtype=complex)
        fields: list[Array] = []
        for stage in self._stages:
            field = np.empty((*stage.sources.shape, len(z)), dtype=complex)
            field[:] = stage.sources[..., None]
            flat = field.reshape(panels, field.shape[1], -1)
            for earlier, coupling in stage.couplings:
                flat[:, :, : fields[earlier].shape[2]] += coupling @ fields[earlier]
            field *= np.reciprocal(z - stage.poles[:, :, None])[:, :, None, :]
            fields.append(flat)
            maps[:, stage.rows, : stage.columns] += (stage.readout @ flat).reshape(panels, -1, stage.columns, len(z))
        return np.ascontiguousarray(maps[:, :, self._unsort].transpose(0, 3, 1, 2))

    def _batches(self, z: Array) -> list[Array]:
        return np.array_split(
            np.asarray(z, dtype=complex),
            -(-len(z) // max(_BATCH * 4 // cost(self.operator, self.operator.mesh.panels), 8)),
        )

    def _transfer(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return transfer_from_maps(self.operator, self._maps(z))

    def transfer(self, z: Array) -> Array:
        return np.concatenate([self._transfer(batch) for batch in self._batches(z)])

    def __call__(self, z: Array) -> Array:
        return np.concatenate([log_determinant(self._transfer(batch)) for batch in self._batches(z)])

    def along(self, line: float, height: float, samples: int) -> Function:
        """The same function on Re z = line, up to `height`, and faster if it is to be called at many `samples`.

        A run of panels that is a few years long varies slowly with z, although their product over a lifetime does
        not. So the runs' maps are computed at a few Chebyshev points and interpolated, if their coefficients decay.
        """
        operator, longest = self.operator, 24 / height
        starts = runs_of(operator, longest)
        for size in (28, 44):
            if samples < 3 * size:
                break
            x = np.cos(np.pi * (np.arange(size) + 0.5) / size)
            with np.errstate(all="ignore"):
                maps = [
                    join_runs(self._maps(batch), starts, operator.width)
                    for batch in self._batches(line + 0.5j * height * (1 + x))
                ]
                values = np.concatenate(maps, axis=1)
                to_coefficients = chebyshev.chebvander(x, size - 1).T * np.r_[1, np.full(size - 1, 2)][:, None] / size
                coefficients = to_coefficients @ values.reshape(len(values), size, -1).view(float)
            sizes = np.abs(coefficients.view(complex))
            if (sizes[:, -3:].max(axis=1) <= _INTERPOLATED * sizes.max(axis=1) + 1e-12 * sizes.max(axis=(0, 1))).all():
                return partial(self._interpolated, height, starts, coefficients)
        return self

    def _interpolated(self, height: float, starts: Array, coefficients: Array, z: Array) -> Array:
        logs, whole = [], runs_of(self.operator)
        for batch in np.array_split(z, -(-len(z) * (self.operator.rank**2 + coefficients[:, 0].size) // (2 * _BATCH))):
            if len(batch):
                maps = chebyshev.chebvander(2 * batch.imag / height - 1, coefficients.shape[1] - 1) @ coefficients
                maps = maps.view(complex).reshape(len(maps), len(batch), *self._shape)
                with np.errstate(all="ignore"):
                    maps = join_runs(maps, whole[starts], self.operator.width)
                    logs.append(log_determinant(transfer_from_runs(self.operator, maps, whole)))
        return np.concatenate(logs)


def log_determinant(transfer: Array) -> Array:
    """log det(I - K) for a stack of matrices, with the principal argument."""
    with np.errstate(all="ignore"):
        sign, size = np.linalg.slogdet(np.eye(transfer.shape[-1]) - transfer)
        return np.maximum(size, -1e4) + 1j * np.angle(sign)
