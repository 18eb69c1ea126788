"""Follow the branches of periodic endemic states, and switch to the doubled one at each period doubling."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from age_operators.periodic.cells import TooLarge
from spectral_epi.base.errors import AccuracyError, ModelError
from spectral_epi.periodic.accuracy import Converged, Refinement
from spectral_epi.periodic.branch import Tracker, distance, lost_strains, while_shrinking
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.doubling import doubling_mode, odd_amplitude
from spectral_epi.periodic.family import Family
from spectral_epi.periodic.findings import apart, shortest
from spectral_epi.periodic.multipliers import Linearisation
from spectral_epi.periodic.newton import Direction
from spectral_epi.periodic.search import MOST_DOUBLED
from spectral_epi.steady.family import LENGTH, Axis

from .events import Event, events_between

ALONG = 1e-4  # the tolerance of the states between the bifurcations
_FIRST, _MOST_STEPS = 0.04, 120
Items = list[Converged | Event]


def _states(branch: Items) -> list[Converged]:
    return [item for item in branch if isinstance(item, Converged)]


@dataclass
class Tracing:
    """What has been found so far is kept here, so that an interruption loses nothing."""

    family: Family
    axis: Axis
    tol: float
    tick: Callable[[float], object]
    thresholds: list[Event] = field(default_factory=list)
    branches: list[Items] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    parents: list[Cycle] = field(default_factory=list)  # guesses at states whose doubled branch was found first
    _joined: list[Event] = field(default_factory=list)  # the period doublings whose doubled branch is known

    def _refinement(self, cycle: Cycle, normal: Direction | None = None) -> Refinement:
        """Of a large model, only the multipliers near the unit circle are computed."""
        return Refinement(self.family, max(ALONG, self.tol), int(len(cycle.dynamics.owners) < 1200), normal)

    def state(self, guess: Cycle, normal: Direction | None = None) -> Converged | None:
        try:
            found = self._refinement(guess, normal).converged(guess) or None
            if found and not 0 <= found.cycle.position <= LENGTH:
                return self.state(self.family.moved(found.cycle, float(np.clip(found.cycle.position, 0, LENGTH))))
        except (TooLarge, ModelError):
            return None
        self.tick(1)
        return found

    def crossings(self) -> list[Event]:
        """The thresholds of invasion, of the disease-free state and of the endemic ones."""
        return list(dict.fromkeys([*self.thresholds, *self._events("transcritical")]))

    def _threshold_at(self, before: Cycle, last: Cycle) -> Event | None:
        """The one that a branch is running into."""
        falls = before.mean(before.logs_like(last)) - last.mean(last.logs)
        fall, events = falls.max(), self.crossings() if len(falls) > 1 else self.thresholds
        near = [event for event in events if abs(event.position - last.position) < min(0.1, 0.25 * fall)]
        closing = [
            own
            for own in near
            if abs(own.position - last.position) < np.exp(-0.7 * fall) * abs(own.position - before.position)
        ]
        return closing[0] if closing else None

    def _limit(self, before: Cycle, last: Cycle) -> float:
        if self._threshold_at(before, last):
            return 0.0
        speed = abs(last.position - before.position) / distance(before, last)
        halving = (
            np.inf
            if last.multiple % 2
            else while_shrinking(before, last, (odd_amplitude(before), odd_amplitude(last)), _FIRST)
        )
        return min(0.5 / (speed + 1e-9), halving)

    def _between(self, before: Converged, after: Converged) -> Iterator[Converged | Event]:
        for item in events_between(before, after, self._refinement(after.cycle), self.tol):
            if isinstance(item, str):
                low, high = sorted(self.axis.value(own.cycle.position) for own in (before, after))
                self.warnings.append(
                    f"A bifurcation between {self.axis.name} = {low:.6g} and {high:.6g} could not be located: {item}."
                )
            else:
                yield item

    def _end(self, before: Cycle, last: Cycle) -> Iterator[Event]:
        """Where a branch that stops within the range meets another."""
        if threshold := self._threshold_at(before, last):
            yield threshold
        elif not self._limit(before, last):
            halves = [event for event in self._events("period-doubling") if 2 * event.coarse.multiple == last.multiple]
            if near := [event for event in halves if abs(event.position - last.position) < 0.2]:
                self._joined.append(min(near, key=lambda event: apart(event.coarse, last)))
                yield self._joined[-1]
            else:
                self.parents.append(shortest(last, 8 * _FIRST))
        else:
            self.warnings.append(
                f"The branch of period {last.period:g} could not be followed beyond "
                f"{self.axis.name} = {self.axis.value(last.position):.6g}."
            )

    def _onwards(self, cycles: list[Cycle], last: Converged, start: Cycle | None) -> Iterator[Converged | Event | None]:
        """The items after the `last` state. None means that the branch has come round to its `start`."""
        for guess in Tracker(self.family, 1e-3, smooth=3 * ALONG).steps(cycles, self._limit):
            normal = Direction.between(cycles[-1], guess) if 0 < guess.position < LENGTH else None
            if (state := self.state(guess, normal)) is None or distance(guess, state.cycle) > 0.3 * distance(
                cycles[-1], guess
            ) + 0.003:
                continue
            yield from self._between(last, state)
            yield (last := state)
            cycles.append(state.rough.cycle)
            if start and len(cycles) > 6 and self._passes(cycles[-2], cycles[-1], start):
                yield None
                return
            if state.cycle.logs.shape[1] > 1 and lost_strains(cycles[0], cycles[-1]).any():
                return  # at a threshold that is not marked, such as that of a weaker strain without disease
            if len(cycles) > _MOST_STEPS:
                break
        if 0 < cycles[-1].position < LENGTH:
            yield from self._end(*cycles[-2:])

    def _passes(self, before: Cycle, after: Cycle, cycle: Cycle) -> bool:
        """Whether a state is on the step between two others."""
        if (before.position - cycle.position) * (after.position - cycle.position) > 0:
            return False
        if ends := [end for end in (before, after) if end.position == cycle.position]:
            return apart(ends[0], cycle) < 0.01
        if apart(before, cycle) > 2 * distance(before, after):
            return False
        there = Tracker(self.family).at(cycle.position, before, after)
        return there is None or apart(there, cycle) < 0.02

    def _is_known(self, cycle: Cycle) -> bool:
        for branch in self.branches:
            own = [state.rough.cycle for state in _states(branch) if state.cycle.multiple == cycle.multiple]
            own = [other for other in own if np.array_equal(other.absent[1], cycle.absent[1])]
            if any(self._passes(before, after, cycle) for before, after in zip(own, own[1:] or own, strict=False)):
                return True
            # Between its last state and the bifurcation at which it ends, it is not worth following again.
            for end, last in ((branch[0], own[:1]), (branch[-1], own[-1:])):
                if (
                    isinstance(end, Event)
                    and last
                    and (end.position - cycle.position) * (last[0].position - cycle.position) <= 0
                ):
                    return True
        return False

    def _first_step(self, start: Cycle, sign: float) -> Converged | None:
        for length in (0.1, 0.02, 0.003):
            try:
                guess = Tracker(self.family).solved(
                    self.family.moved(start, float(np.clip(start.position + sign * length, 0, LENGTH)))
                )
            except (ModelError, AccuracyError):
                continue
            if guess and distance(start, guess) < 0.3 and (found := self.state(guess)):
                return found
        return None

    def follow(self, guess: Cycle) -> None:
        """The branch through a state, in both directions, unless it is known."""
        start = self.state(guess)
        if start is None or shortest(start.cycle, 1e-3).multiple < guess.multiple or self._is_known(start.rough.cycle):
            return
        branch: Items = [start]
        self.branches.append(branch)
        for sign in (1.0, -1.0):
            if start.cycle.position == (LENGTH if sign > 0 else 0.0):
                continue
            if (second := self._first_step(start.rough.cycle, sign)) is None:
                where = f"{self.axis.name} = {self.axis.value(guess.position):.6g}"
                self.warnings.append(f"The branch of period {guess.period:g} could not be followed from {where}.")
                continue
            onwards = self._onwards([start.rough.cycle, second.rough.cycle], second, start.rough.cycle)
            for items in (self._between(start, second), [second], onwards):
                for item in items:
                    if item is None:
                        return
                    branch.insert(len(branch) if sign > 0 else 0, item)

    def _events(self, kind: str) -> list[Event]:
        events = (item for branch in self.branches for item in branch if isinstance(item, Event))
        return [event for event in dict.fromkeys(events) if event.kind == kind]

    def _switch(self, event: Event) -> None:
        for known in self.branches:  # it may have been followed from its other end
            for k, end in ((0, known[0]), (len(known), known[-1])):
                if not isinstance(end, Converged) or end.cycle.multiple != 2 * event.coarse.multiple:
                    continue
                if abs(end.cycle.position - event.position) < 0.2 and apart(end.cycle, event.coarse) < 3 * _FIRST:
                    known.insert(k, event)
                    return
        if event.coarse.multiple >= MOST_DOUBLED:
            return
        linear = Linearisation(event.coarse)
        twice, step = doubling_mode(linear, linear.iterated(len(event.state.multipliers.values), 1e-6), -1.0)
        for amplitude in (_FIRST, _FIRST / 4):
            guess, normal = twice.at(twice.coordinates + amplitude * step), Direction(twice, twice.split(step)[1])
            if (near := Tracker(self.family).solved(guess, normal)) and (first := self.state(near, normal)):
                break
        else:
            where = f"{self.axis.name} = {self.axis.value(event.position):.6g}"
            self.warnings.append(f"The branch of period {twice.period:g} could not be started at {where}.")
            return
        branch: Items = [event, first]
        self.branches.append(branch)
        cycle = first.rough.cycle  # the same state a period later is the point before the bifurcation
        for item in self._onwards([cycle.on(delay=cycle.period / 2), twice, cycle], first, None):
            branch += [item] if item else []

    def switch(self) -> None:
        """To every doubled branch that has not been followed, and back from those that were found first."""
        while (events := [own for own in self._events("period-doubling") if own not in self._joined]) or self.parents:
            if events:
                self._joined.append(events[0])
                self._switch(events[0])
            else:
                self.follow(self.parents.pop())
