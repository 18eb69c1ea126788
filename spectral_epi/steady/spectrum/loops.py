"""The loops of feedback in a steady state's generator, as the search for eigenvalues sees them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh, merge, rounded_up
from age_operators.spectrum.counting import Counter
from age_operators.spectrum.eigenpair import Mode, newton
from age_operators.spectrum.refinement import FeedbackLoop, Level, LoopRoot
from age_operators.structured.blocks import Block, feedback_blocks
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.solve import TransportSolver

from ...base.estimate import Estimate
from ...equations.clocks import clock_floors
from ...equations.coefficients.stays import Stay
from ...equations.coefficients.tail import Tail
from ...equations.meshing import fastest_rate, graded
from ...equations.snapshot import Snapshot
from ..equilibrium import Equilibrium
from ..newton import solve_steady
from .essential import edge_in_age, edge_in_tau

_TAIL_PANELS = 150  # each carries two oscillations of an eigenfunction; later ones are damped


@dataclass(frozen=True, eq=False)
class Loop(FeedbackLoop):
    """One irreducible block of a steady state's generator.

    If the problem has an exact tail, its operators have pools in place of those ages, and their mesh ends there.
    """

    equilibrium: Equilibrium
    block: Block
    exact: bool = True  # whether to use such a tail

    @property
    def tail(self) -> Tail | None:
        return self.equilibrium.problem.tail if self.exact and len(self.block.components) else None

    @cached_property
    def owners(self) -> Array:
        """The compartment or pool of each of its channels, or -1."""
        return self.equilibrium.owners[1][self.block.channels]

    @property
    def stays(self) -> dict[int, Stay]:
        """Of its compartments that are followed in tau."""
        return {i: stay for i, stay in self.equilibrium.problem.stays.items() if i in self.owners}

    @property
    def sees_past_floor(self) -> bool:
        """Whether its determinant holds within the essential spectrum too, as that of an exact tail does."""
        return bool(self.tail) or not self.equilibrium.problem.host.unbounded

    @cached_property
    def on_all_ages(self) -> Loop:
        """The same loop on a mesh that runs to the cut-off."""
        return replace(self, exact=False) if self.tail else self

    def _before_tail(self, edges: Array) -> Array:
        return edges[edges <= self.tail.age * (1 + 1e-12)] if self.tail and self.tail.age else edges

    def whole(self, edges: Array) -> Array:
        """The edges of one of its operators, carried on to the cut-off."""
        own = self.equilibrium.edges
        return np.concatenate([edges, own[own > edges[-1] * (1 + 1e-12)]]) if self.tail else edges

    def operator(self, edges: Array, level: Level) -> StructuredOperator:
        equilibrium, edges = self.equilibrium, self.whole(edges)
        if level == "rough" and equilibrium.problem.clock_places:  # `data_error` has their part
            system, x = equilibrium.discretization.rough_in_age(edges), equilibrium.fine.x
            return self.operator_at((solve_steady(system, x, True) or system.at(x)).bare())
        return self.operator_at(equilibrium.on(edges, level))

    def operator_at(self, snapshot: Snapshot) -> StructuredOperator:
        """The same loop of a neighbouring state. If its kernels have another rank, all their channels are kept; and if
        a stay has gained or lost its tail, the whole generator."""
        if not np.array_equal(snapshot.system.space.owners, self.equilibrium.fine.system.space.owners):
            return snapshot.generator(snapshot.implicit(), self.equilibrium.deflation)
        operator = self.equilibrium.generator_at(snapshot)
        same = snapshot.system.rank == self.equilibrium.problem.rank
        operator = operator.restricted(self.block.channels if same else np.arange(operator.rank), self.block.components)
        return snapshot.system.space.with_tail(operator) if self.tail else operator

    def edges_for(self, z: complex) -> Array:
        """The eigenfunction has layers of its own, and oscillates as exp(-i Im(z) a)."""
        problem, settings = self.equilibrium.problem, self.equilibrium.discretization.settings
        edges, rate = self.equilibrium.edges, fastest_rate(problem)
        if not self.counter.base.width:
            return edges
        if z.real > 0.3 * rate:
            edges = graded(problem, edges, rounded_up(rate + z.real))
        return self.counter.edges_for(
            z.real, abs(z.imag), self._before_tail(edges), 0.7 * settings.sizes["fine"], settings.tol / 10
        )

    def tolerance(self, z: complex) -> float:
        discretization = self.equilibrium.discretization
        return discretization.settings.tol * max(abs(z), discretization.unit_rate)

    def data_error(self, mode: Mode) -> float:
        """Rounding in the state, which is magnified near a bifurcation; and the resolution of the clocks."""
        equilibrium, edges = self.equilibrium, self.whole(mode.operator.mesh.edges)
        displaced = equilibrium.displaced_on(edges)
        error = mode.distance_in(self.operator_at(displaced).characteristic(mode.z)) if displaced else 0.0
        if not equilibrium.problem.clock_places:
            return error
        rough = self.operator_at(equilibrium.on(edges, "rough"))
        if self.tail:  # its pools are stages, and the rough ones have another meaning
            one, other = (newton(own, mode.z, 0.0, self.trust(mode.z)).value for own in (mode.operator, rough))
            return error + abs(one - other)
        return error + mode.distance_in(rough.characteristic(mode.z))

    def refinable(self, edges: Array, errors: Array) -> Array:
        return self.equilibrium.discretization.refinable(edges, errors)

    def solved(self, operator: StructuredOperator, z: complex, trust: float) -> complex:
        return self.equilibrium.discretization.settings.solved(operator, z, trust)

    @property
    def positive(self) -> bool:
        """Whether it is an invasion of the disease-free state, so that its dominant eigenvalue is real."""
        problem = self.equilibrium.problem
        owners = np.append(self.equilibrium.owners[0][self.block.components], self.owners[self.owners >= 0])
        return bool(
            problem.infected_places[owners].all() and not self.equilibrium.fine.prevalence[problem.infected].any()
        )

    @property
    def neutral(self) -> bool:
        """Whether it is a compartment of a closed population that nobody leaves, and that acts on nobody. With more
        or fewer people there, the state is as steady."""
        problem = self.equilibrium.problem
        if not problem.host.closed or len(self.owners) > 1 or not 0 <= self.owners[0] < problem.width:
            return False
        return not (self.counter.base.width or self.counter.base.pool_matrix.any())

    @property
    def smooth_from(self) -> float:
        """The last time since entry at which something jumps, or ends other than by fading out."""
        problem, stays = self.equilibrium.problem, self.stays.values()
        if not stays:
            return np.inf
        fading = [time for stay in problem.stays.values() if stay.is_cut_off for time in (stay.cutoff, stay.end)]
        last = max(stay.end for stay in stays)
        sharp = problem.breaks[(problem.breaks <= last) & ~np.isin(problem.breaks, fading)].max()
        return float(max([sharp, *(stay.end for stay in stays if not stay.is_cut_off)]))

    def build_counter(self) -> Counter:
        """Where amounts stand for people, the mesh does not show how long they matter."""
        problem, edges = self.equilibrium.problem, self._before_tail(self.equilibrium.discretization.edges)
        span = problem.host.span if len(self.equilibrium.fine.system.space.holders) or self.stays else 0.0
        return Counter(self.for_counting, edges, 1.5 * problem.host.mean_age if self.tail else span, self.smooth_from)

    @cached_property
    def cutoff_lines(self) -> list[float]:
        """The floor of each of its stays in this state, where forces may leave still fewer to be cut off."""
        fine, lines = self.equilibrium.fine, []
        mesh, space = fine.system.mesh, fine.system.space
        for i, stay in self.stays.items():
            k, within = int(space.components.searchsorted(i)), mesh.midpoints < stay.cutoff
            fall = -float((fine.transport.rates.get((k, k), 0.0) * mesh.weights)[within].sum())
            shortened = float((fine.field[:, i] * space.people[:, i]).sum() / (fine.field[:, i].max() + 1e-300))
            # The integrals that the remainder is compared with shrink too, as the mean stay and its square do.
            lines.append(stay.floor - max(fall + 2 * np.log(np.clip(shortened, 1e-8, 1)), 0) / stay.cutoff)
        return lines + clock_floors(fine.system.problem, self.equilibrium.owners[0][self.block.components])

    @property
    def deflation_line(self) -> float:
        """To its left lie the modes of scaling or of a total, which were moved there, and those of a cut-off."""
        system = self.equilibrium.fine.system
        scales = system.shifts and system.layout.shift.start in self.block.channels
        return max([-(self.equilibrium.deflation if scales else system.space.deflation) / 2, *self.cutoff_lines])

    @cached_property
    def floor(self) -> float:
        """The leftmost line on which a count means something."""
        if edge := edge_in_age(self.equilibrium, self.block.components):
            # Cutting off the ages turns the essential spectrum into a chain of roots, within this of its edge.
            chain = edge.value + edge.error + 6 / self.equilibrium.problem.host.cutoff
            return max(self.deflation_line, self.beside(edge) if self.tail else chain)
        # The tail of a stay that feeds nothing back is as good as another compartment, and does not limit the count.
        edge = edge_in_tau(self.equilibrium, [i for i in self.stays if i in self.owners[self.counter.base.pools]])
        return self.deflation_line if edge is None else max(self.deflation_line, self.beside(edge))

    def beside(self, edge: Estimate) -> float:
        """Just to the right of an exact tail's edge, on which the determinant may vanish."""
        discretization = self.equilibrium.discretization
        gap = np.clip(discretization.settings.tol / 4, 1e-13, 1e-7) * max(discretization.unit_rate, -edge.value)
        return edge.value + edge.error + float(gap)

    @cached_property
    def counted_channels(self) -> Array:
        """Its channels, without the fine detail of smooth kernels."""
        return np.setdiff1d(self.block.channels, self.equilibrium.problem.minor_channels)

    @property
    def is_matrix(self) -> bool:
        """Whether its operators have no field."""
        return not len(self.block.components) or bool(self.tail and not self.tail.age)

    def for_counting(self, edges: Array) -> StructuredOperator:
        if self.is_matrix:  # which may as well be accurate
            return self.operator(self.equilibrium.edges, "fine")
        snapshot = self.equilibrium.on(self.whole(edges), "search")
        operator = snapshot.generator(self.equilibrium.implicit, self.equilibrium.deflation)
        operator = operator.without_integrals(self.equilibrium.problem.minor_channels)
        operator = operator.restricted(self.counted_channels, self.block.components)
        return snapshot.system.space.with_tail(operator) if self.tail else operator


def loops_of(equilibrium: Equilibrium) -> list[Loop]:
    generator = equilibrium.generator(equilibrium.discretization.edges, "search")
    loops = (Loop(equilibrium, block) for block in feedback_blocks(generator))
    return [loop for loop in loops if len(loop.counted_channels) and not loop.neutral]


Root = LoopRoot[Loop]


def edges_of(root: Root) -> Array:
    """Of the mesh on which it was converged, to the last age."""
    return root.loop.whole(root.mode.operator.mesh.edges)


def edges_on_all_ages(root: Root) -> Array:
    """Edges that resolve its eigenfunction in an exact tail too."""
    edges = edges_of(root)
    return merge(edges, root.loop.on_all_ages.edges_for(root.value), end=edges[-1]) if root.loop.tail else edges


def eigenfunction(root: Root) -> tuple[Mesh, Array]:
    """At all ages. An exact tail gives only its totals, so there it is solved for, on a limited number of panels."""
    loop, mode = root.loop, root.mode
    if loop.tail is None:
        return mode.operator.mesh, mode.field
    equilibrium, count = loop.equilibrium, mode.operator.rank - len(loop.block.components)
    edges = loop.on_all_ages.edges_for(mode.z)
    edges = merge(edges_of(root), edges[edges > loop.tail.age][:_TAIL_PANELS], end=edges[-1])
    channels = loop.block.channels if count == len(loop.block.channels) else loop.counted_channels
    operator = equilibrium.generator(edges, "fine").restricted(channels, loop.block.components)
    with np.errstate(all="ignore"):
        return operator.mesh, TransportSolver(operator.transport, mode.z).solve(operator.feed(mode.right[:count]))


def perturbation(root: Root) -> tuple[Mesh, dict[int, Array]]:
    """Its eigenfunction as results show it. See `Space.perturbation`."""
    loop, mode, equilibrium = root.loop, root.mode, root.loop.equilibrium
    amounts = np.zeros(len(equilibrium.problem.infected_places), dtype=mode.right.dtype)
    if not loop.tail:
        np.add.at(amounts, loop.owners[mode.operator.pools], mode.right[mode.operator.pools])
    return equilibrium.fine.system.space.perturbation(
        *eigenfunction(root), loop.block.components, amounts[: equilibrium.problem.width], equilibrium.implicit
    )


def characteristic(equilibrium: Equilibrium, z: complex) -> complex:
    value = 1 + 0j
    for loop in loops_of(equilibrium):
        operator = loop.operator(loop.edges_for(z), "fine")
        value *= np.linalg.det(operator.characteristic(z))
        if loop.tail:  # its pools stand for ageing, which has no factor of its own
            own = slice(-len(loop.block.components), None)
            value /= np.linalg.det(operator.closing(np.zeros((operator.rank,) * 2), z)[own, own])
    return complex(value)
