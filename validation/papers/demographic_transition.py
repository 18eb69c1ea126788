"""H. Inaba, An age-structured epidemic model for the demographic transition."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import mpmath
import numpy as np

import spectral_epi as epi

from .comparison import ASKED, Row
from .quadrature import Kernel, Rule, Values, fixed_point, radius, real_root


@dataclass(frozen=True)
class Transition:
    beta: Kernel
    survival: Values
    m1: Values
    m2: Values

    def _discounted(self, rate: float) -> Values:
        return self.survival * np.exp(-rate * self.beta.rule.a)

    def _lotka(self, fertility: Values) -> float:
        return real_root(lambda rate: self.beta.rule.integral(fertility * self._discounted(rate)) - 1, -0.5, 0.5)

    def _profile(self, rate: float) -> Values:
        return self._discounted(rate) / self.beta.rule.integral(self._discounted(rate))

    def _escape(self, force: np.ndarray) -> Values:
        return np.exp(-self.beta.rule.cumulative(self.beta.function(force)))

    @cached_property
    def lambda1(self) -> float:
        return self._lotka(self.m1)

    @cached_property
    def lambda2(self) -> float:
        return self._lotka(self.m2)

    def Psi(self, force: np.ndarray) -> float:
        """The growth rate under a force, (4.3)."""
        return self._lotka(self.m1 * self._escape(force))

    def v(self, force: np.ndarray) -> Values:
        """The density of low fertility, as after Proposition 6 but with the factor b0."""
        rule, rate, escape = self.beta.rule, self.Psi(force), self._escape(force)
        maternity = self.m2 * self._discounted(rate)
        g2 = rule.integral(maternity * (1 - escape)) / (1 - rule.integral(maternity * escape))
        return self._profile(rate) * (g2 + (1 - escape) * (1 - g2))

    def G(self, force: np.ndarray) -> np.ndarray:
        """The inner integral of the force ends at the age of the infective."""
        return self.beta.force(self.v(force))

    def G_prime(self) -> np.ndarray:
        """G'[0], as printed before Proposition 6."""
        rule = self.beta.rule
        exposure, maternity = rule.cumulative(self.beta.basis), self.m2 * self._discounted(self.lambda1)
        born = rule.integral(maternity * exposure) / (1 - rule.integral(maternity))
        return self.beta.force(self._profile(self.lambda1) * (born[:, None, None] + exposure))

    def K2(self, z: float) -> np.ndarray:
        """P (z - A2)^-1 on the new cases c1 * force; at lambda1 it is (5.4)."""
        rule, discounted = self.beta.rule, self._discounted(z)
        converted = discounted * rule.cumulative(self._profile(self.lambda1) * self.beta.basis / discounted)
        born = rule.integral(self.m2 * converted) / (1 - rule.integral(self.m2 * discounted))
        return self.beta.force(converted + born[:, None, None] * discounted)

    @cached_property
    def epsilon(self) -> np.ndarray:
        return self.beta.force(self._profile(self.lambda2))

    def R1(self) -> float:
        """(6.2)."""
        return float(self.beta.rule.integral(self.m1 * self._discounted(self.lambda2) * self._escape(self.epsilon)))


def _bundled(beta: Callable[[Any, Any], Any], size: int = 1) -> Transition:
    rule = Rule([0, 16, 44, 85])
    fertile = rule.between(16, 44)
    return Transition(Kernel(rule, beta, size), np.exp(-0.012 * rule.a), 0.11 * fertile, 0.042 * fertile)


def _solutions(paper: Transition, found: Any, label: str) -> Iterator[Row]:
    free, state, boundary = found.disease_free, found.endemic[0], found.boundary[0]
    yield Row(f"{label}: R2 = r(K2), (5.4)", radius(paper.K2(paper.lambda1)), free.invasion_number)
    yield Row(f"{label}: R2 = r(G'[0]), Proposition 8", radius(paper.G_prime()), found.reproduction_number)
    yield Row(f"{label}: R1, (6.2)", paper.R1(), boundary.invasion_number)
    rate = real_root(lambda z: radius(paper.K2(z)) - 1, paper.lambda1, 0.5)
    yield Row(f"{label}: lambda_d - lambda1", rate - paper.lambda1, free.spectrum.dominant, sign=1)
    rate = paper.Psi(paper.epsilon)
    yield Row(f"{label}: lambda3 - lambda2", rate - paper.lambda2, boundary.spectrum.dominant, sign=1)
    force, rule = fixed_point(paper.G, 0.7 * paper.epsilon), paper.beta.rule
    yield Row(f"{label}: fixed point of G at age 7", rule.at(paper.beta.function(force), 7), state.force["foi"](7))
    yield Row(f"{label}: its share of low fertility", rule.integral(paper.v(force)), state.prevalence["Low"])
    rate, high, low = state.growth_rate.value, free.growth_rate.value, boundary.growth_rate.value
    yield Row(f"{label}: H* - lambda2, Proposition 7", paper.Psi(force) - paper.lambda2, rate - low, sign=1)
    yield Row(f"{label}: lambda1 - H*, Proposition 7", paper.lambda1 - paper.Psi(force), high - rate, sign=1)


def constant_kernel() -> Iterator[Row]:
    paper, found = _bundled(lambda a, b: 0.03), epi.analyze(epi.example("demographic_transition"), tol=ASKED)
    yield Row("lambda1", paper.lambda1, found.growth_rate)
    yield Row("lambda2", paper.lambda2, found.boundary[0].growth_rate)
    yield from _solutions(paper, found, "constant beta")
    margin = min(1 - 0.03 / (paper.lambda1 - paper.lambda2), radius(paper.G_prime()) - 1)
    yield Row("Proposition 6 holds", margin, epi.conditions(found)["proposition_6"].margin, sign=1)


def general_kernel() -> Iterator[Row]:
    paper = _bundled(lambda a, b: 0.02 + 0.018 * np.exp(-(((a - b) / 20) ** 2)), 36)
    force = epi.Force("Low", "0.02 + 0.018 * exp(-((a - b) / 20)**2)")
    model = replace(epi.example("demographic_transition"), forces={"foi": force})
    yield from _solutions(paper, epi.analyze(model, tol=ASKED), "beta(a, b)")


def thresholds() -> Iterator[Row]:
    model = epi.example("demographic_transition")
    critical = 1 / radius(_bundled(lambda a, b: 1.0).G_prime())
    yield Row("beta at R2 = 1", critical, epi.critical_value(model, "beta", tol=ASKED).critical)

    def excess(beta: float) -> float:
        return epi.analyze(model.with_parameters(beta=beta), tol=ASKED).boundary[0].invasion_number.value - 1

    critical = real_root(lambda beta: _bundled(lambda a, b: beta).R1() - 1, 0.03, 0.04)
    yield Row("beta at R1 = 1", critical, real_root(excess, 0.03, 0.04))


def constant_rates() -> Iterator[Row]:
    population = epi.Population(np.inf, mortality=0.015, fertility=0.05)
    model = replace(epi.example("demographic_transition"), population=population, vital={"Low": epi.Vital(0.03)})
    found, m1, m2, beta = epi.analyze(model, tol=ASKED), 0.05, 0.03, 0.03
    R2 = mpmath.quad(lambda a: beta * m1 / (m1 - m2) * mpmath.exp(-m1 * a), [0, 100, mpmath.inf])
    yield Row("constant rates: R2 = beta / (m1 - m2)", R2, found.reproduction_number)
    yield Row("constant rates: R1 = m1 / (m2 + beta)", m1 / (m2 + beta), found.boundary[0].invasion_number)
    yield Row("constant rates: coexistent solutions", 0, len(found.endemic))


QUICK = [constant_kernel]
SLOW = [general_kernel, thresholds, constant_rates]
