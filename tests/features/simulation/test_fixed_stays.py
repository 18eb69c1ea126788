"""Simulations with ages and a long fixed immunity. With constant rates and unbounded ages that is a delay equation."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spectral_epi as epi

MORTALITY, RECOVERY, IMMUNITY, BETA = 0.02, 25.0, 10.0, 100.0
SURVIVING = np.exp(-MORTALITY * IMMUNITY)
MODEL = epi.Model(
    compartments=["S", "I", "R"],
    infected=["I"],
    population=epi.Population(np.inf, MORTALITY),
    forces={"foi": epi.Force("I", "beta")},
    flows={"S -> I": "foi", "I -> R": RECOVERY, "R -> S": {"duration": "fixed", "mean": IMMUNITY}},
    parameters={"beta": BETA},
    outcomes={"cases": {"flow": "S -> I"}},
)
CHANGED = MODEL.with_parameters(beta=1.01 * BETA)


def delayed(times, beta=1.01 * BETA):
    """The share infected after a change of beta at the endemic state, by the method of steps."""
    susceptible = (RECOVERY + MORTALITY) / BETA
    infected = (1 - susceptible) / (1 + RECOVERY * (1 - SURVIVING) / MORTALITY)
    pieces, state = [lambda _: (susceptible, infected)], (susceptible, infected)

    def rate(t, y):
        returning = RECOVERY * SURVIVING * pieces[-1](t - IMMUNITY)[1]
        cases = beta * y[0] * y[1]
        return MORTALITY * (1 - y[0]) - cases + returning, cases - (RECOVERY + MORTALITY) * y[1]

    for begin in np.arange(0, times[-1], IMMUNITY):
        found = solve_ivp(rate, (begin, begin + IMMUNITY), state, "DOP853", rtol=1e-10, atol=1e-13, dense_output=True)
        pieces, state = [*pieces, found.sol], found.y[:, -1]
    return np.array([pieces[int(np.ceil(time / IMMUNITY))](time)[1] for time in times])


@pytest.fixture(scope="module")
def state():
    return epi.analyze(MODEL).endemic[0]


def covers(run, tol, beta=1.01 * BETA):
    exact = delayed(run.time, beta)
    assert run.converged
    assert (np.abs(run.prevalence["I"] - exact) <= run.prevalence_error["I"]).all()
    return run.prevalence_error["I"].max() <= tol * exact.max()


@pytest.mark.slow
def test_cycles_that_the_first_polynomials_would_damp_are_followed(state):
    assert state.verdict == "unstable"
    assert covers(epi.simulate(CHANGED, 25, start=state, tol=1e-3, times=np.linspace(0.1, 25, 250)), 1e-3)


@pytest.mark.slow
def test_a_disturbance_below_the_tolerance_is_magnified_at_each_return(state):
    """Runs with 9 and 11 polynomials both damp it, and agree to within the tolerance."""
    beta = 1.0002 * BETA
    run = epi.simulate(MODEL.with_parameters(beta=beta), 50, start=state, tol=1e-2, times=np.linspace(40, 50, 100))
    assert np.ptp(run.prevalence["I"]) > 0.03 * run.prevalence["I"].max()
    assert covers(run, 1e-2, beta)


@pytest.mark.slow
def test_an_earlier_run_is_carried_into_more_polynomials():
    resting = epi.simulate(MODEL, 1e-3, start="steady", tol=1e-3)
    changed = epi.simulate(CHANGED, 12, start=resting, tol=1e-3)
    later = epi.simulate(CHANGED, 12, start=changed, tol=2e-3)
    assert covers(replace(later, time=later.time - 1e-3), 2e-3)


def test_errors_are_unbounded_after_an_epidemic_too_sharp_for_any_stages():
    run = epi.simulate(MODEL, 11, tol=1e-2, times=[0.01, 5, 11])
    assert not run.converged
    assert run.error == np.inf
    assert np.isinf(run.prevalence_error["I"]).tolist() == [False, True, True]
    assert any("unbounded after time" in warning for warning in run.warnings)
    assert "nan" not in str(run)
    json.dumps(run.to_dict(), allow_nan=False)
