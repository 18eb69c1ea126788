"""A host that dies out faster than its births can follow, which unbounded ages allow.

If the disease leaves only people who bear no children, and births fall faster than those people die, then no age
distribution is stable: everyone ends up in the tail. The shares of the compartments still have a limit. It is a Perron
vector of the tail's rates, under the forces that it exerts itself.
"""

from dataclasses import dataclass

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.graphs import links_of, reachability

from ...equations.discretization import Discretization, Level
from ...equations.flows import driven_rates, fixed_rates, forces_at
from ...equations.problem import Problem
from ...equations.snapshot import Snapshot
from ...equations.system import System
from ..equilibrium import Equilibrium

UNCERTAIN_DECAY = -8.0  # down to this `profile_decay`, a longer mesh may yet show a true state


def tail_matrix(problem: Problem, x: Array) -> Array:
    """The flows in the tail, under the forces of x."""
    age, matrix = np.array([problem.host.cutoff]), np.zeros((problem.width, problem.width))
    forces = forces_at(problem, age, x)
    for pair, rate in driven_rates(problem, age, forces, fixed_rates(problem, age)).items():
        matrix[pair] = np.ravel(rate)[0]
    return matrix


def may_die_out(problem: Problem) -> bool:
    free = not (problem.conserved or problem.density_dependent)
    return free and len(problem.newborns) > 0 and problem.tail is not None


def profile_decay(problem: Problem, x: Array) -> float:
    """The logarithm of the factor by which the density of x falls over the length of the mesh, at its final rate.

    Unless it is positive, x is a state only because the ages were cut off.
    """
    if not may_die_out(problem) or problem.tail is None:
        return np.inf
    matrix = np.nan_to_num(tail_matrix(problem, x))
    links = (matrix != 0) | links_of(problem.width, problem.acting - problem.driven.keys())
    occupied = reachability(links)[:, problem.newborns[x[problem.layout.births] > 1e-9]].any(axis=1)
    growth = np.linalg.eigvals(matrix[np.ix_(occupied, occupied)]).real.max(initial=-np.inf)
    return float((problem.tail.rate + x[problem.layout.shift].sum() - growth) * problem.host.cutoff)


def _childless(problem: Problem) -> Array:
    """The compartments of the tail from which nobody ever comes to give birth."""
    last = np.array(problem.host.cutoff)
    fertile = [i for i, fertility in problem.fertility.items() if fertility(last) > 0]
    links = links_of(
        problem.width, (pair for pair, flow in problem.flows.items() if pair in problem.driven or flow(last) > 0)
    )
    return np.flatnonzero(~reachability(links)[fertile].any(axis=0))


def _without_births(system: System, shares: Array) -> Snapshot | None:
    """The state near `shares` that has nobody outside the tail, by a damped fixed-point iteration."""
    problem, layout, among = system.problem, system.layout, np.flatnonzero(shares)
    assert problem.tail is not None
    old = (system.mesh.midpoints > problem.tail.age)[:, None, None] * np.ones(system.mesh.element.size)
    x = np.zeros(system.size)
    for step in range(300):
        x[layout.forces] = system.at(x, old * shares[:, None]).image[layout.forces]
        values, vectors = np.linalg.eig(tail_matrix(problem, x)[np.ix_(among, among)])
        perron = np.abs(vectors[:, values.real.argmax()])
        new = np.zeros(problem.width)
        new[among] = perron * (perron > 1e-14) / perron.sum()
        x[layout.shift] = values.real.max() - problem.tail.rate
        snapshot = system.at(x.copy(), old * new[:, None])
        if np.allclose(snapshot.image[layout.forces], x[layout.forces], rtol=1e-14, atol=0):
            return snapshot
        shares = (shares + new) / 2 if step else new
    return None


@dataclass(frozen=True, eq=False)
class Extinction(Equilibrium):
    """Its fields are constant in the tail, as only their totals there mean anything."""

    @property
    def drifting(self) -> Array:
        return self.fine.prevalence > 0

    def on(self, edges: Array, level: Level) -> Snapshot:
        return _without_births(self.discretization.system(edges, level), self.fine.prevalence) or self.fine


def extinction(discretization: Discretization) -> Extinction | None:
    """The limit with nobody born, if there is one in which some are infected. It need not attract."""
    problem = discretization.problem
    if not may_die_out(problem):
        return None
    shares = 1.0 * np.isin(np.arange(problem.width), _childless(problem))
    if not shares[problem.infected].any():
        return None
    fine, rough = (
        _without_births(discretization.system(discretization.edges, level), shares / shares.sum())
        for level in ("fine", "rough")
    )
    return (
        Extinction(discretization, fine, rough) if fine and rough and fine.prevalence[problem.infected].any() else None
    )
