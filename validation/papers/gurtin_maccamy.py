"""Gurtin and MacCamy's model: a population whose death rate mu(a, P) and fertility beta(a, P) depend on its size P.

With pi(a) the survival at a steady size, that size solves R(P) = integral of beta pi = 1, and has B = P / integral of
pi births. A disturbance xi(a) exp(z t), whose integral is p, has

    xi(a) = pi(a) exp(-z a) (xi(0) - B p f(a)),    f(a) = integral from 0 to a of d mu / dP exp(z s) ds.

The equations for p and for xi(0) then give the characteristic equation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, newton

import spectral_epi as epi

from .comparison import ASKED, Row

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(120)
MATURITY, LAST_AGE = 2.0, 8.0


def _rule(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    return low + (high - low) * (_NODES + 1) / 2, (high - low) * _WEIGHTS / 2


@dataclass(frozen=True)
class GurtinMacCamy:
    """mu = 0.2 + 0.05 a + crowding P exp(-a), and from maturity on beta = eggs exp(-a / 2 - P / 100)."""

    eggs: float
    crowding: float

    def pi(self, a: np.ndarray, P: float) -> np.ndarray:
        return np.exp(-0.2 * a - 0.025 * a**2 - self.crowding * P * (1 - np.exp(-a)))

    def beta(self, a: np.ndarray, P: float) -> np.ndarray:
        return self.eggs * np.exp(-a / 2 - P / 100)

    def lotka(self, P: float, z: complex = 0.0) -> complex:
        a, w = _rule(MATURITY, LAST_AGE)
        return (self.beta(a, P) * self.pi(a, P) * np.exp(-z * a)) @ w

    @property
    def size(self) -> float:
        return brentq(lambda P: self.lotka(P) - 1, 0, 5000, xtol=1e-13)

    def characteristic(self, z: complex) -> complex:
        P, (a, w), (adult, v) = self.size, _rule(0, LAST_AGE), _rule(MATURITY, LAST_AGE)
        B = P / (self.pi(a, P) @ w)

        def discounted_f(a: np.ndarray) -> np.ndarray:
            return self.crowding * (np.exp(-a) - np.exp(-z * a)) / (z - 1)

        g = (self.pi(a, P) * np.exp(-z * a)) @ w / (1 + B * (self.pi(a, P) * discounted_f(a)) @ w)
        kappa = -B / 100  # B times the integral of pi d beta / dP
        lost = B * (self.beta(adult, P) * self.pi(adult, P) * discounted_f(adult)) @ v
        return self.lotka(P, z) + g * (kappa - lost) - 1

    def model(self) -> epi.Model:
        host = epi.Population(
            LAST_AGE,
            mortality=f"0.2 + 0.05 * a + {self.crowding} * P * exp(-a)",
            fertility=f"{self.eggs} * between(a, {MATURITY}, {LAST_AGE}) * exp(-a / 2 - P / 100)",
        )
        return epi.Model(["alive"], [], host, totals={"P": {}})


def _rows(name: str, paper: GurtinMacCamy, sign: int) -> Iterator[Row]:
    steady, extinct = epi.analyze(paper.model(), tol=ASKED, modes=2).states
    yield Row(f"{name}: the size at which R(P) = 1", paper.size, steady.totals["P"])
    for k, z in enumerate(steady.spectrum.eigenvalues[:2]):
        root = newton(paper.characteristic, complex(np.round(z.value, 2)), tol=1e-14)
        yield Row(f"{name}: root {k + 1} of the characteristic equation", root, z, sign * (not k))
    growth = brentq(lambda z: paper.lotka(0.0, z) - 1, 0, 10, xtol=1e-15)
    yield Row(f"{name}: Lotka's rate of a small population", growth, extinct.spectrum.dominant, 1)


def few_eggs() -> Iterator[Row]:
    return _rows("few eggs", GurtinMacCamy(20, 0.004), -1)


def many_eggs() -> Iterator[Row]:
    return _rows("many eggs", GurtinMacCamy(3e7, 0.004), -1)


QUICK, SLOW = [few_eggs], [many_eggs]
