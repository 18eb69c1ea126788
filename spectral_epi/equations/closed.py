"""Closed populations, in which nobody is born: what their graph of flows says about their steady states."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.graphs import links_of, reachability

from ..base.errors import ModelError

if TYPE_CHECKING:
    from .problem import Problem

NO_RETURN = (
    "The population is closed, and nobody is infectious for ever or twice, so every outbreak ends: there is no "
    "endemic state."
)


def _links(problem: Problem) -> tuple[Array, Array]:
    """The flows (to, from) that act with no force, and those that may act. The last index stands for death."""
    dying = [(origin, -1) for origin, excess in problem.excess_mortality.items() if excess(problem.probes).any()]
    # A tail that nobody leaves, and that infects nobody, is as good as death.
    for origin, stay in problem.stays.items():
        if stay.has_tail and not stay.driven and not stay.last_loss(problem.model.parameters)[0]:
            weights = [force.sources[origin] for force in problem.forces if origin in force.sources]
            if not any(weight(np.array(problem.host.end)) for weight in weights):
                dying.append((origin, -1))
    ever = [*problem.acting, *dying]
    return links_of(problem.width + 1, ever - problem.driven.keys()), links_of(problem.width + 1, ever)


def burns_out(problem: Problem) -> bool:
    """Whether every source of infection must be empty in a steady state, or hold only people who infect no more."""
    if not problem.host.closed:
        return False
    always, ever = map(reachability, _links(problem))
    emptied = np.asarray((always & ~ever.T).any(axis=0))  # with no force, people go where nobody returns from
    sources = [i for force in problem.forces for i in force.sources]
    return bool(emptied[:-1][problem.infected if problem.imports else sources].all())


def has_final_compartments(problem: Problem) -> bool:
    """Whether a closed population has places that nobody returns from. Its state may then jump as a force vanishes."""
    if not problem.host.closed:
        return False
    reach = reachability(_links(problem)[1])
    return not np.array_equal(reach, reach.T)


def check_closed(problem: Problem) -> None:
    if not problem.host.closed:
        return
    reached = reachability(_links(problem)[0])[:-1, :-1] @ (problem.fixed_inflow > 0)
    for origin, excess in problem.excess_mortality.items():
        if reached[origin] and excess(problem.probes).any():
            raise ModelError(
                "nobody is born, so these deaths empty the population even without the disease. "
                "Give population.mortality and births.",
                excess.term.key,
            )
