"""How people pass through the places of a host without ages, under constant forces."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Rates

from ..flows import unabsorbed

if TYPE_CHECKING:
    from ..problem import Problem
    from .ageless import AgelessSpace

VANISHING = 1e-120  # a closed population is the limit of one that is renewed ever more slowly
_SPARSE = 40  # places, beyond which it pays to pass over those that a place sends nobody to


def balance(moves: Array, losses: Array, entries: Array) -> Array:
    """The contents of places at which as many leave as arrive, by flows (to, from) and from and to the outside.

    This elimination, of Grassmann, Taksar and Heyman, never subtracts, so the rarest contents keep their digits.
    """
    size = len(losses)
    table = np.zeros((size + 1, size + entries.shape[1]))
    table[:size, :size], table[size, :size], table[:size, size:] = moves, losses, entries
    leaving = np.empty(size)
    for k in range(size):
        leaving[k] = table[k + 1 :, k].sum()
        rows = k + 1 + np.flatnonzero(table[k + 1 :, k]) if size > _SPARSE else slice(k + 1, None)
        table[rows, k + 1 :] += table[rows, k, None] / leaving[k] * table[k, k + 1 :]
    contents = table[:size, size:]
    for k in range(size - 1, -1, -1):
        contents[k] = (contents[k] + table[k, k + 1 : size] @ contents[k + 1 :]) / leaving[k]
    return contents


class Passage:
    """A unit of a place is an amount of 1, or v(0) = 1. The `problem` is that of the `rates`."""

    def __init__(self, space: AgelessSpace, problem: Problem, rates: Rates) -> None:
        self.space, self.problem, self.rates = space, problem, rates
        self.transport, self.densities = space.transport(rates), space.densities(rates)

    @cached_property
    def solver(self) -> TransportSolver:
        return TransportSolver(self.transport)

    @cached_property
    def v(self) -> Array:
        return self.solver.propagate(np.ones(len(self.space.components)))

    @cached_property
    def moves(self) -> Array:
        """(to, from): how many pass in unit time."""
        space, moves = self.space, self.space.matrix(self.rates)
        np.fill_diagonal(moves, 0)
        moves[np.ix_(np.array(space.targets, dtype=int), space.components)] = space.departures(self.densities, self.v)
        return moves

    @cached_property
    def masses(self) -> Array:
        space, masses = self.space, np.ones(len(self.space.owners))
        masses[space.components] = (space.people[:, space.components] * self.v).sum(axis=(0, 2))
        return masses

    @cached_property
    def deaths(self) -> Array:
        """How many die in unit time, besides those of the host's mortality."""
        space, times = self.space, self.space.mesh.nodes
        if self.problem.totals or self.problem.mortality or self.problem.fertility:  # all places are amounts
            return -space.matrix(self.rates).sum(axis=0) - space.mortality
        if not (excess := self.problem.excess_mortality):
            return np.zeros(len(space.owners))
        dying = np.zeros(space.profiles.shape)
        for i, rate in excess.items():
            dying[:, i] = rate(times) * unabsorbed(self.problem, i, None, times) * space.profiles[:, i]
        deaths = space.by_place(dying[:, None], self.v)[0]
        deaths[space.components] += space.ending(None, self.v)
        return deaths

    @cached_property
    def tails(self) -> Array:
        """The contents of each tail, for a steady unit of its compartment."""
        space, tails = self.space, np.arange(self.problem.width, len(self.space.owners))
        return self.moves[tails, space.owners[tails]] / np.maximum(-space.matrix(self.rates)[tails, tails], 1e-100)

    def field(self, contents: Array) -> Array:
        return self.space.joined(self.v * contents[self.space.components, None], contents[self.space.amounts])

    def steady_field(self, births: Array | None = None) -> Array:
        mortality, births = self.space.mortality or VANISHING, self.space.births if births is None else births
        with np.errstate(all="ignore"):
            contents = balance(self.moves, self.deaths + mortality * self.masses, mortality * births[:, None])
        return self.field(contents[:, 0] * (np.abs(contents[:, 0]) > VANISHING**0.5 * self.space.host.closed))
