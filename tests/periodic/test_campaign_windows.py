"""An endemic cycle under a campaign on a window of ages, against its totals and their cohorts."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import spectral_epi as epi

BETA, RECOVERY, MU, COVERAGE, YOUNGEST, OLDEST = 60, 10, 0.2, 0.6, 0.4, 1.5


def year_of_totals(start):
    """Of S, log I and the integral of the force, from just after a campaign."""

    def rate(t, y):
        force = BETA * np.exp(y[1])
        return MU * (1 - y[0]) - force * y[0], BETA * y[0] - RECOVERY - MU, force

    return solve_ivp(rate, (0, 1), [*start, 0], "DOP853", rtol=1e-12, atol=1e-14, dense_output=True).sol


def misfit(start):
    """The campaign takes its share of those in the window who have escaped infection, and the campaign before."""
    year, (nodes, weights), reached = year_of_totals(start), np.polynomial.legendre.leggauss(30), 0.0
    for low, high, left in ((YOUNGEST, 1, 1), (1, 1 + YOUNGEST, 1), (1 + YOUNGEST, OLDEST, 1 - COVERAGE)):
        ages = low + (high - low) * (nodes + 1) / 2
        exposure = np.ceil(ages) * year(1)[2] - year(-ages % 1)[2]
        reached += left * MU * np.exp(-MU * ages - exposure) @ weights * (high - low) / 2
    return year(1)[:2] - [COVERAGE * reached, 0] - start


def test_the_cycle_keeps_its_digits_though_the_campaign_cuts_near_the_last_one_s_jump():
    share = f"{COVERAGE} * between(a, {YOUNGEST}, {OLDEST})"
    model = epi.Model(
        ["S", "I", "R"],
        ["I"],
        epi.Population(np.inf, MU),
        {"foi": epi.Force("I", BETA)},
        {"S -> I": "foi", "I -> R": RECOVERY},
        period=1,
        campaigns={"S -> R": {"times": [0], "shares": [share]}},
    )
    analysis = epi.analyze(model, tol=1e-6)
    state = next(state for state in analysis.endemic if state.period == 1)
    start = fsolve(misfit, [state.least["S"].value, np.log(state.series["I"][0])], xtol=1e-12)
    assert analysis.converged
    assert abs(state.prevalence["I"] - year_of_totals(start)(1)[2] / BETA) < state.prevalence_error["I"]
    assert abs(state.least["S"].value - start[0]) < state.least["S"].error
