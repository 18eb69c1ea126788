"""Models in the time since infection or recovery, from their characteristic equations.

The last is Example 2.1 of Scarabel, Diekmann and Vermiglio (2021). Each root is found by the secant method from a
rounded value, so nothing here depends on the product's answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, stats

import spectral_epi as epi

from .comparison import ASKED, Row

Transform = Callable[[complex], complex]


def root(function: Transform, guess: complex) -> complex:
    return complex(optimize.newton(function, guess, x1=guess * (1 + 1e-4), tol=1e-14 * abs(guess), maxiter=100))


def laplace(function: Callable[[np.ndarray], np.ndarray], end: float) -> Transform:
    """The transform of a function that is negligible after `end`, by Gauss panels that close in on zero."""
    edges = end * np.r_[0, np.geomspace(1e-40, 0.01, 80), np.linspace(0.02, 1, 99)]
    x, w = np.polynomial.legendre.leggauss(30)
    half = np.diff(edges)[:, None] / 2
    times = edges[:-1, None] + half * (1 + x)
    weighted = function(times) * half * w
    return lambda z: complex((weighted * np.exp(-z * times)).sum())


def hopf_point(characteristic: Callable[[complex, float], complex], guess: tuple[float, float]) -> np.ndarray:
    """The parameter and the frequency at which a root is imaginary."""

    def parts(x: np.ndarray) -> list[float]:
        value = characteristic(1j * x[1], x[0])
        return [value.real, value.imag]

    return optimize.root(parts, guess, tol=1e-13).x


def _hopf_rows(model: epi.Model, name: str, span: tuple[float, float], paper: np.ndarray) -> Iterator[Row]:
    point = next(point for point in epi.continuation(model, name, span, tol=ASKED).points if point.kind == "hopf")
    yield Row(f"Hopf point in {name}", paper[0], point.parameter)
    yield Row("its frequency", paper[1], point.frequency)


@dataclass(frozen=True)
class FixedImmunity:
    r0: float = 2.5
    gamma: float = 365.25 / 21
    mu: float = 0.0125

    def immune(self, z: complex, omega: float) -> complex:
        """Those in R, for a unit in I that grows at the rate z."""
        return self.gamma * (1 - np.exp(-(z + self.mu) * omega)) / (z + self.mu)

    def prevalence(self, omega: float) -> float:
        return (1 - 1 / self.r0) / (1 + self.immune(0.0, omega).real)

    def characteristic(self, z: complex, omega: float) -> complex:
        return z + self.r0 * (self.gamma + self.mu) * self.prevalence(omega) * (1 + self.immune(z, omega))


def fixed_immunity() -> Iterator[Row]:
    paper, state = FixedImmunity(), epi.analyze(epi.example("fixed_immunity"), tol=ASKED).endemic[0]
    yield Row("fixed immunity: prevalence", paper.prevalence(0.25), state.prevalence["I"])
    z = root(lambda z: paper.characteristic(z, 0.25), -1.5 + 15j)
    yield Row("fixed immunity: dominant eigenvalue", z, state.spectrum.dominant, -1)


def onset_of_cycles() -> Iterator[Row]:
    paper = hopf_point(FixedImmunity().characteristic, (0.45, 9.0))
    yield from _hopf_rows(epi.example("fixed_immunity"), "omega", (0.2, 0.7), paper)


def _seir(name: str, durations: list[dict[str, Any]], latent: Transform, infectious: Transform) -> Iterator[Row]:
    """`latent` transforms the density of that period, and `infectious` the survival of that one."""
    beta, mu = 1.2, 0.02
    flows: dict[str, Any] = {"S -> E": "foi", "E -> I": durations[0], "I -> R": durations[1]}
    host, forces = epi.Population(ages=False, mortality=mu), {"foi": epi.Force("I", beta)}
    found = epi.analyze(epi.Model(list("SEIR"), ["E", "I"], host, forces, flows), tol=ASKED)

    def offspring(z: complex) -> complex:
        return beta * latent(z + mu) * infectious(z + mu)

    r0 = offspring(0).real
    yield Row(f"{name}: R0", r0, found.r0)
    yield Row(f"{name}: invasion rate", root(lambda z: offspring(z) - 1, 0.4), found.disease_free.spectrum.dominant, 1)
    z = root(lambda z: offspring(z) * (z + mu) / r0 - z - mu * r0, -0.015 + 0.08j)
    yield Row(f"{name}: endemic eigenvalue", z, found.endemic[0].spectrum.dominant, -1)


def gamma_periods() -> Iterator[Row]:
    durations = [{"duration": "gamma", "mean": 1, "shape": 0.4}, {"duration": "gamma", "mean": 1.5, "shape": 2.5}]
    yield from _seir("gamma", durations, lambda z: (1 + z / 0.4) ** -0.4, lambda z: (1 - (1 + 0.6 * z) ** -2.5) / z)


def other_periods() -> Iterator[Row]:
    durations = [{"duration": "lognormal", "mean": 1, "sd": 0.4}, {"duration": "weibull", "mean": 1.5, "shape": 0.7}]
    sigma = math.sqrt(math.log(1.16))
    latent = laplace(stats.lognorm(sigma, scale=math.exp(-(sigma**2) / 2)).pdf, 40)
    infectious = laplace(stats.weibull_min(0.7, scale=1.5 / math.gamma(1 + 1 / 0.7)).sf, 300)
    yield from _seir("lognormal, Weibull", durations, latent, infectious)


def chronic_infection() -> Iterator[Row]:
    births, mu, treatment = 300, 0.03, 0.02
    alive = stats.weibull_min(2.5, scale=11 / math.gamma(1.4)).sf
    stay = laplace(lambda t: alive(t) * np.exp(-(mu + treatment) * t), 60)
    infectivity = laplace(lambda t: alive(t) * (0.1 + 3 * np.exp(-t / 0.2) + 0.25 * np.exp(-(((t - 10) / 2) ** 2))), 60)

    def offspring(z: complex) -> complex:
        return infectivity(z + mu + treatment)

    def people(z: complex) -> complex:
        """The change in the population, for a unit of incidence."""
        return stay(z) * (1 + treatment / (z + mu)) - 1 / (z + mu)

    number = offspring(0).real
    incidence = births * (number - 1) / (number + mu * people(0).real)
    susceptible, total = (births - incidence) / mu, births / mu + incidence * people(0).real
    found = epi.analyze(epi.example("chronic_infection"), tol=ASKED)
    yield Row("chronic infection: R0", infectivity(mu), found.r0)
    yield Row("chronic infection: population", total, found.endemic[0].population)
    z = root(
        lambda z: offspring(z) / number - incidence * (1 / (z + mu) / susceptible + people(z) / total) - 1,
        -0.06 + 0.05j,
    )
    yield Row("chronic infection: epidemic cycle", z, found.endemic[0].spectrum.cycle, -1)


def scarabel_diekmann_vermiglio() -> Iterator[Row]:
    """An infection that lasts one unit of time, with the infectivity tau**2 exp(-10 tau), in a closed population."""

    def infectivity(z: complex) -> complex:
        s = z + 10
        return (2 - np.exp(-s) * (s**2 + 2 * s + 2)) / s**3

    def characteristic(z: complex, log_r0: float) -> complex:
        return infectivity(z) / infectivity(0) - np.expm1(log_r0) * (1 - np.exp(-z)) / z - 1

    model = epi.Model(
        ["S", "I"],
        ["I"],
        epi.Population(ages=False),
        {"foi": epi.Force({"I": "tau**2 * exp(-10 * tau)"}, 1, r0="exp(log_r0)")},
        {"S -> I": "foi", "I -> S": {"duration": "fixed", "mean": 1}},
        {"log_r0": 1.0},
    )
    yield from _hopf_rows(model, "log_r0", (1.4, 1.9), hopf_point(characteristic, (1.65, 4.9)))


QUICK = [fixed_immunity, gamma_periods, chronic_infection, scarabel_diekmann_vermiglio]
SLOW = [onset_of_cycles, other_periods]
