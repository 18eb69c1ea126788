"""The search for the best fit and for the ends of its intervals, on likelihoods whose residuals are formulas."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

import spectral_epi as epi
from age_operators.failure import Cause
from spectral_epi.features.serology.fit import _optimum
from spectral_epi.features.serology.likelihood import Free, Likelihood, Trial


@dataclass(frozen=True)
class Linear(Free):
    def coordinate(self, value):
        return value

    def value(self, coordinate):
        return coordinate


def likelihood(residuals, **limits):
    """`residuals` takes the parameters, which start at 0, and the trial that is continued. None means no disease."""

    class Formula(Likelihood):
        def solve(self, point, near=None):
            found = residuals(*point, near)
            values = np.array([9.0, 9.0] if found is None else found)
            self.trials.append(Trial(point, values, lambda: (2.0, 2.0), found is not None, None, None))
            return self.trials[-1]

    model = epi.models.sir(recovery=1, kernel=1, r0=2, max_age=70, parameters=dict.fromkeys(limits, 0.0))
    return Formula(model, [Linear(name, 1, own, (False, False)) for name, own in limits.items()], None, None, None)


def fitted(residuals, **limits):
    _, intervals, converged = _optimum(likelihood(residuals, **limits), 2.0, True)
    assert converged
    return intervals[0]


def test_a_better_fit_that_a_profile_passes_is_taken_up():
    """The deviance has a minimum at u = 0, and falls to a lower one from u = 1 on."""
    found = fitted(lambda u, near: [u, 3.0] if u < 1 else [u - 3.5, 0.0], u=(-9, 9))
    assert (found.lower, found.value, found.upper) == pytest.approx((1.5, 3.5, 5.5), abs=2e-3)


def test_a_state_that_fits_better_than_the_one_followed_is_taken_up():
    """The second state exists from u = 1 on, and only a search that continues no trial can find it."""

    def residuals(u, near):
        second = u > 1 if near is None else near.residuals[1] == 0
        return [u - 4, 0.0] if second else [u - 3, 5.0]

    found = fitted(residuals, u=(-9, 9))
    assert (found.lower, found.value, found.upper) == pytest.approx((2, 4, 6), abs=2e-3)


def test_an_interval_covers_the_fits_that_the_profile_of_another_parameter_found():
    """The ridge u = v³ - 3v turns back at u = 2, where the profile of u stops, and goes on to u = 18 at v = 3."""
    found = fitted(lambda u, v, near: [10 * (u - v**3 + 3 * v), 0.01 * v], u=(-30, 30), v=(-1.5, 3))
    assert found.upper == pytest.approx(18.2, abs=1e-3)


def test_a_profile_that_overshoots_to_no_disease_keeps_the_other_parameters():
    """The ridge levels off at v = 0.2, and the disease dies out just beyond."""

    def residuals(u, v, near):
        return [u, 10 * (v - 0.2 * math.tanh(10 * u))] if abs(v) < 0.3 else None

    found = fitted(residuals, u=(-9, 9), v=(-9, 9))
    assert (found.lower, found.upper) == pytest.approx((-2, 2), abs=2e-3)


def test_a_trial_that_fails_keeps_its_cause():
    def residuals(u, near):
        raise epi.ModelError("the rate is negative.")

    failure = likelihood(residuals, u=(-1, 1)).attempt(np.zeros(1))
    assert not failure and failure.cause is Cause.INVALID and "the rate is negative" in str(failure)
