"""The mesh of a run: the equations on it, how errors are weighed, and where it should change."""

from collections.abc import Sequence

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.stages import Norms
from age_operators.mesh.bisection import Bisected
from age_operators.structured.sums import weighted_sums
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.spaces.space import Space
from spectral_epi.equations.system import System

_MOST_UNKNOWNS = 150_000
_ROUGH, _TOO_ROUGH = 0.05, 0.25  # a new mesh halves the panels that are above the first, once any is above the second
_ALLOWED = 5.0  # times the bound on a size: sizes are integrals, and far more accurate than the field at each age


def _norms(space: Space, importance: Array) -> Norms:
    """Of the errors in a state, for each compartment and then each pool."""
    weights, count = space.people_in_state, space.problem.width + space.problem.layout.amounts
    (panels, _, size), (components, amounts) = space.field_shape, space.of_parts(np.arange(count))
    of_field = importance[:panels, components].repeat(size)
    weights[: len(of_field)] *= of_field
    return Norms(weights, np.concatenate([np.tile(components.repeat(size), panels), amounts]), count)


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
        self._owners = np.tile(np.arange(problem.width), tree.mesh.panels)
        self._panel_weights = self._people.sum(axis=2) * importance
        self._counted = tree.divisible * (self._people.size < _MOST_UNKNOWNS) / _ALLOWED
        self._counted[-1] *= not space.lumped
        self.norms = _norms(space, importance)

    def masses(self, states: Array) -> Array:
        """Of the compartments, and then the pools."""
        fields, amounts = self.space.unpack(states)
        panels, width, size = self._people.shape
        rows = fields.reshape(-1, panels * width, size)
        masses = weighted_sums(self._people.reshape(-1, 1, size), self._owners, rows, width).reshape(
            *fields.shape[:-3], width
        )
        return np.concatenate([masses, amounts], axis=-1) if amounts.size else masses

    def roughness(self, field: Array, bounds: Array) -> Array:
        """Each panel's error over its bound; zero where it cannot be halved."""
        last = np.abs(self.mesh.element.to_coefficients[-2:] @ field.reshape(-1, field.shape[-1]).T)
        errors = (last[0] + last[1]).reshape(field.shape[:-1]) * (self._panel_weights / bounds[: field.shape[-2]])
        return errors.swapaxes(-1, -2).copy().max(axis=-2) * self._counted

    def changes(self, field: Array, bounds: Array) -> tuple[Array, Array] | None:
        """The panels to halve, which are rough or about to meet a front, and the pairs that it has left behind.

        A new mesh costs about as much as a step. So it waits until it is needed, and is then made to last.
        """
        roughness, widths, pairs = self.roughness(field, bounds), self.mesh.widths, self.tree.pairs()
        rougher = np.maximum(roughness[pairs], roughness[pairs + 1])
        pairs, needed = pairs[rougher < _ROUGH / 30], roughness.max() > _TOO_ROUGH
        if not needed and 10 * len(pairs) <= len(widths):
            return None
        ahead = np.concatenate([[0.0], np.where(roughness > _ROUGH / 10, widths, 0)[:-1]])
        meeting = (ahead > 0) & (widths > 2.5 * ahead) & (self.tree.places > 1) & (roughness > _ROUGH / 300)
        if len(pairs := pairs[ahead[pairs] == 0]):
            weights = np.maximum(self._panel_weights[pairs], self._panel_weights[pairs + 1])
            losses = (self.tree.loss(field, pairs) * weights / bounds[: field.shape[1]]).max(axis=1)
            pairs = pairs[losses < _ROUGH / 30 * _ALLOWED]
        return ((roughness > _ROUGH) | meeting, pairs) if needed or 10 * len(pairs) > len(widths) else None
