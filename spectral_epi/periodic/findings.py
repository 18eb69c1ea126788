"""The states that a search has found on its coarse meshes, and how two are told apart."""

from dataclasses import dataclass, field, replace

import numpy as np

from age_operators.arrays import Array

from ..base.summary import counted
from ..steady.search.account import Account
from .cycle import Cycle, time_mesh
from .runs import LONGEST
from .strains import Invader

STAGE = 20  # periods between two looks at a simulation
SAME = 0.02  # in the logarithm of the number infected


def apart(one: Cycle, other: Cycle) -> float:
    """The root mean square difference in the logarithm of the number infected, at the best delay of whole periods.

    States with as many infected may differ in their ages, so that in the pattern of the forces is added.
    """
    patterns = [
        np.log(np.abs(cycle.mean(cycle.forces)) / (np.abs(cycle.mean(cycle.force)) + 1e-300) + 0.01)
        for cycle in (one, other)
    ]
    pattern = float(np.sqrt(np.mean((patterns[0] - patterns[1]) ** 2))) if len(patterns[0]) == len(patterns[1]) else 0.0
    multiple = np.lcm(one.multiple, other.multiple)
    times = (np.arange(32 * multiple) + 0.5) / 32 * (one.forcing_period or 0.0)
    logs, others = one.sampled(one.logs, times), other.sampled(other.logs_like(one), times)
    gaps = (np.roll(others, 32 * k, axis=0) - logs for k in range(other.multiple))
    return pattern + min(float(np.sqrt(np.mean(gap**2, axis=0).sum())) for gap in gaps)


def shortest(cycle: Cycle, within: float = SAME / 4) -> Cycle:
    """Over its least period."""
    for multiple in range(1, cycle.multiple):
        period, times = multiple * (cycle.forcing_period or 0.0), cycle.times
        gaps = cycle.sampled(cycle.logs, times.nodes.ravel() + period) - cycle.logs
        if not cycle.multiple % multiple and np.abs(gaps).max() < within:
            edges = np.append(times.edges[times.edges < period * (1 - 1e-9)], period)
            part = time_mesh(edges, times.element.size)
            return replace(cycle, times=part).at(cycle.sampled(cycle.coordinates, part.nodes.ravel()))
    return cycle


@dataclass(frozen=True, eq=False)
class Found:
    cycle: Cycle
    greatest: float  # the modulus of its greatest multiplier, with the strains that it has
    invaders: list[Invader]  # those that it lacks and that grow, the fastest first

    @property
    def forces(self) -> Array:
        """Flags those that act."""
        return ~self.cycle.absent[1]


@dataclass
class Findings:
    states: list[Found] = field(default_factory=list)
    cut_short: bool = False  # whether there were too many states to look for all
    runs: int = 0
    periods: int = 0  # of the longest run
    unsettled: int = 0
    failures: list[str] = field(default_factory=list)

    def account(self, one_attracts: bool) -> Account:
        """`one_attracts` if all the states were confirmed, and no two of them are stable."""
        runs = counted(self.runs, "simulation")
        if self.cut_short:
            doubt = (
                "There are too many states to list, so the search stopped at one that no strain can invade. "
                "Others that lack some strain could have been missed."
            )
        elif not self.runs:
            doubt = (
                "The model is too large or too stiff for the simulations that look for longer cycles, so a cycle of "
                "several periods could have been missed. Simulate from several starts to see."
            )
        elif one_attracts and self.periods <= STAGE and not self.unsettled:
            return Account(f"Each of {runs}, from many cases or from very few, settled within {STAGE} periods.")
        else:
            doubt = (
                f"Cycles of up to {LONGEST} periods were looked for with {runs}. "
                "One that is unstable, or that few starts lead to, could have been missed."
            )
        return Account(doubt, in_doubt=True)
