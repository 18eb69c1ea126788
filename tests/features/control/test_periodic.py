"""Critical values and derivatives with a period, against closed forms."""

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.features.control.periodic import _differenced
from spectral_epi.periodic.threshold import periodic_thresholds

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


@pytest.mark.slow
def test_the_critical_coverage_of_a_repeated_campaign():
    found = epi.critical_value(campaigns(4), "coverage")
    assert found.converged and found.eradicates == "above"
    assert 4 * mean_susceptible(found.critical.value) == pytest.approx(1, abs=1e-7)
    assert found.reproduction_number.value == pytest.approx(4 * mean_susceptible(0.3), rel=1e-7)


@pytest.mark.slow
def test_a_campaign_may_be_too_rare_at_any_coverage():
    assert "Even full coverage is not enough" in epi.critical_value(campaigns(12), "coverage", tol=1e-4).message


def test_the_critical_population_has_the_mean_transmission():
    model = sir({"kernel": "0.01 * (1 + cos(pi * t))", "incidence": "density"})
    assert epi.critical_population(model).value == pytest.approx((2 + MU) / 0.01, rel=1e-7)


def test_a_campaign_that_the_calibration_would_cancel_is_pointed_out():
    model = sir({"kernel": 1, "r0": 4}, campaigns={"S -> R": {"times": [0.5], "shares": [0.3]}})
    assert any("its effect on R is cancelled" in warning for warning in epi.check(model).warnings)
    assert not any("cancelled" in warning for warning in epi.check(campaigns(4)).warnings)


def windows(coverage, population, flows=None, compartments=("S", "I", "R"), **keys):
    given = {"S -> R": {"times": [0.3], "shares": [f"{coverage} * between(a, 1, 4)"]}}
    flows = {"S -> I": "foi", "I -> R": 50} | (flows or {})
    forces = {"foi": epi.Force("I", 600)}
    return epi.Model(list(compartments), ["I"], population, forces, flows, period=1, campaigns=given, **keys)


@pytest.mark.parametrize("coverage", [0.05, 0.5])
def test_each_child_meets_a_yearly_campaign_three_times(coverage):
    """With rates that are the same at all ages, R is in proportion to the mean share susceptible."""
    left = 1 - coverage
    ages, weights = np.polynomial.legendre.leggauss(8)
    ages = (ages + 1) / 2
    rising = sum(left**k * (1 - coverage * ages) * np.exp(-MU * (ages + k + 1)) for k in range(3)) @ weights / 2
    susceptible = 1 - np.exp(-MU) + MU * rising + left**3 * np.exp(-4 * MU)
    number = periodic_thresholds(windows(coverage, epi.Population(np.inf, MU)), 1e-5)[1].number
    assert number.value == pytest.approx(600 / (50 + MU) * susceptible, rel=1e-7)


@pytest.mark.slow
def test_campaigns_with_maternal_immunity_settle_as_a_simulation_does():
    host = epi.Population(8, 0.05, fertility="0.5 * between(a, 2, 6)")
    keys = {"births": {"S": "S", "default": "M"}, "pulses": {"S -> R": epi.Pulse([1.5], [0.3])}}
    model = windows(0.4, host, {"M -> S": 1, "R -> S": "0.1 * (1 + cos(2 * pi * t))"}, "MSIR", **keys)
    free = periodic_thresholds(model, 1e-3)[1].free
    run = epi.simulate(model, 16, start={"S": "stable"}, tol=1e-2, times=15 + free.times.nodes.ravel())
    assert free.masses[:, 1] == pytest.approx(run.prevalence["S"], abs=2e-4)


@pytest.mark.slow
def test_derivatives_with_a_period():
    """A forced SIS equation is linear in 1 / I. Its multiplier is exp(-(mean beta - gamma) period)."""
    force = {"foi": epi.Force("I", "beta * (1 + 0.5 * cos(pi * t))")}
    flows, outcomes = {"S -> I": "foi", "I -> S": 2}, {"cases": {"flow": "S -> I"}}
    keys = {"period": 2, "parameters": {"beta": 2.2}, "outcomes": outcomes}
    model = epi.Model(["S", "I"], ["I"], epi.Population(np.inf, MU), force, flows, **keys)
    found = epi.sensitivity(model, "beta")
    times = np.arange(200) / 100

    def cases(beta):
        modes = np.fft.fftfreq(200, 0.01) * 2j * np.pi
        factor = np.exp(0.5 * beta * np.sin(np.pi * times) / np.pi)
        inverse = np.fft.ifft(np.fft.fft(beta * (1 + 0.5 * np.cos(np.pi * times)) * factor) / (modes + beta - 2 - MU))
        return (2 + MU) * np.mean(factor / inverse.real)

    pairs = [(found.r0, 1 / (2 + MU)), (found.invasion_rate, 1), (found.eigenvalues[1].real, -2 * np.exp(-0.2))]
    for slope, exact in [*pairs, (found.outcomes[1]["cases"], (cases(2.20001) - cases(2.19999)) / 2e-5)]:
        assert abs(slope.value - exact) <= slope.error + 1e-9 and slope.error < 1e-4
    assert "endemic (period 2) multiplier" in str(found) and found.to_dict()["periods"] == [2, 2]


@pytest.mark.slow
def test_the_derivative_in_a_coverage_is_one_sided_at_its_limit():
    slope = epi.sensitivity(campaigns(0.9).with_parameters(coverage=1), "coverage").reproduction_number
    assert (
        abs(slope.value - 0.9 * (mean_susceptible(1 + 1e-6) - mean_susceptible(1 - 1e-6)) / 2e-6) < slope.error < 1e-4
    )


def test_a_derivative_at_zero_takes_steps_as_short_as_the_model_allows():
    def sample(value, limit=1e-4):
        if not 0 <= value <= limit:
            raise epi.ModelError("the share is out of range.")
        return np.array([np.sin(3 * value)]), np.zeros(1)

    assert _differenced(sample, 0.0)[0] == pytest.approx(3)
    with pytest.raises(epi.AccuracyError, match="no derivative. the share is out of range"):
        _differenced(lambda value: sample(value, 0), 0.0)
