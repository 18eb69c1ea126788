"""Simulations against ODEs, closed forms and a plain cohort scheme."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spectral_epi as epi
from spectral_epi.features.simulation.run import Run


def ode(rate, start, times):
    return solve_ivp(lambda _, y: rate(*y), (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-13).y


def assert_covered(run, name, exact):
    assert (np.abs(run.prevalence[name] - exact) <= run.prevalence_error[name] + 1e-10 * exact).all()


def ageless_sir(beta, gamma, mortality):
    force = {"foi": epi.Force("I", kernel=beta)}
    return epi.Model(
        ["S", "I", "R"], ["I"], epi.Population(np.inf, mortality), force, {"S -> I": "foi", "I -> R": gamma}
    )


@pytest.mark.slow
def test_an_epidemic_returns_on_time_from_a_trough_below_the_smallest_float():
    beta, gamma, mu, times = 800.0, 400.0, 0.05, np.linspace(0, 24, 4801)
    run = epi.simulate(ageless_sir(beta, gamma, mu), 24, times=times)
    s, log_i = ode(
        lambda s, y: [mu * (1 - s) - beta * s * np.exp(min(y, 0)), beta * s - gamma - mu],
        [1 - 1e-6, np.log(1e-6)],
        times,
    )
    assert log_i.min() < -800 and log_i[times > 10].max() > -4
    assert run.converged
    assert_covered(run, "S", s)
    assert np.abs(run.prevalence["I"] - np.exp(log_i)).max() < 1e-4 * np.exp(log_i.max())
    assert np.ptp(run.population) < 1e-11 * run.population[0]


def test_vital_rates_vertical_transmission_waning_and_two_forces_match_their_ode():
    model = epi.Model(
        ["S", "I", "R"],
        ["I"],
        epi.Population(np.inf, mortality=0.2, fertility=0.5),
        {"near": epi.Force("I", kernel=6), "far": epi.Force({"I": 0.5}, kernel=4)},
        {"S -> I": "near + far / (1 + far)", "R -> I": "0.1 * near", "I -> R": 2, "R -> S": 0.3},
        births={"I": {"I": 0.4, "S": 0.6}},
        vital={"I": epi.Vital(fertility=0.25, excess_mortality=0.7)},
    )

    def rate(s, i, r):
        y = i / (s + i + r)
        new, again = s * (6 * y + 2 * y / (1 + 2 * y)), 0.6 * y * r
        return [
            0.5 * (s + r) + 0.15 * i - new + 0.3 * r - 0.2 * s,
            new + again + (0.1 - 2.9) * i,
            2 * i - again - 0.5 * r,
        ]

    times = np.linspace(0, 10, 301)
    run = epi.simulate(model, 10, start={"S": "100 * exp(-a)", "I": "a * exp(-a)"}, times=times)
    exact = ode(rate, [100, 1, 0], times)
    assert run.converged
    assert_covered(run, "I", exact[1] / exact.sum(axis=0))
    assert (np.abs(run.population - exact.sum(axis=0)) <= run.population_error).all()
    ages, weights = np.polynomial.laguerre.laggauss(24)
    assert run.density_at(ages / 1.5, 0.0)["S"] @ (weights * np.exp(ages)) / 1.5 == pytest.approx(100)


def test_mass_action_follows_the_size_of_the_host():
    force = {"foi": epi.Force("I", kernel=0.01, incidence="density")}
    model = epi.Model(["S", "I"], ["I"], epi.Population(np.inf, 0.5, births=200), force, {"S -> I": "foi", "I -> S": 2})
    times = np.linspace(0, 20, 101)
    run = epi.simulate(model, 20, start={"S": "200 * exp(-2 * a)", "I": "exp(-a)"}, times=times)
    s, i = ode(lambda s, i: [200 - 0.01 * s * i + 2 * i - 0.5 * s, 0.01 * s * i - 2.5 * i], [100, 1], times)
    assert_covered(run, "I", i / (s + i))
    assert run.population == pytest.approx(s + i, rel=1e-5)


KERNEL = np.array([[9.0, 2.0], [1.0, 5.0]])


def cohort_scheme(per_year, years):
    """`banded_model` by Strang splitting: cohorts move up one cell in each step. Its error is of second order."""
    h, ages = 1 / per_year, (np.arange(10 * per_year) + 0.5) / per_year
    band, fertility = (ages >= 3).astype(int), 0.4 * ((ages >= 2) & (ages < 6))
    u = np.array([1 + (ages >= 4), 0.01 * (ages < 1), 0 * ages])

    def rate(u):
        new = (KERNEL @ np.bincount(band, u[1]))[band] / u.sum() * u[0]
        vaccinated = 0.8 * ((ages >= 1) & (ages < 2)) * u[0]
        return np.array([-new - vaccinated, new - 3 * u[1], 3 * u[1] + vaccinated]) - 0.01 * ages * u

    def react(u):
        return u + h / 2 * rate(u + h / 4 * rate(u))

    for _ in range(years * per_year):
        u = react(u)
        moved = np.c_[np.zeros(3), u[:, :-1]]
        moved[0, 0] = h * fertility @ (u + moved).sum(axis=0) / 2
        u = react(moved)
    return ages, u


@pytest.fixture(scope="module")
def banded_run():
    model = epi.Model(
        ["S", "I", "R"],
        ["I"],
        epi.Population(10, mortality="0.01 * a", fertility="0.4 * between(a, 2, 6)"),
        {"foi": epi.Force("I", kernel=epi.Steps([0, 3], KERNEL))},
        {"S -> I": "foi", "I -> R": 3, "S -> R": "0.8 * between(a, 1, 2)"},
    )
    return epi.simulate(model, 5, start={"S": epi.Steps([0, 4], [1, 2]), "I": lambda a: 0.01 * (a < 1)}, tol=1e-3)


@pytest.mark.slow
def test_bands_and_a_jagged_start_match_a_cohort_scheme(banded_run):
    (_, coarse), (ages, fine) = cohort_scheme(100, 5), cohort_scheme(200, 5)
    exact = (4 * fine.sum(axis=1) / 200 - coarse.sum(axis=1) / 100) / 3
    assert abs(banded_run.population[-1] - exact.sum()) <= banded_run.population_error[-1]
    densities = banded_run.density_at(ages[::7])
    for name, size, density in zip("SIR", exact, fine[:, ::7], strict=True):
        assert abs(banded_run.prevalence[name][-1] - size / exact.sum()) <= banded_run.prevalence_error[name][-1]
        assert np.abs(densities[name] - density).max() < 1e-3 * density.max()


def test_a_front_stays_sharp_and_no_density_is_negative(banded_run):
    ages = np.array([5.5, 9 - 1e-9, 9 + 1e-9])
    survivors = np.array([1.01, 1, 2]) * np.exp(-0.005 * (ages**2 - (ages - 5) ** 2))
    assert sum(banded_run.density_at(ages).values()) == pytest.approx(survivors, rel=1e-9)
    assert min(values.min() for values in banded_run.density_at(np.linspace(0, 10, 300), 0.5).values()) == 0


def test_a_steady_state_stays_put_with_its_profiles():
    model = epi.example("measles")
    analysis, ages = epi.analyze(model), np.array([0.01, 0.5, 5.0, 5.02, 30.0])
    state = analysis.endemic[0]
    run = epi.simulate(model, 10, start=state, tol=1e-6)
    profile = run.profile_at(ages)
    for name in model.compartments:
        assert run.prevalence[name] == pytest.approx(state.prevalence[name], rel=1e-6)
        assert profile[name] == pytest.approx(state.profile[name](ages), rel=1e-5, abs=1e-12)
    assert run.population / run.population[0] == pytest.approx(np.exp(analysis.growth_rate.value * run.time))


def test_the_endemic_start_has_one_percent_more_infected():
    model = epi.example("sir_constant")
    run = epi.simulate(model, 1, start="endemic")
    assert run.prevalence["I"][0] == pytest.approx(1.01 * epi.analyze(model).endemic[0].prevalence["I"], rel=1e-6)


def test_densities_keep_their_digits_in_a_trough():
    run = epi.simulate(epi.example("sir_constant").with_parameters(beta=13), 20)
    ages = np.arange(0.5, 70)
    assert run.prevalence["I"][-1] < 1e-115
    assert run.density_at(ages)["I"].sum() / 70 == pytest.approx(run.prevalence["I"][-1], rel=2e-3, abs=0)


def test_a_chebfun_is_a_density(chebpy):
    start = {"S": chebpy.chebfun(lambda a: 1 + a / 70, [0, 70]), "R": "0.5 * stable"}
    run = epi.simulate(epi.example("sir_constant"), 10, start=start, tol=1e-3)
    assert run.population[-1] == pytest.approx(10 + 90 + 60**2 / 140, rel=1e-5)
    assert not run.infected.any()


def test_a_narrow_seed_is_not_missed():
    start = {"S": 1, "I": "exp(-((a - 23.4) / 0.05)**2)"}
    run = epi.simulate(epi.example("sir_constant"), 0.001, start=start)
    assert run.infected[0] * run.population[0] == pytest.approx(0.05 * np.sqrt(np.pi), rel=1e-6)


def test_an_interruption_keeps_what_is_done(monkeypatch):
    model, advance = epi.example("sir_cycles"), Run.advance
    whole = epi.simulate(model, 30)

    def impatient(run):
        if run.time > 10:
            raise KeyboardInterrupt
        advance(run)

    monkeypatch.setattr(Run, "advance", impatient)
    part = epi.simulate(model, 30)
    assert part.interrupted and not part.converged and 5 < part.time[-1] < 30
    assert part.prevalence["I"] == pytest.approx(whole.prevalence_at(part.time)["I"], rel=1e-3)


def test_a_tolerance_out_of_reach_is_reported():
    run = epi.simulate(epi.example("sir_cycles"), 0.1, start="endemic", tol=1e-16)
    assert not run.converged and "was not reached" in run.warnings[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"years": -1}, "not a length of time"),
        ({"years": float("nan")}, "not a length of time"),
        ({"start": "endemc"}, "not a start"),
        ({"start": {"X": 1}}, "unknown compartment"),
        ({"start": {}}, "nobody is alive"),
        ({"start": {"S": "1 - a"}}, "not negative"),
        ({"start": {"S": 1}}, "which nobody in this model reaches"),
        ({"start": "endemic"}, "no endemic state"),
        ({"times": [0, 2]}, "from 0 to 1"),
        ({"times": [1, 0]}, "increase"),
        ({"seed": 0}, "not a share"),
        ({"tol": 0}, "not a tolerance"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.simulate(ageless_sir(1.0, 2.0, 0.1), **{"years": 1} | arguments)


@pytest.mark.slow
def test_panels_span_the_rows_of_a_life_table_without_loss():
    rates = 0.002 * np.exp(0.06 * np.arange(80)) * np.random.default_rng(0).uniform(0.5, 1.5, 80)
    host, force = epi.Population(80, epi.Steps(np.arange(80), rates)), {"foi": epi.Force("I", kernel=0)}
    model = epi.Model(["S", "I", "R"], ["I"], host, force, {"S -> I": "foi", "I -> R": 1, "S -> R": 0.1})
    run = epi.simulate(model, 100, start={"S": "stable * exp(-a / 9)"}, tol=1e-6)
    alive = np.exp(-np.r_[0, np.cumsum(rates)[:-1]])
    people = alive @ (-np.expm1(-rates) / rates)
    susceptible = (alive * np.exp(-0.1 * np.arange(80))) @ (-np.expm1(-rates - 0.1) / (rates + 0.1))
    assert abs(run.population[-1] - people) <= run.population_error[-1] < 1e-6 * people
    assert abs(run.prevalence["S"][-1] - susceptible / people) <= run.prevalence_error["S"][-1] < 1e-6
    assert run._history.ending.mesh.panels < 30
