"""H. Inaba (1989), Threshold and stability results for an age-structured epidemic model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import mpmath
import numpy as np

import spectral_epi as epi

from .comparison import ASKED, Row
from .quadrature import Kernel, Rule, Values, fixed_point, radius, real_root, root_near


@dataclass(frozen=True)
class SIR:
    """Each operator is a matrix on forces. The order of integration is changed so that inner integrals start at 0."""

    beta: Kernel
    N: Values
    gamma: float

    def _phi(self, f: Values, z: complex = 0.0) -> np.ndarray:
        """The integral of phi_z(a, s) f(s) ds, with (5.10) taken from s to the last age."""
        return self.beta.force(self.N * self.beta.rule.surviving(f, self.gamma + z))

    def T(self) -> np.ndarray:
        """(4.4)."""
        return self._phi(self.beta.basis)

    def x(self, force: np.ndarray) -> Values:
        """(4.1a)."""
        return np.exp(-self.beta.rule.cumulative(self.beta.function(force)))

    def y(self, force: np.ndarray) -> Values:
        """(4.1b)."""
        return self.beta.rule.surviving(self.beta.function(force) * self.x(force), self.gamma)

    def Phi(self, force: np.ndarray) -> np.ndarray:
        """(4.3)."""
        return self._phi(self.beta.function(force) * self.x(force))

    def V(self, force: np.ndarray, z: complex) -> np.ndarray:
        """(5.11): T_z - U_z."""
        psi = self.beta.basis
        return self._phi(self.x(force) * (psi - self.beta.function(force) * self.beta.rule.surviving(psi, z)), z)

    def determinant(self, force: np.ndarray, z: complex) -> complex:
        """Zero where 1 is an eigenvalue of V_z, which is the spectrum by (5.15)."""
        return complex(np.linalg.det(np.eye(len(force)) - self.V(force, z)))


@dataclass(frozen=True)
class Example59:
    """Constant transmission and no deaths before the last age, so that N = 1 / omega. In mpmath."""

    beta: float
    gamma: float
    omega: float

    def _mean(self, rate: Any) -> Any:
        return -mpmath.expm1(-rate * self.omega) / (rate * self.omega) if rate else mpmath.mpf(1)

    def f(self, force: Any) -> Any:
        """(5.27)."""
        return self.beta * (self._mean(force) - self._mean(self.gamma)) / (self.gamma - mpmath.mpf(force))

    def critical_beta(self) -> Any:
        """(5.28)."""
        return self.gamma / (1 - self._mean(self.gamma))

    def force(self) -> float:
        return real_root(lambda force: float(self.f(force) - 1), 0, self.gamma / 2)

    def y(self, age: float) -> Any:
        force = self.force()
        return force / (self.gamma - force) * (mpmath.exp(-force * age) - mpmath.exp(-self.gamma * age))

    def G0(self) -> Any:
        """(5.29) at the last age."""
        force, gamma, omega = self.force(), self.gamma, self.omega
        return (gamma * mpmath.exp(-gamma * omega) - force * mpmath.exp(-force * omega)) / (gamma - force)

    def V(self, force: float, z: complex) -> Any:
        """(5.11) on constants: its source x(1 - force (1 - exp(-z a)) / z) is a sum of two exponentials."""
        z = mpmath.mpc(z)

        def response(rate: Any) -> Any:
            return self.beta * (self._mean(rate) - self._mean(self.gamma + z)) / (self.gamma + z - rate)

        return (1 - force / z) * response(force) + force / z * response(force + z)


def example_5_9() -> Iterator[Row]:
    model, paper = epi.example("sir_constant"), Example59(200, 26, 70)
    found, force = epi.analyze(model, tol=ASKED), paper.force()
    state, z = found.endemic[0], found.endemic[0].spectrum.dominant
    yield Row("Example 5.9: r(T) = f(0), (5.27)", paper.f(0), found.r0)
    critical = epi.critical_value(model, "beta", tol=ASKED).critical
    yield Row("Example 5.9: critical beta, (5.28)", paper.critical_beta(), critical)
    yield Row("Example 5.9: endemic force, f = 1", force, state.force["foi"](10))
    yield Row("Example 5.9: y*(5)", paper.y(5), state.profile["I"](5))
    yield Row("Example 5.9: eigenvalue, V = 1", root_near(lambda z: complex(paper.V(force, z) - 1), z.value), z)
    margin = -26 * 70 - mpmath.log(paper.y(70))
    yield Row("Example 5.9: Assumption 5.4 fails", margin, epi.conditions(found)["assumption_5_4"].margin, sign=-1)


def assumption_5_4_holds() -> Iterator[Row]:
    paper = Example59(0.071, 0.05, 70)
    found = epi.analyze(epi.example("sir_constant").with_parameters(beta=0.071, gamma=0.05), tol=ASKED)
    margin = -mpmath.log(1 - paper.G0() * mpmath.exp(0.05 * 70))
    yield Row("(5.29): Assumption 5.4 holds", margin, epi.conditions(found)["assumption_5_4"].margin, sign=1)
    root = real_root(lambda z: float(paper.V(paper.force(), z).real - 1), -0.04, -2e-3)
    yield Row("Lemma 5.5: its dominant root is real", root, found.endemic[0].spectrum.dominant, sign=-1)


def general_kernel() -> Iterator[Row]:
    rule = Rule([0, 60], fastest=4)
    N = np.exp(-0.02 * rule.a) / rule.integral(np.exp(-0.02 * rule.a))
    paper = SIR(Kernel(rule, lambda a, b: 3 + 9 * np.exp(-(((a - b) / 15) ** 2)), 36), N, 2.0)
    model = epi.models.sir(recovery=2, kernel="3 + 9 * exp(-((a - b) / 15)**2)", max_age=60, mortality=0.02)
    found, force = epi.analyze(model, tol=ASKED), fixed_point(paper.Phi, np.full(36, 0.1))
    state, z = found.endemic[0], found.endemic[0].spectrum.dominant
    yield Row("r(T), (4.4)", radius(paper.T()), found.r0)
    yield Row("fixed point of Phi, (4.3), at age 7", rule.at(paper.beta.function(force), 7), state.force["foi"](7))
    yield Row("prevalence from y*, (4.1b)", rule.integral(N * paper.y(force)), state.prevalence["I"])
    yield Row(
        "det(I - V) at 0.1 + 0.7i, (5.11)", paper.determinant(force, 0.1 + 0.7j), state.characteristic(0.1 + 0.7j)
    )
    yield Row("eigenvalue, (5.15)", root_near(lambda z: paper.determinant(force, z), z.value), z)


def assumption_4_9() -> Iterator[Row]:
    """With mortality 0.05 and a kernel that grows as exp(b / 50) or exp(b / 10), (4.11) is tightest at birth."""
    for length, sign in ((50, 1), (10, -1)):
        phi = mpmath.quad(lambda x, length=length: mpmath.exp(x / length - 0.05 * x - 0.3 * x), [0, 20, 60])
        model = epi.models.sir(recovery=0.3, kernel=f"exp(b / {length})", r0=2, max_age=60, mortality=0.05)
        margin = epi.conditions(model, tol=ASKED)["assumption_4_9"].margin
        verb = "holds" if sign > 0 else "fails"
        yield Row(f"(4.11): Assumption 4.9 {verb}", (1 - 0.3 * phi) / max(1, 0.3 * phi), margin, sign)


def unstable_state() -> Iterator[Row]:
    rule = Rule([0, 60], fastest=5)

    def with_scale(scale: float) -> SIR:
        return SIR(Kernel(rule, lambda a, b: scale * (0.12 + np.exp(-(((b - 18) / 2) ** 2)))), 1 / 60, 3.0)

    scale = 1.6 / radius(with_scale(1).T())
    paper, found = with_scale(scale), epi.analyze(epi.example("sir_cycles"), tol=ASKED)
    force, z = fixed_point(paper.Phi, np.full(1, 0.02)), found.endemic[0].spectrum.dominant
    yield Row("proportionate mixing, (4.14): scale for R0 = 1.6", scale, found.scales["foi"])
    yield Row("an unstable endemic state, (5.15)", root_near(lambda z: paper.determinant(force, z), z.value), z, 1)


QUICK = [example_5_9, assumption_5_4_holds, general_kernel]
SLOW = [assumption_4_9, unstable_state]
