"""Simulations with rates that depend on time, campaigns and continued runs, against ODEs and closed forms."""

import pickle
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spectral_epi as epi

MU, START = 0.1, {"S": "0.3 * stable", "I": "0.001 * stable", "R": "0.699 * stable"}
TERMS = {"times": [0.1, 0.6], "values": [1.3, 0.8]}


def sir(force=None, flows=None, population=None, **keys):
    forces = {"foi": epi.Force("I", **{"kernel": 100} | (force or {}))}
    flows = {"S -> I": "foi", "I -> R": 25} | (flows or {})
    return epi.Model(["S", "I", "R"], ["I"], population or epi.Population(np.inf, MU), forces, flows, **keys)


def ode(rate, start, times, stops=(), jump=lambda time, y: y):
    """Values before any jump. `rate` is also given the middle of the present interval."""
    values = np.tile(np.array(start, dtype=float)[:, None], len(times))
    for begin, end in pairwise(np.unique([0, *stops, times[-1]])):
        options = {"args": ((begin + end) / 2,), "dense_output": True, "rtol": 1e-12, "atol": 1e-13}
        found = solve_ivp(rate, (begin, end), jump(begin, start), "DOP853", **options)
        if (inside := (times > begin + 1e-12) & (times <= end + 1e-12)).any():
            values[:, inside] = found.sol(times[inside])
        start = found.y[:, -1]
    return values


def logarithmic(beta, births=lambda t: 1.0):
    """The equations of S and log I."""
    return lambda t, y, middle: [
        MU * (births(middle) - y[0]) - beta(t, middle) * y[0] * np.exp(min(y[1], 0)),
        beta(t, middle) * y[0] - 25 - MU,
    ]


def assert_covered(run, name, exact):
    assert run.converged
    assert (np.abs(run.prevalence[name] - exact) <= run.prevalence_error[name] + 1e-9 * exact).all()


@pytest.mark.parametrize("steps", [False, True])
def test_seasons_match_their_ode_with_their_incidence(steps):
    def beta(t, middle):
        return 100 * (np.where((middle - 0.1) % 1 < 0.5, 1.3, 0.8) if steps else 1 + 0.3 * np.cos(2 * np.pi * t))

    scale, times = TERMS if steps else "1 + 0.3 * cos(2 * pi * t)", np.linspace(0.013, 4, 60)
    model = sir({"scale": scale}, period=1, outcomes={"cases": {"flow": "S -> I"}})
    run = epi.simulate(model, 4, start=START, times=times)
    s, log_i = ode(logarithmic(beta), [0.3, np.log(0.001)], times, np.arange(8) / 2 + 0.1)
    assert_covered(run, "S", s)
    assert_covered(run, "I", np.exp(log_i))
    cases = beta(times, times) * s * np.exp(log_i)
    assert (np.abs(run.outcomes["cases"] - cases) <= run.outcome_error["cases"]).all()
    newborns = run.incidence_at("S -> I", [0.0, 1.0], times[::20])[:, 0]
    assert newborns == pytest.approx((MU * cases / s)[::20], rel=1e-4)


def test_a_forced_trough_keeps_its_digits():
    times = np.linspace(0, 12, 97)
    model = sir({"scale": "1 + 0.3 * cos(2 * pi * t)"}, period=1)
    run = epi.simulate(model, 12, start={"S": "0.9 * stable", "I": "0.1 * stable"}, times=times)
    rate = logarithmic(lambda t, _: 100 + 30 * np.cos(2 * np.pi * t))
    log_i = ode(rate, [0.9, np.log(0.1)], times)[1]
    assert log_i.min() < -25 and log_i[times > 5].max() > -6
    assert_covered(run, "I", np.exp(log_i))
    assert np.log(run.prevalence["I"]) == pytest.approx(log_i, abs=1e-3)


def test_repeated_campaigns_and_a_later_pulse_match_their_ode():
    keys = {"campaigns": {"S -> R": {"times": [0, 1.5], "shares": [0.2, "0.1 * t"]}}}
    model = sir(pulses={"S -> R": {"ages": [0], "shares": ["0.5 * between(t, 2, 99)"]}}, **keys)
    times = np.linspace(0, 4, 41)
    run = epi.simulate(model, 4, start="steady", times=times)
    shares, s = {0: 0.2, 1.5: 0.15}, (25 + MU) / 100
    rate = logarithmic(lambda *_: 100, lambda t: 1 - 0.5 * (t > 2))
    start = [s, np.log(MU * (1 - s) / (25 + MU))]
    s, log_i = ode(rate, start, times, [1.5, 2], lambda t, y: [y[0] * (1 - shares.get(t, 0)), y[1]])
    assert_covered(run, "S", s)
    assert_covered(run, "I", np.exp(log_i))


def test_a_campaign_reaches_its_ages_in_each_period():
    campaigns = {"S -> R": {"times": [0.5], "shares": ["0.6 * between(a, 1, 4)"]}}
    model = sir(population=epi.Population(10), period=2, campaigns=campaigns)
    run = epi.simulate(model, 3, start={"S": "stable"}, tol=1e-3)
    ages = np.array([1.4, 1.6, 3.4, 3.6, 4.4, 4.6, 6.4, 6.6])
    assert run.profile_at(ages)["S"] == pytest.approx([1, 0.4, 0.4, 0.16, 0.16, 0.4, 0.4, 1])
    assert run.profile_at([2.0], [0.5, 0.5 + 1e-9])["S"] == pytest.approx(np.array([[1], [0.4]]))
    assert run.prevalence_at([0.5, 1, 3])["R"] == pytest.approx([0, 0.18, (4 * 0.6 + 0.84) / 10], rel=1e-4)


@pytest.mark.parametrize("by", ["campaign", "imports"])
def test_infection_can_arrive_later(by):
    if by == "campaign":
        model = sir(campaigns={"S -> I": {"times": [1], "shares": [1e-4]}})
    else:
        model = sir({"imported": "0.01 * between(t, 1, 1.01)"})
    times = np.linspace(0, 3, 61)
    run = epi.simulate(model, 3, start={"S": "stable"}, times=times)

    def rate(t, y, middle):
        new = (100 * y[1] + 0.01 * (by == "imports" and 1 < middle < 1.01)) * y[0]
        return [MU * (1 - y[0]) - new, new - (25 + MU) * y[1]]

    s, _ = ode(rate, [1, 0], times, [1, 1.01], lambda t, y: [1 - 1e-4, 1e-4] if t == 1 and by == "campaign" else y)
    assert_covered(run, "S", s)
    assert not run.infected[times <= 1].any() and 0 < run.infected[-1] < 1e-12
    assert run.profile_at([30.0])["S"] == pytest.approx(np.exp(-np.trapezoid(*forces(run))), rel=2e-3)


def forces(run):
    times = np.linspace(1 + 1e-9, 3, 4001)
    return 100 * run.prevalence_at(times)["I"], times


def test_a_brief_smooth_event_is_not_stepped_over():
    model = sir(flows={"S -> R": "50 * exp(-((t - 31.7) / 0.01)**2)"}, population=epi.Population(np.inf, 0.01))
    run = epi.simulate(model, 40, start={"S": "stable"})
    assert run.prevalence["R"][-1] == pytest.approx(-np.expm1(-0.5 * np.sqrt(np.pi)) * np.exp(-0.083), rel=1e-3)


def test_pools_follow_their_seasons():
    forces = {"blood": epi.Force("I", 4), "bites": epi.Force("V", 3, scale=TERMS)}
    flows = {"S -> I": "bites", "I -> S": 2, "-> V": "blood * (1 + sin(2 * pi * t))", "V ->": 3}
    model = epi.Model(["S", "I"], ["I", "V"], epi.Population(np.inf, MU), forces, flows, pools=["V"], period=1)
    times = np.linspace(0, 2, 21)
    first = epi.simulate(model, 0.8, start={"S": "stable", "V": 0.1})
    run = epi.simulate(model, 1.2, start=first, times=times[8:])

    def rate(t, y, middle):
        bites = 3 * (1.3 if (middle - 0.1) % 1 < 0.5 else 0.8) * y[1]
        return [bites * (1 - y[0]) - (2 + MU) * y[0], 4 * y[0] * (1 + np.sin(2 * np.pi * t)) - 3 * y[1]]

    i, v = ode(rate, [0, 0.1], times, np.arange(4) / 2 + 0.1)[:, 8:]
    assert_covered(run, "I", i)
    assert (np.abs(run.pools["V"] - v) <= run.pool_error["V"]).all()


@pytest.mark.slow
def test_a_continued_run_is_the_run_with_a_step_in_time():
    def model(vaccination):
        flows, host = {"S -> R": vaccination, "I -> R": 2}, epi.Population(8, 0.05, fertility="0.5 * between(a, 2, 6)")
        kernel = {"kernel": epi.Steps([0, 3], [[9, 2], [1, 5]]), "scale": "1 + 0.5 * cos(2 * pi * t)"}
        return sir(kernel, flows, host, parameters={"nu": 0})

    by_parameter, ages, times = model("nu * between(a, 1, 2)"), np.array([0.3, 1.5, 2.2, 7]), [1.3, 2, 2.5]
    whole = epi.simulate(model("between(t, 1.3, 9) * between(a, 1, 2)"), 2.5, start=START, times=times, tol=1e-3)
    first = pickle.loads(pickle.dumps(epi.simulate(by_parameter, 1.3, start=START, tol=1e-3)))
    rest = epi.simulate(by_parameter.with_parameters(nu=1), 1.2, start=first, times=times, tol=1e-3)
    assert rest.time.tolist() == times
    assert rest.population == pytest.approx(whole.population, rel=1e-5)
    for name in "SIR":
        gap = np.abs(rest.prevalence[name] - whole.prevalence[name])
        assert (gap <= rest.prevalence_error[name] + whole.prevalence_error[name]).all()
        assert rest.density_at(ages)[name] == pytest.approx(whole.density_at(ages)[name], rel=1e-4)


@pytest.mark.slow
def test_a_run_goes_on_from_below_the_smallest_float():
    model, times = sir({"kernel": 800}, {"I -> R": 400}, epi.Population(np.inf, 0.05)), np.linspace(6, 22, 9)
    first = epi.simulate(model, 6, tol=1e-6)
    assert first.infected[-1] == 0
    rest = epi.simulate(model, 16, start=first, times=times)

    def rate(t, y, _):
        return [0.05 * (1 - y[0]) - 800 * y[0] * np.exp(min(y[1], 0)), 800 * y[0] - 400.05]

    s = ode(rate, [1 - 1e-6, np.log(1e-6)], times)[0]
    assert np.diff(s).min() < -0.1
    assert_covered(rest, "S", s)


def test_a_continued_run_keeps_its_people_when_the_host_changes():
    model = sir(
        population=epi.Population(np.inf, "mu", fertility="fertility"), parameters={"mu": 0.1, "fertility": 0.5}
    )
    first = epi.simulate(model, 10, start={"S": "stable"})
    rest = epi.simulate(model.with_parameters(mu=0.2, fertility=0.3), 5, start=first)
    assert rest.population == pytest.approx(first.population[-1] * np.exp(0.1 * (rest.time - 10)), rel=1e-6)
    assert rest.density_at([7.0])["S"] == pytest.approx(first.density_at([2.0])["S"] * np.exp(-1), rel=1e-6)


def test_a_continued_run_learns_the_ages_that_had_not_mattered():
    first = epi.simulate(sir(pulses={"S -> R": epi.Pulse([0], [0.5])}), 3, start={"S": "stable"})
    campaigns = {"S -> R": {"times": [3], "shares": ["between(a, 2, 5)"]}}
    rest = epi.simulate(sir(campaigns=campaigns), 0.1, start=first, tol=1e-3, times=[3, 3.1])
    before = 0.5 * (1 - np.exp(-0.3))
    moved = 0.5 * (np.exp(-0.2) - np.exp(-0.3)) + np.exp(-0.3) - np.exp(-0.5)
    assert_covered(rest, "R", np.array([before, (before + moved) * np.exp(-0.01)]))


def test_without_a_period_r0_is_that_of_time_zero():
    run = epi.simulate(sir({"kernel": "1 + t", "r0": 4}), 0.01, start="steady")
    assert run.prevalence["S"][0] == pytest.approx(0.25)


def test_with_a_period_r0_is_the_periodic_one():
    model = sir({"kernel": "1 + 0.5 * cos(2 * pi * t)", "r0": 1.2}, period=1)  # for SIR it is that of the mean
    run = epi.simulate(model, 1, seed=1e-14)
    assert np.log(run.infected[-1] / run.infected[0]) == pytest.approx(0.2 * (25 + MU), rel=1e-5)


def test_bands_and_the_plot_show_the_incidence_by_age():
    model = sir({"kernel": 0, "imported": "0.2 * between(t, 1, 9)"}, population=epi.Population(10))
    run = epi.simulate(model, 3, start={"S": "stable"}, bands=[0, 2, 5], times=[0.5, 3], tol=1e-3)
    exact = {"0_2": 0.1 * -np.expm1(-0.4), "2_5": 0.06 * np.exp(-0.4), "5_up": 0.1 * np.exp(-0.4)}
    for band, value in exact.items():
        assert run.outcomes[f"infections_{band}"] == pytest.approx([0, value], rel=1e-4)
    (image,) = epi.plots.age_time(run, times=(0.5, 3), max_age=4).collections
    corners = image.get_coordinates()
    time, age = np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2, -1, 0)
    expected = 0.02 * np.exp(-0.2 * np.minimum(age, time - 1)) * (time > 1)
    assert np.asarray(image.get_array()) == pytest.approx(np.asarray(expected), abs=1e-9)
    with pytest.raises(epi.ModelError, match="neither a compartment nor a flow"):
        epi.plots.age_time(run, of="Q")
    with pytest.raises(epi.ModelError, match="last band starts at 10"):
        epi.simulate(model, 1, bands=[0, 10])


@pytest.mark.parametrize("ages", [False, True])
def test_a_campaign_takes_every_hidden_stage(ages):
    host = epi.Population(np.inf, MU) if ages else epi.Population(mortality=MU, ages=False)
    flows, campaigns = {"I -> R": {"duration": "gamma", "shape": 3, "mean": 1}}, {"times": [1], "shares": [0.75]}
    run = epi.simulate(sir({"kernel": 2}, flows, host, campaigns={"I -> R": campaigns}), 1.1, seed=0.01)
    before, after = run.prevalence_at([1, 1 + 1e-9])["I"]
    assert after == pytest.approx(before / 4)


def test_bad_input_in_time_is_refused():
    first = epi.simulate(sir(), 0.01)
    with pytest.raises(epi.ModelError, match=r"scale: it is -.* at time 5"):
        epi.simulate(sir({"scale": "1 - t / 4"}), 5)
    with pytest.raises(epi.ModelError, match="100,000 periods"):
        epi.simulate(sir({"scale": TERMS}, period=1), 1e9)
    with pytest.raises(epi.ModelError, match=r"from 0\.01 to 1\.01"):
        epi.simulate(sir(), 1, start=first, times=[0, 1])
    with pytest.raises(epi.ModelError, match="same max_age"):
        epi.simulate(sir(population=epi.Population(70)), 1, start=first)
    with pytest.raises(epi.ModelError, match="start's `compartments`"):
        epi.simulate(epi.example("measles"), 1, start=first)
