"""Hosts in groups whose totals are conserved, against the ODE of their shares."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import spectral_epi as epi
from spectral_epi import Force, Model, Population
from tests.oracles import covers, ode_state


def risk_groups(population, recovery=2, moves=(), kernel=1, **more):
    flows = {"Sl -> Il": "foi", "Sh -> Ih": "5 * foi", "Il -> Sl": recovery, "Ih -> Sh": recovery, **dict(moves)}
    births = more.pop("births", {"default": {"Sl": 0.8, "Sh": 0.2}})
    forces = {"foi": Force({"Il": 1, "Ih": 5}, kernel)}
    return Model(["Sl", "Il", "Sh", "Ih"], ["Il", "Ih"], population, forces, flows, births=births, **more)


def gain(force, z, settling):
    """Of the force itself and of a perturbation of it, by integration over 80 years of age."""

    def slope(_, y):
        high, il, ih, ul, uh = y[:5]
        sl, sh = 1 - high - il, high - ih
        return [
            -settling * high,
            force * sl - 2 * il + settling * ih,
            5 * force * sh - (2 + settling) * ih,
            sl - (z + force + 2) * ul + settling * uh,
            5 * sh - (z + 5 * force + 2 + settling) * uh,
            (il + 5 * ih) / 80 / force,
            (ul + 5 * uh) / 80,
        ]

    return solve_ivp(slope, (0, 80), [0.2, *[0] * 6], "DOP853", rtol=1e-12, atol=1e-14).y[5:, -1]


@pytest.mark.parametrize(("settling", "fertility"), [(0, None), (0, 1 / 80), (0.01, None)])
def test_risk_groups_with_ages_have_the_root_of_their_characteristic_equation(settling, fertility):
    moves = {"Sh -> Sl": settling, "Ih -> Il": settling} if settling else {}
    analysis = epi.analyze(risk_groups(Population(80, fertility=fertility), moves=moves))
    force = brentq(lambda force: gain(force, 0, settling)[0] - 1, 0.01, 3, xtol=1e-13)
    root = brentq(lambda z: gain(force, z, settling)[1] - 1, -2 - force, 0, xtol=1e-13)
    (state,) = analysis.endemic
    assert analysis.converged and state.verdict == "stable" and covers(state.spectrum.bound, root, 1e-10)
    shape = state.spectrum.dominant.eigenfunction
    assert [shape["Sl"](9.0), shape["Sh"](9.0)] == pytest.approx([-shape["Il"](9.0), -shape["Ih"](9.0)])


@pytest.mark.parametrize("population", [Population(ages=False), Population(ages=False, mortality=0.1)])
def test_risk_groups_without_ages_have_only_the_modes_of_the_infection(population):
    loss = 2 + (population.mortality or 0)

    def change(low, high):
        force = low + 5 * high
        return [force * (0.8 - low) - loss * low, 5 * force * (0.2 - high) - loss * high]

    shares, eigenvalues = ode_state(change, (0.3, 0.15))
    analysis = epi.analyze(risk_groups(population), modes=4)
    (state,) = analysis.endemic
    assert analysis.converged and state.verdict == "stable"
    assert [state.prevalence["Il"], state.prevalence["Ih"]] == pytest.approx(shares, rel=1e-10)
    assert [z.value for z in state.spectrum.eigenvalues] == pytest.approx(eigenvalues, rel=1e-10)


def test_groups_with_a_fixed_duration_have_the_root_of_their_delay_equation():
    model = risk_groups(Population(ages=False), {"duration": "fixed", "mean": 0.5})
    (state,) = epi.analyze(model).endemic
    sizes, rates = np.array([0.8, 0.2]), np.array([1, 5])
    force = brentq(lambda f: (rates**2 * sizes * 0.5 / (1 + rates * f * 0.5)).sum() - 1, 0.01, 9, xtol=1e-14)
    z = state.spectrum.dominant.value
    stay = -np.expm1(-0.5 * z) / z
    susceptible = sizes / (1 + rates * force * 0.5)
    assert state.verdict == "stable"
    assert (rates**2 * susceptible * stay / (1 + rates * force * stay)).sum() == pytest.approx(1, abs=1e-9)


def test_moves_between_groups_keep_their_mode_where_ages_do_not_end():
    model = risk_groups(Population(ages=False, mortality=0.1), moves={"Sh -> Sl": 0.05, "Ih -> Il": 0.05})
    assert covers(epi.analyze(model).endemic[0].spectrum.bound, -0.15)


@pytest.mark.parametrize(
    ("more", "count"),
    [
        ({}, 2),
        ({"moves": {"Ih -> Il": 0.1}}, 3),
        ({"moves": {"Sh -> Sl": 0.2, "Ih -> Il": 0.1}}, 3),
        ({"births": {"default": {"Sl": 0.8, "Sh": 0.2}, "Ih": {"Sl": 0.5, "Sh": 0.5}}}, 3),
        ({"births": {"default": {"Sl": 0.8, "Sh": 0.2}, "Ih": {"Sl": 0.8, "Sh": 0.1, "Ih": 0.1}}}, 2),
    ],
)
def test_a_total_that_the_infection_changes_stays_in_the_generator(more, count):
    analysis = epi.analyze(risk_groups(Population(3, fertility=0.4), **more), tol=1e-5)
    assert len(analysis.endemic[0].generator().compartments) == count


def test_the_growth_bound_of_risk_groups_is_their_spectral_bound():
    state = epi.analyze(risk_groups(Population(10))).endemic[0]
    found = epi.growth_bound(state, tol=1e-3, progress=False)
    assert abs(found.rate.value - state.spectrum.bound.value) <= found.rate.error < 0.01
    assert len({name[1] for name in found.transient.compartments}) == 1


@pytest.mark.slow
def test_closed_groups_with_seasons_have_the_one_cycle_of_their_ode():
    def change(t, y):
        force = (1 + 0.2 * np.cos(2 * np.pi * t)) * (y[0] + 5 * y[1])
        return [force * (0.8 - y[0]) - 2 * y[0], 5 * force * (0.2 - y[1]) - 2 * y[1]]

    settled = solve_ivp(change, (0, 15), [0.2, 0.1], "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    analysis = epi.analyze(risk_groups(Population(ages=False), kernel="1 + 0.2 * cos(2 * pi * t)", period=1))
    (state,) = analysis.endemic
    assert analysis.converged and state.verdict == "stable"
    assert [state.series["Il"][0], state.series["Ih"][0]] == pytest.approx(settled, rel=1e-6)
