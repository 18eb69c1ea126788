"""The space in which perturbations of a state are measured: the people in every compartment, and the pools' amounts."""

from typing import NamedTuple

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.norms import Space
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.structured.blocks import Block
from age_operators.structured.operator import StructuredOperator
from spectral_epi.analysis.unknowns import unknowns_of
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.fixed import state_on

RAREST = 1e-14  # ages at which the stable profile is below this share of its peak are left out of the norm


class Linearised(NamedTuple):
    operator: StructuredOperator
    space: Space
    places: Array  # of each entry of the space (see `Unknowns`)
    nodes: Array  # its age or time since entry; NaN for an amount
    names: tuple[str, ...]  # of the compartments and pools that the space covers


def galerkin(edges: Array, size: int) -> Mesh:
    """Norms use Galerkin elements, whose Gauss weights are their exact mass matrix and whose ageing never amplifies."""
    return Mesh(edges, element("galerkin", size))


def linearised(equilibrium: Equilibrium, mesh: Mesh, block: Block | None = None, rarest: float = RAREST) -> Linearised:
    """The generator, or one of its blocks, and the space that it acts on."""
    snapshot, implicit = state_on(equilibrium, mesh), equilibrium.implicit
    operator, unknowns = snapshot.generator(implicit, equilibrium.deflation), unknowns_of(snapshot.system, implicit)
    block = block or Block(np.arange(operator.rank), np.arange(operator.width))
    held = [*unknowns.components[block.components], *unknowns.pools[np.isin(operator.pools, block.channels)]]
    implied = [place for place, group in implicit.items() if np.isin(group, held).sum() == len(group) - 1 > 0]
    places, totals, density = unknowns.places, unknowns.totals, unknowns.density
    covered, common = np.isin(places, held + implied), density > rarest * density.max(axis=(0, 2), keepdims=True)
    measure = unknowns.entries(mesh.weights[:, None] * density * common, 1.0)
    # A total is kept at zero by its implicit place or, if it has none, by a multiple of the state itself.
    ray = np.isin(places, list(implicit))
    ray = np.where(np.isin(totals, totals[ray]), ray, unknowns.entries(snapshot.field[:, unknowns.fields], 0.0))
    # It binds a block only if the ray lies there, and not, say, a strain that the state lacks.
    binds = np.bincount(totals + 1, measure * ray * np.where(covered, 1, -1))[totals + 1] > 0
    operator, parts = block.of(operator), (np.isin(places, held), measure, np.where(binds, totals, -1), ray)
    return Linearised(
        operator,
        Space(operator.state_shape, *(part[covered] for part in parts)),
        places[covered],
        unknowns.entries(mesh.nodes[:, None], np.nan)[covered],
        tuple(dict.fromkeys(unknowns.names[place] for place in sorted(held + implied))),
    )
