"""The epidemic cycle: the oscillation in which incidence answers most to a small change of all the forces."""

from dataclasses import dataclass

import numpy as np

from age_operators.arrays import Array
from age_operators.spectrum.eigenpair import mode_at
from age_operators.spectrum.refinement import converge_root
from age_operators.spectrum.resonance import BACKGROUNDS, Resonance, apparent_pole, resonance, response
from age_operators.structured.characteristic import Characteristic
from age_operators.structured.operator import StructuredOperator

from ...equations.snapshot import Snapshot
from .loops import Loop, Root


def _forcing(snapshot: Snapshot, operator: StructuredOperator, channels: Array) -> tuple[Array, Array]:
    """A proportional rise in the forces, and the incidence that each channel brings, both with a largest entry of 1."""
    forces = np.flatnonzero(snapshot.system.layout.is_force(channels))
    drive, incidence = np.zeros((2, operator.rank))
    drive[forces], incidence[forces] = snapshot.x[channels[forces]], snapshot.infections_slope()[channels[forces]]
    return drive / (np.abs(drive).max() or 1), incidence / (np.abs(incidence).max() or 1)


@dataclass(frozen=True, eq=False)
class Band(Root):
    """A cycle that is shared among many eigenvalues. `value` is their apparent pole, fitted at `points`.

    Its error says how well it is defined, which no mesh improves. `mode` is the oscillation forced at its frequency.
    """

    points: Array

    @property
    def converged(self) -> bool:
        return self.drift == 0

    def value_at(self, snapshot: Snapshot, alternative: bool = False) -> complex:
        """The same fit for a neighbouring state, or the `alternative` one that looks at a later part of the decay."""
        operator = self.loop.operator_at(snapshot)
        channels = self.loop.block.channels
        channels = channels if snapshot.system.rank == self.loop.equilibrium.problem.rank else np.arange(operator.rank)
        forcing = _forcing(snapshot, operator, channels)
        values = response(Characteristic(operator), *forcing, self.points)
        return apparent_pole(self.points, values, BACKGROUNDS[0] + alternative)


def is_band(root: Root) -> bool:
    """Whether a cycle is shared among many modes: those of a chain, or of the essential spectrum."""
    return isinstance(root, Band) or bool(root.loop.sees_past_floor and root.value.real <= root.loop.floor)


def resonance_of(loop: Loop) -> Resonance | None:
    equilibrium = loop.equilibrium
    if not equilibrium.fine.x[: equilibrium.problem.rank].any():
        return None
    channels = loop.block.channels if loop.is_matrix else loop.counted_channels
    drive, incidence = _forcing(equilibrium.fine, loop.counter.base, channels)
    floor = loop.deflation_line if loop.sees_past_floor else loop.floor
    return resonance(loop.counter, drive, incidence, floor) if drive.any() and incidence.any() else None


def epidemic_cycle(resonances: dict[Loop, Resonance], roots: list[Root]) -> Root | None:
    """The resonance that lasts the most periods. If it is among the converged `roots`, that root itself."""
    if not resonances:
        return None
    loop, found = max(resonances.items(), key=lambda pair: pair[1].value.real / pair[1].value.imag)
    z = found.value
    if found.points is not None:
        operator = loop.counter.function(0.0, found.points[-1].imag).operator
        return Band(z, found.error, 0.0, loop, mode_at(operator, 1j * z.imag), found.points)
    for root in roots:
        if root.loop is loop and abs(root.value - z) < 0.1 * loop.counter.step(z.real):
            return root
    root = converge_root(loop, z)
    return root if root.error < 1e-4 * abs(z) and root.value.imag > 0.5 * z.imag else None
