"""The one loop that steps along a curve."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from age_operators.failure import Cause, Failure

from .curve import Curve, End, Limit, Point, Stop, attempt
from .events import Crossing, Step, Test, Unresolved
from .steps import Decision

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


def _step(
    curve: Curve[Point, Any], path: list[Point], length: float, tests: Sequence[Test[Point]]
) -> tuple[Decision, list[Any]] | Stop:
    """The decision on one attempt. If it holds, there are its events and then the new point."""
    control, here = curve.control, path[-1]
    trial = attempt(lambda: curve.correct(here, curve.predict(here, length), length))
    if isinstance(trial, Failure):
        return control.refuse(length, trial), []
    decision, length = control.judge(trial.length, trial.error), min(length, trial.length)
    if not decision.holds:
        return replace(decision, length=min(decision.length, length / 2)), []
    new = attempt(partial(curve.converge, here, trial))
    if isinstance(new, Stop):
        return new
    if isinstance(new, Failure):
        return control.refuse(length, new), []
    if len(path) >= _FEWEST and curve.passes(here, new, path[0]):
        new = path[0]
    events = _events(Step(curve, tuple(path), new, length), tests)
    return (control.refuse(length, events), []) if isinstance(events, Failure) else (decision, [*events, new])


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
    path, stop = [start], None
    while stop is None:
        rooms = {End.RANGE: curve.longest(path[-1])} | {limit: limit.room(path) for limit in limits}
        nearest, room = min(rooms.items(), key=lambda pair: pair[1])
        if room <= 0 or len(path) > curve.control.most:
            stop = Stop(nearest if room <= 0 else End.STEPS)
            break
        outcome = _step(curve, path, room if room < _STRETCH * length else length, tests)
        if isinstance(outcome, Stop):
            stop = outcome
            break
        (decision, items), length = outcome, outcome[0].length
        if decision.failure is None:
            yield from items
            path.append(items[-1])
            stop = Stop(End.CLOSED) if path[-1] is start else None
        elif decision.failure.cause is Cause.TOO_LARGE:
            stop = Stop(End.RESOLUTION, decision.failure)
        elif length < curve.control.shortest:
            stop = Stop(End.LOST, decision.failure)
        else:
            _log.debug("The step after point %d is cut to %.3g: %s", len(path), length, decision.failure)
    _log.debug("The curve ends after %d points: %s", len(path), stop)
    yield stop
