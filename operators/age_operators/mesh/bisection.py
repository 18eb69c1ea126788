"""Meshes that follow a moving solution: panels are halved where it is rough, and joined again where it is not."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..arrays import Array
from .elements import Element
from .panels import Mesh, split

DEEPEST = 24


@cache
def _maps(element: Element) -> tuple[Array, Array]:
    """From a panel's values to those of its two halves, and the projection back."""
    halves = element.interpolation(np.r_[element.nodes, 1 + element.nodes] / 2)
    return halves, (halves * np.tile(element.weights, 2)[:, None] / 2).T / element.weights[:, None]


@dataclass(frozen=True, eq=False)
class Bisected:
    """A mesh with each panel's place in the binary tree of a first panel: 1 at the root, 2n and 2n + 1 below n."""

    mesh: Mesh
    places: Array

    @cached_property
    def divisible(self) -> Array:
        return (self.places < 2**DEEPEST) & (self.mesh.widths > 1e-9 * self.mesh.edges[1:])

    def pairs(self) -> Array:
        """The panels whose next neighbour is their other half."""
        return np.flatnonzero((self.places[:-1] % 2 == 0) & (self.places[1:] == self.places[:-1] + 1))

    def loss(self, field: Array, pairs: Array) -> Array:
        """The mean change (pair, component) that joining would make in a field (panel, component, node)."""
        halves, back = _maps(self.mesh.element)
        both = np.concatenate([field[pairs], field[pairs + 1]], axis=-1)
        return np.abs(both - both @ (halves @ back).T) @ np.tile(self.mesh.element.weights, 2) / 2

    def changed(self, field: Array, halved: Array, pairs: Array) -> tuple[Bisected, Array]:
        """The mesh with the flagged panels halved and the given pairs joined, and the field on it."""
        halves, back = _maps(self.mesh.element)
        counts, places, field = 1 + halved.astype(int), self.places.copy(), field.copy()
        field[pairs] = np.concatenate([field[pairs], field[pairs + 1]], axis=-1) @ back.T
        places[pairs] //= 2
        counts[pairs + 1] = 0
        edges = split(np.delete(self.mesh.edges, pairs + 1), np.delete(counts, pairs + 1))
        first, cut = (np.cumsum(counts) - counts)[halved], field[halved] @ halves.T
        new_field, new_places = np.repeat(field, counts, axis=0), np.repeat(places * counts, counts)
        new_field[first], new_field[first + 1] = np.split(cut, 2, axis=-1)
        new_places[first + 1] += 1
        return Bisected(Mesh(edges, self.mesh.element), new_places), new_field
