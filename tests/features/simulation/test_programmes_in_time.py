from dataclasses import replace

import numpy as np
import pytest

import spectral_epi as epi

PULSES = {"S -> R": epi.Pulse([0, 2], [0.2, 0.5]), "I -> R": epi.Pulse([3], [0.4])}
OUTCOMES = {"cases": {"flow": "S -> I"}, "doses": {"pulse": "S -> R"}, "ill": {"compartment": "I", "weight": "a"}}


def sir(population, kernel=8.0, imported=None, pulses=PULSES):
    forces = {"foi": epi.Force("I", kernel, imported=imported)}
    flows = {"S -> I": "foi", "I -> R": 1.0}
    return epi.Model(["S", "I", "R"], ["I"], population, forces, flows, pulses=pulses, outcomes=OUTCOMES)


@pytest.mark.parametrize(
    "population", [epi.Population(8, 0.1), epi.Population(8, pyramid=epi.Pyramid([0, 2, 5], [2, 5, 1]))]
)
def test_a_steady_state_stays_with_its_outcomes_and_incidence(population):
    model = sir(population, imported="0.01 * between(a, 1, 8)")
    (state,) = epi.analyze(model).states
    run = epi.simulate(model, 3, start=state, progress=False)
    for name, value in state.outcomes.items():
        assert run.outcomes[name] == pytest.approx(value.value, rel=1e-5)
    ages = np.array([0, 0.5, 1.99, 2.01, 2.5, 3.01, 4.5, 7])
    assert run.incidence_at("S->I", ages) == pytest.approx(state.incidence["S -> I"](ages), rel=1e-4)
    assert run.profile_at(ages)["I"] == pytest.approx(state.profile["I"](ages), abs=1e-5)
    assert "outcome_cases_error" in run.to_pandas()


def test_imports_alone_infect_a_naive_population_at_their_rate():
    model = sir(epi.Population(np.inf, 0.1), kernel=0.0, imported=0.3, pulses={"S -> R": epi.Pulse([0], [0.0])})
    run = epi.simulate(model, 5, start={"S": "stable"}, progress=False)
    exact = 0.3 * (0.25 + 0.75 * np.exp(-0.4 * run.time))
    assert (np.abs(run.outcomes["cases"] - exact) <= run.outcome_error["cases"]).all()
    assert run.outcome_error["cases"].max() < 1e-4


def test_a_new_programme_reaches_only_those_who_pass_its_age():
    model = sir(epi.Population(8, 0.1), kernel=0.0, pulses={"S -> R": epi.Pulse([2], [0.5])})
    run = epi.simulate(model, 1.5, start={"S": "stable"}, progress=False, tol=1e-3)
    assert run.profile_at([1.9, 2.1, 3.4, 3.6])["R"] == pytest.approx([0, 0.5, 0.5, 0])
    reached = 0.5 * (np.exp(-0.2) - np.exp(-0.35)) / (1 - np.exp(-0.8))
    assert run.prevalence["R"][-1] == pytest.approx(reached, rel=1e-4)


@pytest.mark.slow
def test_outcomes_keep_their_digits_as_the_infection_dies_out():
    model = sir(epi.Population(np.inf, 0.1), kernel=0.5, pulses={"S -> R": epi.Pulse([0], [0.2])})
    run = epi.simulate(model, 300, progress=False)
    assert run.infected[-1] < 1e-90
    assert run.outcomes["cases"][-1] == pytest.approx(0.4 * run.infected[-1], rel=1e-4, abs=0)


def campaigned(outcomes, ages):
    campaigns = {"S -> R": {"times": [0.5], "shares": ["0.8 * between(a, 1, 3)"]}}
    pulses = {"S -> R": epi.Pulse(ages, [0.5] * len(ages))} if ages else {}
    return replace(sir(epi.Population(8), kernel=0.0), pulses=pulses, outcomes=outcomes, campaigns=campaigns)


def test_doses_jump_as_the_cohorts_of_a_campaign_pass_their_age():
    model = campaigned({"doses": {"pulse": "S -> R", "weight": "1 + a"}}, [0, 1.25])
    times = np.array([0.3, 0.5, 0.5001, 0.7499, 0.7501, 1.2499, 1.2501, 2])
    run = epi.simulate(model, 2, start={"S": "stable"}, times=times, tol=1e-3)
    susceptible = np.array([1, 1, 0.2, 0.2, 1, 1, 0.5, 0.5])  # at age 1.25; the last were born during the run
    exact = 0.5 / 8 * (1 + 2.25 * susceptible)
    assert run.converged and (np.abs(run.outcomes["doses"] - exact) <= run.outcome_error["doses"]).all()
    assert run.outcome_error["doses"].max() < 1e-3 * exact.max()


def test_the_tolerance_holds_for_an_outcome_whose_band_a_campaign_leaves():
    model = campaigned({"young": {"compartment": "R", "weight": "between(a, 0, 1.5)"}}, [])
    run = epi.simulate(model, 1.2, start={"S": "stable"}, tol=1e-2)
    exact = 0.1 * np.clip(1 - run.time, 0, None) * (run.time > 0.5)
    assert run.converged and np.abs(run.outcomes["young"] - exact).max() <= run.error * exact.max()
    assert run.outcome_error["young"].max() <= 2 * run.error * exact.max()


def test_an_outcome_that_is_next_to_nothing_does_not_fail_the_run():
    model = sir(epi.Population(70), kernel=200.0, pulses={"S -> R": epi.Pulse([0], [0.0])})
    run = epi.simulate(model, 1, start="endemic", bands=[0, 40])
    assert run.converged and run.outcomes["infections_40_up"].max() < 1e-10
