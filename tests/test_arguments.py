"""An argument that is accepted is either used or named in a message."""

import pytest

import spectral_epi as epi
from spectral_epi.cli import main


def test_a_seed_that_the_start_does_not_use_is_named():
    model = epi.models.sis(recovery=1, kernel=3, ages=False, mortality=0.1)
    assert "`seed` had no effect" in epi.simulate(model, 1, start="steady", seed=0.01).warnings[0]
    assert not epi.simulate(model, 1, seed=0.01).warnings


def test_a_function_that_no_rate_uses_is_named():
    functions = {"risk": "1 + exp(-a)", "spare": "a"}
    model = epi.models.sis(recovery=epi.Steps([0], ["risk"]), kernel=3, max_age=10, functions=functions)
    assert [warning.split(":")[0] for warning in epi.check(model).warnings] == ["functions.spare"]


def test_conditions_use_a_tolerance_that_is_not_that_of_their_analysis():
    analysis = epi.analyze(epi.models.sir(recovery=1, kernel=0.5, max_age=10), tol=1e-3)
    assert epi.conditions(analysis).analysis is analysis
    assert epi.conditions(analysis, tol=1e-6).analysis.settings["tol"] == 1e-6


def test_a_sensitivity_finds_the_mode_that_is_asked_for():
    model = epi.models.sis(recovery=1, kernel="beta", max_age=5, parameters={"beta": 3})
    third = epi.analyze(model, modes=3).endemic[0].spectrum.eigenvalues[2]
    assert epi.sensitivity(model, "beta", mode=2).eigenvalues[-1].eigenvalue == pytest.approx(third.value)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("control sir_threshold --population --range 1 2", 0, "--range has no effect"),
        ("fit sir_constant survey.csv --parameter beta --where year=1 --where year=2", 2, "two values"),
    ],
)
def test_a_flag_that_cannot_be_used_is_named(words, status, message, capsys):
    assert main(words.split()) == status and message in capsys.readouterr().err
