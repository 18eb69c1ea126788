"""Erlang durations: a gamma distribution of whole shape is a chain of stages, each left at a constant rate.

A compartment or pool keeps its own place as its first stage. Its later stages are appended, and results sum over them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import TypeVar

import numpy as np

from ...base import limits
from ...base.errors import ModelError
from ..clocks import Resolution
from ..compiled import Compiled, CompiledOutcome, PoolFlow, Term
from ..durations import Duration, gamma_shape
from ..tree import Node, constant
from .clocks import needing_clocks, with_clock
from .cohorts import with_cohorts

Value = TypeVar("Value")

_WORTH_STAGES = 12  # without ages, a longer chain costs more than following the time since entry
_SUGGESTED = 40  # the greatest shape that is proposed in place of another distribution


def _whole_shape(duration: Duration, parameters: Mapping[str, float]) -> int:
    shape = gamma_shape(duration, parameters)
    if duration.kind == "gamma" and shape == round(shape):
        return round(shape)
    nearest = max(round(min(shape, _SUGGESTED)), 1)
    raise ModelError(
        "in a pool, a duration must be a gamma of whole shape. The nearest is "
        f'{{ duration = "gamma", shape = {nearest} }} with the same mean; its standard deviation is '
        f"{nearest**-0.5:.0%} of the mean, against {shape**-0.5:.0%} here.",
        duration.key,
    )


def _durations(flows: Mapping[PoolFlow, Term]) -> dict[int, dict[int | None, Duration]]:
    """By origin and then by target."""
    found: dict[int, dict[int | None, Duration]] = {}
    for (origin, target), term in flows.items():
        if isinstance(term, Duration):
            if origin is None:
                raise ModelError("an inflow has no duration. Give the amount that enters per unit of time.", term.key)
            found.setdefault(origin, {})[target] = term
    return found


def _chains(
    flows: Mapping[PoolFlow, Term], count: int, shapes: Mapping[int, Mapping[int | None, int]]
) -> tuple[dict[PoolFlow, Term], list[int]]:
    """The flows among the stages, and whose stage each is. Competing durations each count their own progress."""
    staged, owners = {pair: term for pair, term in flows.items() if pair[0] not in shapes}, list(range(count))
    for origin, own in shapes.items():
        exits = {target: term for (source, target), term in flows.items() if source == origin}
        if len(owners) + math.prod(own.values()) > limits.STAGES:
            raise ModelError(
                f"the durations need more than {limits.STAGES} stages in all. Use smaller shapes.",
                exits[next(iter(own))].key,
            )
        progress = list(product(*map(range, own.values())))
        places = dict(zip(progress, [origin, *range(len(owners), len(owners) + len(progress) - 1)], strict=True))
        owners += [origin] * (len(progress) - 1)
        staged |= {(place, to): term for place in places.values() for to, term in exits.items() if to not in own}
        for k, (target, shape) in enumerate(own.items()):
            duration = exits[target]
            assert isinstance(duration, Duration)
            step = replace(duration, tree=Node("/", (constant(shape), duration.mean)))
            for done, place in places.items():
                staged[place, places.get((*done[:k], done[k] + 1, *done[k + 1 :]), target)] = step
    return staged, owners


def _to_all(values: Mapping[int, Value], owners: list[int]) -> dict[int, Value]:
    return {stage: values[owner] for stage, owner in enumerate(owners) if owner in values}


def _short_chain(durations: Mapping[int | None, Duration]) -> bool:
    """Whether the shapes are whole numbers, whatever the parameters, and need few stages."""
    if any(term.kind != "gamma" or term.spread.names for term in durations.values()):
        return False
    shapes = [gamma_shape(term, {}) for term in durations.values()]
    return all(shape == round(shape) for shape in shapes) and math.prod(shapes) <= _WORTH_STAGES


def with_stages(compiled: Compiled, parameters: Mapping[str, float], resolution: Resolution) -> Compiled:
    """Without ages, a compartment that needs its time since entry is listed in `by_tau` and has no stages.

    With ages it has those of a clock, at this `resolution`.
    """
    flows = compiled.exits
    of_hosts, of_pools, by_tau = _durations(flows), _durations(compiled.pool_flows), set[int]()
    if not compiled.demography.ages:
        terms = [(origin, term) for (origin, _), term in flows.items() if origin is not None]
        terms += [source for force in compiled.forces for source in force.sources.items()]
        by_tau = {origin for origin, term in terms if "a" in term.tree.names}
        by_tau |= {origin for origin, own in of_hosts.items() if not _short_chain(own)}
        of_hosts = {origin: own for origin, own in of_hosts.items() if origin not in by_tau}
        compiled = replace(compiled, by_tau=tuple(sorted(by_tau)))
    clocked = needing_clocks(compiled, parameters) if compiled.demography.ages else set()
    of_hosts = {origin: own for origin, own in of_hosts.items() if origin not in clocked}
    for (origin, target), term in compiled.flows.items():
        if origin == target and origin not in clocked:
            raise ModelError("this flow goes nowhere, as nothing here depends on tau. Remove it.", term.key)
    if not (of_hosts or of_pools or clocked):
        return compiled
    host_shapes, pool_shapes = (
        {origin: {to: _whole_shape(term, parameters) for to, term in own.items()} for origin, own in of.items()}
        for of in (of_hosts, of_pools)
    )
    staged, owners = _chains(flows, len(compiled.infected), host_shapes)
    staged = {pair: term for pair, term in staged.items() if pair[0] not in clocked}
    sources, clocks = [_to_all(force.sources, owners) for force in compiled.forces], []
    for origin in sorted(clocked):
        clock, leaving, weights = with_clock(compiled, origin, len(owners), parameters, resolution)
        staged, sources = staged | leaving, [whole | own for whole, own in zip(sources, weights, strict=True)]
        owners += [origin] * (len(clock.places) + len(clock.cohorts.places) - 1)
        clocks.append(clock)
    pool_flows, pool_owners = _chains(compiled.pool_flows, len(compiled.infected_pools), pool_shapes)
    spreads = [term.spread for of in (of_hosts, of_pools) for own in of.values() for term in own.values()]

    def stages(owner: int) -> list[int]:
        return [stage for stage, own in enumerate(owners) if own == owner]

    def staged_outcome(outcome: CompiledOutcome) -> CompiledOutcome:
        return replace(
            outcome,
            flows=tuple((stage, to) for i, to in outcome.flows for stage in stages(i) if (stage, to) in staged),
            compartments=tuple(stage for i in outcome.compartments for stage in stages(i)),
            pulses=tuple((stage, to) for i, to in outcome.pulses for stage in stages(i)),
            campaigns=tuple((stage, to) for i, to in outcome.campaigns for stage in stages(i)),
        )

    written = replace(
        compiled,
        pulses=tuple(replace(p, pair=(stage, p.pair[1])) for p in compiled.pulses for stage in stages(p.pair[0])),
        campaigns=tuple(replace(c, origin=stage) for c in compiled.campaigns for stage in stages(c.origin)),
        outcomes={name: staged_outcome(outcome) for name, outcome in compiled.outcomes.items()},
        infected=compiled.infected[owners],
        infected_pools=compiled.infected_pools[np.array(pool_owners, dtype=int)],
        forces=tuple(
            replace(force, sources=own, pool_sources=_to_all(force.pool_sources, pool_owners))
            for force, own in zip(compiled.forces, sources, strict=True)
        ),
        flows={(origin, to): term for (origin, to), term in staged.items() if origin is not None and to is not None},
        excess_mortality={origin: term for (origin, to), term in staged.items() if origin is not None and to is None},
        pool_flows=pool_flows,
        shares={
            (stage, newborn): share
            for stage, owner in enumerate(owners)
            for (mother, newborn), share in compiled.shares.items()
            if mother == owner
        },
        fertility=_to_all(compiled.fertility, owners),
        stage_of=tuple(owners[len(compiled.infected) :]),
        pool_stage_of=tuple(pool_owners[len(compiled.infected_pools) :]),
        clocks=tuple(clocks),
        shapes=frozenset().union(*(spread.names for spread in spreads)),
    )
    return reduce(lambda model, own: with_cohorts(model, own.compartment, own.cohorts), clocks, written)
