"""What a continued run keeps of the first, and the warning of a deep trough."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import spectral_epi as epi

MATRIX = np.array([[10, 2], [1, 10]])
FERTILE = epi.Population(8, mortality="m", fertility="f * between(a, 1, 4)")


def sis(population=FERTILE, reciprocal=False, weight=1, **force):
    contacts = epi.Contacts(None, [0, 2], "rows", "year", reciprocal, {"all": (weight, MATRIX)})
    forces = {"foi": epi.Force("I", contacts=contacts, **force)}
    parameters = {"f": 1, "m": 0.01, "R0": 2}
    return epi.Model(["S", "I"], ["I"], population, forces, {"S -> I": "foi", "I -> S": 5}, parameters)


def run_of(model, start="steady"):
    return epi.simulate(model, 0.2, start=start, tol=1e-3)


def jump(before, after):
    """The factor by which the incidence changes where one run continues the other."""
    old, new = (run.incidence_at("S -> I", [1, 5], time=after.time[0]) for run in (before, after))
    return new / old


@pytest.mark.parametrize(
    "options", [{}, {"r0": 2, "reciprocal": True}, {"r0": 2, "weight": "1 + t"}], ids=["plain", "r0", "timed"]
)
def test_a_chain_of_runs_keeps_the_first_reference_population(options):
    model = sis(**options)
    first = run_of(model)
    second = pickle.loads(pickle.dumps(run_of(model.with_parameters(f=0.4), first)))
    third = run_of(model.with_parameters(f=0.6, m=0.2), second)
    assert [*jump(first, second), *jump(second, third)] == pytest.approx([1] * 4, rel=1e-3)
    assert third.model.parameters["f"] == 0.6


def test_another_r0_still_acts_when_the_host_is_of_another_kind():
    first = run_of(sis(epi.Population(8), r0="R0"))
    then = replace(sis(r0="R0").with_parameters(R0=3), births={"I": {"I": 0, "S": 1}})
    assert jump(first, run_of(then, first)) == pytest.approx([1.5, 1.5], rel=1e-3)


def test_mass_action_keeps_its_calibration_when_births_change():
    forces = {"foi": epi.Force("I", 1, r0=2, incidence="density")}
    population, outcomes = epi.Population(ages=False, mortality=0.1, births="B"), {"cases": {"flow": "S -> I"}}
    model = epi.Model(
        ["S", "I"], ["I"], population, forces, {"S -> I": "foi", "I -> S": 5}, {"B": 1}, outcomes=outcomes
    )
    first = run_of(model)
    then = run_of(model.with_parameters(B=3), first)
    assert then.outcomes["cases"][0] == pytest.approx(first.outcomes["cases"][-1], rel=1e-4)


def outbreak(**force):
    forces = {"foi": epi.Force("I", 1, r0=5, **force), "other": epi.Force("J", 2)}
    flows = {"S -> I": "foi", "I -> R": 20, "R -> J": "other", "J -> R": 0.5}
    return epi.Model(["S", "I", "R", "J"], ["I", "J"], epi.Population(ages=False, mortality=0.03), forces, flows)


@pytest.mark.slow
def test_a_strain_that_returns_from_less_than_one_person_is_warned_of():
    run = epi.simulate(outbreak(), 20, tol=1e-3)
    (warning,) = run.warnings
    assert f"in I falls to a trough of about 1e{np.log10(run.prevalence['I'].min()):.0f} " in warning
    first = epi.simulate(outbreak(), 7, tol=1e-4)
    assert first.prevalence["I"][-1] < 1e-10 and not first.warnings
    assert "trough" in epi.simulate(outbreak(), 13, start=first, tol=1e-3).warnings[0]


def test_a_small_seed_or_a_reintroduction_is_no_trough():
    assert not epi.simulate(outbreak(), 1, seed=1e-20, tol=1e-3).warnings
    run = epi.simulate(outbreak(imported={"times": [0, 8], "values": [0, 1e-5]}), 9, tol=1e-3)
    assert run.prevalence["I"].min() < 1e-10 < run.prevalence["I"][-1] and not run.warnings
