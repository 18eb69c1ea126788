"""The loops of feedback in a steady state's generator, as the search for eigenvalues sees them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.spectrum.counting import Counter
from age_operators.spectrum.refinement import FeedbackLoop, Level, LoopRoot
from age_operators.structured.blocks import Block, feedback_blocks
from age_operators.structured.operator import StructuredOperator

from .equilibrium import Equilibrium
from .essential import essential_edge
from .meshing import fastest_rate, graded
from .system import Snapshot


@dataclass(frozen=True, eq=False)
class Loop(FeedbackLoop):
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

    def edges_for(self, z: complex) -> Array:
        """The eigenfunction has layers of its own, and oscillates as exp(-i Im(z) a)."""
        problem, settings = self.equilibrium.problem, self.equilibrium.discretization.settings
        edges, rate = self.equilibrium.edges, fastest_rate(problem)
        if z.real > 0.3 * rate:
            edges = graded(problem, edges, rate + z.real)
        return self.counter.edges_for(z.real, abs(z.imag), edges, 0.7 * settings.sizes["fine"], settings.tol / 10)

    def tolerance(self, z: complex) -> float:
        discretization = self.equilibrium.discretization
        return discretization.settings.tol * max(abs(z), discretization.unit_rate)

    def refinable(self, edges: Array, errors: Array) -> Array:
        return self.equilibrium.discretization.refinable(edges, errors)

    def solved(self, operator: StructuredOperator, z: complex, trust: float) -> complex:
        return self.equilibrium.discretization.settings.solved(operator, z, trust)

    @property
    def positive(self) -> bool:
        """Whether it is an invasion of the disease-free state, so that its dominant eigenvalue is real."""
        problem = self.equilibrium.problem
        infected = problem.infected[np.array(self.equilibrium.kept)[self.block.components]]
        pools = self.block.channels[self.block.channels >= problem.layout.size] - problem.layout.size
        invades = infected.all() and problem.infected_pools[pools].all()
        return bool(invades and not self.equilibrium.fine.prevalence[problem.infected].any())

    def build_counter(self) -> Counter:
        return Counter(self._for_counting, self.equilibrium.discretization.edges)

    @cached_property
    def floor(self) -> float:
        """The leftmost line on which a count means something."""
        equilibrium = self.equilibrium
        problem = equilibrium.problem
        floor = (
            -equilibrium.deflation / 2
            if len(problem.newborns) and not problem.conserved and problem.layout.shift.start in self.block.channels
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


Root = LoopRoot[Loop]


def characteristic(equilibrium: Equilibrium, z: complex) -> complex:
    value = 1 + 0j
    for loop in loops_of(equilibrium):
        operator = loop.operator(loop.edges_for(z), "fine")
        value *= np.linalg.det(np.eye(operator.rank) - operator.transfer(z))
    return complex(value)
