"""An overflow is silent for users, a warning for the tests, and never a result."""

from dataclasses import dataclass

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi.base.arithmetic import VARIABLE
from spectral_epi.base.progress import computation
from spectral_epi.base.result import Result


@dataclass(frozen=True)
class Growth(Result):
    growth_rate: epi.Estimate


def growth(*exponents):
    with computation("growth"):
        return Growth(epi.Estimate(np.exp(exponents)[0], 0.0)).growth_rate.value


@pytest.fixture
def as_for_users(monkeypatch):
    monkeypatch.delenv(VARIABLE)


def test_the_tests_see_every_fault():
    with pytest.raises(RuntimeWarning, match="overflow"):
        growth(0.0, 1e3)


def test_a_harmless_overflow_is_silent_whatever_the_users_settings(as_for_users):
    with np.errstate(all="raise"):
        assert growth(0.0, 1e3, -1e3) == 1
        assert np.geterr()["over"] == "raise"


def test_an_overflow_is_no_result_but_a_true_infinity_is(as_for_users):
    with pytest.raises(epi.AccuracyError, match="growth rate could not be computed"):
        growth(1e3)
    assert growth(np.inf) == np.inf


def test_a_matrix_that_overflowed_gives_no_traceback(as_for_users):
    with pytest.raises(epi.AccuracyError, match="overflowed"), computation("eigenvalues"):
        np.linalg.eigvals(np.exp([[1e3]]))
