"""The matrix of flows between compartments, Q(a, forces) less excess mortality, at any ages."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.transport import Rates

from .coefficients.rates import AgeRate
from .problem import Problem

Pairs = Sequence[tuple[int, int | None]]  # flows (from, to); with no target, the excess mortality


def _add_flow(rates: dict[tuple[int, int], Array], origin: int, target: int | None, rate: Array) -> None:
    """With no target, those who leave are removed."""
    if target is not None:
        rates[target, origin] = rates[target, origin] + rate if (target, origin) in rates else rate
    rates[origin, origin] = rates[origin, origin] - rate if (origin, origin) in rates else -rate


def unabsorbed(problem: Problem, origin: int, target: int | None, times: Array) -> Array | bool:
    """Where a flow acts as a rate. In a compartment that is followed in tau, it may be part of the survival instead."""
    stay = problem.stays.get(origin)
    return times > stay.end if stay and target in stay.absorbed else True


def fixed_rates(problem: Problem, ages: Array, sample: Callable[[AgeRate, Array], Array] = AgeRate.__call__) -> Rates:
    """The part that no force acts on."""
    rates: dict[tuple[int, int], Array] = {}
    exits: list[tuple[int, int | None, AgeRate]] = [(i, None, rate) for i, rate in problem.excess_mortality.items()]
    for origin, target, flow in [*((*p, flow) for p, flow in problem.flows.items() if p not in problem.driven), *exits]:
        rate = sample(flow, ages)
        _add_flow(rates, origin, target, rate * unabsorbed(problem, origin, target, ages) if problem.stays else rate)
    return rates


def forces_at(problem: Problem, ages: Array, x: Array) -> dict[str, Array]:
    """Those that the channels x stand for at flat ages, by the labels of their copies."""
    rows = ((force, force.kernel.row_matrix(ages)) for force in problem.forces)
    return {label: matrix @ x[own] for force, matrix in rows for label, own in force.copies.items()}


def forces_along(problem: Problem, ages: Array, channels: Array) -> dict[str, Array]:
    """The same at any ages, where each has its own channels (..., channel)."""
    forces, flat = {}, channels.reshape(ages.size, -1)
    for force in problem.forces:
        rows, index = force.kernel.rows(ages.ravel())
        for label, own in force.copies.items():
            forces[label] = (rows * np.take_along_axis(flat, own.start + index, axis=1)).sum(axis=1).reshape(ages.shape)
    return forces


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
    return rates


def flow_slopes(problem: Problem, ages: Array, forces: Mapping[str, Array]) -> dict[tuple[int, int], dict[str, Array]]:
    """The derivative of each driven flow (from, to) with respect to each force that it names."""
    return {pair: problem.driven_rate(flow, ages, forces)[1] for pair, flow in problem.driven.items()}
