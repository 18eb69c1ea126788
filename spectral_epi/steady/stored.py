"""The little that a result keeps of a solved state, from which the solver's objects are rebuilt on demand.

Those objects hold sampled rates and factorisations for several meshes, which take megabytes. The unknowns, the edges
of the meshes and the eigenvalues give them back without any search.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh
from age_operators.spectrum.eigenpair import mode_at
from age_operators.structured.blocks import Block

from ..base.errors import ModelError
from ..base.progress import computation
from ..equations.discretization import Discretization
from ..equations.problem import bind
from ..equations.snapshot import Snapshot
from ..model.model import Model, compiled_of
from .equilibrium import Equilibrium
from .fixed import state_on
from .newton import solve_steady
from .spectrum.epidemic_cycle import Band
from .spectrum.loops import Loop, Root
from .spectrum.stability import Stability

_DROPPED: Any = None  # stands in a field that is rebuilt


def _function_samples(model: Model) -> Array:
    calls = compiled_of(model).python_calls
    return np.ravel([call.samples(compiled_of(model).demography.max_age, model.parameters, 50) for call in calls])


@dataclass(frozen=True, eq=False)
class StoredState:
    model: Model
    effort: int
    samples: Array  # of the model's Python functions, which may read variables that change later
    discretization: Discretization  # without its problem
    edges: Array
    unknowns: tuple[Array, Array]  # at the fine and the rough degree
    stability: Stability  # without its snapshot; its roots are the keys of `modes`
    modes: dict[Root, tuple[Block, Array, complex]]  # for a root without loop or mode: their block, edges and shift
    chosen: Mesh | None


def _with_roots(stability: Stability, new: dict[Root, Root], chosen: Snapshot | None) -> Stability:
    roots, unmatched = ([new[root] for root in group] for group in (stability.roots, stability.unmatched))
    cycle = stability.cycle and new[stability.cycle]
    return replace(stability, roots=roots, unmatched=tuple(unmatched), cycle=cycle, chosen=chosen)


def store(equilibrium: Equilibrium, stability: Stability) -> StoredState:
    problem, chosen = equilibrium.problem, stability.chosen.system.mesh if stability.chosen else None
    roots = filter(None, [*stability.roots, *stability.unmatched, stability.cycle])
    bare = {root: replace(root, loop=_DROPPED, mode=_DROPPED) for root in roots}
    return StoredState(
        problem.model,
        problem.effort,
        _function_samples(problem.model),
        replace(equilibrium.discretization, problem=_DROPPED),
        equilibrium.edges,
        (equilibrium.fine.x, equilibrium.rough.x),
        _with_roots(stability, bare, None),
        {bare[root]: (root.loop.block, root.mode.operator.mesh.edges, root.mode.z) for root in bare},
        chosen and Mesh(chosen.edges, chosen.element),
    )


@lru_cache(maxsize=4)
def restore_equilibrium(stored: StoredState) -> Equilibrium:
    if not np.allclose(_function_samples(stored.model), stored.samples, rtol=1e-11, atol=0, equal_nan=True):
        raise ModelError(
            "a Python function of the model gives other values than when it was analysed, perhaps because a variable "
            "that it reads has changed. Run analyze again; a parameter of the model keeps its value."
        )
    with computation("steady state", stored.model.file):
        discretization = replace(stored.discretization, problem=bind(stored.model, stored.effort))
        systems = discretization.system(stored.edges, "fine"), discretization.system(stored.edges, "rough")
        fine, rough = (
            solve_steady(system, x) or system.at(x) for system, x in zip(systems, stored.unknowns, strict=True)
        )
    return Equilibrium(discretization, fine, rough)


@lru_cache(maxsize=4)
def restore_stability(stored: StoredState) -> Stability:
    equilibrium, whole = restore_equilibrium(stored), {}
    loops = {block: Loop(equilibrium, block) for block, _, _ in stored.modes.values()}
    with computation("eigenfunctions", stored.model.file), np.errstate(all="ignore"):
        chosen = state_on(equilibrium, stored.chosen) if stored.chosen else None
        for root, (block, edges, z) in stored.modes.items():
            on_chosen = chosen and root not in stored.stability.unmatched
            loop = loops[block].on_all_ages if on_chosen and not isinstance(root, Band) else loops[block]
            operator = loop.operator_at(chosen) if chosen and on_chosen else loop.operator(edges, "fine")
            whole[root] = replace(root, loop=loop, mode=mode_at(operator, z))
    return _with_roots(stored.stability, whole, chosen)
