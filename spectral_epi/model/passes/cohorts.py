"""People who enter a compartment all at once share one tau. If its clock has a jump, they pass that all at once too,
which no stages can do. So each such cohort has a place of its own, which a pulse or a campaign empties."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..clocks import Clock, Target
from ..compiled import Compiled, CompiledOutcome, CompiledPulse, Term
from ..durations import Duration
from ..tau import TAU
from ..tree import Node, constant, difference, evaluate, substituted, variable

_MOST_PERIODS = 12  # that a stay may last and yet have a place for the campaign of each


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Their places."""

    by_age: dict[Term | None, int]  # of a pulse; None is birth
    by_time: dict[Term, range]  # of a campaign. If it repeats, those of earlier periods follow.
    end: tuple[int, Duration] | None  # where a fixed duration leads

    @property
    def places(self) -> list[int]:
        return [*self.by_age.values(), *(place for own in self.by_time.values() for place in own)]


def periods_of(stay: Duration, period: Term | None, parameters: Mapping[str, float]) -> int:
    """How many rounds of one campaign are in a fixed stay together. Zero if they are too many, or differ by level."""
    if period is None:
        return int("a" not in stay.mean.names)
    if not stay.mean.names | period.tree.names <= parameters.keys():
        return 0
    ratio = float(evaluate(stay.mean, parameters) / evaluate(period.tree, parameters))
    return max(math.ceil(ratio - 1e-9), 1) if 0 < ratio <= _MOST_PERIODS else 0


def cohorts_of(compiled: Compiled, clock: Clock, origin: int, first: int, parameters: Mapping[str, float]) -> Cohorts:
    """With places from number `first` on. The rates of a cohort of one age are written as functions of age, which
    leaves out other durations and Python functions. Those of a campaign's must not depend on tau."""
    durations = [(to, term) for to, term in clock.hazards if isinstance(term, Duration)]
    python = any(node.operator == "call" for term in clock.terms for node in term.tree.walk())
    if python or (origin, origin) in compiled.flows or any(to is None or own.kind != "fixed" for to, own in durations):
        return Cohorts({}, {}, None)
    born: list[Term | None] = [None] if any(newborn == origin for _, newborn in compiled.shares) else []
    ages = dict.fromkeys(born + [pulse.age for pulse in compiled.pulses if pulse.pair[1] == origin])
    end = next(((to, own) for to, own in durations if to is not None), None)
    counted = end and any((origin, end[0]) in (*own.flows, *own.campaigns) for own in compiled.outcomes.values())
    count = periods_of(end[1], compiled.period, parameters) if end and len(clock.terms) == 1 and not counted else 0
    times = dict.fromkeys(own.time for own in compiled.campaigns if own.target == origin and count)
    later = first + len(ages)
    by_time = {time: range(later + k * count, later + (k + 1) * count) for k, time in enumerate(times)}
    return Cohorts({age: first + k for k, age in enumerate(ages)}, by_time, end)


def _with_steps(tree: Node) -> Node:
    """A table shows where it jumps only in terms of its own argument."""
    if tree.operator == "table" and TAU in tree.names:
        return Node("steps", (*tree.arguments, *map(constant, np.concatenate(tree.data))), len(tree.data[0]))
    return replace(tree, arguments=tuple(map(_with_steps, tree.arguments))) if TAU in tree.names else tree


def rates_of(cohorts: Cohorts, term: Term) -> dict[int, Node]:
    """A rate or a weight in each of their places."""
    if TAU not in term.tree.names:
        return dict.fromkeys(cohorts.places, term.tree)
    rates, age = {}, variable("a")
    for own, place in cohorts.by_age.items():
        entry = own.tree if own else constant(0.0)
        last = Node("+", (entry, substituted(cohorts.end[1].mean, "a", entry))) if cohorts.end else constant(np.inf)
        since = substituted(_with_steps(term.tree), TAU, difference(age, entry))
        rates[place] = Node("*", (Node("between", (age, entry, last)), since))
    return rates


def flows_of(cohorts: Cohorts, exits: Mapping[Target, Term]) -> dict[tuple[int, Target], Node]:
    rates = {target: rates_of(cohorts, term) for target, term in exits.items() if not isinstance(term, Duration)}
    return {(place, target): rate for target, own in rates.items() for place, rate in own.items()}


def with_cohorts(compiled: Compiled, origin: int, cohorts: Cohorts) -> Compiled:
    """With births, pulses and campaigns led into their places, and the pulses that end their stays."""
    by_age, by_time, endings = cohorts.by_age, cohorts.by_time, []
    if cohorts.end:
        target, stay = cohorts.end
        for age, place in by_age.items():
            entry = age.tree if age else constant(0.0)
            last = Term(stay.key, Node("+", (entry, substituted(stay.mean, "a", entry))))
            endings.append(CompiledPulse((place, target), last, Term(stay.key, constant(1.0)), ends_stay=True))
    pulses = [
        replace(p, pair=(p.pair[0], by_age[p.age])) if p.age in by_age and p.pair[1] == origin else p
        for p in compiled.pulses
    ]
    campaigns = [
        replace(c, target=by_time[c.time][0]) if c.time in by_time and c.target == origin else c
        for c in compiled.campaigns
    ]

    def counted(outcome: CompiledOutcome) -> CompiledOutcome:
        doses = [new.pair for old, new in zip(compiled.pulses, pulses, strict=True) if old.pair in outcome.pulses]
        doses += [own.pair for own in endings if (origin, own.pair[1]) in outcome.flows]
        pairs = zip(compiled.campaigns, campaigns, strict=True)
        rounds = [(new.origin, new.target) for old, new in pairs if (old.origin, old.target) in outcome.campaigns]
        return replace(outcome, pulses=tuple(dict.fromkeys(doses)), campaigns=tuple(dict.fromkeys(rounds)))

    return replace(
        compiled,
        pulses=(*pulses, *endings),
        campaigns=tuple(campaigns),
        shares={(i, by_age.get(None, j) if j == origin else j): share for (i, j), share in compiled.shares.items()},
        outcomes={name: counted(outcome) for name, outcome in compiled.outcomes.items()},
    )
