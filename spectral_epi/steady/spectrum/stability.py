"""The rightmost eigenvalues of a steady state, the count that confirms them, and the verdict."""

from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.spectrum.loops import counted_roots, seeds_of, spectral_bound

from ...base.errors import ModelError
from ...base.estimate import Estimate
from ...equations.closed import burns_out
from ...equations.snapshot import Snapshot
from ..equilibrium import Equilibrium
from .epidemic_cycle import epidemic_cycle, resonance_of
from .essential import essential_edge
from .fixed_stays import finer_loops, in_own_stages, missing_frequency
from .loops import Loop, Root, loops_of
from .strip import cleared_line

_LINGERING = (
    "the infection returns to its steady level, but the population is closed, and those whom a disturbance has moved "
    "may stay where they are for ever, or longer than any exponential allows."
)


@dataclass(frozen=True, eq=False)
class Stability:
    roots: list[Root]  # rightmost first, one of each pair: all to the right of the line, and more if those are too few
    line: float
    counted: int
    edge: Estimate | None
    cycle: Root | None
    failure: str  # why the count confirms nothing, if it does not
    chosen: Snapshot | None = None  # the state on the user's own mesh, if the roots are that mesh's
    unmatched: tuple[Root, ...] = ()  # the model's eigenvalues that have no counterpart on that mesh
    warnings: tuple[str, ...] = ()
    closed: bool = False  # in a closed population, those who may stay for ever put an edge at zero, and do no harm
    conflict: str = ""  # why the eigenvalues, though counted, settle nothing

    @property
    def listed(self) -> list[Root]:
        return [*self.roots, *filter(None, [self.cycle])]

    @property
    def bound(self) -> Estimate:
        if self.failure:  # an eigenvalue may lie anywhere
            return Estimate(max((root.value.real for root in self.roots), default=self.line), np.inf)
        if roots := [*self.roots, *self.unmatched]:
            top, error = spectral_bound(roots, self.line)
            return self.edge if self.edge and self.edge.value > top + error else Estimate(top, error)
        if self.edge:  # a root could lie between the edge and the line
            return Estimate(self.edge.value, max(self.edge.error, self.line - self.edge.value))
        return Estimate(*spectral_bound([], self.line))

    @property
    def verdict(self) -> tuple[str, str]:
        """The verdict, and the reason if it is undecided."""
        if self.failure or self.conflict:
            return "undecided", self.failure or self.conflict
        if any(root.value.real > root.error for root in self.roots):
            return "unstable", ""
        if any(root.value.real + root.error >= 0 for root in self.roots):
            return "undecided", "the error of an eigenvalue reaches the imaginary axis"
        if any(root.value.real + root.error >= 0 for root in self.unmatched):
            return "undecided", "this mesh misses an eigenvalue of the model that does not decay"
        if self.line >= 0 or (self.edge and self.edge.value + self.edge.error >= 0 and not self.closed):
            return "undecided", "the spectrum could not be counted up to the imaginary axis"
        return "stable", ""


def stability(equilibrium: Equilibrium, hints: Array | None = None, *, survey: bool = False) -> Stability:
    """`hints` are guesses at eigenvalues; they save time and change nothing else.

    A `survey` lists every unstable eigenvalue, and leaves out the epidemic cycle.
    """
    loops = own = loops_of(equilibrium)
    found, heights, frequency = *_stability(equilibrium, loops, hints, survey), 0.0
    while (needed := missing_frequency(own, found.line, heights, found.listed)) > frequency:
        try:
            loops = finer_loops(own, frequency := needed)
        except ModelError:
            reason = f"eigenvalues may oscillate as fast as {needed:.3g}, too fast to count with so long a fixed stay"
            found = replace(found, failure=reason)
            break
        found, heights = _stability(equilibrium, loops, hints, survey)
    if loops is own:
        return found
    roots = {root: in_own_stages(root, own) for root in found.listed}
    return replace(found, roots=[roots[root] for root in found.roots], cycle=found.cycle and roots[found.cycle])


def _stability(
    equilibrium: Equilibrium, loops: list[Loop], hints: Array | None, survey: bool
) -> tuple[Stability, Array]:
    """With the frequencies at which the loops resonate."""
    problem = equilibrium.problem
    wanted, span, closed = equilibrium.discretization.settings.modes, problem.host.span, problem.host.closed
    ceiling = -0.5 / span if survey else np.inf
    hints = hints if hints is not None and len(loops) == 1 else np.empty(0)  # they do not say whose they are
    resonances = {} if survey and len(hints) else {loop: found for loop in loops if (found := resonance_of(loop))}
    known = {loop: np.array([found.value]) for loop, found in resonances.items() if found.points is None}
    seeds = seeds_of(loops, wanted, ceiling, known, hints)
    spectrum = counted_roots(seeds, wanted, span, ceiling)
    cycle, edge = None if survey else epidemic_cycle(resonances, spectrum.roots), essential_edge(equilibrium)
    line = spectrum.line if spectrum.roots or spectrum.failure or survey else cleared_line(loops, spectrum.line, edge)
    result = Stability(spectrum.roots, line, spectrum.counted, edge, cycle, spectrum.failure, closed=closed)
    lingering = closed and (burns_out(problem) or (edge and not edge.value)) and result.verdict[0] == "stable"
    heights = np.array([found.value.imag for found in resonances.values()])
    return replace(result, warnings=(*spectrum.warnings, _LINGERING) if lingering else spectrum.warnings), heights
