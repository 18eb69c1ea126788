"""H. Inaba, Threshold phenomena for an age-structured epidemic model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import spectral_epi as epi

from .comparison import ASKED, Row
from .quadrature import Kernel, Rule, Values, fixed_point, radius, real_root


@dataclass(frozen=True)
class MassAction:
    beta: Kernel
    births: float
    survival: Values
    gamma: float

    def T(self, tau: float) -> np.ndarray:
        """(3.6)."""
        infectious = self.beta.rule.surviving(self.beta.basis, self.gamma + tau)
        return self.beta.force(self.births * self.survival * infectious)

    def growth_rate(self, lo: float, hi: float) -> float:
        """The dominant root, where r(T) = 1."""
        return real_root(lambda tau: 1 / radius(self.T(tau)) - 1, lo, hi)

    def critical_size(self) -> float:
        """(3.8) and (3.9)."""
        return float(self.beta.rule.integral(self.survival) / radius(self.T(0) / self.births))

    def infectious(self, force: np.ndarray) -> Values:
        """(4.1b)."""
        rule, rate = self.beta.rule, self.beta.function(force)
        return self.births * self.survival * rule.surviving(rate * np.exp(-rule.cumulative(rate)), self.gamma)

    def Phi(self, force: np.ndarray) -> np.ndarray:
        """(4.4)."""
        return self.beta.force(self.infectious(force))


def _bundled(births: float, fastest: float) -> MassAction:
    rule = Rule([0, 85], fastest)
    beta = Kernel(rule, lambda a, b: 0.002 * (0.2 + np.exp(-(((a - b) / 20) ** 2))), 36)
    return MassAction(beta, births, 1 - (rule.a / 85) ** 4, 18.0)


def threshold() -> Iterator[Row]:
    model, paper = epi.example("sir_threshold"), _bundled(1500, fastest=20)
    operator = epi.next_generation(model, tol=ASKED)
    yield Row("R0 = r(T_0), (3.6)", radius(paper.T(0)), operator.number)
    yield Row("r(T_tau) at tau = 2", radius(paper.T(2)), operator.radius_at(2))
    yield Row("critical population size, (3.9)", paper.critical_size(), epi.critical_population(model, tol=ASKED))


def growth_rates() -> Iterator[Row]:
    for births, sign, bracket in ((150, -1, (-10, 0)), (1500, 1, (100, 120))):
        found = epi.analyze(epi.example("sir_threshold").with_parameters(births=births), tol=ASKED)
        tau = _bundled(births, 20 + bracket[1]).growth_rate(*bracket)
        yield Row(f"tau_0 for R0 = {found.r0:.2f}", tau, found.disease_free.spectrum.dominant, sign)


def endemic_state() -> Iterator[Row]:
    paper, state = _bundled(1500, fastest=20), epi.analyze(epi.example("sir_threshold"), tol=ASKED).endemic[0]
    rule, force = paper.beta.rule, fixed_point(paper.Phi, np.full(36, 0.1))
    yield Row("fixed point of Phi, (4.4), at age 7", rule.at(paper.beta.function(force), 7), state.force["foi"](7))
    share = rule.integral(paper.infectious(force)) / rule.integral(1500 * paper.survival)
    yield Row("prevalence, (4.1b)", share, state.prevalence["I"])


QUICK = [threshold]
SLOW = [growth_rates, endemic_state]
