"""Behaviour at R0 = 1, and the quantities derived from the next-generation operator."""

from dataclasses import replace

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi import Model, Steps, models
from spectral_epi.model.parts import Force, Population, Vital
from tests.oracles import covers, sir_closed_form


@pytest.mark.parametrize(
    ("excess", "verdict", "endemic"),
    [(-1e-3, "stable", 0), (-1e-9, "stable", 0), (0, "undecided", 0), (1e-9, "unstable", 1), (1e-6, "unstable", 1)],
)
def test_near_one_with_equal_latent_and_recovery_rates(excess, verdict, endemic):
    model = models.seir(
        progression=40, recovery=40, kernel="1 + exp(-a / 9 - b / 30)", r0=1 + excess, max_age=80, mortality=0.01
    )
    analysis = epi.analyze(model)
    assert analysis.disease_free.verdict == verdict and bool(analysis.disease_free.reason) == (verdict == "undecided")
    assert [state.verdict for state in analysis.endemic] == ["stable"] * endemic
    for state in analysis.endemic:  # exchange of stability
        assert state.spectrum.bound.value == pytest.approx(-analysis.disease_free.spectrum.bound.value, rel=0.01)


def test_no_transmission_leaves_no_eigenvalues():
    analysis = epi.analyze(models.sir(recovery=5, kernel=1, r0=0, max_age=60))
    assert (
        analysis.r0.value == 0
        and analysis.disease_free.verdict == "stable"
        and not analysis.disease_free.spectrum.eigenvalues
    )
    assert analysis.to_dict()["states"][0]["spectral_bound"]["value"] is None


def test_eigenfunctions_of_a_separable_kernel():
    gamma, age = 3.0, 50.0
    found = epi.next_generation(models.sir(recovery=gamma, kernel="(1 + a) * exp(-b / 10)", max_age=age))
    ages = np.array([0.0, 0.2, 7, 31, 49.9])
    assert found.right(ages) == pytest.approx((1 + ages) / (age + age**2 / 2), rel=1e-9)
    worth = np.exp(-ages / 10) * (1 - np.exp(-(gamma + 0.1) * (age - ages)))
    assert found.left(ages) / found.left(0.0) == pytest.approx(worth / worth[0], abs=1e-8)
    grid = np.linspace(0, age, 200_001)
    assert np.trapezoid(found.left(grid) * found.right(grid), grid) == pytest.approx(1, abs=1e-7)


def test_type_numbers_of_two_forces_in_a_cycle():
    """Constant rates give the next-generation matrix [[0.5, 2], [1.5, 0.25]]."""
    flows = {"S -> A": "fa", "S -> B": "fb", "A -> R": 0.98, "B -> R": 0.98}
    forces = {"fa": Force({"A": 0.5, "B": 2}, 1), "fb": Force({"A": 1.5, "B": 0.25}, 1)}
    found = epi.next_generation(Model(list("SABR"), list("AB"), Population(np.inf, 0.02), forces, flows))
    assert covers(found.number, 0.375 + np.sqrt(0.125**2 + 3))
    assert covers(found.type_number(forces="fa"), 0.5 + 3 / 0.75)
    assert covers(found.type_number(compartments=["B"]), 0.25 + 3 / 0.5)
    assert covers(found.radius_at(1.0), found.number.value / 2)


def test_type_number_of_an_age_range():
    found = epi.next_generation(models.sir(recovery=0.98, kernel=1.5, max_age=np.inf, mortality=0.02))
    young = 1.5 * (1 - np.exp(-0.02 * 40))
    assert covers(found.type_number(ages=(0, 40)), young / (1 - (1.5 - young)))
    assert found.type_number(ages=(0, 5)).value == np.inf


def test_vertical_transmission_as_a_transition_and_as_a_new_case():
    births = {"I": {"I": 0.6, "S": 0.4}}
    model = Model(
        list("SIR"),
        ["I"],
        Population(np.inf, 0.02, fertility=0.05),
        {"f": Force("I", 0.08)},
        {"S -> I": "f", "I -> R": 0.05},
        births=births,
    )
    found, horizontal, vertical = epi.next_generation(model), 0.08 / 0.1, 0.6 * 0.05 / 0.1
    assert covers(found.number, horizontal / (1 - vertical))
    assert covers(found.with_vertical, horizontal + vertical)
    assert covers(found.type_number(vertical=True), vertical / (1 - horizontal))


def test_controls_are_not_recalibrated_away():
    options = {
        "recovery": 9.98,
        "vaccination": "nu",
        "kernel": 1,
        "r0": 5,
        "max_age": np.inf,
        "mortality": 0.02,
        "parameters": {"nu": 0.03},
    }
    controlled = models.sir(**options, controls=["nu"])
    analysis = epi.analyze(controlled)
    assert covers(analysis.r0, 5) and covers(analysis.reproduction_number, 2) and covers(analysis.scales["foi"], 50)
    critical = epi.critical_value(controlled, "nu")
    assert covers(critical.critical, 0.08) and critical.eradicates == "above"
    cancelled = epi.critical_value(models.sir(**options), "nu")
    assert cancelled.critical is None and "controls" in cancelled.message


def test_a_setting_can_be_a_control():
    home, school = np.array([[2, 1], [1, 2]]), np.array([[9, 0], [0, 0]])

    def model(settings, **options):
        return models.sir(
            recovery=30,
            contacts=epi.Contacts(ages=[0, 20], participants="rows", per="day", settings=settings),
            max_age=70,
            **options,
        )

    closed = epi.analyze(
        model({"home": (1, home), "school": ("open", school)}, r0=6, parameters={"open": 0.25}, controls={"open": 1})
    )
    direct = epi.next_generation(model({"all": (1, home + school / 4)}, scale=closed.scales["foi"].value))
    assert covers(closed.r0, 6) and closed.reproduction_number.value == pytest.approx(direct.number.value, rel=1e-11)
    assert closed.reproduction_number.value < 4


def test_one_calibrated_force_among_fixed_ones():
    forces = {"fixed": Force("I", 10), "tuned": Force("I", 1, r0=4)}
    model = Model(list("SIR"), ["I"], Population(np.inf, 0.02), forces, {"S -> I": "fixed + tuned", "I -> R": 9.98})
    assert covers(epi.analyze(model).scales["tuned"], 30)


def test_critical_transmission_and_population():
    model = models.sir(
        recovery=8, kernel="beta", incidence="density", births=100, max_age=70, parameters={"beta": 0.01}
    )
    r0 = float(sir_closed_form(0.01 * 7000, 8, 70)[0])
    assert covers(epi.critical_value(model, "beta").critical, 0.01 / r0)
    assert covers(epi.critical_population(model), 7000 / r0)


def test_no_value_eradicates():
    model = models.sir(recovery=8, kernel=90, vaccination=Steps([30], ["nu"]), max_age=70, parameters={"nu": 0.1})
    found = epi.critical_value(model, "nu")
    assert found.critical is None and "eradicates" in found.message and found.to_dict()["critical"] is None


def test_a_coverage_is_searched_up_to_its_limit():
    births = {"default": {"R": "p", "S": "1 - p"}}
    model = Model(
        list("SIR"),
        ["I"],
        Population(70),
        {"f": Force("I", 1, r0=25)},
        {"S -> I": "f", "I -> R": 9},
        {"p": 0.3},
        ["p"],
        births,
    )
    assert covers(epi.critical_value(model, "p").critical, 0.96)
    leaky = replace(model, flows=model.flows | {"R -> I": "0.1 * f"})
    assert epi.critical_value(leaky, "p").searched == (0, 1)


def test_a_dip_below_one_between_the_values_tried_is_found():
    model = models.sir(recovery=0.98, kernel="0.99 + (x - 3)**2", max_age=np.inf, mortality=0.02, parameters={"x": 1})
    found = epi.critical_value(model, "x")
    assert covers(found.critical, 2.9) and found.eradicates == "above"


def test_a_number_that_changes_slowly_is_computed_more_finely():
    options = {"recovery": 5, "kernel": "1 + exp(-a / 9 - b / 30)", "r0": 1.000001, "max_age": 70}
    model = models.sir(**options, vaccination="1e-7 * x", parameters={"x": 1}, controls=["x"])
    found = epi.critical_value(model, "x", tol=1e-4)
    slope = epi.sensitivity(model.with_parameters(x=0), "x").reproduction_number
    assert found.converged and found.critical.value == pytest.approx(-1e-6 / slope.value, rel=1e-3)


def varied(**options):
    parameters = {"beta": 70.0, "gamma": 12.0, "nu": 0.1, "start": 3.0, "f": 0.07, "width": 25.0}
    kernel = "beta * (0.2 + exp(-((a - b) / width)**2))"
    rates = {"vaccination": Steps(["start"], ["nu"]), "fertility": "f * between(a, 15, 45)", "mortality": 0.01}
    return models.mseir(
        maternal_waning=1,
        progression=20,
        recovery="gamma",
        kernel=kernel,
        max_age=70,
        **rates,
        parameters=parameters,
        **options,
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gamma", {}),
        ("start", {}),
        ("f", {}),
        ("width", {"r0": 9, "controls": ["nu"]}),
        ("nu", {"vital": {"I": Vital(excess_mortality=0.5)}}),
    ],
)
def test_derivatives_agree_with_solving_again(name, options):
    model = varied(**options)
    slopes, step = epi.sensitivity(model, name), 2e-4 * model.parameters[name]
    low, high = (epi.analyze(model.with_parameters({name: model.parameters[name] + sign * step})) for sign in (-1, 1))
    for key in ("growth_rate", "r0", "reproduction_number"):
        expected = (getattr(high, key).value - getattr(low, key).value) / (2 * step)
        assert getattr(slopes, key).value == pytest.approx(expected, rel=1e-6, abs=1e-8)
    assert len(slopes.eigenvalues) == 2
    for slope, before, after in zip(slopes.eigenvalues, low.states, high.states, strict=True):
        assert slope.value == pytest.approx(
            (after.spectrum.dominant.value - before.spectrum.dominant.value) / (2 * step), rel=1e-5
        )


def test_derivatives_in_closed_form_at_the_edge_of_a_parameter_range():
    model = models.sir(
        recovery=9.98, vaccination="nu", kernel=50, max_age=np.inf, mortality=0.02, parameters={"nu": 0.0}
    )
    slopes = epi.sensitivity(model, "nu")
    for estimate, truth in ((slopes.reproduction_number, -250), (slopes.eigenvalues[0].real, -2500)):
        assert abs(estimate.value - truth) <= estimate.error < 1e-7 * abs(truth)


@pytest.mark.parametrize("vital", [{}, {"R": Vital("0.03 * between(a, 15, 45)", 0.01)}])
@pytest.mark.parametrize("flow", ["S -> R", "I -> R"])
def test_the_derivative_by_age_integrates_to_that_of_a_campaign(flow, vital):
    flows = {"M -> S": 1, "S -> I": "f", "I -> R": "12", "S -> R": "0.01"}
    flows[flow] += " + extra * between(a, 4, 20)"
    host = Population(70, 0.01, fertility="0.08 * between(a, 15, 45)")
    model = Model(
        list("MSIR"),
        ["I"],
        host,
        {"f": Force("I", "90 * exp(-a / 30 - b / 40)")},
        flows,
        {"extra": 0.0},
        births={"S": "S", "default": "M"},
        vital=vital,
    )
    ages = np.linspace(4, 20, 40_001)
    total = np.trapezoid(epi.sensitivity_by_age(model, flow).by_rate(ages), ages)
    numbers = [epi.next_generation(model.with_parameters(extra=k * 1e-5)).number.value for k in range(3)]
    assert total == pytest.approx((4 * numbers[1] - 3 * numbers[0] - numbers[2]) / 2e-5, rel=1e-6)
    assert total == pytest.approx(epi.sensitivity(model, "extra").reproduction_number.value, rel=1e-7)
