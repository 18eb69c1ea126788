"""The two discretisations of d/da on the reference panel [0, 1].

Both have the same form: at the nodes, u' = derivative @ u - lift * inflow, and the value handed to the next panel
is trace @ u. Everything else in the package works from these few arrays.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ..arrays import Array


@dataclass(frozen=True, eq=False)
class Element:
    method: str
    degree: int
    nodes: Array
    weights: Array
    derivative: Array
    lift: Array
    trace: Array
    to_coefficients: Array  # values at the nodes -> Chebyshev coefficients of their interpolant

    @property
    def size(self) -> int:
        return len(self.nodes)

    def interpolation(self, x: Array) -> Array:
        """The matrix that takes values at the nodes to values at `x`."""
        return chebyshev.chebvander(2 * x - 1, self.size - 1) @ self.to_coefficients


def gauss(size: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


def _differentiation(x: Array) -> Array:
    gaps = x[:, None] - x + np.eye(len(x))
    barycentric = 1 / gaps.prod(axis=1)
    matrix = barycentric / barycentric[:, None] / gaps
    return matrix - np.diag(matrix.sum(axis=1))


def _to_coefficients(nodes: Array) -> Array:
    return np.linalg.inv(chebyshev.chebvander(2 * nodes - 1, len(nodes) - 1))


def _chebyshev(size: int) -> Element:
    # Chebyshev-Radau points, not the extreme points: those amplify by up to 1.03 a panel and give a node no weight.
    nodes = (1 + np.cos(2 * np.pi * np.arange(size)[::-1] / (2 * size - 1))) / 2
    derivative = _differentiation(np.r_[0.0, nodes])[1:, 1:]
    trace = np.eye(size)[-1]
    weights = np.linalg.solve(derivative.T, trace)
    return Element(
        "chebyshev", size, nodes, weights, derivative, derivative.sum(axis=1), trace, _to_coefficients(nodes)
    )


def _galerkin(size: int) -> Element:
    # Upwind discontinuous Galerkin in the nodal basis of the Gauss points, where the mass matrix is diagonal.
    nodes, weights = gauss(size)
    to_coefficients = _to_coefficients(nodes)
    left, trace = chebyshev.chebvander(np.array([-1.0, 1.0]), size - 1) @ to_coefficients
    lift = left / weights
    derivative = _differentiation(nodes) + np.outer(lift, left)
    return Element("galerkin", size - 1, nodes, weights, derivative, lift, trace, to_coefficients)


METHODS = {"chebyshev": _chebyshev, "galerkin": _galerkin}


@cache
def element(method: str, size: int) -> Element:
    """The element of `method` with `size` nodes."""
    return METHODS[method](size)


def size_for_degree(method: str, degree: int) -> int:
    """Collocation spends one coefficient on the inflow; Galerkin does not."""
    return degree + (method == "galerkin")
