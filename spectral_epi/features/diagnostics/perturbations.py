"""The space in which perturbations of a state are measured: every compartment, weighted by the people of each age."""

from __future__ import annotations

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.norms import Space
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh, split
from age_operators.structured.blocks import Block
from age_operators.structured.operator import StructuredOperator
from spectral_epi.base.errors import ModelError
from spectral_epi.equations.problem import Problem
from spectral_epi.model.model import Model, require_ages
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.fixed import state_on

RAREST = 1e-14  # ages at which the stable profile is below this share of its peak are left out of the norm


def require_norm(model: Model, result: str) -> None:
    mend = "`analyze` gives its eigenvalues, and `simulate` its course."
    if model.pools:
        raise ModelError(
            f"{result} cannot be computed for a model with pools ({', '.join(model.pools)}), because no norm weighs "
            f"their amounts against people. {mend}",
            "pools",
            model.file,
        )
    require_ages(model, f"{result}, which is measured in a norm over age,", mend)


def galerkin(edges: Array, size: int) -> Mesh:
    """Norms use Galerkin elements, whose Gauss weights are their exact mass matrix and whose ageing never amplifies."""
    return Mesh(edges, element("galerkin", size))


def following_profile(problem: Problem, edges: Array) -> Array:
    """Edges between which the stable profile, the weight of the norm, changes by a modest factor."""
    for _ in range(6):
        profile = problem.host.profile(galerkin(edges, 3).nodes)
        steep = np.ptp(np.log(np.maximum(profile, RAREST * profile.max() / 10)), axis=1) > 2.5
        edges = split(edges, 1 + steep)
    return edges


def linearised(
    equilibrium: Equilibrium, mesh: Mesh, block: Block | None = None, rarest: float = RAREST
) -> tuple[StructuredOperator, Space]:
    """The generator, or one of its blocks, and the space that it acts on."""
    problem, snapshot = equilibrium.problem, state_on(equilibrium, mesh)
    operator = snapshot.generator(equilibrium.implicit, equilibrium.deflation)
    block = block or Block(np.arange(operator.rank), np.arange(operator.width))
    profile = snapshot.system.profile
    scalable = len(problem.newborns) and not problem.conserved and operator.rank - 1 in block.channels
    space = Space(
        mesh.weights * profile * (profile > rarest * profile.max()),
        zero_sums=tuple(equilibrium.implied_by(block.components).values()),
        ray=snapshot.field[:, block.components] if scalable else None,
    )
    return block.of(operator), space
