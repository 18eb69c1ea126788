"""The mesh of a run: the equations on it, how errors are weighed, and where it should change."""

import math
from collections.abc import Sequence

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.stages import Norms
from age_operators.mesh.bisection import Bisected
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.system import System

_MOST_UNKNOWNS = 150_000
_ALLOWED = 5.0  # times the bound on a size: sizes are integrals, and far more accurate than the field at each age


class Grid:
    """The `bounds` that its methods take are the errors allowed in each compartment's size."""

    def __init__(self, problem: Problem, scales: Sequence[float], tree: Bisected) -> None:
        self.tree, self.mesh = tree, tree.mesh
        self.system = System.on(problem, tree.mesh, scales, lumped=bool(problem.tail), spanning=True)
        self.space = self.system.space
        # An error within a very narrow panel only moves people a little in age, so it counts for less, by the
        # square of the width. A front then costs half as many steps for the same error in the totals.
        importance = np.ones((tree.mesh.panels, problem.width))
        for i in self.space.components.tolist():
            narrow = problem.stays[i].mean / 30 if i in problem.stays else problem.host.mean_age / 80
            importance[:, i] = np.minimum(tree.mesh.widths / narrow, 1) ** 2
        self._people, space = self.space.people, self.space
        self._panel_weights = self._people.sum(axis=2) * importance
        weights, shape, count = space.people_in_state, space.field_shape, problem.width + problem.layout.amounts
        weights[: math.prod(shape)].reshape(shape)[:] *= importance[: shape[0], space.components, None]
        parts = np.broadcast_to(space.spread(np.arange(count)), shape if math.prod(shape) == len(weights) else len(weights))
        self.norms = Norms(weights, parts.ravel(), count)  # of errors, by compartment and then pool

    def masses(self, states: Array) -> Array:
        """Of the compartments, and then the pools."""
        fields, amounts = self.space.unpack(states)
        people = fields * self._people
        by_node = np.ones(len(self._people)) @ people.reshape(*people.shape[:-2], -1)
        return np.concatenate([by_node.reshape(*people.shape[:-3], *people.shape[-2:]).sum(axis=-1), amounts], axis=-1)

    def roughness(self, field: Array, bounds: Array) -> Array:
        """Each panel's error over its bound; zero where it cannot be halved."""
        errors = (self.mesh.tails(field) * self._panel_weights / bounds[: field.shape[-2]]).max(axis=-1)
        errors[..., -1] *= not self.space.lumped
        return errors / _ALLOWED * self.tree.divisible * (self._people.size < _MOST_UNKNOWNS)

    def changes(self, field: Array, bounds: Array) -> tuple[Array, Array]:
        """The panels to halve, which are rough or about to meet a front, and the pairs that it has left behind."""
        roughness, widths, pairs = self.roughness(field, bounds), self.mesh.widths, self.tree.pairs()
        ahead = np.concatenate([[0.0], np.where(roughness > 0.03, widths, 0)[:-1]])
        halved = (roughness > 0.3) | (
            (ahead > 0) & (widths > 2.5 * ahead) & (self.tree.places > 1) & (roughness > 1e-3)
        )
        pairs = pairs[(np.maximum(roughness[pairs], roughness[pairs + 1]) < 0.01) & (ahead[pairs] == 0)]
        if len(pairs):
            weights = np.maximum(self._panel_weights[pairs], self._panel_weights[pairs + 1])
            pairs = pairs[
                (self.tree.loss(field, pairs) * weights / bounds[: field.shape[1]]).max(axis=1) < 0.01 * _ALLOWED
            ]
        return halved, pairs
