"""Compile what describes a vaccination programme and its setting: pulses, campaigns, outcomes and a pyramid."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..base import limits
from ..base.errors import CENSUS, ModelError, located, suggest
from .compiled import Campaign, CompiledOutcome, CompiledPulse, Demography, Term
from .parts import Outcome, Population, Pulse, Pyramid
from .rates import as_list, as_part, check_keys, describe, finite_number, increasing_ages, is_number, one_for_each
from .tree import Node, constant, variable

if TYPE_CHECKING:
    from .compiler import Compiler

Value = TypeVar("Value")

_VERY_OLD = 0.05  # the oldest share of a population, in which a small census may find an age empty by chance


def arrow_ends(arrow: Any) -> tuple[str, str]:
    ends = str(arrow).replace("→", "->").split("->")
    if len(ends) != 2:
        raise ModelError(f'{describe(arrow)} is not an arrow. Write it as "FROM -> TO".')
    return ends[0].strip(), ends[1].strip()


def compile_pulses(compiler: Compiler, infected: np.ndarray) -> tuple[CompiledPulse, ...]:
    pulses: list[CompiledPulse] = []
    for arrow, spec in compiler.items("pulses"):
        key = f'pulses."{arrow}"'
        with located(key):
            if not compiler.ages:
                raise ModelError("a pulse needs a population with ages. To vaccinate at birth, use [births].")
            origin, target = map(compiler.index, arrow_ends(arrow))
            if origin == target or any(pulse.pair == (origin, target) for pulse in pulses):
                raise ModelError("this pulse goes nowhere, or is given twice. Remove it, or list all ages in one.")
            if infected[target] and not infected[origin]:
                raise ModelError(
                    "this pulse infects people, so no state is free of disease. Reverse the arrow; "
                    "infection from outside is `imported`, in a force."
                )
            given = as_part(Pulse, spec, ("ages", "shares"))
            with located("ages"):
                ages = as_list(given.ages, limits.PULSES)
                if twice := [age for age in ages if is_number(age) and ages.count(age) > 1]:
                    raise ModelError(f"the age {twice[0]:g} is listed twice. Give it once, with the whole share.")
            with located("shares"):
                shares = one_for_each(given.shares, "share", ages, "age")
        for age, share in zip(ages, shares, strict=True):
            when = compiler.number(f"{key}.ages", age)
            pulses.append(CompiledPulse((origin, target), when, compiler.rate(f"{key}.shares", share)))
    return tuple(pulses)


def compile_campaigns(compiler: Compiler) -> tuple[Campaign, ...]:
    campaigns = []
    for arrow, given in compiler.items("campaigns"):
        key = f'campaigns."{arrow}"'
        with located(key):
            origin, target = map(compiler.index, arrow_ends(arrow))
            if origin == target:
                raise ModelError('a campaign is written "FROM -> TO", between two compartments.')
            check_keys(given, ("times", "shares"), ("times", "shares"))
            with located("times"):
                times = as_list(given["times"], limits.STEPS)
            with located("shares"):
                shares = one_for_each(given["shares"], "share", times, "time")
        known: dict[str, Term] = {}  # a share that is written many times is sampled once
        for time, share in zip(times, shares, strict=True):
            term = compiler.rate(f"{key}.shares", share)
            term = known.setdefault(share, term) if isinstance(share, str) else term
            campaigns.append(Campaign(origin, target, compiler.number(f"{key}.times", time), term))
    return tuple(campaigns)


def arrow_of(pair: tuple[int, int | None], names: Sequence[str]) -> str:
    return f"{names[pair[0]]} ->" + ("" if pair[1] is None else f" {names[pair[1]]}")


def find_arrow(arrow: Any, known: Mapping[str, Value], what: str) -> Value:
    if (name := " -> ".join(arrow_ends(arrow)).strip()) not in known:
        raise ModelError(f"the host has no {what} {name!r}. {suggest(name, known)}")
    return known[name]


def named(outcomes: Mapping[str, Value], name: Any) -> Value:
    if not isinstance(name, str) or name not in outcomes:
        raise ModelError(f"there is no outcome {name!r}. {suggest(name, outcomes)}", "outcome")
    return outcomes[name]


def _each(given: Any, find: Callable[[Any], Value]) -> tuple[Value, ...]:
    if given is None:
        return ()
    found = tuple(map(find, given if isinstance(given, list | tuple) else [given]))
    if not found or len(set(found)) < len(found):
        raise ModelError("expected one name, or a list of different names to sum.")
    return found


def compile_outcomes(
    compiler: Compiler, flows: Sequence[tuple[int, int | None]], pulses: tuple[CompiledPulse, ...]
) -> dict[str, CompiledOutcome]:
    outcomes = {}
    flow_named = {arrow_of(pair, compiler.compartments): pair for pair in flows}
    pulse_named = {arrow_of(pulse.pair, compiler.compartments): pulse.pair for pulse in pulses}
    campaign_pairs = [tuple(map(compiler.index, arrow_ends(arrow))) for arrow, _ in compiler.items("campaigns")]
    campaign_named: dict[str, Any] = {arrow_of((i, j), compiler.compartments): (i, j) for i, j in campaign_pairs}
    for name, spec in compiler.items("outcomes"):
        with located(f"outcomes.{name}"):
            if not isinstance(name, str) or not name.strip():
                raise ModelError("an outcome needs a name, such as cases.")
            given = as_part(Outcome, spec)
            kinds = [kind for kind in ("flow", "compartment", "pulse") if getattr(given, kind) is not None]
            if len(kinds) > 1 or (not kinds if given.campaign is None else kinds == ["compartment"]):
                raise ModelError(
                    'give one of flow, compartment and pulse, such as { flow = "S -> I" }; or a campaign, by itself '
                    "or beside a flow or a pulse."
                )
        weight = compiler.rate(f"outcomes.{name}.weight", given.weight)
        with located(f"outcomes.{name}.campaign"):
            campaigns = _each(given.campaign, lambda arrow: find_arrow(arrow, campaign_named, "campaign"))
        with located(".".join(["outcomes", name, *kinds])):
            outcomes[name] = CompiledOutcome(
                weight,
                _each(given.flow, lambda arrow: find_arrow(arrow, flow_named, "flow")),
                _each(given.compartment, compiler.index),
                _each(given.pulse, lambda arrow: find_arrow(arrow, pulse_named, "pulse")),
                campaigns,
            )
    return outcomes


def counts_people(model: Any) -> bool:
    """Whether a model says how many people there are, by a pyramid or by its births."""
    host = model.population
    return host.pyramid is not None or (host.fertility is None and host.births not in (None, 1))


def require_people(people: Any) -> None:
    if people is not None and not (is_number(people) and 1e-100 < people < 1e100):
        raise ModelError(f"{describe(people)} is not a number of people. Give a positive one, such as 1e6.", "people")


def with_band_outcomes(
    model: Value, names: Sequence[str], bands: Sequence[tuple[float, float]]
) -> tuple[Value, dict[str, list[str]]]:
    """The model with the part of each named outcome in each band of age as a further one, and the names of those."""
    whole: Any = model
    functions, outcomes, parts = dict(whole.functions), dict(whole.outcomes), dict[str, list[str]]()
    for k, name in enumerate(names):
        given, weight = as_part(Outcome, outcomes[name]), f"_weight_of_outcome_{k}"
        if isinstance(given.weight, str):  # which may name functions, as a function may not
            weight = f"({given.weight})"
        else:
            functions[weight] = given.weight
        for lower, upper in bands:
            inside = f"between(a, {lower!r}, {upper!r})" if upper < np.inf else f"(1 - between(a, -1, {lower!r}))"
            parts.setdefault(name, []).append(f"{name}, ages {band_name(lower, upper)}")
            outcomes[parts[name][-1]] = replace(given, weight=f"{weight} * {inside}")
    return replace(whole, functions=functions, outcomes=outcomes), parts


def band_name(lower: float, upper: float) -> str:
    return f"{lower:.10g} to {upper:.10g}" if upper < np.inf else f"{lower:.10g} and over"


def counted_bands(spec: Any, max_age: float) -> tuple[np.ndarray, np.ndarray]:
    """The lower limit and the count of each band. A reader's table may go on past `max_age`, and is cut there."""
    read = not isinstance(spec, Mapping) and hasattr(spec, "ages") and hasattr(spec, "end")
    given = Pyramid(spec.ages, spec.values) if read else as_part(Pyramid, spec, ("ages", "counts"))
    with located("ages"):
        ages = increasing_ages(given.ages, limits.STEPS)
        if ages[0]:
            raise ModelError(f"the bands start at age {ages[0]:g}, which leaves a gap. Start them at 0.")
        if ages[-1] >= max_age and not read:
            raise ModelError(f"the last band starts at {ages[-1]:g}, but ages end at {max_age:g}. Raise max_age.")
    with located("counts"):
        counts = np.array([finite_number(count) for count in one_for_each(given.counts, "count", ages, "age")])
        if counts.min() < 0:
            raise ModelError(f"the count from age {ages[counts.argmin()]:g} is negative. Give numbers of people.")
    kept = int(np.searchsorted(ages, max_age))
    if kept < len(ages):
        counts[kept - 1] *= (max_age - ages[kept - 1]) / (ages[kept] - ages[kept - 1])
    return ages[:kept], counts[:kept]


def first_empty(counts: np.ndarray) -> int:
    """The index of the first band that has nobody in it; the number of bands if there is none."""
    return int(np.append(counts, 0).argmin())


def pyramid_bands(spec: Any, max_age: float) -> tuple[np.ndarray, np.ndarray]:
    """The counted bands, with each empty one among the very old joined to the next: the older must pass through it."""
    ages, counts = counted_bands(spec, max_age)
    first = first_empty(counts)
    if first == 0 or counts[first:].sum() > _VERY_OLD * counts.sum():
        raise ModelError(
            f"nobody is in the band from age {ages[first]:g}, which leaves a gap. Join it to the next.", "counts"
        )
    passed = (counts == 0) & (np.arange(len(counts)) < np.flatnonzero(counts)[-1])
    starts = np.flatnonzero(np.r_[True, ~passed[:-1]])
    return ages[starts], np.add.reduceat(counts, starts)


def refuse_census(spec: Any, key: str) -> None:
    """For a survival or a mortality that has the form of a pyramid."""
    if isinstance(spec, Pyramid) or (isinstance(spec, Mapping) and "counts" in spec):
        raise ModelError(f"this is not a life table. {CENSUS}", key)


def observed_demography(host: Population, fertility: Term | None) -> Demography:
    """A pyramid's density over that at age 0 takes the place of survival, and the density at age 0 that of births."""
    key = "population.pyramid"
    for other in ("mortality", "survival", "births"):
        if getattr(host, other) is not None:
            raise ModelError(f"a pyramid fixes the number at each age, so it replaces {other}. Remove one.", key)
    if host.max_age is None or host.max_age == np.inf:
        raise ModelError("the last band of a pyramid runs to max_age. Give a finite one, such as 100.", key)
    with located(key):
        ages, counts = pyramid_bands(host.pyramid, host.max_age)
    density = counts / np.diff(ages, append=host.max_age)
    relative = Node("table", (variable("a"),), (ages, density / density[0]))
    births = Term(key, constant(float(density[0])))
    return Demography(float(host.max_age), None, Term(key, relative), fertility, births, observed=True)
