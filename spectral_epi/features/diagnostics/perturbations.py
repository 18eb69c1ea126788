"""The space in which perturbations of a state are measured: the people in every compartment, and the pools' amounts."""

from typing import Any, NamedTuple

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.norms import Space
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.structured.blocks import Block
from age_operators.structured.continuous import ContinuousOperator
from age_operators.structured.operator import StructuredOperator
from spectral_epi.analysis.result import equilibrium_of
from spectral_epi.analysis.selection import require_state
from spectral_epi.analysis.unknowns import unknowns_of
from spectral_epi.base.errors import ModelError
from spectral_epi.equations.clocks import refuse_clocks
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.fixed import state_on

from ..operators.operator import AgeOperator, whole_of

RAREST = 1e-14  # ages at which the stable profile is below this share of its peak are left out of the norm
_CRUDER_END = 0.7  # of the mesh of an operator on unbounded ages


class Linearised(NamedTuple):
    operator: StructuredOperator
    space: Space
    places: Array  # of each entry of the space (see `Unknowns`)
    nodes: Array  # its age or time since entry; NaN for an amount
    names: tuple[str, ...]  # of the compartments and pools that the space covers


def require_state_or_operator(given: Any) -> None:
    if not isinstance(given, AgeOperator):
        require_state(given, "Take one from analyze(model).states, or give an AgeOperator.")
        refuse_clocks(equilibrium_of(given).problem, "the norm of a disturbance")
    elif (tail := whole_of(given).tail) and tail.feeds_all_ages:
        raise ModelError(
            "it does not fade in its first age, so u has no finite norm. Multiply u by a weight that fades.", "K"
        )


def operator_norm(operator: AgeOperator) -> str:
    tail = whole_of(operator).tail
    return f"L2 of {'(1 + a) u' if tail and tail.sees_all_ages else 'u'}, and of any x"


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


def operator_on(
    whole: ContinuousOperator, names: tuple[str, ...], power: int, block: Block | None, mesh: Mesh, crude: bool = False
) -> Linearised:
    """A user's operator, or one of its blocks, with the measure of the L1 or the L2 norm of u and x.

    The ages beyond an unbounded operator's mesh count by their totals. If `crude`, they begin sooner. A total is no
    bounded functional on plain L2, so if the operator takes one, the norm is that of (1 + a) u.
    """
    if crude and whole.tail:
        mesh = Mesh(
            mesh.edges[: mesh.edges.searchsorted(max(_CRUDER_END * mesh.edges[-1], whole.tail.settled)) + 1],
            mesh.element,
        )
    operator, count = whole.on(mesh), len(names)
    block = block or Block(np.arange(operator.rank), np.arange(operator.width))
    pools = whole.width + np.flatnonzero(np.isin(operator.pools, block.channels))
    weights, of_tail = mesh.weights * whole.speeds(mesh.nodes) ** (1 - power), float(power == 1)
    if power == 2 and whole.tail and whole.tail.sees_all_ages:
        weights, of_tail = weights * (1 + whole.sizes(mesh.nodes)) ** 2, 1 + whole.sizes(mesh.edges[-1:])[0]
    operator = block.of(operator)

    def entries(of_field: Array, of_pools: Array) -> Array:
        return np.append(np.broadcast_to(of_field, operator.field_shape), of_pools)

    places, measure = (
        entries(block.components[:, None], pools),
        entries(weights[:, None], np.where(pools < count, 1.0, of_tail)),
    )
    space = Space(operator.state_shape, places >= 0, measure, np.full(len(places), -1), 0 * measure)
    covered = tuple(names[place] for place in np.unique(places[places < count]))
    return Linearised(operator, space, places, entries(mesh.nodes[:, None], np.nan * pools), covered)
