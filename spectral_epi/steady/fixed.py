"""Solve on a mesh that the user chose, starting from the converged answer."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from age_operators.mesh.elements import METHODS, element, size_for_degree
from age_operators.mesh.panels import Mesh, merge
from age_operators.spectrum.eigenpair import newton
from age_operators.spectrum.roots import RESOLUTION, polish
from age_operators.structured.characteristic import Characteristic

from ..base import limits
from ..base.errors import AccuracyError, ModelError, located
from ..equations.discretization import Discretization, Settings, whole_number
from ..equations.problem import Problem, uncontrolled
from ..equations.snapshot import Snapshot
from ..equations.system import System
from ..model.mixing import choice
from ..model.rates import increasing_ages
from .equilibrium import Equilibrium
from .generations import Generations, controlled_scales, generations
from .newton import solve_steady
from .spectrum.epidemic_cycle import Band, is_band
from .spectrum.loops import Root, edges_on_all_ages
from .spectrum.stability import Stability


@dataclass(frozen=True, eq=False)
class MeshChoice:
    """`panels` is a number of equal panels or a list of edges; the model's breakpoints are added. None: automatic."""

    panels: Any
    degree: int | None
    method: str

    def __post_init__(self) -> None:
        with located("method"):
            choice(self.method, METHODS)
        if self.degree is not None:
            whole_number(self.degree, "degree", int(self.method == "chebyshev"), limits.DEGREE)
        if hasattr(self.panels, "__len__"):
            with located("panels"):
                increasing_ages(self.panels, limits.UNKNOWNS)
        elif self.panels is not None:
            whole_number(self.panels, "panels", 1, limits.UNKNOWNS)

    def mesh(self, problem: Problem, automatic: np.ndarray) -> Mesh:
        return self.through(problem.breaks, automatic, problem.width)

    def through(self, breaks: np.ndarray, automatic: np.ndarray, width: int) -> Mesh:
        """For a field of `width` components, whose `breaks` include both ends."""
        size = Settings().sizes["rough"] if self.degree is None else size_for_degree(self.method, self.degree)
        edges, end = automatic, breaks[-1]
        if self.panels is not None:
            chosen = self.panels if hasattr(self.panels, "__len__") else np.linspace(0, end, self.panels + 1)
            edges = merge(breaks, chosen, end=end)
        if len(edges) * size * width > limits.UNKNOWNS:
            raise ModelError(
                f"the mesh has more than {limits.UNKNOWNS:,} unknowns. Use fewer panels or a lower degree.", "panels"
            )
        return Mesh(edges, element(self.method, size))


def generations_on(discretization: Discretization, mesh: Mesh) -> tuple[Generations, Generations]:
    """R0 and the reproduction number of the discrete model, which is calibrated on its own mesh."""
    problem = discretization.problem
    baseline = uncontrolled(problem)
    own = Mesh(merge(baseline.breaks, mesh.edges, end=baseline.host.end), mesh.element)
    basic = generations(System.on(baseline, own, baseline.scales), [force.r0 for force in baseline.forces])
    if baseline is problem:
        return basic, basic
    return basic, generations(System.on(problem, mesh, controlled_scales(problem, basic.scales)))


def state_on(equilibrium: Equilibrium, mesh: Mesh) -> Snapshot:
    discretization = equilibrium.discretization
    scales = (
        generations_on(discretization, mesh)[1].scales if discretization.problem.calibrated else discretization.scales
    )
    snapshot = solve_steady(System.on(discretization.problem, mesh, scales), equilibrium.fine.x)
    if (
        not snapshot
        or snapshot.prevalence[discretization.problem.infected].sum()
        < 1e-9 * equilibrium.fine.prevalence[discretization.problem.infected].sum()
    ):
        raise AccuracyError(
            "A steady state of the model has no counterpart on this mesh. Use more panels or a higher degree."
        )
    return snapshot


def root_on(root: Root, snapshot: Snapshot, guess: complex | None = None) -> Root:
    """The eigenvalue of the discrete model that continues `root`, with its distance from the truth as its error."""
    start, loop = root.value if guess is None else guess, root.loop.on_all_ages
    pair = newton(loop.operator_at(snapshot), start, 1e-14 * abs(root.value), root.loop.trust(root.value))
    drift = abs(pair.value - root.value)
    return replace(
        root, value=pair.value, error=drift + root.error + pair.error, drift=drift, loop=loop, mode=pair.mode
    )


def _upper(z: complex) -> complex:
    return complex(z.real, abs(z.imag))


def counterparts(roots: list[Root], snapshot: Snapshot) -> dict[Root, Root]:
    """The discrete model's eigenvalue for each of the `roots` that has one of its own.

    A mesh that does not resolve a chain of eigenvalues has fewer there, so Newton's method leads from several to the
    same one. It goes to the nearest of them.
    """
    first = {root: root_on(root, snapshot) for root in roots}
    matched: dict[Root, Root] = {}
    for root in sorted(roots, key=lambda root: np.nan_to_num(first[root].drift, nan=np.inf)):
        trust = root.loop.trust(root.value)
        near = RESOLUTION * (abs(root.value) + trust)
        rivals = [other for other in matched if other.loop is root.loop and abs(other.value - root.value) > near]
        taken = np.array([_upper(matched[other].value) for other in rivals], dtype=complex)

        def free(moved: Root, root: Root = root, near: float = near, taken: np.ndarray = taken) -> bool:
            settled = moved.error - moved.drift - root.error < 100 * near
            return settled and np.abs(taken - _upper(moved.value)).min(initial=np.inf) > near

        moved = first[root]
        if not free(moved):  # its own may be close by, and show once the others are divided out
            function, seed = Characteristic(moved.mode.operator), np.array([root.value], dtype=complex)
            for z in polish(function, seed, trust, root.value.real - trust, taken):
                moved = root_on(root, snapshot, z) if abs(z - root.value) < trust else moved
        if free(moved):
            matched[root] = moved
    return matched


def _band_on(band: Band, snapshot: Snapshot) -> Band:
    value = band.value_at(snapshot)
    return replace(band, value=value, error=band.error + abs(value - band.value), drift=abs(value - band.value))


def resolving_edges(equilibrium: Equilibrium, stability: Stability) -> np.ndarray:
    return edges_on_all_ages(stability.roots[0]) if stability.roots else equilibrium.edges


def stability_on(equilibrium: Equilibrium, stability: Stability, choice: MeshChoice) -> Stability:
    snapshot = state_on(equilibrium, choice.mesh(equilibrium.problem, resolving_edges(equilibrium, stability)))
    cycle, band = stability.cycle, stability.cycle if isinstance(stability.cycle, Band) else None
    moved = counterparts(
        list(dict.fromkeys(stability.roots + ([cycle] if cycle and not is_band(cycle) else []))), snapshot
    )
    roots = sorted((moved[root] for root in stability.roots if root in moved), key=lambda root: -root.value.real)
    unmatched = tuple(root for root in stability.roots if root not in moved)
    warning = (
        f"this mesh has no counterpart of {len(unmatched)} of the {len(stability.roots)} rightmost eigenvalues, so "
        "they are counted but not listed. Use more panels or a higher degree."
    )
    return replace(
        stability,
        roots=roots,
        cycle=_band_on(band, snapshot) if band else cycle and moved.get(cycle),
        chosen=snapshot,
        unmatched=unmatched,
        warnings=(*stability.warnings, warning) if unmatched else stability.warnings,
    )
