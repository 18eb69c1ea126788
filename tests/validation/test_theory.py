"""The quick part of `python -m validation.dynamics`."""

import pytest

from validation.dynamics import STUDIES


@pytest.mark.slow
@pytest.mark.parametrize("study", ["decay, between Hopf points", "simulated cycle"])
def test_the_dynamics_agree_with_the_theory(study):
    assert [str(check) for check in STUDIES[study]() if not check.passed] == []
