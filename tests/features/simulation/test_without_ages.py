"""Simulation of hosts without ages, and with hidden stages."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import spectral_epi as epi
from tests.equations.test_durations import by_hand, model, staged, stay


@pytest.mark.slow
def test_a_fixed_immunity_follows_its_delay_equation():
    """By the method of steps. The immune start with the history that a constant inflow leaves."""
    own = model({"I -> R": 12, "R -> S": stay("fixed", 0.5)}, mortality=None)
    run = epi.simulate(own, 1.5, start={"S": 0.75, "I": 0.05, "R": 0.2})
    y, returning = [0.75, 0.05], lambda t: 0.4
    for begin in (0, 0.5, 1):

        def rate(t, y, returning=returning):
            return [returning(t) - 24 * y[0] * y[1], (24 * y[0] - 12) * y[1]]

        step = solve_ivp(rate, (begin, begin + 0.5), y, "DOP853", rtol=1e-11, atol=1e-14, dense_output=True)
        y, returning = step.y[:, -1], lambda t, step=step: 12 * step.sol(t - 0.5)[1]
    for name, exact in zip("SI", y, strict=True):
        assert abs(run.prevalence[name][-1] - exact) <= run.prevalence_error[name][-1] < 1e-4


@pytest.mark.slow
def test_the_final_size_does_not_depend_on_the_duration():
    own = model({"I -> R": stay("weibull", 1, shape=3)}, kernel=2, mortality=None)
    run = epi.simulate(own, 40, start={"S": 1, "I": 1e-7})
    assert run.prevalence["S"][-1] == pytest.approx(brentq(lambda s: np.log(s) + 2 * (1 - s), 0.01, 0.9), rel=1e-5)


@pytest.mark.parametrize("max_age", [None, 10])
def test_stages_are_hidden_and_a_campaign_reaches_them_all(max_age):
    def run(own, *arrows):
        return epi.simulate(replace(own, campaigns={key: {"times": [0.5], "shares": [0.5]} for key in arrows}), 1)

    hidden, shown = run(staged(max_age), "I -> R").prevalence, run(by_hand(max_age), "A -> R", "B -> R").prevalence
    assert list(hidden) == list("SIR")
    assert hidden["I"][-1] == pytest.approx(shown["A"][-1] + shown["B"][-1], rel=1e-6)


@pytest.mark.parametrize("own", [epi.example("chronic_infection"), staged(), model({"I ->": 3}, "SI", max_age=10)])
def test_a_steady_state_stays_where_it_is(own):
    state = epi.analyze(own).endemic[0]
    for start in ("steady", state):
        run = epi.simulate(own, 2, start=start)
        assert run.prevalence["I"] == pytest.approx(state.prevalence["I"], rel=1e-6)
        assert run.population == pytest.approx(state.population.value, rel=1e-6)


def test_a_run_goes_on_with_another_rate_as_if_it_had_changed_in_time():
    before = epi.example("chronic_infection")
    after = epi.simulate(before.with_parameters(treatment=0.2), 5, start=epi.simulate(before, 5, start="steady"))
    timed = replace(before, flows={**before.flows, "I -> T": {"times": [0, 5], "values": ["treatment", 0.2]}})
    assert after.prevalence["I"][-1] == pytest.approx(
        epi.simulate(timed, 10, start="steady").prevalence["I"][-1], rel=1e-4
    )


@pytest.mark.parametrize(
    ("more", "start", "message"),
    [
        ({}, {"S": "exp(-tau)"}, "start.S: .*number of people"),
        ({}, {"S": 0}, "nobody is alive"),
        ({"campaigns": {"S -> R": {"times": [0.1], "shares": [0.5]}}}, "invasion", "R is followed in tau"),
    ],
)
def test_bad_starts_and_campaigns(more, start, message):
    with pytest.raises(epi.ModelError, match=message):
        epi.simulate(replace(epi.example("fixed_immunity"), **more), 1, start=start)
