"""Follow the branches of periodic endemic states, and switch to the doubled one at each period doubling."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from age_operators.failure import Failure
from spectral_epi.curves.axis import Axis
from spectral_epi.curves.curve import Limit, Stop, attempt
from spectral_epi.curves.events import Crossing, Step, Unresolved
from spectral_epi.curves.follow import follow
from spectral_epi.periodic.accuracy import Converged, Refinement
from spectral_epi.periodic.branch import Tracker, lost_strains, spans, vanishing
from spectral_epi.periodic.cycle import Cycle
from spectral_epi.periodic.doubling import MOST_DOUBLED, odd_amplitude
from spectral_epi.periodic.family import Family
from spectral_epi.periodic.findings import apart, shortest
from spectral_epi.periodic.newton import Direction
from spectral_epi.periodic.populations import is_dying_out

from .branch import SampledBranch, StateTip, on_step
from .events import FIRST_ODD, Event, doubled_start, multiplier_crossings

_log = logging.getLogger(__name__)

ALONG = 1e-4  # the tolerance of the states between the bifurcations
_JOINS = 0.2  # a doubled branch that ends this near a period doubling, on the axis, ends at it
Items = list[Converged | Event]


def _states(branch: Items) -> list[Converged]:
    return [item for item in branch if isinstance(item, Converged)]


def _while_strains_last(path: Sequence[StateTip]) -> float:
    """The threshold at which one is lost need not be marked, as for a weaker strain without disease."""
    last = path[-1].cycle
    return 0.0 if last.logs.shape[1] > 1 and lost_strains(path[0].cycles[0], last).any() else np.inf


_STRAIN_LOST = Limit("a strain is lost", _while_strains_last)
_EXTINCT = Limit[StateTip](
    "extinct", lambda path: 0.0 if is_dying_out(path[-1].cycle.states, path[-1].cycle.dynamics).all() else np.inf
)
_HALVES = vanishing("the period halves", lambda cycle: 0.0 if cycle.multiple % 2 else odd_amplitude(cycle), FIRST_ODD)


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

    def state(self, guess: Cycle, normal: Direction | None = None) -> Converged | Failure:
        self.tick(1)
        return attempt(lambda: self._refinement(guess, normal).converged(guess))

    def crossings(self) -> list[Event]:
        """The thresholds of invasion, of the disease-free state and of the endemic ones."""
        return list(dict.fromkeys([*self.thresholds, *self._events("transcritical")]))

    def _threshold_at(self, tip: StateTip) -> Event | None:
        """The one that a branch is running into."""
        if tip.heading:
            return None
        before, last = tip.cycles[-2:]
        falls = before.mean(before.logs_like(last)) - last.mean(last.logs)
        fall, events = falls.max(), self.crossings() if len(falls) > 1 else self.thresholds
        near = [event for event in events if abs(event.position - last.position) < min(0.1, 0.25 * fall)]
        for event in near:
            if abs(event.position - last.position) < np.exp(-0.7 * fall) * abs(event.position - before.position):
                return event
        return None

    def _multipliers(self, step: Step[StateTip]) -> list[Crossing] | Failure:
        return multiplier_crossings(step, self._refinement(step.after.state.cycle), self.tol)

    def _end(self, tip: StateTip, stop: Stop) -> Iterator[Event]:
        """Where a branch that stops within the range meets another."""
        last, where = tip.cycle, self.axis.where(tip.cycle.position)
        _log.info("The branch of period %g ends at %s: %s", last.period, where, stop)
        if stop.failed:
            self.warnings.append(f"The branch of period {last.period:g} could not be followed beyond {where}: {stop}.")
        elif stop.reason is _HALVES:
            halves = [event for event in self._events("period-doubling") if 2 * event.coarse.multiple == last.multiple]
            if near := [event for event in halves if abs(event.position - last.position) < _JOINS]:
                self._joined.append(min(near, key=lambda event: apart(event.coarse, last)))
                yield self._joined[-1]
            else:
                self.parents.append(shortest(last, 8 * FIRST_ODD))
        elif stop.reason.value == "threshold" and (threshold := self._threshold_at(tip)):
            yield threshold

    def onwards(self, last: StateTip) -> Iterator[Converged | Event]:
        # At the tolerance of `Refinement`, the solution of a step serves as the rough one.
        curve = SampledBranch(Tracker(self.family, ALONG / 30), solve=self.state)
        threshold = Limit[StateTip]("threshold", lambda path: 0.0 if self._threshold_at(path[-1]) else np.inf)
        for item in follow(curve, last, last.stride, [self._multipliers], [_STRAIN_LOST, threshold, _HALVES, _EXTINCT]):
            match item:
                case Stop():
                    yield from self._end(last, item)
                case Unresolved():
                    low, high = sorted(self.axis.value(own.cycle.position) for own in (item.before, item.after))
                    between = f"between {self.axis.name} = {low:.6g} and {high:.6g}"
                    self.warnings.append(f"A bifurcation {between} could not be located: {item.failure}.")
                case Event():
                    _log.info("A %s point at %s", item.kind, self.axis.where(item.position))
                    yield item
                case StateTip():
                    yield (last := item).state

    def _is_known(self, cycle: Cycle) -> bool:
        for branch in self.branches:
            own = [state.rough.cycle for state in _states(branch) if state.cycle.multiple == cycle.multiple]
            own = [other for other in own if np.array_equal(other.absent[1], cycle.absent[1])]
            if any(on_step(self.family, *ends, cycle) for ends in zip(own, own[1:] or own, strict=False)):
                return True
            # Between its last state and the bifurcation at which it ends, it is not worth following again.
            for end, last in ((branch[0], own[:1]), (branch[-1], own[-1:])):
                if isinstance(end, Event) and last and spans(end.position, last[0].position, cycle.position):
                    return True
        return False

    def follow(self, guess: Cycle) -> None:
        """The branch through a state, in both directions, unless it is known."""
        where = self.axis.where(guess.position)
        if self._is_known(guess):
            return
        if not (start := self.state(guess)):
            _log.info("The state of period %g at %s is not confirmed: %s", guess.period, where, start)
            return
        if shortest(start.cycle, 1e-3).multiple < guess.multiple or self._is_known(start.rough.cycle):
            return
        _log.info("Following the branch of period %g through %s", guess.period, where)
        branch: Items = [start]
        self.branches.append(branch)
        for heading in (1.0, -1.0):
            behind = [state.rough.cycle for state in _states(branch)[3:1:-1]]  # the short first step is left out
            for item in self.onwards(StateTip((*behind, start.rough.cycle), 0.0 if behind else heading, state=start)):
                branch.insert(len(branch) if heading > 0 else 0, item)
                if item is start:  # it has closed
                    return

    def _events(self, kind: str) -> list[Event]:
        events = (item for branch in self.branches for item in branch if isinstance(item, Event))
        return [event for event in dict.fromkeys(events) if event.kind == kind]

    def _switch(self, event: Event) -> None:
        for known in self.branches:  # it may have been followed from its other end
            for k, end in ((0, known[0]), (len(known), known[-1])):
                if not isinstance(end, Converged) or end.cycle.multiple != 2 * event.coarse.multiple:
                    continue
                if abs(end.cycle.position - event.position) < _JOINS and apart(end.cycle, event.coarse) < 3 * FIRST_ODD:
                    known.insert(k, event)
                    return
        if event.coarse.multiple >= MOST_DOUBLED:
            return
        where, period = self.axis.where(event.position), 2 * event.coarse.period
        _log.info("Following the branch of period %g from %s", period, where)
        if isinstance(first := doubled_start(event, self.family, self.state), Failure):
            self.warnings.append(f"The branch of period {period:g} could not be started at {where}: {first}.")
            return
        branch: Items = [event, first.state]
        self.branches.append(branch)
        for item in self.onwards(first):
            branch.append(item)

    def switch(self) -> None:
        """To every doubled branch that has not been followed, and back from those that were found first."""
        while (events := [own for own in self._events("period-doubling") if own not in self._joined]) or self.parents:
            if events:
                self._joined.append(events[0])
                self._switch(events[0])
            else:
                self.follow(self.parents.pop())
