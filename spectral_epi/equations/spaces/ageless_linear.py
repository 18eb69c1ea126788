"""Linearisations of a host without ages. Each force has one channel, and the places follow any pools as channels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array
from age_operators.structured.graphs import reachability
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.transport import Implicit, Transport, explicit

from .ageless import VANISHING, Ageless, balance

if TYPE_CHECKING:
    from ..system import AgelessSnapshot


def observed_slope(snapshot: AgelessSnapshot) -> Array:
    """The derivative of what is observed of the steady field, with respect to the forces."""
    system, passage = snapshot.system, snapshot.passage
    ageless, followed = passage.ageless, passage.ageless.followed
    inputs, arrivals = ageless.slopes(snapshot.system.problem, snapshot.forces, snapshot.field)
    observed, masses = np.zeros((len(system.mixing), system.rank)), np.zeros((system.problem.width, system.rank))
    for force in np.flatnonzero(inputs.any(axis=(0, 1, 2))):
        v = passage.solver.solve(inputs[..., force])
        arrivals[ageless.targets, force] += ageless.departures(passage.densities, v).sum(axis=1)
        field = ageless.joined(v, np.zeros(len(ageless.amounts)))
        observed[:, force], masses[:, force] = system.observe(field), system.masses(field)
    leaving = passage.moves.sum(axis=0) + passage.deaths + ageless.host.mortality * passage.masses
    leaving[followed] = 1 / ageless.means[followed]
    matrix, shares = np.diag(leaving) - passage.moves, snapshot.prevalence
    for group in system.problem.conserved_groups:  # its total takes the place of one balance, which the others imply
        place, members = group[shares[group].argmax()], ageless.places_of(group)
        matrix[place], arrivals[place] = 0, -masses[group].sum(axis=0)
        matrix[place, members] = passage.masses[members]
    # Solving for relative changes keeps the digits of the rarest compartments.
    units = np.where(shares > 0, shares, 1.0)[ageless.owners]
    sizes = np.abs(matrix * units).max(axis=1, keepdims=True) + 1e-300
    try:
        contents = units[:, None] * np.linalg.solve(matrix * units / sizes, arrivals / sizes)
    except np.linalg.LinAlgError:  # a closed population in which people can come to rest in several places
        return np.full(observed.shape, np.nan)
    return observed + system.mixing @ ageless.by_place(system.outputs, passage.v) @ contents


def infections_slope(snapshot: AgelessSnapshot) -> Array:
    """The derivative of the incidence with respect to each force, with nobody moved."""
    ageless = snapshot.passage.ageless
    return (
        ageless.problem.infected[ageless.owners]
        @ ageless.slopes(snapshot.system.problem, snapshot.forces, snapshot.field)[1]
    )


def among_infected(free: AgelessSnapshot, entered: Array | None = None) -> StructuredOperator:
    """The next generation's forces. It holds only at z = 0, as passage between compartments is summed over.

    If `entered` flags some compartments, only the infections into those count.
    """
    system, passage = free.system, free.passage
    ageless, problem = passage.ageless, system.problem
    infected = problem.infected[ageless.owners]
    infectious = ageless.by_place(system.outputs[:, :-1], passage.v).any(axis=0)
    live = infected & reachability((passage.moves > 0) & infected[:, None])[infectious].any(axis=0)
    losses = passage.moves[~live].sum(axis=0) + passage.deaths + (ageless.host.mortality or VANISHING) * passage.masses
    contents = np.zeros((len(live), system.rank))
    with np.errstate(all="ignore"):
        entries = ageless.slopes(problem, free.forces, free.field)[1][live]
        entries = entries if entered is None else entries * entered[ageless.owners[live], None]
        contents[live] = balance(passage.moves[np.ix_(live, live)], losses[live], entries)
    # An amount is constant along tau, and a tail's follows from the value at its compartment's end.
    rates, jumps = {}, dict[int, Array]()
    for k, i in enumerate(ageless.followed.tolist()):
        rates[i, i], last = passage.transport.rate(k, k) * ageless.inside[:, k, None], int(ageless.inside[:, k].sum())
        for tail in np.flatnonzero((ageless.owners == i) & live)[1:]:
            leaving = passage.moves[live, tail].sum() + losses[tail]
            ratio = ageless.at_ends[last - 1, ageless.targets.index(tail), k] / leaving
            jumps.setdefault(last, np.eye(problem.width))[i, i] = ratio
    operator = StructuredOperator(
        Transport(system.mesh, problem.width, rates, jumps),
        np.zeros((*free.field.shape, 0)),
        system.input_index[:, :0],
        system.outputs,
        system.output_index,
        contents[: problem.width],
        free.to_image @ system.mixing * (np.arange(len(system.mixing)) < system.rank),
    )
    return operator.restricted(system.layout.indices, np.flatnonzero(problem.infected))


def linearisation(snapshot: AgelessSnapshot, total_varies: bool = True) -> StructuredOperator:
    """On v and all the amounts. The channel of a compartment that is followed in tau is v(0)."""
    system, passage = snapshot.system, snapshot.passage
    ageless, rank, panels = passage.ageless, system.rank, system.mesh.panels
    followed, inside = ageless.followed, ageless.inside[:, None, :, None]
    inputs, arrivals = ageless.slopes(snapshot.system.problem, snapshot.forces, snapshot.field)
    to_forces = snapshot.to_image @ system.mixing
    to_forces[:, -1] *= total_varies
    first = rank + len(system.problem.infected_pools)
    places, size = first + np.arange(len(ageless.owners)), first + len(ageless.owners)
    direct, mixing = np.zeros((size, size)), np.zeros((size, rank + 1 + len(ageless.targets)))
    if system.pools:
        direct[:first, :first] = system.pools.coupling(snapshot.x, snapshot.amounts)
    direct[:rank, first:] = to_forces @ ageless.by_place(system.outputs, np.zeros(passage.transport.field_shape))
    direct[first:, :rank], direct[first:, first:] = arrivals, ageless.matrix(passage.rates)
    mixing[:rank, : rank + 1] = to_forces
    mixing[places[ageless.targets], rank + 1 :] = np.eye(len(ageless.targets))
    direct[first:] *= ageless.means[:, None]
    mixing[first:] *= ageless.means[:, None]
    outputs = np.concatenate([system.outputs[:, :, followed] * inside, passage.densities], axis=1)
    operator = StructuredOperator(
        passage.transport,
        inputs,
        system.input_index,
        outputs,
        np.tile(np.arange(mixing.shape[1]), (panels, 1)),
        np.eye(size)[places[followed]],
        mixing,
        direct,
        np.concatenate([np.arange(rank, first), places[ageless.amounts]]),
    )
    if not (ending := ageless.at_ends.any(axis=(0, 2))).any():
        return operator
    return operator.with_outflows(ageless.at_ends[:, ending], mixing[:, rank + 1 :][:, ending])


def discounted_offspring(free: AgelessSnapshot, z: float) -> Array:
    """The forces that hosts exert for each force on them, discounted at the rate z. They may be infinite."""
    problem, ageless, operator = free.system.problem, free.passage.ageless, linearisation(free)
    places = operator.rank - len(ageless.owners) + np.flatnonzero(problem.infected[ageless.owners])
    rank, infected = problem.rank, np.flatnonzero(problem.infected[ageless.followed])
    matrix = operator.restricted(np.r_[:rank, places], infected).characteristic(z)
    within = matrix[rank:, rank:]
    if not (np.isfinite(matrix).all() and np.linalg.eigvals(within).real.min() > 0):
        return np.full((rank, rank), np.inf)
    return np.eye(rank) - matrix[:rank, :rank] + matrix[:rank, rank:] @ np.linalg.solve(within, matrix[rank:, :rank])


def discounted_linearisation(snapshot: AgelessSnapshot, discounts: Array) -> StructuredOperator:
    """Less a rate of discount for each compartment and then each pool."""
    operator, ageless = linearisation(snapshot), snapshot.passage.ageless
    assert operator.direct is not None
    of_pools = np.append(discounts[ageless.problem.width :], discounts[ageless.owners[ageless.amounts]])
    operator.direct[operator.pools, operator.pools] -= of_pools
    return replace(operator, transport=operator.transport.discounted(discounts[ageless.followed]))


def implicit_places(snapshot: AgelessSnapshot, groups: Sequence[Array]) -> Implicit:
    """In each group that has amounts, the one that its constant total determines, with the places of the group.

    It is a large one, and if possible neither infected nor a tail.
    """
    ageless, problem = snapshot.passage.ageless, snapshot.system.problem
    infected, tails = (
        problem.infected[ageless.owners] & ~snapshot.x.any(),
        np.arange(len(ageless.owners)) >= problem.width,
    )
    merit, implicit = snapshot.prevalence[ageless.owners] - 4 * infected - 2 * tails, {}
    for places in map(ageless.places_of, groups):
        if len(amounts := ageless.amounts_among(places)):
            implicit[int(amounts[merit[amounts].argmax()])] = places
    return implicit


def _groups_without_amounts(ageless: Ageless) -> list[Array]:
    holders = set(ageless.owners[ageless.amounts].tolist())
    return [group for group in ageless.problem.conserved_groups if holders.isdisjoint(group.tolist())]


def deflation_of(ageless: Ageless) -> float:
    """If a total is constant and no amount can be left implicit, its own mode is moved this far to the left."""
    return 40 / min(stay.mean for stay in ageless.host.stays.values()) if _groups_without_amounts(ageless) else np.inf


def generator(snapshot: AgelessSnapshot, implicit: Implicit) -> StructuredOperator:
    """The linearisation on the perturbations that decide stability."""
    system, ageless = snapshot.system, snapshot.passage.ageless
    operator = linearisation(snapshot, total_varies=not system.problem.conserved)
    assert operator.direct is not None
    first, direct = operator.rank - len(ageless.owners), operator.direct.copy()
    totals = []  # the places of each group, and what each channel is given by its people who are followed in tau
    for dropped, places in implicit.items():
        effects = operator.direct[:, first + dropped]
        direct[:, first + ageless.amounts_among(places)] -= effects[:, None]
        totals.append((places, -effects))
    for group in _groups_without_amounts(ageless):
        entry = group[ageless.births[group].argmax()]
        totals.append((group, -deflation_of(ageless) * ageless.means[entry] * np.eye(operator.rank)[first + entry]))
    if totals and operator.width:
        members = np.array([np.isin(ageless.followed, places) for places, _ in totals])
        people = operator.outputs[:, system.rank, None] * members[..., None]
        operator = operator.with_integrals(people, np.column_stack([effects for _, effects in totals]))
    kept = np.array([channel for channel in range(operator.rank) if channel - first not in implicit])
    return replace(operator, direct=direct).restricted(kept, np.arange(operator.width))


def channel_owners(ageless: Ageless, implicit: Implicit) -> Array:
    """The compartment of each channel of the generator; -1 for the forces and the model's own pools."""
    problem, places = ageless.problem, explicit(len(ageless.owners), implicit)
    return np.append(np.full(problem.rank + len(problem.infected_pools), -1), ageless.owners[places])
