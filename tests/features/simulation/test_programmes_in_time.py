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


def test_outcomes_keep_their_digits_as_the_infection_dies_out():
    model = sir(epi.Population(np.inf, 0.1), kernel=0.5, pulses={"S -> R": epi.Pulse([0], [0.2])})
    run = epi.simulate(model, 300, progress=False)
    assert run.infected[-1] < 1e-90
    assert run.outcomes["cases"][-1] == pytest.approx(0.4 * run.infected[-1], rel=1e-4, abs=0)
