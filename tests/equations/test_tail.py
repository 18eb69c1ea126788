"""The exact tail of unbounded ages."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import spectral_epi as epi
from spectral_epi.equations.problem import bind

from ..constant_rates import KINDS, random_case


def sir(max_age=np.inf, kernel="beta", flows=None, **host):
    flows = {"S -> I": "foi", "I -> R": "gamma", **(flows or {})}
    population = epi.Population(max_age, **(host or {"mortality": 0.1}))
    parameters = {"beta": 30, "gamma": 8, "slope": 0}
    return epi.Model(["S", "I", "R"], ["I"], population, {"foi": epi.Force("I", kernel=kernel)}, flows, parameters)


def check_against_equation(case):
    analysis = epi.analyze(case.model, modes=3)
    assert analysis.converged, analysis.warnings
    assert analysis.endemic or analysis.r0.value < 1
    for state in analysis.states:
        y, spectrum = case.point(state), state.spectrum
        assert np.abs(case.rate(y)).max() < 1e-9
        exact, edge = case.eigenvalues(y), spectrum.essential_edge.value
        assert spectrum.bound.value == pytest.approx(max(exact.real.max(), edge), abs=1e-9, rel=1e-9)
        assert state.verdict == ("stable" if exact.real.max() < 0 else "unstable")
        for z in spectrum.eigenvalues:
            assert np.abs(exact - z.value).min() <= z.error + 1e-12 * np.abs(exact).max()
        clear = max(spectrum.right_of, edge + 1e-7)
        listed = sum(1 + bool(z.value.imag) for z in spectrum.eigenvalues if z.value.real > clear)
        assert listed == np.count_nonzero(exact.real > clear)


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_constant_rates_agree_with_their_differential_equation(seed):
    check_against_equation(random_case(seed))


@pytest.mark.parametrize(
    ("changes", "age"),
    [
        ({}, 0),
        ({"survival": "exp(-0.1 * a)"}, 0),
        ({"flows": {"S -> R": "between(a, 1, 3)"}}, 3),
        ({"flows": {"I -> R": "8 + min(a, 20)"}}, 20),
        ({"kernel": "30 + 10 * between(a, 0, 5) * between(b, 0, 7)"}, 7),
        ({"mortality": "0.1 + exp(-a)"}, 2**5.5),
        ({"mortality": "0.1 + a / 1000"}, None),
        ({"survival": "exp(-0.1 * a - a**2 / 1e5)"}, None),
        ({"flows": {"I -> R": "8 + slope * a"}}, None),
        ({"flows": {"I -> R": "8 + 1 / (1 + a)"}}, None),
        ({"flows": {"I -> R": "8 + between(a, 1e5, 1e20)"}}, None),
        ({"flows": {"I -> R": "8 + exp(-(a - 250)**2 * 100)"}}, None),
        ({"kernel": "30 + 1 / (1 + b)"}, None),
        ({"max_age": 80}, None),
    ],
)
def test_the_tail_begins_where_every_rate_is_constant(changes, age):
    tail = bind(sir(**changes)).tail
    assert tail is None if age is None else (tail.age, tail.rate) == pytest.approx((age, 0.1), rel=1e-12)


def test_with_no_eigenvalue_clear_of_the_essential_spectrum_its_edge_is_the_bound():
    analysis = epi.analyze(sir().with_parameters(beta=4))
    spectrum = analysis.disease_free.spectrum
    assert analysis.converged and spectrum.bound.error < 1e-9
    assert spectrum.bound.value == spectrum.essential_edge.value == pytest.approx(-0.1)


def test_a_cycle_within_the_essential_spectrum_is_a_band_and_no_eigenvalue():
    model = sir(flows={"R -> S": 0.05, "S -> R": 0.01}).with_parameters(beta=100)
    model = replace(model, compartments=["S", "I", "R", "P"], flows={**model.flows, "R -> P": 0.01, "P -> S": 0.01})
    spectrum = epi.analyze(model).endemic[0].spectrum
    assert spectrum.cycle.band and spectrum.cycle.value.real < spectrum.essential_edge.value
    assert all(z.value.real > spectrum.essential_edge.value for z in spectrum.eigenvalues)


@pytest.mark.parametrize(
    "changes", [{"flows": {"S -> R": "0.3 * between(a, 1, 3)"}}, {"mortality": "0.1 + exp(-a) / 9"}]
)
def test_a_late_tail_agrees_with_ages_that_end_after_nearly_everyone(changes):
    exact, long = (epi.analyze(sir(age, **changes)) for age in (np.inf, 800))
    one, other = (analysis.endemic[0].spectrum.eigenvalues[0] for analysis in (exact, long))
    assert exact.converged and one.value == pytest.approx(other.value, rel=1e-9)
    ages = np.array([0.5, 2.5, 10, 60])
    assert one.eigenfunction["S"](ages) / one.eigenfunction["I"](1) == pytest.approx(
        other.eigenfunction["S"](ages) / other.eigenfunction["I"](1), rel=1e-6
    )
    slopes = [epi.sensitivity(analysis, "gamma").eigenvalues[1] for analysis in (exact, long)]
    assert slopes[0].real.value == pytest.approx(slopes[1].real.value, rel=1e-6)


def test_functions_of_age_hold_in_the_tail():
    state, force = epi.analyze(sir()).endemic[0], 0.1 * (30 / 8.1 - 1)
    ages = np.array([0.1, 5, 40])
    assert state.profile["S"](ages) == pytest.approx(np.exp(-force * ages), abs=1e-11)
    assert state.mean_age_at_infection.value == pytest.approx(1 / (force + 0.1), rel=1e-10)


@pytest.mark.parametrize("seed", [2, 9, 11])
def test_a_simulation_agrees_with_the_differential_equation(seed):
    case = random_case(seed)
    run = epi.simulate(case.model, 3, seed=1e-3, tol=1e-6)
    found = np.array([*run.prevalence.values(), *run.pools.values()])
    exact = solve_ivp(lambda _, y: case.rate(y), (0, 3), found[:, 0], "LSODA", run.time, rtol=1e-11, atol=1e-15).y
    exact[: len(run.prevalence)] /= exact[: len(run.prevalence)].sum(axis=0)
    assert run.converged and (np.abs(found - exact).max(axis=1) <= 1e-6 * exact.max(axis=1)).all()


def test_a_simulation_with_a_late_tail_agrees_with_bounded_ages():
    flows, times = {"S -> R": "0.3 * between(a, 1, 3)"}, np.linspace(0, 3, 7)
    start = {"S": "stable * exp(-a / 9)", "I": "stable / 50"}
    exact, long = (epi.simulate(sir(age, flows=flows), 3, start=start, times=times) for age in (np.inf, 300))
    assert exact.prevalence["I"] == pytest.approx(long.prevalence["I"], rel=1e-4)
    assert exact.profile_at([2.0, 30.0])["R"] == pytest.approx(long.profile_at([2.0, 30.0])["R"], rel=1e-4)


def test_a_host_whose_sick_bear_no_children_can_die_out_with_no_age_distribution():
    vital = {"E": epi.Vital(fertility=0), "I": epi.Vital(fertility=0, excess_mortality=60)}
    host, flows = epi.Population(np.inf, mortality=0.4, fertility=1), {"S -> E": "foi", "E -> I": 12}
    model = epi.Model(["S", "E", "I"], ["E", "I"], host, {"foi": epi.Force("I", kernel=90)}, flows, vital=vital)
    analysis = epi.analyze(model)
    (state,) = analysis.endemic
    assert analysis.converged and state.verdict == "stable" and "dies out" in analysis.warnings[-1]
    assert dict(state.prevalence) == pytest.approx({"S": 0, "E": 0.8, "I": 0.2})
    assert state.growth_rate.value == pytest.approx(-12.4)
    assert state.spectrum.bound.value == pytest.approx(1 + 12 - 90 * 0.2)
    assert not epi.analyze(replace(model, forces={"foi": epi.Force("I", kernel=50)})).endemic
