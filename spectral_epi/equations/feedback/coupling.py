"""How the feedbacks and the field meet on one mesh. It depends neither on time nor on the strength of a force."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.operator import integrate

from .vector import Feedback

if TYPE_CHECKING:
    from ..spaces.space import Space


class Coupling:
    """Each panel lists only its live channels, in the slots of `StructuredOperator`."""

    def __init__(self, feedback: Feedback, space: Space) -> None:
        problem, layout, ages = space.problem, space.problem.layout, space.mesh.nodes
        panels, size = ages.shape
        members = np.vstack([np.arange(layout.cells)[:, None] == problem.cell_of, np.ones(problem.width)])
        counted = np.tile(np.arange(layout.sizes.start, layout.sizes.stop + 1), (panels, 1))
        sizes = space.profiles[:, None] * members[..., None], counted  # of the cells, and the total
        weights, indices = zip(*(part for kind in feedback.kinds for part in kind.observe(space)), sizes, strict=True)
        self.outputs, self.output_index = np.concatenate(weights, axis=1), np.concatenate(indices, axis=1)
        self.identity = np.eye(self.output_index.max() + 1)  # on y
        self._weighted = self.outputs * space.mesh.weights[:, None, None]
        self.rows: dict[str, Array] = {}  # of each force's kernel (panel, node, slot)
        self._row_index: dict[str, Array] = {}
        for force in problem.forces:
            rows, index = force.kernel.rows(ages.ravel())
            for label, channels in force.copies.items():
                self.rows[label] = rows.reshape(panels, size, -1)
                self._row_index[label] = channels.start + index[size // 2 :: size]
        shift = np.tile(layout.indices[layout.shift], (panels, 1))
        self.input_index = np.concatenate([*self._row_index.values(), shift], axis=1)
        self.newborns = np.zeros((problem.width, layout.pools.stop))  # from the whole vector
        self.newborns[problem.newborns, layout.indices[layout.births]] = 1

    def observe(self, field: Array) -> Array:
        """y."""
        return integrate(self._weighted, self.output_index, self.identity, field)

    def forces(self, x: Array) -> dict[str, Array]:
        """Those that the population exerts, at the nodes."""
        return {
            name: np.einsum("kns,...ks->...kn", rows, x[..., self._row_index[name]]) for name, rows in self.rows.items()
        }
