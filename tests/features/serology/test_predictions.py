"""Intervals of predictions, against the SIR model with constant rates, in which all has a closed form."""

import json
import math
import pickle
from functools import cache

import numpy as np
import pytest
from scipy import optimize, stats

import spectral_epi as epi
from spectral_epi.cli import main
from spectral_epi.readers import Serology

MU, GAMMA, CUT = 0.02, 26.0, stats.chi2.ppf(0.95, 1)
AGES = np.arange(1.5, 30, 3)
DATA = Serology(AGES, np.random.default_rng(5).binomial(60, 1 - 0.8 * np.exp(-0.1 * AGES)), np.full(len(AGES), 60))
TEXT = f"""format = 1
compartments = ["S", "I", "R"]
infected = ["I"]
parameters = {{ beta = 200, p = 0.2, take = 1, late = 11 }}
population = {{ max_age = inf, mortality = {MU} }}
forces.foi = {{ source = "I", kernel = "beta" }}
flows = {{ "S -> I" = "foi", "I -> R" = {GAMMA} }}
pulses."S -> R" = {{ ages = [0], shares = ["take * p"] }}
outcomes.late = {{ flow = "S -> I", weight = "between(a, late, 200)" }}
"""


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("fit") / "sir.toml").write_text(TEXT)
    return path


@cache
def fitted(file, *names):
    return epi.fit(epi.load(file), DATA, names)


def force(beta, p):
    return MU * max(beta * (1 - p) / (GAMMA + MU) - 1, 0)


def seroprevalence(beta, p, ages=AGES):
    return 1 - (1 - p) * np.exp(-force(beta, p) * ages)


def deviance(beta, p):
    return -2 * stats.binom.logpmf(DATA.positive, DATA.tested, seroprevalence(beta, p)).sum()


def late_cases(beta, p, age):
    rate = force(beta, p) + MU
    return (rate - MU) * MU * (1 - p) * (np.exp(-rate * age) - np.exp(-rate * 200)) / rate


def period(beta, p):
    rate = force(beta, p)
    return 2 * np.pi / math.sqrt(rate * (GAMMA + MU) - (rate + MU) ** 2 / 4)


@cache
def betas():
    """Those that the data allow when p is known."""
    best = optimize.minimize_scalar(deviance, bounds=(100, 400), args=(0.2,))
    ends = (optimize.brentq(lambda beta: deviance(beta, 0.2) - best.fun - CUT, best.x, end) for end in (100, 400))
    return np.linspace(*ends, 401)


@cache
def boundary():
    """Of the region of beta and p, on rays from the best fit."""
    best = optimize.minimize(lambda x: deviance(*x), [200, 0.2], method="Nelder-Mead", tol=1e-9)
    rays = [np.array([100 * np.cos(angle), 0.17 * np.sin(angle)]) for angle in np.linspace(0, 2 * np.pi, 200)]
    sizes = [optimize.brentq(lambda s, ray=ray: deviance(*best.x + s * ray) - best.fun - CUT, 0, 1.2) for ray in rays]
    return best.x + np.array(sizes)[:, None] * rays


def assert_range(prediction, values):
    assert [prediction.lower, prediction.upper] == pytest.approx([min(values), max(values)], abs=1e-3 * np.ptp(values))
    assert prediction.converged and prediction.lower <= prediction.value <= prediction.upper


@pytest.mark.parametrize(
    ("quantity", "at", "exact"),
    [
        ("late", {"p": 0.5}, lambda beta: late_cases(beta, 0.5, 11)),
        ("period", {"p": 0.6}, lambda beta: period(beta, 0.6)),
        ("critical p", {}, lambda beta: 1 - (GAMMA + MU) / beta),
        ("reproduction_number", {"p": 0.9}, lambda beta: 0.1 * beta / (GAMMA + MU)),
        (lambda model: model.parameters["beta"] * model.parameters["p"], {"p": 1}, lambda beta: beta),
    ],
)
def test_one_parameter(file, quantity, at, exact):
    found = fitted(file, "beta")
    prediction = found.predict(quantity, at)
    assert_range(prediction, [exact(beta) for beta in betas()])
    assert prediction.value == pytest.approx(exact(found.parameters["beta"].value), rel=1e-7)


@pytest.mark.slow
def test_the_greatest_may_lie_inside_the_region(file):
    values = [late_cases(beta, 0.5, 5) for beta in betas()]
    assert 20 < np.argmax(values) < 380
    assert_range(fitted(file, "beta").predict("late", p=0.5, late=5), values)


def test_a_peak_between_the_best_fit_and_an_end_is_found(file):
    """At the best fit and at both ends the quantity rises towards the upper end, which is only a local maximum."""

    def humped(beta):
        place = (beta - betas()[0]) / np.ptp(betas())
        return place + 3 * np.exp(-(((place - 0.2) / 0.08) ** 2))

    assert_range(fitted(file, "beta").predict(lambda model: humped(model.parameters["beta"])), humped(betas()))


def test_an_outcome_ends_at_zero_where_the_disease_may_be_eliminated(file):
    p = 1 - (GAMMA + MU) / betas()[150]
    assert_range(fitted(file, "beta").predict("late", p=p), [late_cases(beta, p, 11) for beta in betas()])


@pytest.mark.parametrize("place", [pytest.param(120, marks=pytest.mark.slow), 280])
def test_a_critical_value_that_may_not_exist_has_no_upper_end(file, place):
    take = 1 - (GAMMA + MU) / betas()[place]
    found = fitted(file, "beta").predict("critical p", take=take)
    assert found.lower == pytest.approx((1 - (GAMMA + MU) / betas()[0]) / take, rel=1e-4)
    assert math.isnan(found.upper) and math.isnan(found.value) == (place < 200) and "no upper end" in repr(found)


def test_a_gap_that_only_the_search_meets_leaves_no_end(file):
    def peak(model):
        distance = abs(model.parameters["beta"] - betas()[340])
        return -(distance**2) if distance > 3 else None

    found = fitted(file, "beta").predict(peak)
    assert found.lower == pytest.approx(-((betas()[340] - betas()[0]) ** 2), rel=2e-3)
    assert math.isnan(found.upper) and "no upper end" in repr(found)


@pytest.mark.slow
def test_two_parameters(file):
    found = fitted(file, "beta", "p")
    assert_range(found.predict("reproduction_number"), [beta * (1 - p) / (GAMMA + MU) for beta, p in boundary()])


@pytest.mark.parametrize("names", [("beta",), pytest.param(("beta", "p"), marks=pytest.mark.slow)])
def test_the_band(file, names):
    found, ages = pickle.loads(pickle.dumps(fitted(file, *names))), np.linspace(0.5, 40, 30)
    points = boundary() if "p" in names else [(beta, 0.2) for beta in betas()]
    curves = np.array([seroprevalence(*point, ages) for point in points])
    assert (abs(np.array(found.band(ages)) - [curves.min(0), curves.max(0)]) < 0.01 * np.ptp(curves, axis=0)).all()


@pytest.mark.slow
def test_the_command(file, tmp_path, capsys):
    DATA.to_pandas()[["age", "positive", "tested"]].to_csv(tmp_path / "s.csv", index=False)
    command = ["fit", str(file), str(tmp_path / "s.csv"), "--parameter", "beta"]
    assert main([*command, "--predict", "late", "--at", "p=0.5,late=20", "--at", "p=1", "--json"]) == 0
    one, other = json.loads(capsys.readouterr().out)["predictions"]
    assert one["at"] == {"p": 0.5, "late": 20} and other["value"] == other["upper"] == 0
    assert one["upper"] == pytest.approx(late_cases(betas()[0], 0.5, 20), rel=1e-3)
    for words, message in [
        (["--predict", "lates"], "Did you mean 'late'"),
        (["--predict", "critical q"], "no parameter 'q'"),
        (["--predict", "late", "--at", "p=92"], "write 0.92"),
        (["--at", "p=0.5"], "nothing to predict"),
    ]:
        assert main([*command, *words]) == 2 and message in " ".join(capsys.readouterr().err.split())
