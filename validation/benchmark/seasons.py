"""Periodic jobs, beside what a user would write instead: shooting, and a long run of yearly ageing compartments."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import spectral_epi as epi
from spectral_epi.periodic.threshold import bind_periodic

from .measuring import timed

BETA, LATENCY, RECOVERY, MORTALITY = 1250, 365.25 / 8, 365.25 / 5, 0.02


def _seir(t: float, y: np.ndarray, amplitude: float) -> np.ndarray:
    """Of S, E and I, and of their derivatives by their first values."""
    beta, (s, e, i) = BETA * (1 + amplitude * np.cos(2 * np.pi * t)), y[:3]
    flows = np.array([[-beta * i, 0, -beta * s], [beta * i, -LATENCY, beta * s], [0, LATENCY, -RECOVERY]])
    rates = MORTALITY - beta * s * i, beta * s * i - LATENCY * e, LATENCY * e - RECOVERY * i
    return np.append(rates, flows @ y[3:].reshape(3, 3)) - MORTALITY * y


def multipliers_by_shooting(amplitude: float) -> np.ndarray:
    """Of the yearly cycle, by Newton's method from the steady state of the mean rates."""
    s = (LATENCY + MORTALITY) * (RECOVERY + MORTALITY) / (BETA * LATENCY)
    i = MORTALITY * (1 / s - 1) / BETA
    start, step = np.array([s, i * (RECOVERY + MORTALITY) / LATENCY, i]), np.ones(3)
    while np.abs(step / start).max() > 1e-7:
        first = np.append(start, np.eye(3))
        end = solve_ivp(_seir, (0, 1), first, "DOP853", args=(amplitude,), rtol=1e-9, atol=1e-13).y[:, -1]
        start = start - (step := np.linalg.solve(end[3:].reshape(3, 3) - np.eye(3), end[:3] - start))
    return np.linalg.eigvals(end[3:].reshape(3, 3))


def doubling_by_shooting() -> float:
    return brentq(lambda amplitude: np.prod(multipliers_by_shooting(amplitude) + 1).real, 0.02, 0.08, xtol=1e-9)


def infected_by_yearly_classes(model: epi.Model, scale: float, years: int, steps: int = 365) -> np.ndarray:
    """The share in I at each step, of an MSEIR model whose classes age together once a year, as Schenzle's do.

    It is handed the calibrated `scale`, and starts near the steady state.
    """
    problem = bind_periodic(model)
    ages = np.arange(0.5, problem.host.end)
    people = problem.host.profile(ages) / problem.host.profile(ages).sum()
    at = (problem.at_times((k + 0.5) / steps).forces[0] for k in range(steps))
    kernels = [scale * force.kernel(ages, ages) * people for force in at]
    waning, latency, recovery = (float(problem.flows[k, k + 1](np.zeros(1))[0]) for k in (0, 2, 3))

    def rate(y: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        flows = y * np.array([[waning], [0], [latency], [recovery]])
        flows[1] = y[1] * (kernel @ y[3])
        return np.concatenate([-flows[:1], flows[:-1] - flows[1:]])

    y, infected = np.exp(-ages / 5) * np.array([[0], [1], [5e-3], [3e-3]]), []
    for _ in range(years):
        y = np.column_stack([[1, 0, 0, 0], y[:, :-1]])
        for kernel in kernels:  # the midpoint rule
            y = y + rate(y + rate(y, kernel) / (2 * steps), kernel) / steps
            infected.append(y[3] @ people)
    return np.array(infected)


def _digits(value: complex, exact: complex) -> str:
    return f"{-np.log10(abs(value / exact - 1) + 1e-16):.1f} digits"


def periodic_jobs(acceptance: Path) -> Iterator[tuple[str, str, str]]:
    analysis: Any
    ode = epi.load(acceptance / "seasons" / "seir_forced.toml")
    spent, analysis = timed(lambda: epi.analyze(ode), 5)
    yield "forced SEIR: analysis", spent, ""
    spent, values = timed(lambda: multipliers_by_shooting(0.02), 5)
    agreement = _digits(values[values.imag.argmax()], analysis.endemic[0].multipliers[0].value)
    yield "  shooting for the yearly cycle", spent, f"{agreement} of its multiplier"
    spent, diagram = timed(lambda: epi.continuation(ode, "amplitude", (0, 0.12), progress=False), 2)
    yield "forced SEIR: diagram", spent, f"{len(diagram.branches)} branches, {len(diagram.points)} bifurcations"
    spent, amplitude = timed(doubling_by_shooting, 2)
    yield "  shooting for the first doubling", spent, _digits(amplitude, diagram.points[0].parameter.value)
    school = epi.load(acceptance / "seasons" / "measles_school.toml")
    spent, _ = timed(lambda: epi.continuation(school, "amplitude", (0, 0.04), progress=False))
    yield "three bands of age: diagram", spent, ""
    terms = epi.load(acceptance / "speed" / "measles_uk_terms.toml")
    spent, analysis = timed(lambda: epi.analyze(terms))
    yield "school terms: analysis", spent, ", ".join(f"period {own.period:g} {own.verdict}" for own in analysis.endemic)
    stable = next(state for state in analysis.endemic if state.verdict == "stable")
    spent, infected = timed(lambda: infected_by_yearly_classes(terms, analysis.scales["foi"].value, 200))
    last = infected[-8 * 365 :]
    mean, peak = _digits(last.mean(), stable.prevalence["I"]), _digits(last.max(), stable.greatest["I"].value)
    yield "  200 years of yearly classes", spent, f"{mean} of the mean infected, {peak} of the peak"
