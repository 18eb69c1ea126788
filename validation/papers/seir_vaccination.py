"""The SEIR model with vaccination, proportionate mixing and unbounded ages."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import spectral_epi as epi

from .comparison import ASKED, Row
from .quadrature import Rule, Values, real_root, root_near


@dataclass(frozen=True)
class SEIR:
    rule: Rule  # it ends where survival is far below rounding
    population: Values  # B pi(a)
    k1: Values
    k2: Values
    nu: Values
    eta: Values
    gamma: Values

    def _infectious(self, f: Values, s: complex = 0.0) -> Values:
        """The two inner integrals of (4.5), of the new infections f, discounted at the rate s."""
        return self.population * self.rule.surviving(self.eta * self.rule.surviving(f, self.eta + s), self.gamma + s)

    def u(self, force: float) -> Values:
        """(4.7), as a share of each age."""
        return np.exp(-self.rule.cumulative(self.nu + force * self.k1))

    def R(self, force: float = 0.0) -> float:
        """The right side of (4.6); without a force it is R_nu, (4.5)."""
        return float(self.rule.integral(self.k2 * self._infectious(self.k1 * self.u(force))))

    def force(self, most: float) -> float:
        return real_root(lambda force: 1 / self.R(force) - 1, 0, most)

    def i(self, force: float) -> Values:
        """(4.9)."""
        return self._infectious(force * self.k1 * self.u(force))

    def K_hat(self, force: float, s: complex) -> Any:
        """The Laplace transform of (5.12), with the age at exposure a - c in place of the lag c."""
        new = self.k1 * self.u(force) * (1 - force * self.rule.surviving(self.k1, s))
        return self.rule.integral(self.k2 * self._infectious(new, s))

    def condition_5_15(self, force: float) -> float:
        return float(force * self.rule.integral(self.k1 * np.exp(self.rule.cumulative(self.eta - force * self.k1))))


def _bundled(nu: float, fastest: float = 36) -> SEIR:
    rule = Rule([0, 1, 130], fastest)
    a = rule.a
    population = 800 * np.exp(-0.003 * a - 4e-5 / 0.092 * np.expm1(0.092 * a))
    k1, k2 = 0.25 + np.exp(-a / 12), 0.015 * (0.15 + np.exp(-a / 9))
    return SEIR(rule, population, k1, k2, nu * rule.between(1, 130), 24 + 8 * np.exp(-a / 6), 28 - 5 * np.tanh(a / 35))


def endemic_state() -> Iterator[Row]:
    paper, found = _bundled(0.1), epi.analyze(epi.example("seir_vaccination"), tol=ASKED)
    rule, state, force = paper.rule, found.endemic[0], paper.force(2)
    yield Row("R0: (4.5) without vaccination", _bundled(0).R(), found.r0)
    yield Row("R_nu, (4.5)", paper.R(), found.reproduction_number)
    yield Row("(4.6): force at age 7", force * rule.at(paper.k1, 7), state.force["foi"](7))
    yield Row(
        "prevalence, (4.9)", rule.integral(paper.i(force)) / rule.integral(paper.population), state.prevalence["I"]
    )
    yield Row("1 - K^ at 0.1 + 0.7i, (5.12)", 1 - paper.K_hat(force, 0.1 + 0.7j), state.characteristic(0.1 + 0.7j))
    for name, z in (("rightmost eigenvalue", state.spectrum.dominant), ("epidemic cycle", state.spectrum.cycle)):
        yield Row(f"{name}, (5.14)", root_near(lambda s: paper.K_hat(force, s) - 1, z.value), z)


def eradication() -> Iterator[Row]:
    paper, model = _bundled(1.0, fastest=55), epi.example("seir_vaccination")
    critical = real_root(lambda nu: replace(paper, nu=nu * paper.nu).R() - 1, 0.1, 5)
    yield Row("critical vaccination rate, R_nu = 1", critical, epi.critical_value(model, "nu", tol=ASKED).critical)
    root = real_root(lambda s: replace(paper, nu=0.1 * paper.nu).K_hat(0, s) - 1, 0, 25)
    yield Row("Theorem 5.1: invasion rate", root, epi.analyze(model, tol=ASKED).disease_free.spectrum.dominant, sign=1)


def stability_conditions() -> Iterator[Row]:
    rule = Rule([0, 10, 900])
    population, options = 5 * np.exp(-0.05 * rule.a), {"max_age": np.inf, "births": 5, "mortality": 0.05}
    paper = SEIR(rule, population, rule.between(0, 10), 0.0, 0.02, 0.1, 0.2)
    rates: dict[str, Any] = {"progression": 0.1, "recovery": 0.2, "incidence": "density", **options}
    model = epi.models.seir(kernel="beta * between(a, 0, 10)", vaccination=0.02, parameters={"beta": 0.0}, **rates)
    for beta, sign in ((0.014, 1), (0.03, -1)):
        paper = replace(paper, k2=beta)
        margin = epi.conditions(model.with_parameters(beta=beta), tol=ASKED)["condition_5_15"].margin
        verb = "holds" if sign > 0 else "fails"
        yield Row(f"condition (5.15) {verb}", -np.log(paper.condition_5_15(paper.force(2))), margin, sign)
    paper = replace(paper, k1=1.0, k2=0.02, nu=0.1)
    force = paper.force(2)
    found = epi.analyze(epi.models.seir(kernel=0.02, vaccination=0.1, **rates), tol=ASKED)
    yield Row("nu = eta: 1 - K^(0)", 1 - paper.K_hat(force, 0), found.endemic[0].characteristic(0), sign=1)


QUICK = [endemic_state]
SLOW = [eradication, stability_conditions]
