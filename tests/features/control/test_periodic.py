"""Critical values and derivatives with a period, against closed forms."""

import numpy as np
import pytest

import spectral_epi as epi

MU = 0.1


def sir(force, **keys):
    host, flows = epi.Population(np.inf, MU, births=50), {"S -> I": "foi", "I -> R": 2}
    return epi.Model(["S", "I", "R"], ["I"], host, {"foi": epi.Force("I", **force)}, flows, period=2, **keys)


def campaigns(r0):
    given = {"S -> R": {"times": [0.5], "shares": ["coverage"]}}
    return sir({"kernel": 1, "r0": r0}, campaigns=given, parameters={"coverage": 0.3}, controls=["coverage"])


def mean_susceptible(coverage):
    """Between the campaigns 1 - S decays at the death rate."""
    return 1 - coverage * -np.expm1(-2 * MU) / (2 * MU * (1 - (1 - coverage) * np.exp(-2 * MU)))


def test_the_critical_coverage_of_a_repeated_campaign():
    found = epi.critical_value(campaigns(4), "coverage")
    assert found.converged and found.eradicates == "above"
    assert 4 * mean_susceptible(found.critical.value) == pytest.approx(1, abs=1e-7)
    assert found.reproduction_number.value == pytest.approx(4 * mean_susceptible(0.3), rel=1e-7)


def test_a_campaign_may_be_too_rare_at_any_coverage():
    assert "Even full coverage is not enough" in epi.critical_value(campaigns(12), "coverage", tol=1e-4).message


def test_the_critical_population_has_the_mean_transmission():
    model = sir({"kernel": "0.01 * (1 + cos(pi * t))", "incidence": "density"})
    assert epi.critical_population(model).value == pytest.approx((2 + MU) / 0.01, rel=1e-7)


def test_a_campaign_that_the_calibration_would_cancel_is_pointed_out():
    model = sir({"kernel": 1, "r0": 4}, campaigns={"S -> R": {"times": [0.5], "shares": [0.3]}})
    assert any("its effect on R is cancelled" in warning for warning in epi.check(model).warnings)
    assert not any("cancelled" in warning for warning in epi.check(campaigns(4)).warnings)
