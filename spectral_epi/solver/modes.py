"""Converge the eigenvalues of a steady state, refining the mesh for each until it meets the tolerance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import refine
from age_operators.spectrum.counting import Counter
from age_operators.spectrum.eigenpair import Mode, newton, panel_errors
from age_operators.structured.blocks import Block, feedback_blocks
from age_operators.structured.operator import StructuredOperator

from .backends import slepc_eigenvalue
from .discretization import Level
from .equilibrium import Equilibrium
from .essential import essential_edge
from .meshing import fastest_rate, graded
from .system import Snapshot


@dataclass(frozen=True, eq=False)
class Loop:
    """One irreducible block of a steady state's generator."""

    equilibrium: Equilibrium
    block: Block

    def operator(self, edges: Array, level: Level) -> StructuredOperator:
        return self.block.of(self.equilibrium.generator(edges, level))

    def operator_at(self, snapshot: Snapshot) -> StructuredOperator:
        """The same loop of a neighbouring state. If its kernels have another rank, all their channels are kept."""
        operator = snapshot.generator(self.equilibrium.implicit, self.equilibrium.deflation)
        same = snapshot.system.rank == self.equilibrium.problem.rank
        return operator.restricted(self.block.channels if same else np.arange(operator.rank), self.block.components)

    def trust(self, z: complex) -> float:
        """The distance from z over which Newton's method may treat the determinant as smooth."""
        return max(self.counter.step(z.real), 0.05 * abs(z))

    @property
    def positive(self) -> bool:
        """Whether it is an invasion of the disease-free state, so that its dominant eigenvalue is real."""
        problem = self.equilibrium.problem
        infected = problem.infected[np.array(self.equilibrium.kept)[self.block.components]]
        return bool(infected.all() and not self.equilibrium.fine.prevalence[problem.infected].any())

    @cached_property
    def counter(self) -> Counter:
        return Counter(self._for_counting, self.equilibrium.discretization.edges)

    @cached_property
    def floor(self) -> float:
        """The leftmost line on which a count means something."""
        equilibrium = self.equilibrium
        problem = equilibrium.problem
        floor = (
            -equilibrium.deflation / 2
            if len(problem.newborns)
            and not problem.conserved
            and problem.rank + len(problem.newborns) in self.block.channels
            else -np.inf
        )
        edge = essential_edge(equilibrium, self.block.components)
        # Cutting off the ages turns the essential spectrum into a chain of roots, within about 1 / cutoff of its edge.
        return max(floor, edge.value + edge.error + 6 / problem.host.cutoff) if edge else floor

    @cached_property
    def counted_channels(self) -> Array:
        """Its channels, without the fine detail of smooth kernels."""
        return np.setdiff1d(self.block.channels, self.equilibrium.problem.minor_channels)

    def _for_counting(self, edges: Array) -> StructuredOperator:
        operator = self.equilibrium.generator(edges, "search")
        mixing = operator.mixing.copy()
        mixing[:, self.equilibrium.problem.minor_channels] = 0
        return replace(operator, mixing=mixing).restricted(self.counted_channels, self.block.components)


def loops_of(equilibrium: Equilibrium) -> list[Loop]:
    generator = equilibrium.generator(equilibrium.discretization.edges, "search")
    return [loop for block in feedback_blocks(generator) if len((loop := Loop(equilibrium, block)).counted_channels)]


@dataclass(frozen=True, eq=False)
class Root:
    value: complex
    error: float
    drift: float  # between the two degrees
    loop: Loop
    mode: Mode

    @property
    def converged(self) -> bool:
        discretization = self.loop.equilibrium.discretization
        return self.error <= discretization.settings.tol * max(abs(self.value), discretization.unit_rate)


def edges_for(loop: Loop, z: complex) -> Array:
    """A first mesh for the eigenfunction of z, which has layers of its own and oscillates as exp(-i Im(z) a)."""
    equilibrium = loop.equilibrium
    edges, rate = equilibrium.edges, fastest_rate(equilibrium.problem)
    if z.real > 0.3 * rate:
        edges = graded(equilibrium.problem, edges, rate + z.real)
    return loop.counter.edges_for(
        z.real, abs(z.imag), edges, radians=14.0, faint=equilibrium.discretization.settings.tol / 10
    )


def converge_root(loop: Loop, z: complex, edges: Array | None = None) -> Root:
    discretization = loop.equilibrium.discretization
    edges = edges_for(loop, z) if edges is None else edges
    trust = loop.trust(z)
    for _ in range(9):
        target = discretization.settings.tol * max(abs(z), discretization.unit_rate)
        fine = loop.operator(edges, "fine")
        pair = newton(fine, z, min(target, 1e-9 * abs(z) + 1e-13 * trust) / 100, trust)
        z, mode = pair.value, pair.mode
        if not np.isfinite(pair.error):
            return Root(z, np.inf, np.inf, loop, mode)
        rough = loop.operator(edges, "rough")
        maps = rough.maps(mode.z)
        drift = abs((mode.left @ rough.transfer_from(maps) @ mode.right - mode.gain) / mode.slope)
        errors = panel_errors(mode, maps) / abs(mode.slope)
        error = float(drift + errors.sum() + pair.error)
        finer = refine(fine.mesh, discretization.refinable(edges, errors), max(target / 8, pair.error))
        if error <= target / 2 or len(finer) == len(edges):
            break
        edges = finer
    if discretization.settings.solver == "slepc":
        value = slepc_eigenvalue(fine, z, trust)
        z, error = value, error + abs(value - z)
    return Root(z, error, float(drift), loop, mode)


def characteristic(equilibrium: Equilibrium, z: complex) -> complex:
    value = 1 + 0j
    for loop in loops_of(equilibrium):
        operator = loop.operator(edges_for(loop, z), "fine")
        value *= np.linalg.det(np.eye(operator.rank) - operator.transfer(z))
    return complex(value)
