"""Orbits against the listed cycle, the eigenvalues near the Hopf point, and simulations."""

import numpy as np
import pytest

import spectral_epi as epi
from validation.dynamics import LISTED_CYCLE, cycling_sir


def hopf_of(model, name, bounds):
    return next(point for point in epi.continuation(model, name, bounds).points if point.kind == "hopf")


@pytest.fixture(scope="module")
def branch():
    return epi.periodic_orbits(hopf_of(cycling_sir(1.5), "R0", (1.1, 1.25)), (1.1, 1.5))


def peaks_of(run):
    y = run.infected
    at = 1 + np.flatnonzero((y[1:-1] > y[:-2]) & (y[1:-1] >= y[2:]))
    return run.time[at], y[at]


@pytest.mark.slow
def test_the_branch_ends_on_the_listed_cycle(branch):
    orbit = branch.orbits[-1]
    assert (branch.end, branch.converged, orbit.parameter.value, orbit.verdict) == ("range", True, 1.5, "stable")
    found = [orbit.period.value, orbit.least["I"].value, orbit.greatest["I"].value]
    assert found == pytest.approx(list(LISTED_CYCLE.values()), rel=3e-5)
    assert orbit.infected[0] == pytest.approx(orbit.greatest_infected.value, rel=1e-6)


def assert_normal_form(branch):
    """A small orbit of amplitude A sits where Re z + c A**2 = 0, and has the Floquet exponent -2 Re z."""
    orbit = branch.orbits[0]
    spectrum = epi.analyze(orbit.model, modes=3).endemic[0].spectrum
    z = min((z.value for z in spectrum.eigenvalues), key=lambda z: abs(z - 1j * branch.hopf.frequency.value))
    assert branch.criticality == ("supercritical" if z.real > 0 else "subcritical")
    assert np.log(orbit.multipliers[0].value.real) / orbit.period.value == pytest.approx(-2 * z.real, rel=1e-2)
    assert branch.lyapunov.value == pytest.approx(-z.real / 0.05**2, rel=1e-2)


@pytest.mark.slow
def test_a_supercritical_point_obeys_its_normal_form(branch):
    assert branch.criticality == "supercritical"
    assert_normal_form(branch)


@pytest.mark.slow
def test_the_lyapunov_coefficient_of_mackey_and_glass():
    """x' = f(x(t - d)) - x, with f(x) = 2 x / (1 + x**n). The centre manifold gives c from f's derivatives at 1."""
    n = 15
    first, second, third = 1 - n / 2, -n / 2, n * (n**2 + 2) / 4
    frequency = np.sqrt(first**2 - 1)
    delay = np.arccos(1 / first) / frequency
    lag = np.exp(-1j * frequency * delay)
    harmonics = lag**3 / (2j * frequency + 1 - first * lag**2) + 2 * lag / (1 - first)
    exact = ((third * lag + second**2 * harmonics) / (1 + delay * first * lag)).real / 4
    flows = {"S -> E": f"2 * foi / (1 + (1e9 * foi)**{n})", "E -> I": {"duration": "fixed", "mean": "d"}, "I -> S": 1}
    forces = {"foi": epi.Force("I", kernel=1)}
    model = epi.Model(["S", "E", "I"], ["E", "I"], epi.Population(ages=False), forces, flows, {"d": delay})
    branch = epi.periodic_orbits(hopf_of(model, "d", (0.8 * delay, 1.2 * delay)), steps=2)
    assert abs(branch.lyapunov.value - exact) <= branch.lyapunov.error < 1e-3 * abs(exact)
    (tiny,) = branch.at(1.0003 * delay)  # far nearer to the Hopf point than the first orbit is
    assert tiny.period.value == pytest.approx(2 * np.pi / frequency, rel=1e-3)


@pytest.mark.slow
def test_a_subcritical_branch_is_unstable_until_it_folds():
    branch = epi.periodic_orbits(hopf_of(cycling_sir(7), "R0", (6.4, 6.8)), (1.01, 8), steps=8, tol=1e-4)
    assert (branch.criticality, branch.end) == ("subcritical", "steps")
    assert_normal_form(branch)
    small, large = branch.at(7.2)
    assert (small.verdict, large.verdict) == ("unstable", "stable")
    assert small.greatest_infected.value < large.greatest_infected.value
    assert branch.at(6.5) == ()


@pytest.mark.slow
def test_the_errors_cover_a_stricter_solution(branch):
    (orbit,) = branch.at(1.19)
    strict = epi.periodic_orbits(branch.hopf, (1.1, 1.19), tol=1e-9).orbits[-1]
    assert strict.converged
    for name in ("period", "least_infected", "greatest_infected"):
        assert abs(getattr(orbit, name).value - getattr(strict, name).value) <= getattr(orbit, name).error
    assert abs(orbit.multipliers[0].value - strict.multipliers[0].value) <= orbit.multipliers[0].error


@pytest.mark.slow
@pytest.mark.parametrize("vital", [{}, {"I": epi.Vital(excess_mortality=0.05)}], ids=["conserved", "vital"])
def test_births_and_two_forces_agree_with_a_simulation(vital):
    model = epi.Model(
        ["S", "I", "R"],
        ["I"],
        epi.Population(60, mortality=0.002, fertility="0.034 * sin(pi * a / 60)**2"),
        {
            "peak": epi.Force("I", kernel="exp(-((b - 20) / 2)**2)", scale="q"),
            "flat": epi.Force("I", kernel=epi.Steps([0, 30], [[0.15, 0.14], [0.13, 0.15]]), scale="q"),
        },
        {"S -> I": "peak + flat", "I -> R": 4},
        {"q": 25},
        births={"I": {"I": 0.5, "S": 0.5}},
        vital=vital,
    )
    hopf = hopf_of(model, "q", (23, 27))
    orbit = epi.periodic_orbits(hopf, (21, 1.03 * hopf.parameter.value)).orbits[-1]
    run = epi.simulate(orbit.model, 1100, seed=1e-3)
    (times, heights), peak = peaks_of(run), orbit.greatest_infected.value
    assert orbit.verdict == "stable"
    assert (times[-1] - times[-2], heights[-1]) == pytest.approx((orbit.period.value, peak), rel=1e-4)
    growth = np.log(run.population[np.isin(run.time, times[-2:])])
    assert np.diff(growth)[0] / orbit.period.value == pytest.approx(orbit.growth_rate.value, abs=1e-7)
    gaps = heights[np.abs(heights / peak - 1) < 0.01] - peak
    assert gaps[2] / gaps[1] == pytest.approx(orbit.multipliers[0].value.real, rel=0.03)


@pytest.mark.slow
def test_a_range_that_ends_beside_the_hopf_point(branch):
    short = epi.periodic_orbits(branch.hopf, (1.1, 1.1705))
    assert short.end == "range" and [orbit.parameter.value for orbit in short.orbits] == [1.1705]


@pytest.mark.slow
def test_an_interruption_keeps_the_orbits_found(branch, monkeypatch):
    def impatient(*given, **named):
        raise KeyboardInterrupt

    monkeypatch.setattr("spectral_epi.features.orbits.branch.follow", impatient)
    part = epi.periodic_orbits(branch.hopf)
    assert part.interrupted and not part.converged and len(part.orbits) == 2


@pytest.mark.slow
def test_bad_input_names_its_cause(branch):
    with pytest.raises(epi.ModelError, match="expected a Hopf point"):
        epi.periodic_orbits(branch.hopf.model)
    with pytest.raises(epi.ModelError, match="lies outside"):
        epi.periodic_orbits(branch.hopf, (2, 3))
    with pytest.raises(epi.ModelError, match="not a value of R0"):
        branch.at("1.2")
