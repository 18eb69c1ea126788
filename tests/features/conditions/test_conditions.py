"""Each sufficient condition against a closed form or a direct search, where it holds, fails and does not apply."""

import json
from dataclasses import replace

import mpmath
import numpy as np
import pytest
from scipy import integrate, optimize

import spectral_epi as epi
from spectral_epi.cli import main


def sir(**options):
    return epi.conditions(epi.models.sir(**{"recovery": 2, "r0": 2, "max_age": 50} | options))


def seir(**options):
    defaults = {"progression": 0.1, "recovery": 0.2, "max_age": np.inf, "mortality": 0.05, "r0": 1.2}
    return epi.conditions(epi.models.seir(**defaults | options))


def covers(margin, truth, within):
    return abs(margin.value - float(truth)) <= margin.error <= within


def test_threshold_is_undecided_at_one():
    below, at = sir(kernel=1, r0=0.9), sir(kernel=1, r0=1)
    assert below["threshold"].status == "holds" and covers(below["threshold"].margin, 0.1, 1e-9)
    assert "no endemic state" in below["proportionate_mixing"].proved
    assert below["assumption_5_4"].status == "does not apply"
    assert at["threshold"].status == "undecided" and at["threshold"].proved is None
    assert "at most one" in at["proportionate_mixing"].proved


@pytest.mark.parametrize(
    ("kernel", "status"),
    [
        ("exp(-(a + b) / 3)", "holds"),
        ("1 + a + b + a * b", "holds"),
        (epi.Steps([0, 10], [[1, 2], [3, 6]]), "holds"),
        (lambda a, b: (1 + a) * np.cos(b / 60), "holds"),
        (epi.Steps([0, 10], [[1, 2], [3, 6.000001]]), "fails"),
        (epi.Steps([0, 10, 10.01], [[1, 1, 1], [1, 2, 1], [1, 1, 1]]), "fails"),
        ("1 + exp(-((a - 20)**2 + (b - 20)**2) / 0.1)", "fails"),
        (epi.Steps([0, 10], [[1, 1e-20], [1e-20, 1e-20]]), "undecided"),
    ],
)
def test_proportionate_mixing(kernel, status):
    found = sir(kernel=kernel)["proportionate_mixing"]
    assert found.status == status and (found.proved is not None) == (status == "holds")


def test_assumption_4_9_finds_a_worst_case_inside_the_ages():
    def slack(sigma):
        def weight(x):
            return (1 + 0.3 * mpmath.sin(x / 4)) * mpmath.exp(-0.08 * x)

        phi = mpmath.quad(lambda x: weight(x) * mpmath.exp(-2 * (x - sigma)), [sigma, sigma + 5, 50])
        return float(1 - 2 * phi / weight(sigma))

    truth = optimize.minimize_scalar(slack, bounds=(18, 28), options={"xatol": 1e-7}).fun
    # The amplitude is greatest at a = 30, and the kernel is not separable.
    found = sir(kernel="1 + 0.3 * exp(-((a - 30) / 9)**2) * sin(b / 4)", mortality=0.08)
    assert found["proportionate_mixing"].status == "fails"
    assert found["assumption_4_9"].status == "holds" and covers(found["assumption_4_9"].margin, truth, 1e-8)


def test_assumption_4_9_follows_a_valley_along_the_diagonal():
    def slack(ages):
        def weight(x):
            return (0.1 + np.exp(-(((ages[0] - x) / 12) ** 2))) * np.sqrt(1 - x / 80)

        phi = integrate.quad(lambda x: weight(x) * np.exp(-12 * (x - ages[1])), ages[1], ages[1] + 4, epsrel=1e-13)[0]
        return weight(ages[1]) / (12 * phi) - 1

    # Survival falls slowest at birth, so the worst case has sigma = 0.
    truth = optimize.minimize_scalar(lambda a: slack([a, 0]), bounds=(5, 25), options={"xatol": 1e-7}).fun
    found = sir(kernel="0.1 + exp(-((a - b) / 12)**2)", mortality="0.5 / (80 - a)", max_age=80, recovery=12)
    assert found["assumption_4_9"].status == "fails" and covers(found["assumption_4_9"].margin, truth, 1e-8)


def test_assumption_4_9_sees_a_small_rise_between_bands():
    found = sir(kernel=epi.Steps([0, 20], [[2, 1], [1, 1.001]]), recovery=50)["assumption_4_9"]
    assert found.status == "fails" and covers(found.margin, 1 / 1.001 - 1, 1e-8)


def test_assumption_4_9_when_its_margin_underflows():
    assert sir(kernel=epi.Steps([0, 20], [[2, 1], [1, 1]]), recovery=50)["assumption_4_9"].status == "holds"
    assert sir(kernel=epi.Steps([0, 20], [[2, 1], [1, 1 + 1e-13]]), recovery=50)["assumption_4_9"].status == "undecided"


def test_the_inequality_4_11_does_not_give_uniqueness_without_assumption_4_4():
    # No row rises, so (4.11) holds. The old can be endemic with or without the young.
    found = sir(kernel=epi.Steps([0, 25], [[6, 0], [20, 20]]), r0=None)
    assert len(found.analysis.endemic) == 2 and found.converged
    for key in ("assumption_4_9", "assumption_5_4"):
        assert found[key].status == "does not apply" and "Assumption 4.4" in found[key].reason


@pytest.mark.parametrize(("gamma", "r0", "status"), [(0.05, 1.02, "holds"), (0.05, 1.5, "fails"), (365, 15, "fails")])
def test_assumption_5_4_in_logarithms(gamma, r0, status):
    found = sir(kernel=1, recovery=gamma, r0=r0)
    force = mpmath.mpf(found.analysis.endemic[0].force["foi"](1))
    log_y = mpmath.log(force / (gamma - force) * (mpmath.exp(-50 * force) - mpmath.exp(-50 * gamma)))
    condition = found["assumption_5_4"]
    assert condition.status == status and covers(condition.margin, -50 * gamma - log_y, 1e-8)
    assert covers(condition.values["log y*(ω)"], log_y, 1e-8)
    assert "is stable" in condition.computed and (condition.proved is None) == (status == "fails")


def test_assumption_5_4_has_an_entry_for_each_state():
    found = epi.conditions(epi.example("sir_several_states"))
    assert [c.state for c in found if c.key == "assumption_5_4"] == [0, 1, 2]
    log_y = np.log(found.analysis.endemic[1].profile["I"](60))
    assert found["assumption_5_4", 1].values["log y*(ω)"].value == pytest.approx(log_y, rel=1e-7)
    assert found["assumption_4_9"].status == "fails"
    with pytest.raises(epi.ModelError, match="does not pick out one"):
        found["assumption_5_4"]


@pytest.mark.parametrize("options", [{"max_age": np.inf, "mortality": 0.05}, {"vaccination": 0.01}])
def test_the_sir_assumptions_need_their_hypotheses(options):
    found = sir(kernel=1, **options)
    assert found["assumption_4_9"].status == found["assumption_5_4"].status == "does not apply"
    assert found["proportionate_mixing"].status == "holds"


@pytest.mark.parametrize(("start", "status", "margin"), [(1.5, "holds", 0.5), (1, "holds", 0), (0.9, "fails", -0.1)])
def test_proposition_6_2(start, status, margin):
    model = epi.models.mseir(
        maternal_waning="4 * between(a, 0, 1)",
        progression=3,
        recovery=2,
        kernel=f"max(0, a - {start}) * exp(-a / 9)",
        r0=3,
        max_age=50,
        fertility="0.1 * between(a, 15, 40)",
    )
    found = epi.conditions(model)
    assert found["proposition_6_2"].status == status
    assert found["proposition_6_2"].margin.value == pytest.approx(margin, abs=1e-13)
    assert "exactly one" not in found["proportionate_mixing"].proved


def test_condition_5_15_with_a_tail_that_converges():
    found = seir(kernel="exp(-0.3 * a)")
    force = found.analysis.endemic[0].force["foi"](0)
    integral = mpmath.quad(lambda a: force * mpmath.exp(-0.2 * a + force / 0.3 * mpmath.expm1(-0.3 * a)), [0, 30, 400])
    assert found["condition_5_15"].status == "holds"
    assert covers(found["condition_5_15"].margin, -mpmath.log(integral), 1e-9)


def test_condition_5_15_counts_ages_beyond_the_mesh():
    # Up to the last age of the mesh the integral is below one, but it diverges.
    found = seir(kernel="exp(-0.099 * a)", r0=1.0005, mortality=0.5)["condition_5_15"]
    assert found.status == "fails" and found.margin.value == -np.inf and "diverges" in found.reason


def test_condition_5_15_fails_for_constant_rates_even_if_the_integral_converges():
    found = seir(kernel=1, r0=8)
    force = found.analysis.endemic[0].force["foi"](0)
    assert found["condition_5_15"].status == "fails"
    assert covers(found["condition_5_15"].margin, -np.log(force / (force - 0.1)), 1e-9)


@pytest.mark.parametrize(
    ("nu", "status"),
    [
        ("0.2 - 0.1", "holds"),
        (0.1001, "fails"),
        ("0.1 + between(a, 3, 3.001)", "fails"),
        ("0.1 * between(a, 0, 2000)", "fails"),
    ],
)
def test_nu_equals_eta(nu, status):
    assert seir(kernel=1, vaccination=nu, r0=3)["nu_equals_eta"].status == status


def test_the_seir_conditions_need_proportionate_mixing():
    found = seir(kernel=epi.Steps([0, 10], [[2, 1], [1, 2]]), vaccination=0.1, r0=3)
    for key in ("condition_5_15", "nu_equals_eta"):
        assert found[key].status == "does not apply" and "proportionate mixing" in found[key].reason


def test_proposition_6():
    def lotka(m):
        return optimize.brentq(lambda x: m * (np.exp(-16 * x) - np.exp(-44 * x)) / x - 1, 1e-3, 1, xtol=1e-16)

    model, gap = epi.example("demographic_transition"), lotka(0.11) - lotka(0.042)
    found = [epi.conditions(model.with_parameters(beta=beta))["proposition_6"] for beta in (0.02, 0.03, gap, 0.04)]
    assert [c.status for c in found] == ["fails", "holds", "undecided", "fails"]
    assert covers(found[3].margin, gap / 0.04 - 1, 1e-9) and found[0].values["ℝ2"].value < 1

    def with_kernel(kernel):
        return epi.conditions(replace(model, forces={"foi": epi.Force("Low", kernel)}))["proposition_6"]

    peaked = with_kernel("0.028 + 0.01 * exp(-((a - 31.3)**2 + (b - 60.7)**2) / 20)")
    assert peaked.status == "fails" and covers(peaked.values["sup β"], 0.038, 1e-10)
    assert with_kernel("0.03 * between(a, 10, 85)").status == "does not apply"


def test_a_contradiction_with_the_analysis_is_reported():
    analysis = epi.analyze(epi.example("sir_constant"))
    found = epi.conditions(replace(analysis, states=(*analysis.states, analysis.states[1])))
    assert found["assumption_4_9"].contradicted and not found.converged and "contradicts" in found.warnings[-1]


def test_command(capsys):
    assert main(["conditions", "seir_vaccination", "--json"]) == 0
    document = json.loads(capsys.readouterr().out)
    by_key = {condition["key"]: condition for condition in document["conditions"]}
    assert document["format"] == 1 and document["form"] == "SEIR with vaccination"
    assert by_key["proposition_6"]["status"] == "does not apply" and by_key["condition_5_15"]["status"] == "fails"
    assert main(["conditions", "seir_vaccination", "--set", "nu=2"]) == 0
    assert "Threshold: holds" in capsys.readouterr().out
    assert main(["conditions", "sir_constant", "--tol", "2"]) == 2


def test_bad_input_and_users_text():
    with pytest.raises(epi.ModelError, match="expected a Model"):
        epi.conditions("measles")
    found = epi.conditions(replace(epi.example("sir_constant"), name="<b>x</b>"))
    assert "<b>" not in found._repr_html_()
    with pytest.raises(epi.ModelError, match="assumption_4_9"):
        found["assumption_4.9"]
