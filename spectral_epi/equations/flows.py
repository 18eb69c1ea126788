"""The matrix of flows between compartments, Q(a, forces) less excess mortality, at any ages."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.transport import Rates

from ..model.tree import differentiate
from .coefficients.rates import AgeRate
from .feedback.totals import totals_of
from .problem import Problem

Pairs = Sequence[tuple[int, int | None]]  # flows (from, to); with no target, the excess mortality


def _add_flow(rates: dict[tuple[int, int], Array], origin: int, target: int | None, rate: Array) -> None:
    """With no target, those who leave are removed."""
    if target is not None:
        rates[target, origin] = rates[target, origin] + rate if (target, origin) in rates else rate
    rates[origin, origin] = rates[origin, origin] - rate if (origin, origin) in rates else -rate


def _add_deaths(rates: dict[tuple[int, int], Array], problem: Problem, ages: Array, mortality: Array) -> None:
    """The field is relative to the host, so it feels only the difference from the host's own."""
    extra = mortality - problem.host.death_rate(ages)
    for i in range(problem.width):
        _add_flow(rates, i, None, extra)


def unabsorbed(problem: Problem, origin: int, target: int | None, times: Array) -> Array | bool:
    """Where a flow acts as a rate. In a compartment that is followed in tau, it may be part of the survival instead."""
    stay = problem.stays.get(origin)
    return times > stay.end if stay and target in stay.absorbed else True


def fixed_rates(problem: Problem, ages: Array, sample: Callable[[AgeRate, Array], Array] = AgeRate.__call__) -> Rates:
    """The part that no force or total acts on."""
    rates: dict[tuple[int, int], Array] = {}
    exits: list[tuple[int, int | None, AgeRate]] = [(i, None, rate) for i, rate in problem.excess_mortality.items()]
    for origin, target, flow in [*((*p, flow) for p, flow in problem.flows.items() if p not in problem.driven), *exits]:
        if (origin, target) in problem.crowded:
            continue
        rate = sample(flow, ages)
        _add_flow(rates, origin, target, rate * unabsorbed(problem, origin, target, ages) if problem.stays else rate)
    if problem.mortality and not problem.totals:
        _add_deaths(rates, problem, ages, problem.mortality.unchecked(ages))
    return rates


def forces_at(problem: Problem, ages: Array, x: Array) -> dict[str, Array]:
    """Those that the channels x stand for at flat ages, by the labels of their copies; and the totals."""
    rows = ((force, force.kernel.row_matrix(ages)) for force in problem.forces)
    forces = {label: matrix @ x[own] for force, matrix in rows for label, own in force.copies.items()}
    return forces | totals_of(problem, x)


def forces_along(problem: Problem, ages: Array, channels: Array) -> dict[str, Array]:
    """The same at any ages, where each has its own channels (..., channel)."""
    forces, flat = {}, channels.reshape(ages.size, -1)
    for force in problem.forces:
        rows, index = force.kernel.rows(ages.ravel())
        for label, own in force.copies.items():
            forces[label] = (rows * np.take_along_axis(flat, own.start + index, axis=1)).sum(axis=1).reshape(ages.shape)
    return forces | totals_of(problem, flat.reshape(*ages.shape, -1))


def with_imports(problem: Problem, ages: Array, forces: dict[str, Array]) -> dict[str, Array]:
    """The whole forces, from the part that the population exerts."""
    return forces | {name: forces[name] + rate(ages) for name, rate in problem.imports.items()}


def flow_rate(problem: Problem, pair: tuple[int, int | None], ages: Array, forces: Mapping[str, Array]) -> Array:
    """Of one flow (from, to). With no target it is the excess mortality."""
    flow = problem.excess_mortality[pair[0]] if pair[1] is None else problem.flows[pair[0], pair[1]]
    return flow.under(ages, forces)


def driven_rates(problem: Problem, ages: Array, forces: Mapping[str, Array], fixed: Rates) -> Rates:
    """The whole matrix, from its `fixed` part."""
    rates = dict(fixed)
    for pair, flow in problem.driven.items():
        _add_flow(rates, *pair, flow.under(ages, forces))
    for ends, flow in problem.crowded.items():
        _add_flow(rates, *ends, flow.under(ages, forces) + 0 * ages)
    if problem.mortality and problem.totals:
        _add_deaths(rates, problem, ages, problem.mortality.under(ages, forces))
    return rates


def negative_rate(problem: Problem, ages: Array, forces: Mapping[str, Array]) -> tuple[str, str] | None:
    """The key of a rate that the totals among these forces make negative, and a clause that says so."""
    groups = problem.flows, problem.excess_mortality, problem.fertility
    rates = [problem.mortality, *(force.crowding for force in problem.forces)]
    for rate in dict.fromkeys(filter(None, [*rates, *(rate for group in groups for rate in group.values())])):
        if names := sorted(rate.term.tree.names & problem.totals.keys()):
            values = rate.under(ages, forces)
            if not values.min() >= -1e-9 * max(values.max(), 1 / problem.host.mean_age):
                totals = " and ".join(f"{name} = {forces[name].item():.6g}" for name in names)
                return rate.term.key, f"is {values.min():.6g} at {totals}. It must not be negative: use max(0, ...)."
    return None


def crowding_slopes(problem: Problem, ages: Array, forces: Mapping[str, Array]) -> list[Rates]:
    """The derivative of the whole matrix with respect to each total."""
    exits: list[tuple[Pairs, AgeRate]] = [([pair], flow) for pair, flow in (problem.driven | problem.crowded).items()]
    exits += [([(i, None) for i in range(problem.width)], problem.mortality)] if problem.mortality else []
    slopes: dict[str, dict[tuple[int, int], Array]] = {name: {} for name in problem.totals}
    for pairs, flow in exits:
        for name in flow.term.tree.names & slopes.keys():
            slope = differentiate(flow.term.tree, {**flow.values, "a": ages, **flow.term.under(forces)}, name)[1]
            for pair in pairs:
                _add_flow(slopes[name], *pair, slope + 0 * ages)
    return list(slopes.values())


def flow_slopes(problem: Problem, ages: Array, forces: Mapping[str, Array]) -> dict[tuple[int, int], dict[str, Array]]:
    """The derivative of each driven flow (from, to) with respect to each force that it names."""
    return {pair: problem.driven_rate(flow, ages, forces)[1] for pair, flow in problem.driven.items()}
