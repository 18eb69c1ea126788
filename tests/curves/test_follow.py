"""The follower on plane curves whose events and ends are known exactly."""

from dataclasses import replace

import numpy as np
import pytest

from age_operators.failure import Cause, Failure, TooLarge
from age_operators.newton import correct, newton
from spectral_epi import ModelError
from spectral_epi.curves.arclength import Arclength
from spectral_epi.curves.axis import LENGTH
from spectral_epi.curves.curve import End, Limit
from spectral_epi.curves.events import SignChange, Unresolved, Zero
from spectral_epi.curves.follow import follow
from spectral_epi.curves.steps import StepControl


class Plane(Arclength):
    """f(x, p) = 0, with p on an axis. The gradient is by complex steps."""

    axes = 1
    control = StepControl(shortest=1e-6, most=200, finest=1e-4)

    def __init__(self, f):
        self.f = f

    def equations(self, here):
        return lambda x: (
            np.array([self.f(*x)]),
            np.array([[self.f(*(x + 1e-30j * e)).imag / 1e-30 for e in np.eye(2)]]),
        )

    def on_curve(self, here):
        return here

    def tolerance(self, here, length):
        return 1e-12

    def converge(self, here, trial):
        return trial.solution if self.in_range(trial.solution) else Failure(Cause.STRAYED)

    def passes(self, before, after, point):
        return (point.x - before.x) @ (point.x - after.x) < 0

    def run(self, x, *tests, limits=()):
        start = correct(self.equations(None), np.array(x, dtype=float), np.array([0.0, 1.0]), np.ones(2), 1e-12)
        *items, stop = follow(self, start, 0.1, tests, limits)
        return start, items, stop


FOLD = SignChange("fold", lambda point: point.tangent[-1])


def zeros(items):
    return [(item.kind, *item.point.x) for item in items if isinstance(item, Zero)]


def line(x, p):
    return x - p


def test_a_circle_closes_after_its_two_folds():
    start, items, stop = Plane(lambda x, p: x**2 + (p - 3) ** 2 - 4).run([2, 3], FOLD)
    assert stop.reason is End.CLOSED and items[-1] is start and not stop.failed
    assert np.array([zero[1:] for zero in zeros(items)]) == pytest.approx(np.array([[0, 5], [0, 1]]), abs=1e-9)


def test_a_curve_lands_on_the_end_of_its_range():
    _, items, stop = Plane(lambda x, p: x**3 - x - (p - 3)).run([-1.5, 1], FOLD)
    assert stop.reason is End.RANGE and items[-1].x[1] == LENGTH
    assert items[-1].x[0] == pytest.approx(np.roots([1, 0, -1, -3]).real.max(), rel=1e-9)
    assert [x for _, x, _ in zeros(items)] == pytest.approx([-(3**-0.5), 3**-0.5], abs=1e-9)


def test_close_events_come_in_order_with_a_point_between_them():
    late, early = (
        SignChange("late", lambda point: point.x[0] - 2.51),
        SignChange("early", lambda point: point.x[0] - 2.5),
    )
    _, items, _ = Plane(line).run([0, 0], late, early)
    first, second = (k for k, item in enumerate(items) if isinstance(item, Zero))
    assert (items[first].kind, items[second].kind) == ("early", "late") and second > first + 1


def test_a_test_that_stays_unclear_is_narrowed_down_and_reported():
    def unclear(step):
        return Failure(Cause.UNCLEAR) if step.before.x[0] < np.pi < step.after.x[0] else []

    _, items, stop = Plane(line).run([0, 0], unclear)
    (doubt,) = (item for item in items if isinstance(item, Unresolved))
    assert doubt.after.x[0] - doubt.before.x[0] < 1e-4 and doubt.crossing is None and stop.reason is End.RANGE


def test_an_event_that_cannot_be_located_keeps_its_bracket_and_its_cause():
    def refuse(before, after):
        raise ModelError("no such rate")

    _, items, _ = Plane(line).run([0, 0], SignChange("pi", lambda point: point.x[0] - np.pi, refuse))
    (doubt,) = (item for item in items if isinstance(item, Unresolved))
    assert doubt.before.x[0] < np.pi < doubt.after.x[0] < doubt.before.x[0] + 2e-3
    assert doubt.crossing.kind == "pi" and "no such rate" in str(doubt)


def test_a_limit_is_approached_and_never_passed():
    limit = Limit("two", lambda path: 0.0 if (gap := 2 - path[-1].x[0]) < 1e-3 else gap)
    _, items, stop = Plane(line).run([0, 0], limits=[limit])
    assert stop.reason is limit and 2 - 1e-3 < items[-1].x[0] < 2


@pytest.mark.parametrize(
    ("error", "end", "cause"),
    [
        (ModelError("a rate is negative"), End.LOST, Cause.INVALID),
        (TooLarge("no room"), End.RESOLUTION, Cause.TOO_LARGE),
    ],
)
def test_a_curve_that_cannot_go_on_says_why(error, end, cause):
    def up_to_two(x, p):
        if p.real > 2:
            raise error
        return x - p

    _, items, stop = Plane(up_to_two).run([0, 0])
    assert (stop.reason, stop.failure.cause, stop.failed) == (end, cause, True) and str(error) in str(stop)
    assert end is End.RESOLUTION or items[-1].x[1] == pytest.approx(2, abs=1e-5)


def test_the_steps_run_out():
    curve = Plane(line)
    curve.control = replace(curve.control, most=3)
    _, items, stop = curve.run([0, 0])
    assert stop.reason is End.STEPS and len(items) == 3


def test_the_controller_aims_the_next_step_at_its_error():
    control = StepControl(shortest=1e-3, most=1, aim=0.25, order=2)
    assert [control.next_length(1.0, error) for error in (0.0, 0.25, 1.0)] == [2.0, 1.0, 0.5]


@pytest.mark.parametrize("error", [1.01, np.nan])
def test_a_step_beyond_the_error_allowed_never_holds(error):
    class Astray(Plane):
        def correct(self, here, guess, length):
            return replace(super().correct(here, guess, length), error=error)

    _, items, stop = Astray(line).run([0, 0])
    assert not items and (stop.reason, stop.failure.cause) == (End.LOST, Cause.STRAYED)


@pytest.mark.parametrize(
    ("equations", "cause"),
    [
        (lambda x: (x**2 + 1, np.diag(0 * x)), Cause.SINGULAR),
        (lambda x: (np.log(-x), np.diag(1 / x)), Cause.NOT_FINITE),
        (lambda x: (np.exp(x), np.diag(np.exp(x))), Cause.ITERATIONS),
    ],
)
def test_newtons_method_says_why_it_failed(equations, cause):
    assert newton(equations, np.ones(1), 1e-9).cause is cause


def test_newtons_method_is_not_cut_off_while_it_converges():
    assert newton(lambda x: (x**2 - 2, np.diag(2 * x)), np.ones(1), 1e-12, steps=2) == pytest.approx(np.sqrt(2))
