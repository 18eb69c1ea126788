"""Outcomes added up over a run, for a given number of people."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spectral_epi as epi
from spectral_epi.cli import main

GROWING = epi.Model(
    ["S", "I", "R"],
    ["I"],
    epi.Population(max_age=np.inf, mortality=0.02, fertility=0.05),
    {"foi": epi.Force("I", kernel=20)},
    {"S -> I": "foi", "I -> R": 6},
    pulses={"S -> R": {"ages": [0], "shares": ["0.4 * between(t, 5, 1000)"]}},
    outcomes={"cases": {"flow": "S -> I"}, "doses": {"pulse": "S -> R"}},
)
START = {"S": "0.4 * stable", "I": "0.01 * stable", "R": "0.59 * stable"}


def test_discounted_cases_and_doses_match_their_ode():
    def rate(t, y, share):
        s, i, r, _, _ = y
        cases, births, weight = 20 * s * i / (s + i + r), 0.05 * (s + i + r), np.exp(-0.03 * t)
        flows = np.array([(1 - share) * births - cases, cases - 6 * i, 6 * i + share * births]) - 0.02 * y[:3]
        return [*flows, weight * cases, weight * share * births]

    y = 1e6 * np.array([0.4, 0.01, 0.59, 0, 0])
    for span, share in [((0, 5), 0.0), ((5, 12), 0.4)]:
        y = solve_ivp(rate, span, y, "DOP853", args=(share,), rtol=1e-12, atol=1e-9).y[:, -1]
    run = epi.simulate(GROWING, 12, start=START, times=[12], people=1e6, discount=0.03, tol=1e-6)
    assert run.population[-1] == pytest.approx(y[:3].sum(), rel=1e-7)
    for name, exact in zip(("cases", "doses"), y[3:], strict=True):
        assert abs(run.cumulative[name] - exact) <= run.cumulative_error[name] <= 1e-5 * exact


def test_a_continued_run_keeps_the_unit_and_adds_the_rest():
    whole, first = (epi.simulate(GROWING, years, start=START, people=500, discount=0.1) for years in (8, 3))
    then = epi.simulate(GROWING, 5, start=first, discount=0.1)
    assert then.population[-1] == pytest.approx(whole.population[-1], rel=1e-6)
    assert sum(then.density_at(0.5).values()) == pytest.approx(0.05 * 500 * np.exp(0.03 * 7.5 - 0.02 * 0.5), rel=1e-6)
    for name, total in whole.cumulative.items():
        assert first.cumulative[name] + np.exp(-0.3) * then.cumulative[name] == pytest.approx(total, rel=1e-5)


@pytest.mark.slow
def test_doses_are_added_up_across_the_edges_of_a_campaign():
    model = replace(
        GROWING,
        population=epi.Population(max_age=20),
        pulses={"S -> R": {"ages": [5], "shares": [0.5]}},
        campaigns={"S -> R": {"times": [1], "shares": ["0.8 * between(a, 2.3, 3.6)"]}},
    )
    run = epi.simulate(model, 4.5, start={"S": "stable"}, people=20, tol=1e-2)
    assert run.cumulative == pytest.approx({"cases": 0, "doses": 0.5 * (4.5 - 0.8 * 1.3)}, rel=1e-9)


def test_the_command_prints_them(capsys):
    command = "simulate sir_constant --years 2 --start steady --bands 0 --people 1000 --discount 0.5 --json"
    main(command.split())
    printed = json.loads(capsys.readouterr().out)
    exact = 1000 * printed["outcomes"]["infections_0_up"][0] * (1 - np.exp(-1)) / 0.5
    assert printed["cumulative"]["infections_0_up"] == pytest.approx(exact, rel=1e-5)
    assert printed["cumulative_error"]["infections_0_up"] > 0 and printed["population"][0] == pytest.approx(1000)


@pytest.mark.parametrize(("key", "value"), [("people", 0), ("people", "many"), ("discount", -1), ("discount", np.nan)])
def test_bad_numbers_are_refused(key, value):
    with pytest.raises(epi.ModelError, match=key):
        epi.simulate(GROWING, 1, **{key: value})


def test_mass_action_cannot_be_scaled():
    force = epi.Force("I", kernel=1, incidence="density")
    with pytest.raises(epi.ModelError, match="mass action"):
        epi.simulate(replace(GROWING, population=epi.Population(max_age=20), forces={"foi": force}), 1, people=10)
