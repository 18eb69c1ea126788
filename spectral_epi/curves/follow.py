"""The one loop that steps along a curve."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from age_operators.failure import Cause, Failure

from .curve import Curve, End, Limit, Point, Stop, Trial, attempt
from .events import Crossing, Step, Test, Unresolved

_log = logging.getLogger(__name__)

_STRETCH = 1.2  # a step that would stop just short of its bound goes on to it, and leaves no sliver
_FEWEST = 5  # points of a closed curve; with fewer, it has only turned a corner beside its start


def _events(step: Step[Point], tests: Sequence[Test[Point]]) -> list[Any] | Failure:
    """Those within a step, or why it should be shorter."""
    control, crossings, events = step.curve.control, list[Crossing](), list[Any]()
    for test in tests:
        if not isinstance(found := test(step), Failure):
            crossings += found
        elif control.may_separate(step.length):
            return found
        else:
            events.append(Unresolved(step.before, step.after, found))
    if len(crossings) > 1 and control.may_isolate(step.length):
        return Failure(Cause.UNCLEAR)
    for crossing in crossings:
        if not isinstance(event := attempt(crossing.locate), Failure):
            events.append(event)
        elif control.may_isolate(step.length):
            return event
        else:
            events.append(Unresolved(step.before, step.after, event, crossing))
    return events


def _completed(
    curve: Curve[Point, Any], path: list[Point], trial: Trial[Any], length: float, tests: Sequence[Test[Point]]
) -> list[Any] | Failure | Stop:
    """The events of a trial step and then its new point, or why it does not hold."""
    if not trial.error <= 1:
        return Failure(Cause.STRAYED)
    if isinstance(new := attempt(partial(curve.converge, path[-1], trial)), Failure | Stop):
        return new
    if len(path) >= _FEWEST and curve.passes(path[-1], new, path[0]):
        new = path[0]
    events = _events(Step(curve, tuple(path), new, length), tests)
    return events if isinstance(events, Failure) else [*events, new]


def _step(
    curve: Curve[Point, Any], path: list[Point], length: float, tests: Sequence[Test[Point]]
) -> tuple[list[Any], float]:
    """The events of one attempt and then its new point, and a length for the next.

    If it does not hold there are none, or else a `Stop` if no shorter step can do better.
    """
    control, here = curve.control, path[-1]
    outcome: list[Any] | Failure | Stop
    if isinstance(trial := attempt(lambda: curve.correct(here, curve.predict(here, length), length)), Failure):
        outcome = trial
    else:
        length = min(length, trial.length)
        if isinstance(outcome := _completed(curve, path, trial, length, tests), list):
            return outcome, control.next_length(trial.length, trial.error)
    if isinstance(outcome, Stop):
        return [outcome], 0.0
    if outcome.cause is Cause.TOO_LARGE:
        return [Stop(End.RESOLUTION, outcome)], 0.0
    _log.debug("A step of %.3g after point %d does not hold: %s", length, len(path), outcome)
    return [Stop(End.LOST, outcome)] if length / 2 < control.shortest else [], length / 2


def follow(
    curve: Curve[Point, Any],
    start: Point,
    length: float,
    tests: Sequence[Test[Point]] = (),
    limits: Sequence[Limit[Point]] = (),
) -> Iterator[Any]:
    """The points after `start` and the events between them, in order, and last of all a `Stop`.

    `length` is that of the first step. An event is what a test has located, or else `Unresolved`.
    A closed curve ends with `start` itself.
    """
    path: list[Any] = [start]
    while not isinstance(path[-1], Stop):
        rooms = {End.RANGE: curve.longest(path[-1])} | {limit: limit.room(path) for limit in limits}
        nearest, room = min(rooms.items(), key=lambda pair: pair[1])
        if len(path) > 1 and path[-1] is start:
            items = [Stop(End.CLOSED)]
        elif room <= 0 or len(path) > curve.control.most:
            items = [Stop(nearest if room <= 0 else End.STEPS)]
        else:
            items, length = _step(curve, path, room if room < _STRETCH * length else length, tests)
        yield from items
        path += items[-1:]
    _log.debug("The curve ends after %d points: %s", len(path) - 1, path[-1])
