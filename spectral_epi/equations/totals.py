"""The groups of compartments whose totals the infection cannot change, such as the risk groups of a host.

They are read from the rates as written, not from their values, so they are the same at all parameters and times.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.graphs import components, links_of

from ..model.tree import TIME, Node
from .coefficients.rates import AgeRate

if TYPE_CHECKING:
    from .problem import Problem

Rates = Mapping[tuple[int, int], AgeRate]  # (from, to)


def _formula(node: Node) -> Hashable:
    """Equal for expressions that are written alike."""
    data = tuple(np.asarray(part).tobytes() for part in node.data) if node.operator == "table" else node.data
    return node.operator, id(data) if node.operator == "call" else data, *map(_formula, node.arguments)


def _sent(rates: Rates, group_of: Mapping[int, int]) -> dict[tuple[int, int], Counter[Hashable]]:
    """The formulas by which each compartment sends people to each group."""
    formulas = {rate: _formula(rate.term.tree) for rate in set(rates.values())}
    sent: dict[tuple[int, int], Counter[Hashable]] = defaultdict(Counter)
    for (origin, target), rate in rates.items():
        sent[origin, group_of[target]][formulas[rate]] += 1
    return sent


def _alike(sent: Mapping[tuple[int, int], Counter[Hashable]], origins: Array, group: int) -> bool:
    """Whether every one of the origins sends the same to the group."""
    return all(sent[origin, group] == sent[origins[0], group] for origin in origins.tolist())


def _connected(width: int, pairs: Iterable[tuple[int, int]]) -> list[Array]:
    links = links_of(width, pairs)
    return components(links | links.T)


def _uneven_links(problem: Problem, groups: list[Array]) -> list[tuple[int, int]]:
    """Pairs of compartments whose groups must be joined, as what passes between them depends on who is infected."""
    group_of = {i: k for k, group in enumerate(groups) for i in group.tolist()}
    moving, born = _sent(problem.flows, group_of), _sent(problem.shares if len(problem.newborns) else {}, group_of)
    links = [
        (origin, target)
        for origin, target in problem.flows
        if group_of[origin] != group_of[target] and not _alike(moving, groups[group_of[origin]], group_of[target])
    ]
    mothers = np.arange(problem.width)
    inherited = [group[0] for k, group in enumerate(groups) if len(problem.newborns) and not _alike(born, mothers, k)]
    return links + [(inherited[0], other) for other in inherited[1:]]


def conserved_groups(problem: Problem) -> list[Array]:
    """A partition of the compartments; empty if the disease changes the host.

    Where ages end, people may move between groups, if they do so whatever their compartment. The totals are then still
    pure ageing. On unbounded ages, or with none, such moves have modes of their own, which must stay in the spectrum.
    """
    if not problem.conserved:
        return []
    bounded = problem.host.ages and not problem.host.unbounded
    crowded = [pair for pair in problem.flows if pair in problem.crowded]
    joined = [*problem.driven, *crowded, *(dose.pair for dose in problem.pulses)] if bounded else problem.moves
    while links := _uneven_links(problem, groups := _connected(problem.width, joined)):
        joined += links
    origins = {origin for origin, _ in problem.driven}
    exposed = [group for group in groups if not origins.isdisjoint(group.tolist())]
    if len(exposed) == 1:  # the others then only feed it, as those with maternal antibodies do, or stand apart
        return _connected(problem.width, [*joined, *problem.moves])
    return groups


def closed_groups(problem: Problem) -> list[tuple[Array, float]]:
    """Unions of the conserved groups that nobody leaves, each with its share of every age at every time."""
    if not problem.conserved:
        return []
    births = {newborn: share for (mother, newborn), share in problem.shares.items() if not mother}
    if any(share.term.tree.names & {"a", TIME} for share in births.values()):
        return [(np.arange(problem.width), 1.0)]
    joined = [*problem.moves, *((group[0], i) for group in problem.conserved_groups for i in group)]
    joined += [
        move[:2] for campaign in (problem.schedule.rounds if problem.schedule else ()) for move in campaign.moves
    ]
    groups = _connected(problem.width, joined)
    sizes = [sum(float(births[i](np.zeros(1))[0]) for i in group if i in births) for group in groups]
    return [(group, size / sum(sizes)) for group, size in zip(groups, sizes, strict=True)]
