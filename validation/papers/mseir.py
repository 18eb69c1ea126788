"""H. Inaba (2007), on age-structured homogeneous epidemic systems and the MSEIR model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

import spectral_epi as epi

from .comparison import ASKED, Row
from .quadrature import Kernel, Rule, Values, radius, real_root, root_near


@dataclass(frozen=True)
class Host:
    rule: Rule
    fertility: Values
    survival: Values
    deaths: Values  # mortality times survival, which stays finite at the last age

    @cached_property
    def r0(self) -> float:
        """The Euler-Lotka equation (1.13)."""
        maternity = self.fertility * self.survival
        return real_root(lambda r: self.rule.integral(np.exp(-r * self.rule.a) * maternity) - 1, -0.2, 0.2)

    @cached_property
    def psi(self) -> Values:
        """(1.14)."""
        discounted = np.exp(-self.r0 * self.rule.a) * self.survival
        return discounted / self.rule.integral(discounted)

    @cached_property
    def pi(self) -> Values:
        return np.exp(-self.r0 * self.rule.a) * self.fertility * self.survival

    def determinant(self, z: complex) -> complex:
        """The 2 x 2 determinant in the proof of Lemma 2.2, before it is factorised."""
        rule = self.rule
        h = self.fertility * self.psi - self.psi[0, 0] * np.exp(-self.r0 * rule.a) * self.deaths
        columns = np.exp(-z * rule.a), -rule.surviving(1.0, z)
        return complex(np.linalg.det(np.eye(2) - [[rule.integral(f * g) for g in columns] for f in (self.pi, h)]))


@dataclass(frozen=True)
class MSEIR:
    """With proportionate mixing, beta1(a) beta2(b), except in W."""

    host: Host
    beta1: Values
    beta2: Values
    delta: Values
    epsilon: float
    gamma: float

    def _theta(self, f: Values, z: complex = 0.0) -> Values:
        """The integral over s of exp(-z (a - s)) theta0(a, s) f(s), from (5.3)."""
        rule = self.host.rule
        return rule.surviving(self.epsilon * rule.surviving(f, self.epsilon + z), self.gamma + z)

    def _alpha(self, f: Values, z: complex = 0.0) -> Any:
        """The integral of alpha_z f, from (7.16)."""
        return self.host.rule.integral(self.beta2 * self.host.psi * self._theta(f, z))

    def W(self, beta: Kernel, z: float) -> np.ndarray:
        """(5.2), for any kernel."""
        return beta.force(self.host.psi * self._theta(beta.basis, z))

    def radius(self, z: float = 0.0) -> float:
        """r(W_z); at zero it is (5.6)."""
        return float(self._alpha(self.beta1, z))

    def dR0_dr0(self) -> float:
        rule, psi = self.host.rule, self.host.psi
        return float(rule.integral(self.beta2 * (rule.integral(rule.a * psi) - rule.a) * psi * self._theta(self.beta1)))

    @cached_property
    def _protected(self) -> Values:
        return np.exp(-self.host.rule.cumulative(self.delta))

    def _waned(self, c: float) -> Values:
        return self.host.rule.surviving(self.delta * self._protected, c * self.beta1)

    def Psi(self, c: float) -> Values:
        """(6.11)."""
        return np.exp(-c * self.host.rule.cumulative(self.beta1)) - self._waned(c)

    def G(self, c: float) -> float:
        """(6.4): the share of newborns who are susceptible."""
        rule, pi = self.host.rule, self.host.pi
        return float(rule.integral(pi * self._waned(c)) / (1 - rule.integral(pi * self.Psi(c))))

    def s(self, c: float) -> Values:
        """(7.18)."""
        return self._waned(c) + self.G(c) * self.Psi(c)

    def F(self, c: float) -> float:
        """(6.10), with one epsilon fewer in alpha0 than is printed."""
        return float(self._alpha(self.beta1 * self.s(c)))

    def determinant(self, c: float, z: complex) -> complex:
        """(7.19)."""
        rule, pi, force = self.host.rule, self.host.pi, c * self.beta1
        inherited, exposed = np.exp(-z * rule.a) * self.Psi(c), self.beta1 * self.s(c)
        depleted = rule.surviving(exposed, z + force)
        u11, u12 = rule.integral(pi * inherited), -rule.integral(pi * depleted)
        u21, u22 = self._alpha(force * inherited, z), self._alpha(exposed - force * depleted, z)
        return complex((1 - u11) * (1 - u22) - u12 * u21)

    def slope(self) -> float:
        """z'(1) of (7.25), through (7.23) and the derivatives that follow it."""
        rule, pi, protected = self.host.rule, self.host.pi, self._protected
        beta1 = self.beta1 / self.radius()  # (7.20)
        B, q = rule.cumulative(beta1), self.delta * protected
        waned_c = rule.cumulative(q * B) - B * rule.cumulative(q)
        Psi_c = -protected * B - rule.cumulative(q * B)  # (6.12)
        u = rule.integral(pi * protected)
        G_c = rule.integral(pi * (waned_c + Psi_c)) / (1 - u)  # (6.15), where v = 1 - u
        c_kappa = -1 / self._alpha(beta1 * (waned_c + G_c * protected + Psi_c))
        u21_kappa, u22_kappa = c_kappa * self._alpha(beta1 * protected), -c_kappa * self._alpha(beta1 * B)
        F_kappa = -(1 - u) * u22_kappa + rule.integral(pi * B) * u21_kappa
        lagged = self._theta(beta1)  # the factor (sigma - x) is the sum of the times spent in E and in I
        latent = self._theta(rule.surviving(beta1, self.epsilon))
        F_z = (1 - u) * rule.integral(self.beta2 * self.host.psi * (latent + rule.surviving(lagged, self.gamma)))
        return float(-F_kappa / F_z)


def _host(fastest: float) -> Host:
    rule = Rule([0, 15, 20, 47, 85], fastest)
    a = rule.a
    survival = np.exp(-0.008 * a) * (1 - (a / 85) ** 5)
    fertility = 0.14 * np.sin(np.pi * (a - 15) / 32) ** 2 * rule.between(15, 47)
    return Host(rule, fertility, survival, 0.008 * survival + np.exp(-0.008 * a) * 5 * a**4 / 85**5)


def _bundled(fastest: float) -> MSEIR:
    host = _host(fastest)
    a = host.rule.a
    shape = MSEIR(host, 0.4 + a * np.exp(-a / 7), 0.6 + np.exp(-a / 18), 1.5 + 2 * a / (1 + a), 36.525, 365.25 / 8)
    return replace(shape, beta2=shape.beta2 * 8 / shape.radius())


def _slow(kernel: str, **options: Any) -> Any:
    """The bundled host, with a disease that takes years."""
    return epi.models.mseir(
        maternal_waning=0.8,
        progression=0.5,
        recovery=0.2,
        kernel=kernel,
        max_age=85,
        survival="exp(-0.008 * a) * (1 - (a / 85)**5)",
        fertility="fecundity * sin(pi * (a - 15) / 32)**2 * between(a, 15, 47)",
        parameters={"fecundity": 0.14, "kappa": 1.0},
        **options,
    )


def host_population() -> Iterator[Row]:
    host, found = _host(2), epi.host_spectrum(epi.example("mseir_separable"), modes=2, tol=ASKED)
    yield Row("Lotka's rate, (1.13)", host.r0, found.growth_rate)
    yield Row(
        "Lemma 2.2: the real root, -r0", real_root(lambda z: host.determinant(z).real, -0.1, -1e-3), found.scaling
    )
    for name, z in zip(("first", "second"), found.lotka.eigenvalues, strict=False):
        yield Row(f"Lemma 2.2: the {name} Lotka mode", root_near(host.determinant, z.value), z, sign=-1)


def endemic_state() -> Iterator[Row]:
    paper, found = _bundled(50), epi.analyze(epi.example("mseir_separable"), tol=ASKED)
    rule, state, z = paper.host.rule, found.endemic[0], found.endemic[0].spectrum.dominant
    c = real_root(lambda c: 1 / paper.F(c) - 1, 0, 1)
    yield Row("stable profile, (1.14), at age 30", rule.at(paper.host.psi, 30), found.stable_profile(30))
    yield Row("(5.6): scale for R0 = 8", paper.beta2[0, 0] / 1.6, found.scales["foi"])
    yield Row("F(c) = 1, (6.10): force at age 7", c * rule.at(paper.beta1, 7), state.force["foi"](7))
    yield Row("susceptible newborns, (6.4)", paper.G(c), state.profile["S"](0))
    yield Row("share susceptible, (7.18)", rule.integral(paper.host.psi * paper.s(c)), state.prevalence["S"])
    yield Row("determinant (7.19) at 0.1 + 0.7i", paper.determinant(c, 0.1 + 0.7j), state.characteristic(0.1 + 0.7j))
    yield Row("eigenvalue, (7.19)", root_near(lambda z: paper.determinant(c, z), z.value), z)


def proposition_5_6() -> Iterator[Row]:
    """R0 is said to fall as the host grows faster whenever beta1 is constant. The host's mean age is 25."""
    host = _host(2)
    cases = [
        ("Proposition 5.6 holds: dR0/dr0, constant beta2", "2", 2.0, -1),
        (
            "Proposition 5.6 is false: dR0/dr0, beta2 = 0 above 20",
            "2 * between(b, 0, 20)",
            2 * host.rule.between(0, 20),
            1,
        ),
    ]
    for statement, kernel, beta2, sign in cases:
        slopes = epi.sensitivity(epi.analyze(_slow(kernel), tol=ASKED), "fecundity")
        paper = MSEIR(host, 1.0, beta2, 0.8, 0.5, 0.2)
        yield Row(statement, paper.dR0_dr0(), slopes.r0.value / slopes.growth_rate.value, sign)


def invasion() -> Iterator[Row]:
    paper, model = _bundled(130), epi.example("mseir_separable")
    yield Row("r(W_z) at z = 3", paper.radius(3), epi.next_generation(model, tol=ASKED).radius_at(3))
    z0 = real_root(lambda z: paper.radius(z) - 1, 60, 85)
    yield Row("Proposition 5.3: z0", z0, epi.analyze(model, tol=ASKED).disease_free.spectrum.dominant, sign=1)


def general_kernel() -> Iterator[Row]:
    paper = MSEIR(_host(2), 0.0, 0.0, 0.8, 0.5, 0.2)
    beta = Kernel(paper.host.rule, lambda a, b: 0.3 + np.exp(-(((a - b) / 20) ** 2)), 36)
    found = epi.analyze(_slow("0.3 + exp(-((a - b) / 20)**2)"), tol=ASKED)
    yield Row("r(W_0), (5.2), kernel not separable", radius(paper.W(beta, 0)), found.r0)
    z0 = real_root(lambda z: radius(paper.W(beta, z)) - 1, 0, 1)
    yield Row("z0, kernel not separable", z0, found.disease_free.spectrum.dominant)


def slope_at_threshold() -> Iterator[Row]:
    host = _host(2)
    a = host.rule.a
    slope = MSEIR(host, 0.4 + a * np.exp(-a / 7), 0.6 + np.exp(-a / 18), 0.8, 0.5, 0.2).slope()
    model = _slow("(0.4 + a * exp(-a / 7)) * (0.6 + exp(-b / 18))", r0="kappa")
    # There is no endemic state at R0 = 1 itself, so z / (R0 - 1) is extrapolated to it.
    excess = 2.0**-9 * np.array([1, 2, 4, 6, 8, 10, 11])
    roots = [epi.analyze(model.with_parameters(kappa=1 + h), tol=1e-12).endemic[0].spectrum.dominant for h in excess]
    quotients = np.array([z.value.real for z in roots]) / excess
    limit = np.polynomial.Chebyshev.fit(excess, quotients, len(excess) - 1)(0)
    yield Row("z'(1), (7.25), against endemic states near R0 = 1", slope, limit, sign=-1)
    free = epi.sensitivity(epi.analyze(model, tol=ASKED), "kappa").eigenvalues[0]
    yield Row("z'(1), (7.25), against -dz0/dR0", slope, -free.real.value, sign=-1)


QUICK = [host_population, endemic_state, proposition_5_6]
SLOW = [invasion, general_kernel, slope_at_threshold]
