"""How the feedbacks and the field meet on one mesh. It depends neither on time nor on the strength of a force."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.operator import StructuredOperator, integrate
from age_operators.structured.parallel import ParallelOperator, integrate_parts
from age_operators.structured.sums import weighted_sums
from age_operators.structured.transport import Transport

from .kind import Integrals
from .vector import Feedback

if TYPE_CHECKING:
    from ..spaces.space import Space


_identity = lru_cache(maxsize=2)(np.eye)  # shared by all meshes, as it may be large


def _sizes(space: Space) -> list[Integrals]:
    """Of the cells if they are needed, and the total."""
    problem, layout, panels = space.problem, space.problem.layout, np.zeros((space.mesh.panels, 1), dtype=int)
    total = space.profiles[:, None], panels + layout.sizes.stop
    if not layout.cells:
        return [total]
    cells, slot_of = problem.by_part(problem.cell_of)
    members = np.arange(cells.shape[1])[:, None] == slot_of
    return [(total[0] * members[..., None], layout.sizes.start + cells[:, None] + panels), total]


class Coupling:
    """Each panel lists only its live channels, in the slots of `StructuredOperator` or of `ParallelOperator`."""

    def __init__(self, feedback: Feedback, space: Space) -> None:
        problem, layout, ages = space.problem, space.problem.layout, space.mesh.nodes
        (panels, size), self._part_of, parts = ages.shape, problem.part_of, problem.part_of.max() + 1

        def joined(indices: Sequence[Array]) -> Array:
            index = np.concatenate([own + np.zeros((parts, 1, 1), dtype=int) for own in indices], axis=-1)
            return index if parts > 1 else index[0]

        observed = [*(part for kind in feedback.kinds for part in kind.observe(space)), *_sizes(space)]
        weights, indices = zip(*observed, strict=True)
        self.outputs, self.output_index = np.concatenate(weights, axis=1), joined(indices)
        self.identity = _identity(int(self.output_index.max()) + 1)  # on y
        self._weighted = self.outputs * space.mesh.weights[:, None, None]
        self._rows = self._weighted.reshape(*self._weighted.shape[:2], -1)
        self.rows: dict[str, Array] = {}  # of each copy's kernel (panel, node, slot)
        self.slots: dict[str, slice] = {}  # of each copy, among the inputs
        self._row_index: dict[str, Array] = {}
        fed, start = [], 0
        for force in problem.forces:
            rows, index = force.kernel.rows(ages.ravel())
            rows, index = rows.reshape(panels, size, -1), index[size // 2 :: size]
            for label, channels in force.copies.items():
                self.rows[label], self._row_index[label] = rows, channels.start + index
            for copies in problem.by_part(force.copy_of)[0].T:
                slots = slice(start, start := start + index.shape[1])
                self.slots |= {force.labels[copy]: slots for copy in copies.tolist()}
                fed.append(force.channels.start + force.kernel.rank * copies[:, None, None] + index)
        self.input_index = joined([*fed, np.tile(layout.indices[layout.totals.start :], (panels, 1))])
        self.newborns = np.zeros((problem.width, layout.pools.stop))  # from the whole vector
        self.newborns[problem.newborns, layout.indices[layout.births]] = 1

    def observe(self, field: Array) -> Array:
        """y."""
        if self.output_index.ndim > 2:
            return integrate_parts(self._weighted, self.output_index[self._part_of], len(self.identity), field)
        if field.dtype != float or field.ndim > 4:
            return integrate(self._weighted, self.output_index, self.identity, field)
        y = weighted_sums(self._rows, self.output_index, field.reshape(-1, *self._rows.shape[::2]), len(self.identity))
        return y if field.ndim == 4 else y[0]

    def operator(self, transport: Transport, inputs: Array, inflow: Array, mixing: Array) -> StructuredOperator:
        arrays = transport, inputs, self.input_index, self.outputs, self.output_index, inflow, mixing
        return (
            ParallelOperator(*arrays, part_of=self._part_of)
            if self.input_index.ndim > 2
            else StructuredOperator(*arrays)
        )

    def forces(self, x: Array) -> dict[str, Array]:
        """Those that the population exerts, at the nodes."""
        forces = {}
        for name, rows in self.rows.items():
            slots = x.take(self._row_index[name], axis=-1)
            forces[name] = rows[..., 0] * slots if rows.shape[-1] == 1 else np.einsum("kns,...ks->...kn", rows, slots)
        return forces
