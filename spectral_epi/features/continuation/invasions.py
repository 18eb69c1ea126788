"""Endemic states that lack a strain or a group, and the test of whether it can invade them."""

from dataclasses import dataclass

import numpy as np

from age_operators.arrays import Array
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.steady.family import Family
from spectral_epi.steady.newton import carry

_ABSENT = 0.1  # a force whose coordinate is this near to that of zero is zero


def singularity(jacobian: Array) -> float:
    """The least modulus of an eigenvalue, with a sign that changes whenever a real one passes zero."""
    return float(np.linalg.slogdet(-jacobian)[0] * np.abs(np.linalg.eigvals(jacobian)).min()) if len(jacobian) else 1.0


def invasion_test(snapshot: Snapshot, share: float = 0.0) -> float:
    """It vanishes where the invasion number of something absent is one. Absent is at most this share of the rest."""
    layout, sizes = snapshot.system.layout, np.abs(snapshot.x)
    scales = np.where(layout.is_force(layout.indices), sizes[layout.forces].max(), 1.0)
    absent = np.flatnonzero((sizes <= share * scales)[layout.reproduced])
    return singularity(snapshot.equations()[1][np.ix_(absent, absent)]) if len(absent) else 1.0


def exact_snapshot(family: Family, point: Array) -> Snapshot:
    """With whatever is absent exactly zero."""
    system, coords, own = family.system(point), family.coords, point[: -len(family.axes)]
    own = coords.without(own, coords.absent(own, _ABSENT)) if isinstance(family, Residents) else own
    return system.at(carry(coords.cleaned(own), family.problem, system.problem))


@dataclass(frozen=True, eq=False)
class Residents(Family):
    """The equations of an absent force are singular where it can just invade, so here it is held at zero instead."""

    def equations(self, point: Array) -> tuple[Array, Array]:
        (residual, jacobian), absent = super().equations(point), self.coords.absent(point, _ABSENT)
        forces, rows = np.exp(point[: len(absent)]), np.flatnonzero(absent)
        residual[rows] = (point - self.coords.without(point, absent))[rows]
        jacobian[rows] = np.eye(len(point))[rows]
        jacobian[rows, : len(absent)] -= forces / forces.sum()
        return residual, jacobian


def residents(family: Family) -> Family:
    return family if family.healthy else Residents(family.discretization, family.axes, family.edges, family.level)
