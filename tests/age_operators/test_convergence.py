"""The loop that refines, on the trapezoidal rule and on given sequences of errors."""

import logging

import numpy as np
import pytest

from age_operators.convergence import Round, Stop, converge, resolve
from age_operators.failure import Cause, Failure, TooLarge


def trapezoids(panels):
    fine, rough = (np.trapezoid(np.exp(np.linspace(0, 1, n + 1)), dx=1 / n) for n in (2 * panels, panels))
    return Round(fine, abs(fine - rough), 1e-5, f"{panels} panels", lambda: trapezoids(4 * panels))


def given(errors, then=lambda: None, k=0):
    return Round(k, errors[k], 1e-9, f"mesh {k}", lambda: given(errors, then, k + 1) if k + 1 < len(errors) else then())


def test_it_stops_at_the_first_mesh_that_meets_the_tolerance_and_logs_each(caplog):
    with caplog.at_level(logging.INFO, "age_operators"):
        found = converge("the integral", trapezoids(1))
    assert found.stop is Stop.CONVERGED and 1e-7 < abs(found.value - (np.e - 1)) < 1e-5
    assert [line.split(":")[0] for line in caplog.messages] == [f"the integral, with {4**k} panels" for k in range(5)]


@pytest.mark.parametrize(
    ("errors", "options", "last", "stop"),
    [
        ([1, 1, 0.1, 0], {}, 3, Stop.CONVERGED),
        ([1, 1, 0.1, 0], {"patience": 1}, 1, Stop.STALLED),
        ([1, 0.5, 0.25, 0.125, 0], {"patience": 1}, 4, Stop.CONVERGED),
        ([1, 0.1, 0.09, 0.2, 0], {}, 3, Stop.STALLED),
        ([1, np.nan, np.nan, 0], {}, 2, Stop.STALLED),
        ([1, 0.1, 0.01, 0], {"rounds": 3}, 2, Stop.NO_ROOM),
        ([1, 0.1], {}, 1, Stop.NO_ROOM),
    ],
)
def test_it_says_why_it_stopped(errors, options, last, stop):
    found = converge("it", given(errors), **options)
    assert (found.value, found.stop, found.failure) == (last, stop, None)


def test_a_mesh_that_is_too_large_leaves_the_answer_before_it():
    def too_large():
        raise TooLarge

    found = converge("it", given([1, 0.1], too_large))
    assert (found.value, found.stop) == (1, Stop.NO_ROOM)


def test_a_failure_keeps_its_cause_and_the_answer_before_it(caplog):
    with caplog.at_level(logging.INFO, "age_operators"):
        found = converge("it", given([1, 0.1], lambda: Failure(Cause.SINGULAR)))
    assert (found.value, found.stop, found.failure.cause) == (1, Stop.FAILED, Cause.SINGULAR)
    assert "the Jacobian is singular" in caplog.messages[-1]


def test_a_solution_is_resolved_through_level_errors_unless_a_finer_mesh_loses_it():
    assert resolve("it", given([1, 1, 1, 1, 0])) == 4
    assert resolve("it", given([1, 1], lambda: Failure(Cause.DIVERGED))) == Failure(Cause.DIVERGED)
