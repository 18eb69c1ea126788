"""Fits to counts, against the closed form of an SIR model with constant rates and against an ODE solver."""

import json
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import spectral_epi as epi
from spectral_epi.cli import main
from spectral_epi.readers import Counts, Serology

MU, GAMMA, PEOPLE = 0.02, 26.0, 1e5
EDGES = np.array([0, 1, 5, 10, 20, np.inf])
AGES = np.array([2.0, 6.0, 15.0])
MODEL = epi.Model(
    ["S", "I", "R"],
    ["I"],
    epi.Population(np.inf, MU),
    {"foi": epi.Force("I", 1, scale="beta")},
    {"S -> I": "foi", "I -> R": GAMMA},
    {"beta": 150, "reported": 0.5},
    outcomes={"cases": epi.Outcome("S -> I", weight="reported")},
)


def force(beta):
    return MU * (beta / (GAMMA + MU) - 1)


def means(beta, reported=0.5):
    return PEOPLE * reported * MU * force(beta) / (force(beta) + MU) * -np.diff(np.exp(-(force(beta) + MU) * EDGES))


def by_age(counts):
    """Each row is another year."""
    years = np.arange(len(counts := np.atleast_2d(counts))).repeat(5)
    return Counts(counts.ravel(), np.tile(EDGES[:-1], len(counts)), np.tile(EDGES[1:], len(counts)), years, years + 1)


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


def test_counts_and_an_imperfect_test_have_one_likelihood():
    rng = np.random.default_rng(1)

    def shares(beta):
        return 0.03 + 0.87 * (1 - np.exp(-force(beta) * AGES))

    counts, positive = rng.poisson(means(200)), rng.binomial(300, shares(200))

    def log_likelihood(beta):
        return stats.poisson.logpmf(counts, means(beta)).sum() + stats.binom.logpmf(positive, 300, shares(beta)).sum()

    options = {"counts": by_age(counts), "people": PEOPLE, "sensitivity": 0.9, "specificity": 0.97}
    fit = epi.fit(MODEL, Serology(AGES, positive, [300] * 3), "beta", **options)
    best = optimize.minimize_scalar(lambda beta: -log_likelihood(beta), (150, 250)).x
    own = fit.parameters["beta"]
    assert own.value == pytest.approx(best, rel=1e-5) and fit.log_likelihood == pytest.approx(log_likelihood(best))
    assert [2 * (log_likelihood(best) - log_likelihood(end)) for end in (own.lower, own.upper)] == pytest.approx(
        [3.841] * 2, abs=0.01
    )
    assert fit.degrees_of_freedom == 7 and fit.converged and not fit.warnings and fit.model.outcomes.keys() == {"cases"}
    assert np.sign(fit.counts.residuals).tolist() == np.sign(counts - means(best)).tolist()
    assert fit.plot(of="count residuals").lines[0].get_ydata().tolist() == [fit.counts.residuals[0]]
    assert len(fit.plot().figure.axes) == 4
    plt.close("all")


def test_a_sensitivity_can_be_fitted():
    data = Serology(AGES, 1e4 * 0.85 * (1 - np.exp(-force(200) * AGES)), [1e4] * 3)
    model = replace(MODEL, parameters={**MODEL.parameters, "found": 1.0})
    fit = epi.fit(model, data, ["beta", "found"], sensitivity="found", intervals=False)
    assert [fit.parameters["beta"].value, fit.sensitivity] == pytest.approx([200, 0.85], rel=1e-5)


def test_overdispersion_is_warned_of_and_then_fitted():
    counts = negative_binomial(means(200), 8).rvs((6, 5), random_state=2)
    options = {"parameters": ["beta", "reported"], "counts": by_age(counts), "people": PEOPLE, "intervals": False}
    assert "overdispersed" in " ".join(epi.fit(MODEL, **options).warnings)
    fit = epi.fit(MODEL, distribution="negative-binomial", **options)

    def cost(logs):
        return -negative_binomial(means(*np.exp(logs[:2])), np.exp(logs[2])).logpmf(counts).sum()

    best = optimize.minimize(cost, np.log([200, 0.5, 8]), method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-11})
    assert [*map(float, fit.parameters.values()), fit.counts.dispersion] == pytest.approx(np.exp(best.x), rel=1e-4)
    assert fit.aic == pytest.approx(2 * best.fun + 6) and not fit.warnings


def test_a_total_alone_cannot_tell_transmission_from_reporting():
    fit = epi.fit(MODEL, parameters=["beta", "reported"], counts=Counts([800]), people=PEOPLE, intervals=False)
    assert "do not identify beta, reported" in " ".join(fit.warnings)


def test_a_model_without_ages():
    model = replace(MODEL, population=epi.Population(ages=False, mortality=MU))
    for counts in (by_age(means(200)), Counts([2 * means(200).sum()], start=[0], end=[2])):
        fit = epi.fit(model, parameters="beta", counts=counts, people=PEOPLE, intervals=False)
        assert fit.parameters["beta"].value == pytest.approx(200, rel=1e-5) and not fit.state.ages


def test_campaigns_that_are_off_or_after_the_data():
    def fitted(time, share, parameters="beta"):
        campaigns = {"S -> R": {"times": [time], "shares": ["share"]}}
        model = replace(MODEL, campaigns=campaigns, parameters={**MODEL.parameters, "share": share})
        return epi.fit(model, parameters=parameters, counts=by_age(means(200)), people=PEOPLE, intervals=False)

    for fit in (fitted(0.5, 0), fitted(1, 0.5)):
        assert fit.parameters["beta"].value == pytest.approx(200, rel=1e-5) and fit.model.parameters.keys() == {
            "beta",
            "reported",
            "share",
        }
    assert fit.predict("cases").value == pytest.approx(means(200).sum() / PEOPLE)
    with pytest.raises(epi.ModelError, match="Use `compare`"):
        fit.predict("cases", share=0.1)
    for arguments in ((0.5, 0.5), (0.5, 0, "share")):
        with pytest.raises(epi.ModelError, match="a campaign is held at time 0.5"):
            fitted(*arguments)


@pytest.mark.slow
def test_seasonal_counts_from_an_ode_solver():
    """The phase must pass through the end of the year."""

    def rate(t, y):
        infections = 20 * (1 + 0.2 * np.cos(2 * np.pi * (t - 0.95))) * y[0] * y[1]
        return [MU - infections - MU * y[0] + 2 * (1 - y[0] - y[1]), infections - (10 + MU) * y[1], infections]

    times = 20 + np.arange(19) / 13
    totals = integrate.solve_ivp(rate, (0, 22), [0.5, 0.1, 0], "DOP853", times, rtol=1e-11, atol=1e-13).y[2]
    model = replace(
        MODEL,
        period=1,
        forces={"foi": epi.Force("I", "beta", scale="1 + 0.2 * cos(2 * pi * (t - peak))")},
        flows={"S -> I": "foi", "I -> R": 10, "R -> S": 2},
        parameters={"beta": 22, "peak": 0.1, "reported": 0.5},
    )
    counts = Counts(0.5 * PEOPLE * np.diff(totals), start=times[:-1] - 21, end=times[1:] - 21)
    fit = epi.fit(model, parameters=["beta", "peak"], counts=counts, people=PEOPLE, intervals=False)
    assert list(map(float, fit.parameters.values())) == pytest.approx([20, 0.95], rel=1e-5) and fit.converged


@pytest.mark.slow
def test_a_period_that_changes_nothing_leaves_the_closed_form():
    data = Serology(AGES, 1e3 * (1 - np.exp(-force(200) * AGES)), [1e3] * 3)
    options = {"counts": by_age(means(200)), "people": PEOPLE, "intervals": False, "tol": 1e-4}
    fit = epi.fit(replace(MODEL, period=1).with_parameters(beta=195), data, "beta", **options)
    assert fit.parameters["beta"].value == pytest.approx(200, rel=1e-4) and fit.state.period == 1


@pytest.mark.slow
@pytest.mark.parametrize("distribution", ["poisson", "negative-binomial"])
def test_intervals_cover_as_often_as_they_claim(distribution):
    """Intervals of 70% that were half or twice as wide would cover in 40% or 96% of the trials."""
    law = stats.poisson(means(200)) if distribution == "poisson" else negative_binomial(means(200), 5)
    options = {"parameters": "beta", "people": PEOPLE, "level": 0.7, "distribution": distribution, "tol": 1e-4}
    samples = law.rvs((60, 8, 5), random_state=3)
    found = (epi.fit(MODEL.with_parameters(beta=200), counts=by_age(own), **options) for own in samples)
    covered = sum(fit.parameters["beta"].lower < 200 < fit.parameters["beta"].upper for fit in found)
    assert stats.binomtest(covered, len(samples), 0.7).pvalue > 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": None, "people": None}, "no data"),
        ({"people": None}, "--people"),
        ({"people": -1}, "not a number of people"),
        ({"outcome": "case"}, "no outcome 'case'"),
        ({"distribution": "normal"}, "not known"),
        ({"counts": Counts([0])}, "every count is zero"),
        ({"sensitivity": 0.9}, "describe serology"),
        ({"serology": Serology([1], [1], [2]), "sensitivity": 90}, "not a share"),
        ({"serology": Serology([1], [1], [2]), "sensitivity": 0.5, "specificity": 0.4}, "chance"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.fit(MODEL, parameters="beta", **{"counts": Counts([5]), "people": PEOPLE} | options)


def test_the_command_takes_the_serology_after_its_flags(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.csv").write_text("age,positive,tested\n2.5,30,100\n9.5,80,100\n")
    (tmp_path / "c.csv").write_text("age,cases\n0-4,300\n5+,400\n")
    words = "fit rubella --parameter R0 s.csv --counts c.csv --outcome cases --people 5e4 --no-intervals --json"
    assert main(words.split()) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["counts"]["upper"] == [5, None] and document["serology"]["positive"] == [30, 80]
