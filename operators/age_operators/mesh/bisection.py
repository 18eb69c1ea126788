"""Meshes that follow a moving solution: panels are halved where it is rough, and joined again where it is not."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from ..arrays import Array
from .elements import Element
from .panels import Mesh

DEEPEST = 24  # halvings of a first panel, which leave 6e-8 of its width


@lru_cache(maxsize=256)
def _maps(element: Element, share: float) -> tuple[Array, Array]:
    """From a panel's values to those of its two parts, of which the first has this share, and the projection back."""
    parts = element.interpolation(np.r_[share * element.nodes, share + (1 - share) * element.nodes])
    weights = np.r_[share * element.weights, (1 - share) * element.weights]
    return parts, (parts * weights[:, None]).T / element.weights[:, None]


@dataclass(frozen=True, eq=False)
class Bisected:
    """A mesh with each panel's place in the binary tree of a first panel: 1 at the root, 2n and 2n + 1 below n.

    A panel that has any of the `cuts` inside is divided at the one nearest its middle. A layer then takes few panels.
    """

    mesh: Mesh
    places: Array
    cuts: Array = field(default_factory=lambda: np.empty(0))

    @cached_property
    def divisible(self) -> Array:
        return (self.places < 2**DEEPEST) & (self.mesh.widths > 1e-9 * self.mesh.edges[1:])

    def pairs(self) -> Array:
        """The panels whose next neighbour is their other half."""
        return np.flatnonzero((self.places[:-1] % 2 == 0) & (self.places[1:] == self.places[:-1] + 1))

    def _stacked(self, shares: Array) -> tuple[Array, Array]:
        size, found = self.mesh.element.size, [_maps(self.mesh.element, share) for share in shares.round(14).tolist()]
        parts, back = (np.array([maps[k].T for maps in found]) for k in (0, 1))
        return parts.reshape(-1, size, 2 * size), back.reshape(-1, 2 * size, size)

    def _joined(self, field: Array, pairs: Array) -> tuple[Array, Array]:
        """The field on the joined panels, and its change at the nodes of their two parts."""
        widths, both = self.mesh.widths, np.concatenate([field[pairs], field[pairs + 1]], axis=-1)
        parts, back = self._stacked(widths[pairs] / (widths[pairs] + widths[pairs + 1]))
        joined = both @ back
        return joined, joined @ parts - both

    def loss(self, field: Array, pairs: Array) -> Array:
        """The mean change (pair, component) that joining would make in a field (panel, component, node)."""
        weights = np.concatenate([self.mesh.weights[pairs], self.mesh.weights[pairs + 1]], axis=-1)[:, None]
        return (np.abs(self._joined(field, pairs)[1]) * weights).sum(axis=-1) / weights.sum(axis=-1)

    def _middles(self, panels: Array) -> Array:
        middles = self.mesh.midpoints[panels]
        if not len(self.cuts):
            return middles
        nearest = self.cuts[np.abs(self.cuts - middles[:, None]).argmin(axis=1)]
        return np.where(np.abs(nearest - middles) < (0.5 - 1e-6) * self.mesh.widths[panels], nearest, middles)

    def changed(self, field: Array, halved: Array, pairs: Array) -> tuple[Bisected, Array]:
        """The mesh with the flagged panels halved and the given pairs joined, and the field on it."""
        mesh, counts, places, field = self.mesh, 1 + halved.astype(int), self.places.copy(), field.copy()
        field[pairs] = self._joined(field, pairs)[0]
        places[pairs] //= 2
        counts[pairs + 1] = 0
        middles, first = self._middles(halved), (np.cumsum(counts) - counts)[halved]
        cut = field[halved] @ self._stacked((middles - mesh.edges[:-1][halved]) / mesh.widths[halved])[0]
        new_field, new_places = np.repeat(field, counts, axis=0), np.repeat(places * counts, counts)
        new_field[first], new_field[first + 1] = np.split(cut, 2, axis=-1)
        new_places[first + 1] += 1
        edges = np.sort(np.concatenate([np.delete(mesh.edges, pairs + 1), middles]))
        return replace(self, mesh=Mesh(edges, mesh.element), places=new_places), new_field
