"""How the flows depend on the forces: what can be known about the steady states before any is solved for."""

from dataclasses import dataclass

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.graphs import links_of, reachability

from ..model.tree import Node, evaluate, switches
from .coefficients.rates import AgeRate
from .problem import Problem

SPACING = 0.01  # of the logarithms of the forces at which nonlinear rates are sampled


@dataclass(frozen=True)
class Incidence:
    linear: bool  # every rate is a constant plus multiples of the forces
    linear_below: float  # a force under which the rates are nearly so, and infect few in a lifetime
    bends: Array  # logarithms of the forces at which a rate changes its shape


def _degree(node: Node, forces: frozenset[str]) -> float:
    """Of an expression as a polynomial in the forces; infinite if it is not plainly one."""
    if not node.names & forces:
        return 0
    degrees = [_degree(argument, forces) for argument in node.arguments]
    match node.operator:
        case "name":
            return 1
        case "+" | "negate":
            return max(degrees)
        case "*":
            return sum(degrees)
        case "/" if not degrees[1]:
            return degrees[0]
        case "steps" if not any(degrees[: node.data + 1]):
            return max(degrees)
    return np.inf


def _driven(problem: Problem) -> list[AgeRate]:
    """The flows, of compartments and of pools, that a force drives."""
    of_pools = [flow for flow in problem.pool_flows.values() if flow.term.tree.names & problem.model.forces.keys()]
    return [*problem.driven.values(), *of_pools]


def _longest_stay(problem: Problem, flow: AgeRate) -> float:
    """The time for which those whom a flow may move are exposed to it."""
    origin = next((pair[0] for pair, own in problem.pool_flows.items() if own is flow), None)
    if origin is None:
        return problem.host.mean_age
    return 1 / sum(float(own(np.zeros(()))) for pair, own in problem.pool_flows.items() if pair[0] == origin)


def is_linear(problem: Problem) -> bool:
    return all(_degree(flow.term.tree, frozenset(problem.model.forces)) == 1 for flow in _driven(problem))


def is_piecewise(problem: Problem) -> bool:
    """Whether some rate has a kink or a jump as a function of a force."""
    pairs = (pair for flow in _driven(problem) for pair in switches(flow.term.tree))
    return any((one.names | other.names) & set(problem.model.forces) for one, other in pairs)


def infects_once(problem: Problem) -> bool:
    """Whether forces do nothing but infect, in proportion, people who have never been infected.

    The next-generation operator then only shrinks as the forces grow.
    """
    if problem.pool_flows or problem.totals or problem.imports or not problem.conserved or len(problem.newborns):
        return False
    after = np.asarray(reachability(links_of(problem.width, problem.acting))[:, problem.infected].any(axis=1))
    sources = [source for force in problem.forces for source in force.sources]
    first = all(problem.infected[target] and not after[origin] for origin, target in problem.driven)
    return first and bool(after[sources].all()) and is_linear(problem)


def is_separable(problem: Problem) -> bool:
    """Whether one number gives the whole force. If it also `infects_once`, there is at most one endemic state."""
    force, *others = problem.forces
    return not (others or force.mixing) and bool(np.linalg.matrix_rank(force.kernel.mixing) == 1)


def _sample_ages(problem: Problem, flow: AgeRate) -> Array:
    if "a" not in flow.term.tree.names:
        return problem.probes[:1]
    edges = np.r_[0, flow.breaks, problem.host.end]
    return np.concatenate([ages[:: len(ages) // 8 + 1] for ages in (problem.probes, (edges[1:] + edges[:-1]) / 2)])


def _bends(rates: Array, logs: Array) -> Array:
    """Where the graph of log rate against log force has turned by another fifth of a radian, at any age."""
    heights = np.log(np.clip(np.nan_to_num(rates), 0, 1e100) + 1e-9 * np.exp(logs))
    turns = np.abs(np.diff(np.arctan(np.diff(heights) / SPACING))).max(axis=0)
    return logs[1:-1][np.diff(np.floor(np.cumsum(turns) / 0.2), prepend=0) > 0]


def incidence_of(problem: Problem, weakest: float, strongest: float, units: Array) -> Incidence:
    """Nonlinear rates are sampled between two forces, with each force alone and with all of them equal.

    All forces here are in the `units` of their channels.
    """
    unit = {force.name: units[force.channels.start] for force in problem.forces}
    linear, names = is_linear(problem), list(problem.model.forces)
    below, bends = strongest / 200, [np.empty(0)]
    for flow in _driven(problem):
        ages = (problem.probes if linear else _sample_ages(problem, flow))[:, None]
        base, slopes = problem.driven_rate(flow, ages, dict.fromkeys(names, np.zeros(1)))
        slopes = {name: slope * unit[name] for name, slope in slopes.items()}
        steepest = max(np.abs(slope).max() for slope in slopes.values())
        below = min(below, 0.05 / (steepest * _longest_stay(problem, flow) + 1e-300))
        for acting in [] if linear else {tuple(slopes), *((name,) for name in slopes)}:
            logs = np.arange(np.log(weakest), np.log(strongest), SPACING)
            forces = np.exp(logs)
            values = {**flow.values, "a": ages, **{name: forces * unit[name] for name in acting}}
            rates = np.broadcast_to(evaluate(flow.term.tree, values), (len(ages), len(logs)))
            change = forces * sum(slopes[name] for name in acting)
            close = np.abs(rates - base - change) <= 0.02 * np.abs(change) + 1e-13 * base
            below = forces[~close.all(axis=0)].min(initial=below)
            bends.append(_bends(rates, logs))
    return Incidence(linear, float(below), np.unique(np.concatenate(bends)))
