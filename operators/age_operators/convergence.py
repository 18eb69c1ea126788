"""Solve on finer and finer meshes until the error meets its tolerance.

A mesh is whatever the solver takes: edges in age, those and the pieces of a period, or a level of effort.
The error is as a rule the difference between two degrees, and otherwise the size of the polynomials' last terms.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Generic, TypeVar

from .failure import Failure, TooLarge

_log = logging.getLogger(__name__)

ROUNDS = 10  # each multiplies the panels that matter, so more would only chase a singular point
_PROGRESS = 0.7  # the most of its error that a useful refinement leaves; at a jump, halving the panels leaves a half

Value = TypeVar("Value")


class Stop(Enum):
    CONVERGED = "the tolerance is met"
    STALLED = "the error no longer falls"
    NO_ROOM = "no finer mesh that would help is within the limits"
    FAILED = "a finer mesh gave no answer"


@dataclass(frozen=True, eq=False)
class Round(Generic[Value]):
    """What one mesh gives. `finer` solves on the next. If there is no room it returns None, or raises TooLarge."""

    value: Value
    error: float
    allowed: float
    size: str  # of the mesh, in words
    finer: Callable[[], Round[Value] | Failure | None]


@dataclass(frozen=True, eq=False)
class Refined(Generic[Value]):
    """The answer on the last mesh that gave one, even if an earlier error was smaller: that may have been chance."""

    value: Value
    stop: Stop
    failure: Failure | None = None  # on the next mesh, if it FAILED


def _next(last: Round[Value], errors: list[float], rounds: int, patience: int) -> Round[Value] | Failure | Stop:
    if last.error <= last.allowed:
        return Stop.CONVERGED
    if len(errors) > patience and not errors[-1] <= _PROGRESS**patience * errors[-1 - patience]:
        return Stop.STALLED
    try:
        finer = last.finer() if len(errors) < rounds else None
    except TooLarge:
        return Stop.NO_ROOM
    return Stop.NO_ROOM if finer is None else finer


def converge(what: str, current: Round[Value], *, rounds: int = ROUNDS, patience: int = 2) -> Refined[Value]:
    """Refine from the round on the first mesh, for at most so many `rounds` in all.

    Progress is judged over `patience` refinements: two, since one may gain nothing by chance; one, where a needless
    round is dear; or all the `rounds`, where the error may stay level until a thin layer is resolved.
    """
    errors: list[float] = []
    while True:
        _log.info("%s, with %s: error %.2g, allowed %.2g", what, current.size, current.error, current.allowed)
        errors.append(current.error)
        outcome = _next(current, errors, rounds, patience)
        if not isinstance(outcome, Round):
            break
        current = outcome
    if isinstance(outcome, Failure):
        _log.info("%s is refined no further: %s, as %s", what, Stop.FAILED.value, outcome)
        return Refined(current.value, Stop.FAILED, outcome)
    if outcome is not Stop.CONVERGED:
        _log.info("%s is refined no further: %s", what, outcome.value)
    return Refined(current.value, outcome)


def resolve(what: str, first: Round[Value] | Failure, rounds: int = ROUNDS) -> Value | Failure:
    """Refine by the roughness of one solution. If a finer mesh loses it, it belonged to the coarser mesh only."""
    if isinstance(first, Failure):
        return first
    found = converge(what, first, rounds=rounds, patience=rounds)
    return found.value if found.failure is None else found.failure
