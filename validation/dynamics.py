"""The nonlinear dynamics against the theory: `python -m validation.dynamics`. It fails on any disagreement."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad

import spectral_epi as epi

# The cycle of `cycling_sir` at R0 = 1.5, from a separate solver: its period, and the least and greatest prevalence.
LISTED_CYCLE = {"period": 32.271, "least": 2.4825e-6, "greatest": 0.020512}


@dataclass(frozen=True)
class Check:
    name: str
    found: float
    expected: float
    allowed: float

    @property
    def passed(self) -> bool:
        return abs(self.found - self.expected) <= self.allowed

    def __str__(self) -> str:
        verdict = "ok  " if self.passed else "FAIL"
        return f"{verdict} {self.name:<66} {self.found:<14.8g} expected {self.expected:.8g} ± {self.allowed:.1g}"


def cycling_sir(r0: float) -> epi.Model:
    return epi.Model(
        ["S", "I", "R"],
        ["I"],
        epi.Population(max_age=60),
        {"foi": epi.Force("I", kernel="0.15 + exp(-((b - 20) / 2)**2)", r0="R0")},
        {"S -> I": "foi", "I -> R": 4},
        {"R0": r0},
        name="cycling SIR",
    )


def _final_size(shape: Callable[[float], float], rate: float) -> float:
    """The limit of N(t) exp(-r t) from `shape` times the stable profile, by Fisher's reproductive value."""

    def stable(a: float) -> float:
        return np.exp(-(0.008 + rate) * a) * (1 - (a / 85) ** 5)

    def maternity(a: float) -> float:
        return np.sin(np.pi * (a - 15) / 32) ** 2 * stable(a)

    value = quad(lambda a: maternity(a) * quad(shape, 0, a)[0], 15, 47)[0]
    return value / quad(lambda a: a * maternity(a), 15, 47)[0]


def stability_principle() -> list[Check]:
    """Proposition 3.9 of Inaba (2007): from near a stable state of the normalised system, even with the host off its
    stable profile, exp(-r t) |U(t) - U*(t)| tends to zero, where U* is the exponential solution."""
    model = epi.example("mseir_separable")
    analysis = epi.analyze(model)
    state, rate = analysis.endemic[0], analysis.growth_rate.value

    def shape(a: float) -> float:
        return 1 + 0.2 * np.sin(a / 9) ** 2

    start = {name: lambda a, name=name: shape(a) * state.density[name](a) for name in model.compartments}
    run = epi.simulate(model, 400, start=start, progress=False)
    size, ages = _final_size(shape, rate), np.arange(0.25, 85, 0.5)

    def distance(time: float) -> float:
        densities = run.density_at(ages, time)
        gaps = [densities[name] * np.exp(-rate * time) - size * state.density[name](ages) for name in densities]
        return float(np.abs(gaps).sum() * 0.5)

    return [
        Check("stability principle: N(t) exp(-r t) at t = 400", run.population[-1] * np.exp(-rate * 400), size, 1e-5),
        Check("stability principle: distance at t = 400 over that at t = 0", distance(400) / distance(0), 0, 1e-4),
    ]


def global_stability() -> list[Check]:
    """With R0 < 1 the infection dies out from any start, in the end at the disease-free state's spectral bound."""
    model = epi.example("sir_threshold").with_parameters(births=1.0)
    model = model.with_parameters(births=0.9 / epi.analyze(model).r0.value)
    bound, checks = epi.analyze(model).disease_free.spectrum.bound.value, []
    starts = {
        "nine in ten infected": {"S": "0.1 * stable", "I": "0.9 * stable"},
        "the young infected": {"S": "stable * (1 - exp(-a / 10))", "I": "stable * exp(-a / 10)"},
    }
    for name, start in starts.items():
        run = epi.simulate(model, 100, start=start, times=[0, 95, 100], progress=False)
        infected = run.prevalence["I"]
        checks += [
            Check(f"R0 = 0.9, {name}: share susceptible at t = 100", run.prevalence["S"][-1], 1, 1e-5),
            Check(f"R0 = 0.9, {name}: rate of decay", np.log(infected[2] / infected[1]) / 5, bound, 1e-4),
        ]
    return checks


def _main_exponent(signal: np.ndarray, interval: float) -> complex:
    """Fit a sum of exponentials by the matrix pencil method, and take its greatest term."""
    hankel = np.lib.stride_tricks.sliding_window_view(signal, len(signal) // 2)
    _, sizes, rows = np.linalg.svd(hankel, full_matrices=False)
    basis = rows[sizes > 1e-5 * sizes[0]].T
    factors = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0]).astype(complex)
    terms = factors ** np.arange(len(signal))[:, None]
    terms /= np.linalg.norm(terms, axis=0)
    return complex(np.log(factors[np.abs(np.linalg.lstsq(terms, signal)[0]).argmax()]) / interval)


def predicted_decay(model: epi.Model, window: tuple[float, float]) -> list[Check]:
    """A perturbed endemic state returns at the rate and frequency of its dominant eigenvalue.

    The `window` must begin after a life span or two, when the other modes have faded.
    """
    state, times = epi.analyze(model).endemic[0], np.linspace(*window, 400)
    run = epi.simulate(model, window[1], start="endemic", tol=1e-5, times=times, progress=False)
    found = _main_exponent(run.prevalence["I"] - state.prevalence["I"], times[1] - times[0])
    expected = state.spectrum.dominant.value
    return [
        Check(
            f"{model.name}: rate of return to the endemic state", found.real, expected.real, 1e-3 * abs(expected.real)
        ),
        Check(f"{model.name}: frequency", abs(found.imag), expected.imag, 1e-4 * expected.imag),
    ]


def _against_listed(method: str, *found: float) -> list[Check]:
    pairs = zip(LISTED_CYCLE.items(), found, strict=True)
    return [Check(f"cycle by {method}: {name}", value, listed, 1e-4 * listed) for (name, listed), value in pairs]


def simulated_cycle() -> list[Check]:
    run = epi.simulate(cycling_sir(1.5), 600, progress=False)
    time, infected = run.time[run.time > 500], run.infected[run.time > 500]
    peaks = time[1:-1][(infected[1:-1] > infected[:-2]) & (infected[1:-1] >= infected[2:])]
    return _against_listed("simulation", np.diff(peaks).mean(), infected.min(), infected.max())


def solved_cycle() -> list[Check]:
    hopf = epi.continuation(cycling_sir(1.5), "R0", (1.1, 1.5), progress=False).points[0]
    orbit = epi.periodic_orbits(hopf, (1.1, 1.5), progress=False).orbits[-1]
    return _against_listed("harmonic balance", orbit.period.value, orbit.least["I"].value, orbit.greatest["I"].value)


STUDIES: dict[str, Callable[[], list[Check]]] = {
    "stability principle": stability_principle,
    "global stability": global_stability,
    "decay, SIR": lambda: predicted_decay(epi.example("sir_constant"), (140, 220)),
    "decay, between Hopf points": lambda: predicted_decay(cycling_sir(2.5), (100, 400)),
    "simulated cycle": simulated_cycle,
    "solved cycle": solved_cycle,
}


def main() -> int:
    failures = 0
    for study in STUDIES.values():
        for check in study():
            print(check, flush=True)
            failures += not check.passed
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
