"""Warnings about the time spent in a compartment: a duration given as a rate, or a stay that never ends."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from spectral_epi.equations.problem import Problem
from spectral_epi.model.durations import Duration
from spectral_epi.model.parser import DAYS, is_days
from spectral_epi.model.tree import Node, evaluate

from .implied import Course, reachable


def is_whole_days(value: float) -> bool:
    """Whether a parameter was written as "90 * days". Round rates, such as 4, give multiples of 487."""
    halves = 2 * value * DAYS
    return 1 <= halves < 1e4 and math.isclose(halves, round(halves), rel_tol=1e-13) and round(halves) % 487 != 0


def _power_of_days(node: Node, parameters: Mapping[str, float]) -> int:
    """1 for a duration that is written in days, -1 for a rate, and 0 where the expression does not show."""
    if is_days(node):
        return 1
    if node.operator == "name":
        return int(is_whole_days(parameters.get(node.data, 0.0)))
    powers = [_power_of_days(argument, parameters) for argument in node.arguments]
    match node.operator:
        case "*":
            return sum(powers)
        case "/":
            divisor = node.arguments[1]
            by_unknown = not powers[1] and powers[0] and divisor.names  # it may be a duration in years
            return 0 if by_unknown else powers[0] - powers[1]
        case "+" | "min" | "max":
            return min(powers)
        case "steps":
            return max(powers[node.data + 1 :])
    return 0


def durations_as_rates(problem: Problem, in_years: bool) -> dict[str, str]:
    """By the flow's key. Parameters are judged by their values, and only if the model is `in_years`."""
    found, parameters = {}, problem.model.parameters
    for pair, flow in problem.flows.items():
        tree, key = flow.term.tree, flow.term.key
        is_rate = pair not in problem.driven and not isinstance(flow.term, Duration)
        if is_rate and _power_of_days(tree, parameters if in_years else {}) > 0:
            days = float(evaluate(tree, parameters)) * DAYS if tree.names <= set(parameters) else 0.0
            example = days if days > 0 else 7
            found[key] = (
                f"{key} is a duration, but a flow takes a rate"
                + (f": as it stands, the stay is {DAYS / days:.3g} years." if days > 0 else ".")
                + f' A stay of {example:g} days is the rate "1 / ({example:g} * days)".'
            )
    return found


def lifelong_infections(problem: Problem, course: Course) -> Iterator[str]:
    """A model in which everyone is either at risk or infected, such as SI, means its infectious stage to last."""
    names, infected = problem.names, problem.infected
    has_immune = bool((~infected & (course.risk == 0)).any())
    reach = reachable(problem.width, problem.moves)
    endless = [k for k in range(problem.width) if course.times[k] == math.inf]
    ways_out = {origin for origin, target in problem.moves if target not in endless} | set(problem.excess_mortality)
    stuck = [k for k in endless if not any(own in ways_out for own in np.flatnonzero(reach[:, k]))]
    if stuck and (has_immune or not course.infectious[stuck].all()):
        other = next(name for name, flag in zip(names[::-1], infected[::-1], strict=True) if not flag)
        yield (
            f"No flow leads out of {', '.join(names[k] for k in stuck)}, so that infection is lifelong. Add the flow "
            f'that ends it; if it is meant to last, write "{names[stuck[0]]} -> {other}" = 0.'
        )
