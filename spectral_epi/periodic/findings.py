"""The states that a search has found on its coarse meshes, and how two are told apart."""

from dataclasses import dataclass, field, replace

import numpy as np

from age_operators.arrays import Array

from ..base.summary import counted
from ..steady.search.account import Account
from .cycle import Cycle, time_mesh
from .strains import Invader

LONGEST = 8  # multiple of the period that a simulation is recognised to repeat with
STAGE = 20  # periods between two looks at a simulation
SAME = 0.02  # in the logarithm of the number infected


def unlikeness(forces: Array, others: Array) -> Array:
    """Of two patterns of mean forces in age. The first may have a leading axis."""
    one, other = (
        np.log(np.abs(own) / (np.abs(own.sum(axis=-1))[..., None] + 1e-300) + 0.01) for own in (forces, others)
    )
    return np.sqrt(np.mean((one - other) ** 2, axis=-1)) if one.shape[-1] == len(other) else np.zeros(one.shape[:-1])


def separation(logs: Array, others: Array, shares: Array, multiple: int) -> Array:
    """The root mean square difference of logarithms (period, time, strain), at the best of some delays by whole
    periods. The times have these `shares` of a period. The first may have a leading axis."""
    delayed = others[(np.arange(len(others)) - np.arange(multiple)[:, None]) % len(others)]
    squares = ((logs[..., None, :, :, :] - delayed) ** 2).sum(axis=-1) @ shares
    return np.sqrt(squares.mean(axis=-1).min(axis=-1))


def apart(one: Cycle, other: Cycle) -> float:
    """The `separation` of the numbers infected. States with as many may differ in their ages, so the `unlikeness` of
    the forces is added."""
    multiple = np.lcm(one.multiple, other.multiple)
    times = (np.arange(32 * multiple) + 0.5) / 32 * (one.forcing_period or 0.0)
    logs, others = (own.sampled(own.logs_like(one), times).reshape(multiple, 32, -1) for own in (one, other))
    gap = separation(logs, others, np.full(32, 1 / 32), other.multiple)
    return float(gap + unlikeness(one.mean(one.forces), other.mean(other.forces)))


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
