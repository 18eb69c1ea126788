"""Populations that limit themselves under seasons, against their differential equations and closed forms."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq

import spectral_epi as epi

SEASON = "(1 + cos(2 * pi * t))"
ALLEE = f"eggs * N / (20 + N) * {SEASON}"
KEYS = {"totals": {"N": {}}, "period": 1}


def host(fertility, mortality="0.3 + N / 500"):
    return epi.Population(ages=False, fertility=fertility, mortality=mortality)


def alone(population, **parameters):
    return epi.Model(["S"], [], population, parameters=parameters, **KEYS)


def sis(population, deaths=0, incidence="frequency", **parameters):
    forces, flows = {"foi": epi.Force("I", "beta", incidence=incidence)}, {"S -> I": "foi", "I -> S": 1, "I ->": deaths}
    return epi.Model(["S", "I"], ["I"], population, forces, flows, parameters=parameters, **KEYS)


def allee_cycle(low, high, eggs=2.0, mortality=lambda n: 0.3 + n / 500):
    """Its first size, its mean size and its multiplier, by shooting."""

    def rate(t, y):
        n = y[0] + 1e-20j
        growth = (eggs * n / (20 + n) * (1 + np.cos(2 * np.pi * t)) - mortality(n)) * n
        return growth.real, y[0], growth.imag * 1e20

    def end(n):
        return solve_ivp(rate, (0, 1), [n, 0, 0], "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]

    first = brentq(lambda n: end(n)[0] - n, low, high)
    return first, end(first)[1], np.exp(end(first)[2])


def verdicts(analysis):
    return [(state.kind, state.verdict) for state in analysis.states]


def test_an_allee_effect_gives_two_cycles_and_a_stable_extinct_state(tmp_path):
    analysis = epi.analyze(model := alone(host(ALLEE), eggs=2))
    assert [state.verdict for state in analysis.states] == ["stable", "unstable", "stable"]
    for state, (first, mean, multiplier) in zip(
        analysis.states, (allee_cycle(99, 999), allee_cycle(1, 99)), strict=False
    ):
        assert (state.population.value, state.multipliers[0].value) == pytest.approx((mean, multiplier), rel=1e-6)
        assert epi.simulate(model, 0.1, start=state, progress=False).population[0] == pytest.approx(first, rel=1e-5)
    assert analysis.states[2].multipliers[0].value == pytest.approx(np.exp(-0.3))
    assert analysis.converged and "disease" not in analysis.summary()
    analysis.save(tmp_path / "saved.json")
    assert epi.load_analysis(tmp_path / "saved.json").to_dict() == analysis.to_dict()


def test_a_population_may_die_out_or_have_no_limit():
    (state,) = epi.analyze(sis(host(SEASON, "1.2 + N / 100"), beta=3)).states
    assert (state.kind, state.verdict, state.multipliers[0].value) == ("extinct", "stable", pytest.approx(np.exp(-0.2)))
    analysis = epi.analyze(alone(host(ALLEE, 0.3), eggs=2))
    assert analysis.states[0].population.value == pytest.approx(allee_cycle(1, 99, mortality=lambda _: 0.3)[1])
    assert "Nothing limits" in " ".join(analysis.warnings)


def test_an_endemic_cycle_leaves_each_size():
    analysis = epi.analyze(sis(host(ALLEE), eggs=2, beta=4), tol=1e-5)
    assert analysis.converged
    assert [state.verdict for state in analysis.states] == ["unstable", "unstable", "stable", "unstable", "stable"]
    for free, endemic in zip(analysis.states, analysis.endemic, strict=False):  # the disease kills nobody
        assert endemic.population.value == pytest.approx(free.population.value, rel=1e-5)
        assert free.invasion_number.value == pytest.approx(4 / (1.3 + free.population.value / 500), rel=1e-5)


def test_a_disease_that_drives_its_host_extinct_is_named():
    analysis = epi.analyze(sis(host(SEASON), 3, beta=9), tol=1e-4)
    assert verdicts(analysis) == [("disease-free", "unstable"), ("extinct", "unstable")]
    assert analysis.converged and "drive its host extinct" in " ".join(analysis.warnings)


@pytest.mark.slow
def test_a_seasonal_vector_has_a_lower_cycle_and_may_be_absent():
    flows = {"S -> I": "bites", "I -> S": 2, "U -> V": "blood"} | dict.fromkeys(["U ->", "V ->"], "0.3 + (U + V) / 500")
    flows["-> U"] = f"2 * (U + V)**2 / (20 + U + V) * {SEASON}"
    forces = {"bites": epi.Force("V", 0.02), "blood": epi.Force("I", 1)}
    model = epi.Model(["S", "I"], ["I", "V"], host(None, 0.02), forces, flows, pools=["U", "V"], period=1)
    analysis = epi.analyze(model, tol=1e-5)
    assert [state.verdict for state in analysis.states] == ["unstable", "unstable", "stable", "stable"]
    sizes = allee_cycle(99, 999)[1], allee_cycle(1, 99)[1], 0
    assert [state.pools["U"].value for state in analysis.states[:3]] == pytest.approx(sizes, rel=1e-5)
    assert analysis.states[2].multipliers[0].value == pytest.approx(np.exp(-0.3), rel=1e-5)
    assert analysis.converged


def test_a_birth_pulse_with_ages_meets_the_tolerance():
    """Deaths are alike at all ages, so the mean size is proportional to the rate at which a few newcomers grow."""
    pulse = "8 * exp(-20 * cos(pi * t)**2)"
    analysis = epi.analyze(alone(epi.Population(4, fertility=f"{pulse} * between(a, 0.8, 4)", mortality="N / 100")))
    living, extinct = analysis.states
    assert analysis.converged
    assert living.population.value == pytest.approx(100 * np.log(extinct.multipliers[0].value.real), rel=1e-6)


def test_sensitivity_gives_the_slopes_of_the_sizes():
    mean = quad(lambda t: np.exp(-9 * np.cos(np.pi * t) ** 2), 0, 1)[0]
    slopes = epi.sensitivity(alone(host("eggs * exp(-9 * cos(pi * t)**2)"), eggs=4), "eggs")
    assert slopes.totals[0]["N"].value == pytest.approx(500 * mean, rel=1e-6)
    multiplier = np.exp(4 * mean - 0.3)
    assert [own.real.value for own in slopes.eigenvalues] == pytest.approx([-mean / multiplier, mean * multiplier])
    assert "disease" not in slopes.summary()


@pytest.mark.slow
def test_cycles_meet_in_a_fold():
    diagram = epi.continuation(alone(host(ALLEE), eggs=1), "eggs", (0.5, 0.7), tol=1e-5, progress=False)
    (fold,) = diagram.points
    assert fold.kind == "fold" and diagram.converged and "disease" not in diagram.summary()
    assert allee_cycle(fold.height * 0.99, 99, fold.parameter.value * 1.001)[2] == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_diagram_has_the_thresholds_of_the_host_and_of_the_disease():
    model = sis(host(f"eggs * {SEASON}"), 1, "density", eggs=1, beta=0.02)
    diagram = epi.continuation(model, "eggs", (0.25, 0.65), tol=1e-4, progress=False)
    assert [point.parameter.value for point in diagram.points] == pytest.approx([0.3, 5 / 9], rel=1e-5)
    assert [branch.kind for branch in diagram.branches] == ["disease-free", "endemic", "extinct"]
    assert diagram.converged
