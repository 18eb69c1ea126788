"""Fits are compared with catalytic models coded here, in which the share seropositive has a closed form."""

import json
import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import spectral_epi as epi
from spectral_epi.cli import main
from spectral_epi.readers import Serology, read_serology

AGES = np.arange(1.5, 40, 2)
TESTED = np.full(len(AGES), 150)
CUT = stats.chi2.ppf(0.95, 1)
LIFE, GAMMA = 70, 26  # of the example sir_constant


def sample(shares):
    return Serology(AGES, np.random.default_rng(3).binomial(TESTED, shares), TESTED)


def log_likelihood(data, shares):
    return stats.binom.logpmf(data.positive, data.tested, shares).sum()


def beta_of(force, immune=0.0):
    """The transmission rate at which the constant SIR model has this force, if a share is born immune."""
    infected = (1 - immune) * force / (GAMMA - force)
    infected *= (1 - math.exp(-force * LIFE)) / force - (1 - math.exp(-GAMMA * LIFE)) / GAMMA
    return force * LIFE / infected


def r0_of(beta):
    return beta / GAMMA * (1 - (1 - math.exp(-GAMMA * LIFE)) / (GAMMA * LIFE))


def profile_interval(profile, lo, hi):
    best = optimize.minimize_scalar(lambda x: -profile(x), bounds=(lo, hi), options={"xatol": 1e-10})
    ends = (optimize.brentq(lambda x: 2 * (-best.fun - profile(x)) - CUT, best.x, end) for end in (lo, hi))
    return best.x, *ends


def assert_same(interval, expected):
    value, lower, upper = expected
    assert interval.value == pytest.approx(value, abs=1e-4 * (upper - lower))
    assert [interval.lower, interval.upper] == pytest.approx([lower, upper], abs=1e-3 * (upper - lower))


def with_immune_births(p=0.1):
    flows, births = {"S -> I": "foi", "I -> R": GAMMA}, {"default": {"S": "1 - p", "R": "p"}}
    forces = {"foi": epi.Force("I", kernel="beta")}
    return epi.Model(list("SIR"), ["I"], epi.Population(LIFE), forces, flows, {"beta": 150, "p": p}, births=births)


CATALYTIC = sample(1 - np.exp(-0.12 * AGES))


@pytest.mark.parametrize("start", [3, 200, 20000])  # the first is below the threshold
def test_one_parameter_agrees_with_the_catalytic_model(start):
    found = epi.fit(epi.example("sir_constant").with_parameters(beta=start), CATALYTIC, "beta")
    forces = profile_interval(lambda force: log_likelihood(CATALYTIC, 1 - np.exp(-force * AGES)), 0.05, 0.3)
    assert_same(found.parameters["beta"], [beta_of(force) for force in forces])
    assert_same(found.r0, [r0_of(beta_of(force)) for force in forces])
    best = log_likelihood(CATALYTIC, 1 - np.exp(-forces[0] * AGES))
    assert found.log_likelihood == pytest.approx(best, abs=1e-7)
    assert found.deviance == pytest.approx(2 * (log_likelihood(CATALYTIC, CATALYTIC.positive / TESTED) - best))
    assert (found.converged, found.warnings, found.seropositive) == (True, (), ("I", "R"))
    assert found.degrees_of_freedom == len(AGES) - 1


@pytest.mark.slow
def test_two_parameters_and_the_r0_that_depends_on_both():
    data = sample(1 - 0.7 * np.exp(-0.1 * AGES))
    found = epi.fit(with_immune_births(), data, ["beta", "p"])

    def at(force, p):
        return log_likelihood(data, 1 - (1 - p) * np.exp(-force * AGES))

    def force_of(beta, p):
        return optimize.brentq(lambda force: beta_of(force, p) - beta, 1e-6, 5, xtol=1e-14)

    def greatest(function, *bounds):
        return -optimize.minimize_scalar(lambda x: -function(x), bounds=bounds, options={"xatol": 1e-9}).fun

    def of_r0(r0):
        return greatest(lambda p: at(force_of(r0 / r0_of(1) / (1 - p), p), p), 0.01, 0.7)

    assert_same(found.parameters["p"], profile_interval(lambda p: greatest(lambda f: at(f, p), 0.02, 0.3), 0.05, 0.6))
    betas = profile_interval(lambda beta: greatest(lambda p: at(force_of(beta, p), p), 0.01, 0.7), 150, 400)
    assert_same(found.parameters["beta"], betas)
    assert_same(found.r0, profile_interval(of_r0, 4, 10))


def test_known_values_are_recovered_from_an_ode_with_two_bands():
    young, old = 0.2, 0.05

    def infected(lo, hi):
        def rates(a, y):
            force = young if a < 15 else old
            return [-force * y[0], force * y[0] - GAMMA * y[1], y[1] * (lo <= a < hi) / LIFE]

        state = [1, 0, 0]
        for span in ((0, 15 - 1e-12), (15, LIFE - 1e-12)):
            state = integrate.solve_ivp(rates, span, state, "LSODA", rtol=1e-11, atol=1e-14).y[:, -1]
        return state[2]

    across = old / infected(0, LIFE)
    within = (young - across * infected(15, LIFE)) / infected(0, 15)
    shares = 1 - np.exp(-young * np.minimum(AGES, 15) - old * np.maximum(AGES - 15, 0))
    kernel = epi.Steps([0, 15], [["within", "across"], ["across", "across"]])
    model = epi.models.sir(kernel=kernel, recovery=GAMMA, max_age=LIFE, parameters={"within": 100, "across": 300})
    found = epi.fit(model, Serology(AGES, 1e4 * shares, 1e4 + 0 * AGES), ["within", "across"], intervals=False)
    assert dict(found.model.parameters) == pytest.approx({"within": within, "across": across}, rel=1e-5)
    assert found.deviance < 1e-6 and found.converged and math.isnan(found.r0.lower)


def test_a_calibrated_model_with_maternal_antibodies(measles):
    shares = 1 - measles.endemic[0].profile["S"](AGES / 4)
    found = epi.fit(measles.model.with_parameters(R0=6), Serology(AGES / 4, 500 * shares, 500 + 0 * AGES), "R0")
    assert found.r0.value == pytest.approx(14, rel=1e-5)
    assert vars(found.r0) == pytest.approx(vars(found.parameters["R0"]))
    assert found.r0.lower < 14 < found.r0.upper and found.seropositive == ("M", "E", "I", "R")


def test_the_seropositive_compartments_can_be_chosen(constant):
    shares = constant.endemic[0].profile["I"](AGES)
    data = Serology(AGES, 1e6 * shares, 1e6 + 0 * AGES)
    found = epi.fit(constant.model.with_parameters(beta=170), data, "beta", seropositive="I", intervals=False)
    assert found.parameters["beta"].value == pytest.approx(200, rel=1e-5)


@pytest.mark.slow
def test_parameters_that_trade_off_are_reported_and_left_without_limits():
    found = epi.fit(epi.example("sir_constant"), CATALYTIC, {"beta": None, "gamma": (5, math.inf)})
    assert "do not identify beta, gamma" in found.warnings[0]
    assert found.parameters["beta"].upper == found.parameters["gamma"].upper == math.inf
    assert found.parameters["gamma"].lower == 5
    assert 7.5 < found.r0.lower < found.r0.upper < 9.5  # their ratio is identified
    assert found.to_dict()["parameters"]["beta"]["upper"] is None


def test_a_bound_that_holds_the_fit_back_is_reported():
    found = epi.fit(epi.example("sir_constant"), CATALYTIC, {"beta": (50, 150)})
    assert found.parameters["beta"].value == found.parameters["beta"].upper == 150
    assert "at its upper bound, 150" in found.warnings[0] and "fits badly" in found.warnings[1]


def test_a_share_stays_where_the_model_is_valid():
    found = epi.fit(with_immune_births(0.5), Serology(AGES, 0 * AGES + 150, TESTED), "p", intervals=False)
    assert 0.999 < found.parameters["p"].value <= 1


@pytest.mark.slow
def test_data_that_set_only_one_limit():
    everyone = epi.fit(epi.example("sir_constant"), Serology(AGES, TESTED, TESTED), "beta")
    assert everyone.r0.upper == math.inf and 100 < everyone.r0.lower < 300
    nobody = epi.fit(epi.example("sir_constant"), Serology(AGES, 0 * AGES, TESTED), "beta")
    assert nobody.r0.lower == 0 and nobody.r0.upper == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_the_best_of_several_endemic_states_is_fitted_and_the_others_are_named():
    analysis = epi.analyze(epi.example("sir_several_states"))
    shares = 1 - analysis.endemic[1].profile["S"](AGES)
    data = Serology(AGES, TESTED * shares, TESTED)
    found = epi.fit(analysis.model.with_parameters(q=23), data, "q", intervals=False)
    assert found.parameters["q"].value == pytest.approx(25, rel=1e-4)
    assert found.state is found.analysis.endemic[1]
    assert "3 states with infection" in found.warnings[0] and "is unstable" in found.warnings[1]


def test_rubella_in_the_uk(shared, capsys, tmp_path):
    path, figure = shared / "data" / "serology" / "Rubella-UK.dat", tmp_path / "fit.png"
    assert main(["fit", "sir_constant", str(path), "--parameter", "beta=1:", "--json", "--plot", str(figure)]) == 0
    document, data = json.loads(capsys.readouterr().out), read_serology(path)
    forces = profile_interval(lambda force: log_likelihood(data, 1 - np.exp(-force * data.ages)), 0.05, 0.3)
    assert list(document["r0"].values()) == pytest.approx([r0_of(beta_of(force)) for force in forces], rel=1e-4)
    assert document["format"] == 1 and "fits badly" in document["warnings"][0]
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_the_plot_shows_the_data_and_the_curve():
    found = epi.fit(epi.example("sir_constant"), CATALYTIC, "beta", intervals=False)
    points, curve = found.plot().lines
    assert points.get_ydata() == pytest.approx(CATALYTIC.positive / TESTED)
    assert curve.get_ydata() == pytest.approx(1 - np.exp(-found.state.force["foi"](0.0) * curve.get_xdata()), abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": "betta"}, "Did you mean 'beta'"),
        ({"parameters": []}, "one or more"),
        ({"parameters": {"beta": (5, 1)}}, "not a range"),
        ({"parameters": {"beta": (0, 10)}}, "no endemic state"),
        ({"seropositive": "Q"}, "unknown compartment"),
        ({"seropositive": {"R": 90}}, "not a weight"),
        ({"seropositive": {"R": 0}}, "same weight"),
        ({"seropositive": ["S", "I", "R"]}, "nobody is seronegative"),
        ({"level": 95}, "such as 0.95"),
        ({"serology": Serology(12 * AGES, TESTED, TESTED)}, "ages run from 0 to 70"),
        ({"serology": Serology(AGES, 2 * TESTED, TESTED)}, "positive <= tested"),
        ({"serology": Serology(AGES[1:], TESTED, TESTED)}, "one length"),
    ],
)
def test_bad_input_names_its_cause(changes, words):
    with pytest.raises(epi.ModelError, match=words):
        epi.fit(epi.example("sir_constant"), **{"serology": CATALYTIC, "parameters": "beta"} | changes)


def test_weights_describe_an_imperfect_test(tmp_path, capsys):
    def shares(force):
        return 0.9 - 0.85 * np.exp(-force * AGES)

    data, path = sample(shares(0.12)), tmp_path / "survey.csv"
    forces = profile_interval(lambda force: log_likelihood(data, shares(force)), 0.05, 0.3)
    found = epi.fit(epi.example("sir_constant"), data, "beta", seropositive={"S": 0.05, "I": 0.9, "R": 0.9})
    assert_same(found.parameters["beta"], [beta_of(force) for force in forces])
    assert found.seroprevalence(AGES) == pytest.approx(shares(forces[0]), abs=1e-5)
    assert found.band(AGES)[1] == pytest.approx(shares(forces[2]), abs=1e-4)
    assert "5% of S, 90% of I, 90% of R" in repr(found)

    path.write_text(
        "age,positive,tested\n" + "".join(f"{a},{k},150\n" for a, k in zip(AGES, data.positive, strict=True))
    )
    flags = "--parameter beta --seropositive S=0.05 --seropositive I=0.9 --seropositive R=0.9 --no-intervals --json"
    assert main(["fit", "sir_constant", str(path), *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["serology"]["fitted"] == pytest.approx(shares(forces[0]), abs=1e-5)
