"""What a competent user would run instead. Each is handed the assembled matrix and the steady state for nothing."""

from __future__ import annotations

import itertools
import time
from dataclasses import dataclass, replace
from unittest.mock import patch

import numpy as np
from scipy.sparse.linalg import eigs

import spectral_epi as epi
from age_operators.arrays import Array, Function
from age_operators.mesh.elements import Element, element
from age_operators.mesh.lowrank import Factor
from age_operators.mesh.panels import Mesh, grade, split
from age_operators.structured import reference, solve
from spectral_epi.analysis.result import equilibrium_of, stability_of
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.equations.system import System
from spectral_epi.steady.fixed import generations_on, root_on, state_on
from spectral_epi.steady.generations import generations
from spectral_epi.steady.newton import solve_steady

from .measuring import Cost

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
    equilibrium, stability = equilibrium_of(state), stability_of(state)
    snapshot: Snapshot = state_on(equilibrium, mesh)
    root, discretization = stability.roots[0], equilibrium.discretization
    error = root_on(root, snapshot).drift / abs(root.value)
    # R0 is proportional to the scale.
    r0_error = abs(generations_on(discretization, mesh)[0].scales[0] / discretization.scales[0] - 1)
    matrix = epi.Generator((), snapshot.generator(equilibrium.implicit, equilibrium.deflation))
    return Trial(matrix.shape[0], max(error, 1e-16), max(r0_error, 1e-16), matrix)


def smallest_collocation(state: epi.State) -> Trial:
    """Of meshes through the breakpoints, graded after each jump and of one degree, the smallest that is accurate."""
    problem = equilibrium_of(state).problem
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


def dense_qr(matrix: epi.Generator) -> tuple[Cost, complex]:
    """Its cost, and the rightmost eigenvalue. The memory is that of the matrix and LAPACK's copy."""
    dense, start = matrix.to_dense(), time.perf_counter()
    eigenvalues = np.linalg.eigvals(dense)
    top = eigenvalues[eigenvalues.real.argmax()]
    return Cost(time.perf_counter() - start, 2 * dense.nbytes / 1e6), complex(top.real, abs(top.imag))


def shift_invert(pencil: tuple[Array, Array], shift: complex) -> complex:
    return complex(
        eigs(
            pencil[0].astype(complex),
            1,
            pencil[1].astype(complex),
            sigma=shift,
            tol=ACCURACY / 10,
            ncv=8,
            return_eigenvectors=False,
        )[0]
    )


def _global_element(size: int) -> Element:
    """Collocation at the extreme points of one Chebyshev polynomial, with Clenshaw-Curtis weights."""
    x = np.sin(np.pi * np.arange(size + 1) / (2 * size)) ** 2
    signs = (-1.0) ** np.arange(size + 1) * np.r_[0.5, np.ones(size - 1), 0.5]
    matrix = signs / signs[:, None] / (x[:, None] - x + np.eye(size + 1))
    derivative, trace = (matrix - np.diag(matrix.sum(axis=1)))[1:, 1:], np.eye(size)[-1]
    weights = np.linalg.solve(derivative.T, trace)
    return Element("chebyshev", size, x[1:], weights, derivative, derivative.sum(axis=1), trace, np.empty(0))


def _across_bands(problem: Problem) -> Problem:
    """The same problem, with every band's channel alive at every age, so that a panel may span bands."""

    def everywhere(matrix: Function) -> Factor:
        return lambda ages: (values := matrix(ages), np.broadcast_to(np.arange(values.shape[1]), values.shape))

    forces = []
    for force in problem.forces:
        rows, columns = everywhere(force.kernel.row_matrix), everywhere(force.kernel.column_matrix)
        forces.append(replace(force, kernels=(replace(force.kernel, rows=rows, columns=columns),)))
    return replace(problem, forces=tuple(forces))


def whole_span(state: epi.State, family: str, size: int) -> tuple[Trial, Cost]:
    """Ageing "compartments", or one "global" Chebyshev grid, and the cost of its dense QR.

    The eigenvalue is the rightmost that QR finds, as it would be for a user.
    """
    equilibrium, truth = equilibrium_of(state), stability_of(state).roots[0].value
    discretization = equilibrium.discretization
    problem = _across_bands(discretization.problem)
    if family == "compartments":
        mesh = Mesh(np.linspace(0, problem.host.end, size + 1), element("galerkin", 1))
    else:
        mesh = Mesh(np.array([0.0, problem.host.end]), _global_element(size))
    # The extreme points give zero pivots, and the C kernel exchanges no rows.
    with patch.object(solve, "implementation", reference):
        scales = generations(System.on(problem, mesh, [1.0]), [force.r0 for force in problem.forces]).scales
        snapshot = solve_steady(System.on(problem, mesh, scales), equilibrium.fine.x)
        assert snapshot
        matrix = epi.Generator((), snapshot.generator(equilibrium.implicit, equilibrium.deflation))
        spent, top = dense_qr(matrix)
    return Trial(matrix.shape[0], abs(top / truth - 1), abs(scales[0] / discretization.scales[0] - 1), matrix), spent


def within(budget: float, state: epi.State, family: str) -> tuple[Trial, Cost]:
    """The largest `whole_span` whose dense QR fits in the budget. A first, small run measures the machine."""
    size = 400
    spent = whole_span(state, family, size)[1]
    return whole_span(state, family, max(int(size * (0.8 * budget / spent.seconds) ** (1 / 3)) // 100 * 100, size))
