"""What a competent user would run instead. Each is handed the assembled matrix and the steady state for nothing."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import eigs

import spectral_epi as epi
from age_operators.arrays import Array
from age_operators.elements import element
from age_operators.mesh import Mesh, grade, split
from spectral_epi.engine.fixed import generations_on, root_on, state_on
from spectral_epi.engine.system import Snapshot

from .measuring import Cost, seconds

ACCURACY = 1e-8


@dataclass(frozen=True)
class Trial:
    unknowns: int
    eigenvalue_error: float  # relative
    r0_error: float
    matrix: epi.Generator

    @property
    def digits(self) -> str:
        return f"{-np.log10(self.eigenvalue_error):.1f} digits of the eigenvalue, {-np.log10(self.r0_error):.1f} of R0"


def trial(state: epi.State, mesh: Mesh) -> Trial:
    """How accurate the model is on a mesh. The eigenvalue is followed by Newton's method, to spare a dense solve."""
    equilibrium, stability = state._solved()
    snapshot: Snapshot = state_on(equilibrium, mesh)
    root, ladder = stability.roots[0], equilibrium.ladder
    error = root_on(root, snapshot).drift / abs(root.value)
    r0_error = abs(generations_on(ladder, mesh)[0].scales[0] / ladder.scales[0] - 1)  # R0 is proportional to the scale
    matrix = epi.Generator((), snapshot.generator(equilibrium.implicit, equilibrium.deflation))
    return Trial(matrix.shape[0], max(error, 1e-16), max(r0_error, 1e-16), matrix)


def smallest_collocation(state: epi.State) -> Trial:
    """Of meshes through the breakpoints, graded after each jump and of one degree, the smallest that is accurate."""
    problem = state._solved()[0].ladder.problem
    gradings, widths = (list[float](), [0.15], [0.3], [0.6], [0.1, 0.6]), (np.inf, 5.0, 2.5)
    meshes = []
    for offsets, width, degree in itertools.product(gradings, widths, range(6, 41, 2)):
        edges: Array = split(problem.breaks, np.ceil(np.diff(problem.breaks) / width))
        meshes.append(Mesh(grade(edges, problem.jumps, offsets), element("chebyshev", degree)))
    for mesh in sorted(meshes, key=lambda mesh: mesh.nodes.size):
        found = trial(state, mesh)
        if max(found.eigenvalue_error, found.r0_error) < ACCURACY:
            return found
    raise RuntimeError("no mesh reaches the accuracy")


def dense_qr(matrix: epi.Generator) -> Cost:
    dense = matrix.to_dense()
    return Cost(seconds(lambda: np.linalg.eigvals(dense)), 2 * dense.nbytes / 1e6)  # the matrix and LAPACK's copy


def shift_invert(pencil: tuple[Array, Array], shift: complex) -> complex:
    return complex(eigs(pencil[0], 1, pencil[1], sigma=shift, tol=ACCURACY / 10, ncv=8, return_eigenvectors=False)[0])


def within(budget: float, state: epi.State, family: str, first: int) -> tuple[Trial, Cost]:
    """Ageing "compartments", or one "global" Chebyshev grid: the largest whose dense QR fits in the budget."""
    end, size, best = state._solved()[0].ladder.problem.host.end, first, None
    for _ in range(2):  # the first run measures the machine, and the second aims just inside the budget
        if family == "compartments":
            mesh = Mesh(np.linspace(0, end, size + 1), element("galerkin", 1))
        else:
            mesh = Mesh(np.array([0.0, end]), element("chebyshev", size))
        found = trial(state, mesh)
        best = found, dense_qr(found.matrix)
        size = max(int(size * (0.8 * budget / best[1].seconds) ** (1 / 3)) // 100 * 100, first)
    assert best is not None
    return best
