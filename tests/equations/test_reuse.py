import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.equations import reuse
from spectral_epi.steady.search import homotopy


def sir(**force):
    return epi.Model(
        ["S", "I", "R"],
        ["I"],
        epi.Population(max_age=60, mortality=0.02),
        {"foi": epi.Force("I", kernel=1, **force)},
        {"S -> I": "foi", "I -> R": "gamma"},
        parameters={"beta": 20.0, "gamma": 5.0},
    )


def r0(beta, gamma):
    """Of constant rates on ages up to 60."""
    lived, both = -np.expm1(-0.02 * 60) / 0.02, -np.expm1(-(gamma + 0.02) * 60) / (gamma + 0.02)
    return beta * (lived - both) / gamma / lived


def test_a_series_of_analyses_has_each_its_own_values_and_parameters():
    model = sir(scale="beta")
    for beta, gamma in [(20, 5), (3, 5), (20, 7), (0, 5), (40, 5)]:
        analysis = epi.analyze(model.with_parameters(beta=beta, gamma=gamma))
        assert analysis.r0.value == pytest.approx(r0(beta, gamma), rel=1e-11)
        assert len(analysis.endemic) == (r0(beta, gamma) > 1)


def test_a_parameter_of_both_a_scale_and_a_rate_changes_both():
    model = sir(scale="4 * gamma")
    for gamma in (5, 9):
        assert epi.analyze(model.with_parameters(gamma=gamma)).r0.value == pytest.approx(
            r0(4 * gamma, gamma), rel=1e-11
        )


def test_results_do_not_depend_on_what_was_analysed_before():
    model = sir(r0="beta")
    epi.analyze(model.with_parameters(beta=3))
    assert epi.analyze(model).to_dict() == epi.analyze(sir(r0="beta")).to_dict()


@pytest.mark.parametrize(("before", "beta"), [(3, 0.5), (0.5, 3)])
def test_a_reused_disease_free_state_has_the_index_of_its_own_forces(before, beta):
    def deadly(beta):
        population, forces = epi.Population(2, 0.1, fertility=0.6), {"foi": epi.Force("I", 1, scale="beta")}
        flows, vital = {"S -> I": "foi", "I -> R": 1}, {"I": epi.Vital(excess_mortality=0.1)}
        return epi.Model(["S", "I", "R"], ["I"], population, forces, flows, {"beta": beta}, vital=vital)

    model = deadly(before)
    epi.analyze(model, tol=1e-2)
    analysis = epi.analyze(model.with_parameters(beta=beta), tol=1e-2)
    assert analysis.converged and len(analysis.endemic) == (beta > 1)
    assert analysis.to_dict() == epi.analyze(deadly(beta), tol=1e-2).to_dict()


@pytest.mark.parametrize("beta", [1.1, 1.24, 1.3])
def test_the_curve_of_states_serves_other_strengths_and_changes_no_result(beta, monkeypatch):
    def folding(beta):
        flows = {"S -> I": "foi * (1 + 8 * foi)", "I -> S": 1.4}
        forces = {"foi": epi.Force("I", 1, scale="beta")}
        return epi.Model(["S", "I"], ["I"], epi.Population(ages=False, mortality=0.1), forces, flows, {"beta": beta})

    solved, correct = [], homotopy.correct
    monkeypatch.setattr(homotopy, "correct", lambda *arguments: solved.append(1) or correct(*arguments))
    epi.analyze(model := folding(1.2))
    first = len(solved)
    analysis = epi.analyze(model.with_parameters(beta=beta))
    assert len(solved) - first < first / 2
    assert analysis.to_dict() == epi.analyze(folding(beta)).to_dict()
    shares = np.sort(np.roots([-8 * beta**2, 8 * beta**2 - beta, beta - 1.5]))  # beta (1 + 8 beta I) (1 - I) = 1.5
    assert [state.prevalence["I"] for state in analysis.endemic] == pytest.approx(shares, rel=1e-10)


def test_what_is_kept_is_bounded():
    built = []
    for key in [*range(20), 19, 0]:
        reuse.reused(("test", key), lambda key=key: built.append(key), lambda _: reuse._CAPACITY // 10)
    assert built == [*range(20), 0]
