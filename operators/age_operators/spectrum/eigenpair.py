"""Converge a root of the characteristic determinant, with its eigenvectors and the error of each panel."""

from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Array
from ..structured.eigenvalues import outermost
from ..structured.matrices import solvers
from ..structured.operator import StructuredOperator
from ..structured.solve import TransportSolver


@dataclass(frozen=True, eq=False)
class Mode:
    """The vectors that I - K(z) most nearly annihilates at one point z, and the fields that go with them."""

    operator: StructuredOperator
    z: complex
    residual: complex  # left @ (I - K(z)) @ right
    left: Array
    right: Array
    field: Array  # (z - T)^-1 B right
    adjoint: Array  # (z - T)^-T C^T left
    maps: Array
    rounding: float  # in left @ K @ right
    by_lags: complex = 0j  # their part of the `slope`

    @property
    def slope(self) -> complex:
        """Minus the derivative of left @ K(z) @ right."""
        return complex((self.adjoint_state * self.state).sum()) + self.by_lags

    def distance_in(self, matrix: Array) -> float:
        """How far the root moves, to first order, if I - K(z) is replaced by this matrix."""
        return float(abs((self.left @ matrix @ self.right - self.residual) / np.complex128(self.slope)))

    @property
    def state(self) -> Array:
        """The right eigenvector: `field`, and the amounts in any pools."""
        return self.operator.pack(self.field, self.right)

    @property
    def adjoint_state(self) -> Array:
        return self.operator.pack(self.adjoint, self.left)


@dataclass(frozen=True, eq=False)
class Eigenpair:
    value: complex
    error: float  # from rounding and the last step of the iteration; not from the mesh
    mode: Mode


def _null_vectors(matrix: Array, weights: Array) -> tuple[Array, Array]:
    """Of a nearly singular matrix, by inverse iteration. `weights` are the natural sizes of its diagonal."""
    if (size := len(matrix)) == 1:
        return np.ones(1, dtype=matrix.dtype), np.ones(1, dtype=matrix.dtype)
    nudge = 1e-14 * np.diag(np.abs(np.diag(matrix)) + weights)
    try:
        solve, solve_transposed = solvers(matrix + nudge)
    except np.linalg.LinAlgError:  # it is singular to the last bit, as a nilpotent K that swamps the identity is
        lefts, _, rights = np.linalg.svd(matrix)
        return lefts[:, -1].conj(), rights[-1].conj()
    left = right = 1 + np.sin(np.arange(size)) / 3
    for _ in range(3):
        left, right = solve_transposed(left * weights), solve(weights * right)
        left, right = left / np.linalg.norm(left), right / np.linalg.norm(right)
    return left, right


def _mode(
    operator: StructuredOperator, z: complex, solver: TransportSolver, maps: Array, matrix: Array, diagonal: Array
) -> Mode:
    """`matrix` is I - K(z), but with the given `diagonal` in place of the operator's own."""
    weights = np.abs(diagonal)
    weights[operator.pools] += 1 / operator.mesh.edges[-1]
    left, right = _null_vectors(matrix, weights)
    source, weight = operator.feed(right), operator.observe_transposed(left)
    field, adjoint = solver.solve(source), solver.solve(weight, transposed=True)
    spread = np.abs(weight * field).sum() + np.abs(adjoint * source).sum() + np.abs(left * diagonal * right).sum()
    if operator.direct is not None:
        spread += np.abs(left) @ np.abs(operator.direct) @ np.abs(right)
    residual, rounding = complex(left @ matrix @ right), 100 * EPS * float(spread)
    by_lags = solver.marching.excess_slope(source, weight, field) if solver.marching and z else 0j
    return Mode(operator, z, residual, left, right, field, adjoint, maps, rounding, by_lags)


def mode_at(operator: StructuredOperator, z: complex) -> Mode:
    solver = TransportSolver(operator.transport, z)
    maps = operator.maps(solver)
    return _mode(operator, z, solver, maps, operator.closing(operator.transfer_from(maps), z), operator.diagonal(z))


def perron_mode(operator: StructuredOperator, counted: Array) -> tuple[float, Mode]:
    """The spectral radius of K(0) when only the `counted` channels start a generation, and its mode.

    The other channels are summed over as part of a generation. If they alone sustain growth the radius is infinite.
    """
    solver = TransportSolver(operator.transport)
    maps = operator.maps(solver)
    transfer = operator.transfer_from(maps) + (0.0 if operator.direct is None else operator.finite_transfer(0.0))
    radius = generation_radius(transfer * counted, transfer * ~counted)
    diagonal = np.where(counted, radius if 0 < radius < np.inf else 1.0, 1.0)
    return radius, _mode(operator, 0.0, solver, maps, np.diag(diagonal) - transfer, diagonal)


def generation_radius(counted: Array, passed: Array) -> float:
    """rho((I - passed)^-1 counted), for the two parts of a positive operator. Its diagonal may be negative."""
    if passed.any():
        live = passed.any(axis=0)
        if np.linalg.eigvals(passed[np.ix_(live, live)]).real.max() >= 1 - 1e-12:
            return np.inf
        counted = np.linalg.solve(np.eye(len(passed)) - passed, counted)
    return outermost(counted) if len(counted) > 1 else float(np.abs(counted).max(initial=0.0))


def newton(operator: StructuredOperator, z: complex, tol: float, trust: float) -> Eigenpair:
    """The root near z, by Newton's method, which stops once its next step should be below `tol`.

    `trust` is a distance over which the determinant does not oscillate. A real z stays real.
    """
    previous = np.inf
    for _ in range(40):
        with np.errstate(all="ignore"):
            mode = mode_at(operator, z)
            slope = np.complex128(mode.slope)
            step = complex(-mode.residual / slope)
            rounding = float(mode.rounding / abs(slope)) + 4 * EPS * abs(z)
        if not np.isfinite(step):
            return Eigenpair(z, np.inf, mode)
        size = abs(step)
        z = z + step * min(1, max(trust, 0.2 * abs(z)) / (size + 1e-300))
        # Newton's next step is about size**2 over the distance to the next root; a slow rate shows that one is near.
        remaining = size * max(min(1e3 * size / trust, 1), min(size / previous, 1) ** 2)
        if remaining <= max(tol, rounding) or (size >= previous and size < 1e-7 * (abs(z) + trust)):
            return Eigenpair(z, rounding + remaining, mode)
        previous = size
    return Eigenpair(z, 10 * size, mode)


def panel_errors(mode: Mode, other_maps: Array) -> Array:
    """How much each panel adds to left @ K @ right when its map is replaced by that of another discretisation."""
    return np.abs(mode.operator.changes_by_panel(mode.left, mode.right, mode.field, mode.maps, other_maps))
