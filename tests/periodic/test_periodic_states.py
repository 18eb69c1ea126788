"""Periodic states and their multipliers, against shooting on the equations of the totals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import spectral_epi as epi
from tests.forced_ode import ForcedSIR


def assert_agrees(ode, state):
    mean, multiplier = ode.cycle(state)
    assert abs(state.prevalence["I"] - mean) <= state.prevalence_error["I"] + 1e-10 * mean
    assert state.verdict == ("stable" if abs(multiplier) < 1 else "unstable")
    # With ages, the cohorts have multipliers of their own, of modulus exp(-mortality * period) at most.
    if abs(multiplier) > state.multiplier_floor:
        top = state.multipliers[0]
        assert abs(top.value - multiplier) <= top.error + 1e-8 * abs(multiplier)


@pytest.mark.parametrize("seed", range(4))
def test_random_forced_models_have_the_cycles_of_their_totals(seed):
    random = np.random.default_rng(seed)
    recovery, mortality = random.uniform(8, 25), random.uniform(0.05, 0.2)
    beta, amplitude = recovery * random.uniform(3, 8), random.uniform(0.02, 0.1)
    ode = ForcedSIR(beta, amplitude, recovery, mortality, coverage=0.05 * (seed // 2), square=bool(seed % 2))
    analysis = epi.analyze(ode.model(ages=seed in (0, 3)))
    assert analysis.converged and analysis.endemic[0].period == 1
    for state in analysis.endemic:
        assert_agrees(ode, state)


@pytest.mark.slow
def test_past_a_doubling_the_yearly_cycle_is_unstable_and_the_two_year_cycle_stable():
    ode = ForcedSIR(amplitude=0.2)
    analysis = epi.analyze(ode.model())
    found = [(state.period, state.verdict, state.basis) for state in analysis.endemic]
    assert found[:2] == [(1, "unstable", "count"), (2, "stable", "count")]
    for state in analysis.endemic:
        assert_agrees(ode, state)


@pytest.mark.slow
def test_a_trough_far_below_the_peak_keeps_its_digits():
    ode = ForcedSIR(beta=250, amplitude=0.4, recovery=100, mortality=0.5)
    analysis = epi.analyze(ode.model(), tol=1e-5)
    assert min(state.least["I"].value / state.greatest["I"].value for state in analysis.endemic) < 1e-8
    for state in analysis.endemic:
        assert_agrees(ode, state)


@pytest.mark.slow
def test_continuation_finds_the_doubling_and_follows_the_doubled_branch():
    diagram = epi.continuation(ForcedSIR().model(), "amplitude", (0.05, 0.12))
    (point,) = (point for point in diagram.points if point.kind == "period-doubling")
    near = epi.analyze(ForcedSIR(amplitude=point.parameter.value).model(), tol=1e-4).endemic[0]

    def excess(amplitude):
        return ForcedSIR(amplitude=amplitude).cycle(near)[1].real + 1

    exact = brentq(excess, 0.99 * point.parameter.value, 1.01 * point.parameter.value, xtol=1e-11)
    assert point.parameter.value == pytest.approx(exact, rel=1e-6)
    (fold,) = (point for point in diagram.points if point.kind == "fold")  # the doubling is subcritical
    assert fold.parameter.value < exact and 2 in [branch.multiple for branch in diagram.branches]


def test_a_seasonal_sir_model_invades_at_its_mean_rate():
    analysis = epi.analyze(ForcedSIR(beta=9, amplitude=0.8, recovery=10, mortality=0.1).model())
    assert analysis.r0.value == pytest.approx(9 / 10.1, rel=1e-7)
    assert analysis.invasion_rate.value == pytest.approx(9 - 10.1, rel=1e-7)
    assert (analysis.disease_free.verdict, analysis.endemic) == ("stable", ())


@pytest.mark.slow
def test_real_measles_in_school_terms_has_the_cycle_of_a_long_simulation(shared):
    """Its greatest multiplier belongs to a cohort mode, which the terms hardly move."""
    steady = epi.load(shared / "acceptance/speed/measles_uk_16.toml")
    terms = {"times": [0, 0.02, 0.27, 0.32, 0.55, 0.69, 0.97], "values": [1, 1.25, 1, 1.25, 1, 1.25, 1]}
    model = replace(steady, period=1, forces={"foi": replace(steady.forces["foi"], scale=terms)})
    (state,) = epi.analyze(model).endemic
    assert (state.verdict, state.basis) == ("stable", "count")
    unforced = np.exp(epi.analyze(steady).endemic[0].spectrum.dominant.value)
    assert state.multipliers[0].value == pytest.approx(unforced, rel=5e-3)
    infected = epi.simulate(model, 60, start="steady", tol=1e-3, times=np.linspace(59, 60, 2001)).prevalence["I"]
    assert [infected.min(), infected.max()] == pytest.approx([state.least["I"].value, state.greatest["I"].value], 1e-3)
