"""Integrals, integral operators and roots for the papers' formulas, from NumPy and SciPy alone.

Nothing here solves a differential equation: the papers write their solutions as nested integrals, and these are
evaluated as they stand, by Clenshaw-Curtis quadrature on pieces short enough for the fastest exponential.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import Chebyshev, chebpts2, chebvander
from scipy import optimize

Values = Any  # a number, or an array (..., piece, point) of values at the ages of a Rule
_POINTS = 22


def _points(size: int) -> np.ndarray:
    return chebpts2(size) if size > 1 else np.zeros(1)


@cache
def _cardinals(size: int) -> list[Chebyshev]:
    coefficients = np.linalg.inv(chebvander(_points(size), size - 1))
    return [Chebyshev(column) for column in coefficients.T]


@cache
def _antiderivatives() -> np.ndarray:
    """Row j is the integral of the j-th cardinal function from -1 to each point."""
    return np.array([cardinal.integ(lbnd=-1)(chebpts2(_POINTS)) for cardinal in _cardinals(_POINTS)])


class Rule:
    """Quadrature through the `breaks`, for integrands that vary no faster than exp(fastest * a)."""

    def __init__(self, breaks: Sequence[float], fastest: float = 1.0) -> None:
        parts = [
            np.linspace(lo, hi, int(np.ceil((hi - lo) * fastest / 4)) + 1)[:-1]
            for lo, hi in zip(breaks, breaks[1:], strict=False)
        ]
        self.end = float(breaks[-1])
        self.edges = np.r_[np.concatenate(parts), self.end]
        self.half = np.diff(self.edges)[:, None] / 2
        self.a = self.edges[:-1, None] + self.half * (chebpts2(_POINTS) + 1)
        self.weights = self.half * _antiderivatives()[:, -1]

    def between(self, lo: float, hi: float) -> Values:
        """The indicator of an interval between two breaks; each piece has its own side of a jump."""
        middle = self.edges[:-1, None] + self.half
        return ((lo < middle) & (middle < hi)) * np.ones_like(self.a)

    def integral(self, f: Values) -> Any:
        return (f * self.weights).sum(axis=(-2, -1))

    def _within_pieces(self, f: Values) -> Values:
        return (f * np.ones_like(self.a)) @ _antiderivatives() * self.half

    def cumulative(self, f: Values) -> Values:
        """The integral of f from 0 to a."""
        inside = self._within_pieces(f)
        return inside + np.cumsum(inside[..., -1:], axis=-2) - inside[..., -1:]

    def surviving(self, f: Values, rate: Values) -> Values:
        """The integral from 0 to a of f(s) exp(-(the integral of `rate` from s to a)) ds."""
        decay = np.exp(-self._within_pieces(rate))
        result = decay * self._within_pieces(f / decay)
        carried = np.zeros_like(result[..., -1])
        for k in range(1, len(self.a)):
            carried[..., k] = carried[..., k - 1] * decay[k - 1, -1] + result[..., k - 1, -1]
        return result + decay * carried[..., None]

    def at(self, f: Values, age: float) -> Any:
        piece = min(int(np.searchsorted(self.edges, age, side="right")), len(self.a)) - 1
        place = (age - self.edges[piece]) / self.half[piece, 0] - 1
        return f[piece] @ np.array([cardinal(place) for cardinal in _cardinals(len(f[piece]))])


class Kernel:
    """A smooth kernel beta(a, b). A force of infection is held by its values at `size` Chebyshev points."""

    def __init__(self, rule: Rule, beta: Callable[[Any, Any], Any], size: int = 1) -> None:
        self.rule, self.size = rule, size
        self.ages = rule.end * (_points(size) + 1) / 2
        x = 2 * rule.a.ravel() / rule.end - 1
        self.basis = np.array([cardinal(x) for cardinal in _cardinals(size)]).reshape(size, *rule.a.shape)
        self._rows = (beta(self.ages[:, None, None], rule.a) * rule.weights * np.ones((size, 1, 1))).reshape(size, -1)

    def function(self, force: np.ndarray) -> Values:
        return np.tensordot(force, self.basis, 1)

    def force(self, density: Values) -> np.ndarray:
        """The integral of beta(a, b) density(b) db. From the images of the basis it gives an operator's matrix."""
        return self._rows @ density.reshape(*density.shape[:-2], -1).T


def radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def real_root(function: Callable[[float], Any], lo: float, hi: float) -> float:
    return float(optimize.brentq(function, lo, hi, xtol=1e-15, rtol=1e-14))


def root_near(function: Callable[[complex], Any], z: complex) -> complex:
    """The root that the secant method reaches from the first three digits of z."""
    start = complex(float(f"{z.real:.3g}"), float(f"{z.imag:.3g}"))
    return complex(optimize.newton(function, start, x1=start * 1.0001, tol=1e-12 * abs(z), maxiter=40))


def fixed_point(operator: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
    """A positive fixed point. Working in logarithms keeps away from the trivial one."""
    found = optimize.root(lambda x: np.log(operator(np.exp(x))) - x, np.log(start), tol=1e-14)
    if np.abs(found.fun).max() > 1e-12:
        raise ArithmeticError(f"no fixed point was found: {found.message}")
    return np.exp(found.x)
