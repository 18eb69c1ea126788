"""python -m validation.vectors: a host in age with a vector, against its characteristic equation in closed form.

Hosts are susceptible or infected, die at the rate mu, and live to an age that may be infinite. With V of the N vectors
infected, the force on hosts is L = b V, and the share infected at age a is L (1 - exp(-k a)) / k, where k = L + gamma.
Vectors die at the rate d, and are infected at the rate c I. Linearising gives

    z + d + c I = b c (N - V) H(z),    H(z) = the mean over hosts of the integral of exp(-(z + k) (a - s)) S(s) ds.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq, newton

import spectral_epi as epi

from .papers.comparison import ASKED, Row


@dataclass(frozen=True)
class RossMacdonald:
    max_age: float
    mu: float = 0.03
    gamma: float = 0.4
    b: float = 0.9
    c: float = 11.0
    d: float = 8.0
    vectors: float = 1.7

    def mean(self, rate: complex) -> complex:
        """Of exp(-rate a) over the hosts."""
        if self.max_age == np.inf:
            return self.mu / (self.mu + rate)
        return (
            self.mu / (self.mu + rate) * np.expm1(-(self.mu + rate) * self.max_age) / np.expm1(-self.mu * self.max_age)
        )

    def infected(self, v: float) -> float:
        k = self.b * v + self.gamma
        return self.b * v / k * (1 - self.mean(k).real)

    def response(self, z: complex, v: float) -> complex:
        """H(z), with S(s) = (gamma + L exp(-k s)) / k."""
        k, late = self.b * v + self.gamma, self.mean(z + self.b * v + self.gamma)
        return (self.gamma * (1 - late) / (z + k) + self.b * v * (self.mean(k) - late) / z) / k

    def characteristic(self, z: complex, v: float) -> complex:
        return z + self.d + self.c * self.infected(v) - self.b * self.c * (self.vectors - v) * self.response(z, v)

    def model(self) -> epi.Model:
        flows: dict[str, float | str] = {"S -> I": "bites", "I -> S": self.gamma, "U -> V": "blood"}
        flows |= {"-> U": self.vectors * self.d, "U ->": self.d, "V ->": self.d}
        forces = {"bites": epi.Force("V", kernel=self.b), "blood": epi.Force("I", kernel=self.c)}
        host = epi.Population(self.max_age, mortality=self.mu)
        return epi.Model(["S", "I"], ["I", "V"], host, forces, flows, pools=["U", "V"])


def rows(max_age: float) -> Iterator[Row]:
    case = RossMacdonald(max_age)
    analysis = epi.analyze(case.model(), tol=ASKED)
    free, endemic = analysis.states
    v = brentq(lambda v: case.c * case.infected(v) * (case.vectors - v) - case.d * v, 1e-6, case.vectors, xtol=1e-15)
    duration = (1 - case.mean(case.gamma)) / case.gamma
    yield Row("R0, from host to host", case.b * case.c * case.vectors / case.d * duration, analysis.r0)
    yield Row("invasion rate", brentq(case.characteristic, 0.01, 50, args=(0.0,), xtol=1e-15), free.spectrum.bound)
    yield Row("infected vectors", v, endemic.pools["V"])
    yield Row("infected hosts", case.infected(v), endemic.prevalence["I"])
    found = endemic.spectrum.eigenvalues[0].value
    yield Row("rightmost eigenvalue", newton(case.characteristic, found + 0.003, args=(v,), tol=1e-14), found, sign=-1)


def main() -> int:
    failures = 0
    for max_age in (6.0, 60.0, np.inf):
        print(f"\nmax_age = {max_age:g}")
        for row in rows(max_age):
            print(f"  {row.statement:26}{row.values[1]:<44.12g}{row.difference:.1e}{'  DISAGREES' * (not row.agrees)}")
            failures += not row.agrees
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
