"""Births and deaths that change in time, tables by year, and starts from a census."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spectral_epi as epi

FILE = """
format = 1
start_year = 2001
compartments = ["S", "R"]
infected = []

[population]
max_age = inf
fertility = {{ file = "births.csv", years = "year" }}
mortality = {{ file = "deaths.csv", years = "columns", kind = "rate" }}
{}
"""


def dated(folder, more="", old="", new=""):
    (folder / "deaths.csv").write_text(
        "age,1990-1995,1995-2000,2000-2005,2005-2010\n0,9,0.5,0.3,0.2\n5+,9,0.5,0.3,0.2\n"
    )
    rows = "".join(
        f"{year},{ages},{rate}\n" for year, rate in ((2000, 0.6), (2004, 0.2)) for ages in ("0-199", "200-399")
    )
    (folder / "births.csv").write_text("year,age,asfr\n" + rows)
    (folder / "model.toml").write_text(FILE.format(more).replace(old, new))
    return epi.load(folder / "model.toml")


def test_tables_by_year_are_linear_between_the_middles_of_their_periods(tmp_path):
    model = dated(tmp_path, '[campaigns]\n"S -> R" = { years = [2006], shares = [0.5] }')
    run = epi.simulate(model, 9, start="steady", people=100, tol=1e-6, times=[4.99, 5.01, 9], progress=False)
    times = np.linspace(2001, 2010, 1801)
    fertility = np.interp(times, [2000.5, 2004.5], [0.6, 0.2])
    mortality = np.interp(times, [1998, 2003, 2008], [0.5, 0.3, 0.2])
    assert run.population[-1] == pytest.approx(100 * np.exp(np.trapezoid(fertility - mortality, times)), rel=1e-5)
    assert run.prevalence["R"][:2] == pytest.approx([0, 0.5], abs=2e-3)


def test_each_run_has_the_tables_of_its_own_years(tmp_path):
    dated(tmp_path)
    years, rates = np.arange(1996, 2012), np.random.default_rng(0).uniform(0.3, 0.7, 16)
    rows = (f"{year},{ages},{rate}\n" for year, rate in zip(years, rates, strict=True) for ages in ("0-199", "200-399"))
    (tmp_path / "births.csv").write_text("year,age,asfr\n" + "".join(rows))
    model = epi.load(tmp_path / "model.toml")
    run = epi.simulate(model, 3, start=epi.simulate(model, 2.25, start="steady", people=100, tol=1e-6), tol=1e-6)
    times = np.linspace(2001, 2006.25, 22)
    growth = np.interp(times, years + 0.5, rates) - np.interp(times, [1998, 2003, 2008], [0.5, 0.3, 0.2])
    assert run.population[-1] == pytest.approx(100 * np.exp(np.trapezoid(growth, times)), rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("start_year = 2001", "", "start_year = 2020"),
        ("start_year = 2001", "start_year = 1900", "start_year is 1900"),
        ('years = "year"', 'years = "period"', "no column 'period'"),
        ('years = "year"', "years = 3", 'expected "columns"'),
    ],
)
def test_bad_years_are_refused(tmp_path, old, new, message):
    with pytest.raises(epi.ModelError, match=message):
        dated(tmp_path, "", old, new)


def sis(population, force):
    return epi.Model(["S", "I"], ["I"], population, {"foi": force}, {"S -> I": "foi", "I -> S": 1})


@pytest.mark.parametrize("host", [{"ages": False}, {"max_age": np.inf}])
def test_changing_rates_follow_the_equations(host):
    model = sis(epi.Population(fertility="0.2 + exp(-t)", mortality="0.1 + t / 20", **host), epi.Force("I", 4))

    def rate(t, y):
        return [(0.1 + np.exp(-t) - t / 20) * y[0], y[1] * (4 * (1 - y[1]) - 1.2 - np.exp(-t))]

    exact = solve_ivp(rate, (0, 5), [10, 1 - 2.2 / 4], rtol=1e-11, atol=1e-12).y[:, -1]
    run = epi.simulate(model, 5, start="steady", people=10, tol=1e-6, progress=False)
    assert [run.population[-1], run.prevalence["I"][-1]] == pytest.approx(exact, rel=1e-5)


def test_a_census_gives_the_numbers_and_a_state_the_shares():
    model = sis(epi.Population(60, mortality=0.02, fertility=0.03), epi.Force("I", "4 * exp(-a / 30)"))
    census, ages = epi.Pyramid([0, 10, 30], [500, 400, 90]), np.array([5.0, 20.0, 45.0])
    run = epi.simulate(model, 0.1, start="steady", pyramid=census, progress=False)
    densities = run.density_at(ages, 0)
    assert run.population[0] == pytest.approx(990, rel=1e-6)
    assert (densities["S"] + densities["I"])[:2] == pytest.approx([50, 20])
    assert run.profile_at(ages, 0)["I"] == pytest.approx(epi.analyze(model).endemic[0].profile["I"](ages), rel=1e-5)


def test_with_current_denominators_everyone_keeps_their_contacts():
    """Each person meets 3 of the young and 1 of the old, so equal shares infected stay equal, whatever the pyramid."""
    contacts = epi.Contacts([[3, 1], [3, 1]], [0, 20], "rows", "year", denominator="current")
    model = sis(epi.Population(60, mortality=0.02), epi.Force("I", contacts=contacts))
    start = {"S": "0.9 * exp(a / 20)", "I": "0.1 * exp(a / 20)"}
    run = epi.simulate(model, 0.001, start=start, tol=1e-7, progress=False)
    assert np.diff(run.prevalence["I"][[0, -1]])[0] / 0.001 == pytest.approx(4 * 0.09 - 0.1, rel=5e-3)
    steady = [
        epi.analyze(sis(model.population, epi.Force("I", contacts=own)))
        for own in (contacts, epi.Contacts([[3, 1], [3, 1]], [0, 20], "rows", "year"))
    ]
    assert steady[0].endemic[0].prevalence == pytest.approx(steady[1].endemic[0].prevalence)
