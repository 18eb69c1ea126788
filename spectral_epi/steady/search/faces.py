"""The faces of a model: the sets of its loops of transmission, such as strains or groups, that can persist alone.

A face flags the forces' channels and the births that are not zero in it. Those outside it stay zero for ever.
"""

from functools import cached_property

import numpy as np

from age_operators.arrays import Array

from ...equations.system import System
from ..generations import Generations
from ..newton import under_forces
from ..sizes import Sizes
from .branch_ends import greatest_forces

MOST_FACES = 128  # every combination of seven loops; each face costs a curve, and each state a spectrum


def _transmission_loops(found: Generations) -> list[Array]:
    """Sets of channels that are present or absent together: each force, or its parts if they do not all mix."""
    problem, loops = found.free.system.problem, []
    labels = np.full(problem.layout.size, -1)
    if any(force.mixing or (force.banded and force.kernel.rank > 1) for force in problem.forces):
        for number, (_, block) in enumerate((found.by_step or found).blocks()):
            labels[block.channels] = number
    for force in problem.forces:
        channels, own = problem.layout.indices[force.channels], labels[force.channels]
        if not force.banded:
            own = own.reshape(len(force.labels), -1).max(axis=1).repeat(force.kernel.rank)
        loops += [channels[own == label] for label in np.unique(own)]
    return loops


class Faces:
    """`system` is on the mesh of a search, and `found` is the next generation of the same problem."""

    def __init__(self, system: System, found: Generations) -> None:
        self._system, self.bounds, self.loops = system, greatest_forces(system), _transmission_loops(found)
        self._known: dict[bytes, Array] = {}

    @cached_property
    def strong(self) -> Array:
        """Forces in every channel that can be exerted."""
        return np.concatenate([f.to_channels @ self.bounds[f.channels] for f in self._system.problem.forces]) / 2

    def _exerted(self, acting: Array) -> Array:
        """What is produced when only the flagged forces act."""
        system, acting = self._system, acting[self._system.layout.forces]
        if (key := acting.tobytes()) not in self._known:
            if system.problem.density_dependent:  # strong forces may leave it no steady size
                x: Array | None = Sizes(system, self.strong * acting, np.ones(system.problem.width, bool)).at(0.0)[1]
            else:
                x = under_forces(system, self.strong * acting)
            produced = np.zeros(system.layout.reproduced.stop, dtype=bool) if x is None else system.at(x).image != 0
            for force in (force for force in system.problem.forces if not force.banded):
                for channels in force.copies.values():
                    produced[channels] = produced[channels].any()
            self._known[key] = produced
        return self._known[key]

    def around(self, channels: Array) -> Array:
        """The face that the channels lead to: with all that they produce, and without those that nothing produces."""
        face = np.isin(np.arange(self._system.layout.reproduced.stop), channels)
        while (self._exerted(face) & ~face).any():
            face = face | self._exerted(face)
        while (face & ~self._exerted(face)).any():
            face = face & self._exerted(face)
        return face

    @cached_property
    def whole(self) -> Array:
        return self.around(np.arange(self._system.rank))

    @cached_property
    def listed(self) -> list[Array] | None:
        """Those in which some force acts, the smallest first. None if they are too many."""
        faces = [self.around(np.empty(0, dtype=int))]
        for face in faces:  # which grows
            for larger in (self.whole, *(self.around(np.append(np.flatnonzero(face), loop)) for loop in self.loops)):
                if not any(np.array_equal(larger, other) for other in faces):
                    faces.append(larger)
            if len(faces) > MOST_FACES:
                return None
        return sorted((face for face in faces if face[self._system.layout.forces].any()), key=np.count_nonzero)

    @property
    def several(self) -> bool:
        """The two forces of a vector-borne infection, for one, make a single face."""
        return len(self.loops) > 1 and (self.listed is None or len(self.listed) > 1)
