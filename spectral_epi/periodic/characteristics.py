"""Periodic states under campaigns, whose jumps travel with the cohorts and so cross the cells of any mesh.

The mesh's own solution would have ripples about them. So the field is found along the cohorts, under the cycle's own
feedbacks, and the mesh's equations are corrected to have its projection as their solution. Their linearisation stays
as it is, and its multipliers and thresholds are corrected in the same way.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh, merge
from age_operators.periodic.cohorts import PeriodicTransport
from age_operators.periodic.floquet import Eigenvalues
from age_operators.periodic.modes import Modes
from age_operators.structured.transport import Rates, Transport

from ..equations.problem import Problem
from ..model.tree import TIME

if TYPE_CHECKING:
    from .cycle import Cycle
    from .invasion import Invasion, Root, Varied
    from .multipliers import Linearisation

_MOST_PERIODS = 1000  # in the ages that have a field; beyond that the jumps are too many to follow
# Unknowns in a period, past which multipliers below the floor need not meet the tolerance, and what they then meet.
MOST_FOR_MULTIPLIERS, _BELOW_FLOOR = 300_000, 1e-5
_NUDGE = 1e-5  # relative, for a difference quotient
_MOST_LINES = 100  # in a period: of kinks between cohorts, and of the times at which jumps pass breakpoints


@lru_cache(maxsize=4)
def _origins(problem: Problem) -> Array:
    """The times and the ages (2, jump) at which jumps begin. There are none unless they are to be followed."""
    schedule, end = problem.schedule, problem.tail.age if problem.tail else problem.host.end
    if not (schedule and schedule.period and problem.host.ages and end < _MOST_PERIODS * schedule.period):
        return np.empty((2, 0))
    rounds, newborn = schedule.rounds, problem.probes[:1] * 1e-9
    if not (any(len(campaign.breaks) for campaign in rounds) or (rounds and len(problem.jumps) > 1)):
        return np.empty((2, 0))
    found = [(campaign.time, age) for campaign in rounds for age in campaign.breaks]
    for campaign in rounds:
        if problem.layout.newborns or (campaign.matrix(newborn) != np.eye(problem.width)).any():
            found.append((campaign.time, 0.0))
    ages = [dose.age for dose in problem.pulses if TIME in dose.rate.values] + [0.0] * bool(problem.gains)
    found += [(time, age) for time in (0.0, *schedule.switches) for age in ages]
    return np.reshape(found, (-1, 2)).T


@lru_cache(maxsize=4)
def has_jumps(problem: Problem) -> bool:
    """Whether a campaign leaves any that are to be followed."""
    if not _origins(problem).size:
        return False
    assert problem.schedule
    return any(share(problem.probes).any() for own in problem.schedule.rounds for _, _, share in own.moves)


def _phases(times: Array, period: float) -> Array:
    """The distinct ones within a period, in the order in which they are given."""
    return (times % period)[np.sort(np.unique((times / period % 1).round(10) % 1, return_index=True)[1])]


def _repeated(phases: Array, period: float, multiple: int) -> Array:
    return np.add.outer(period * np.arange(multiple), phases).ravel()


def crossings(problem: Problem, multiple: int) -> Array:
    """The times in so many periods at which a jump passes a breakpoint in age. Of many, those at the first ages."""
    if not has_jumps(problem):
        return np.empty(0)
    assert problem.schedule and problem.schedule.period
    (times, ages), period = _origins(problem), problem.schedule.period
    others = (rate.breaks for rate in problem.rates if rate is not problem.host.deaths)
    breaks = merge(problem.jumps, *others, end=problem.host.end)[: -1 if problem.host.unbounded else None, None]
    found = _phases((times + breaks - ages)[breaks > ages], period)[:_MOST_LINES]
    return _repeated(found[np.minimum(found, period - found) > 1e-10 * period], period, multiple)


@lru_cache(maxsize=4)
def _lines(problem: Problem) -> Array:
    """The times of birth within a period at which the field may jump between cohorts; and those at which it may kink,
    as they pass a jump of a rate in age just when the forces change abruptly."""
    assert problem.schedule and problem.schedule.period
    schedule, (times, ages) = problem.schedule, _origins(problem)
    dates = [campaign.time for campaign in schedule.rounds], schedule.switches
    kinks = np.concatenate([(own - problem.jumps[:, None]).ravel() for own in dates])
    return _phases(np.r_[times - ages, _phases(kinks, problem.schedule.period)[:_MOST_LINES]], problem.schedule.period)


def _on_field(cycle: Cycle, rates: Rates) -> Rates:
    """Without the panel of an exact tail, which needs no correction."""
    return {pair: rate[..., : cycle.dynamics.panels, :] for pair, rate in rates.items()}


def _equation(cycle: Cycle, x: Array) -> PeriodicTransport:
    """Of the field under the feedbacks x (time, channel)."""
    system, panels = cycle.system, cycle.dynamics.panels
    mesh = Mesh(system.mesh.edges[: panels + 1], system.mesh.element)
    pulses = {k: jump for k, jump in system.pulses.items() if 0 < k < panels}
    transport = Transport(mesh, cycle.problem.width, _on_field(cycle, system.rates(system.forces(x), x)), pulses)
    impulses = {piece: campaign.matrix(mesh.nodes) for piece, campaign in cycle.campaigns.items()}
    lines = _repeated(_lines(cycle.problem), cycle.period / cycle.multiple, cycle.multiple)
    return PeriodicTransport(transport, cycle.times, system.boundary(x), impulses, lines)


def defect(cycle: Cycle) -> Array:
    """What to take from the mesh's residual (time, entry), so that the field of the cohorts makes it zero."""
    dynamics, (fields, amounts) = cycle.dynamics, cycle.dynamics.unpack(cycle.states)
    equation, residual = _equation(cycle, cycle.system.channels(fields, amounts)), np.zeros(fields.shape)
    residual[:, : dynamics.panels] = equation.residual(equation.along_cohorts())
    return dynamics.pack(residual, 0 * amounts)


def _modes(cycle: Cycle, entries: Array, sizes: Array) -> Modes:
    """Of a linearisation that has the flagged entries of a state."""
    dynamics, system, (fields, amounts) = cycle.dynamics, cycle.system, cycle.dynamics.unpack(cycle.states)
    x, layout = system.channels(fields, amounts), system.layout
    owners = dynamics.owners[: dynamics.field_size][entries[: dynamics.field_size]]
    rows = {i: k for k, i in enumerate(np.unique(owners).tolist())}
    forces = np.abs(x[:, layout.forces]).max(axis=1, keepdims=True)
    forces += (forces == 0) / cycle.problem.host.mean_age
    typical = np.where(layout.is_force(layout.indices), forces, np.abs(x) + 1)

    def coupling(signal: Array) -> Rates:
        """By a difference of second order, which is one-sided as a rare strain's forces must not be negative."""
        change, slopes = signal[:, : layout.size], dict[tuple[int, int], Array]()
        steps = _NUDGE / (np.abs(change / typical).max(axis=1, keepdims=True) + 1e-200)
        here, *nudged = (system.rates(system.forces(own), own) for own in (x + k * steps * change for k in range(3)))
        for i, j in nudged[1]:
            if i in rows:
                near, far = (own.get((i, j), 0.0) - here.get((i, j), 0.0) for own in nudged)
                slopes[rows[i], j] = (2 * near - far / 2) / steps[..., None]
        return _on_field(cycle, slopes)

    return Modes(_equation(cycle, x), fields[:, : dynamics.panels], coupling, sizes)


def followed_multipliers(
    linear: Linearisation, entries: Array, found: Eigenvalues, wanted: int, floor: float, tol: float
) -> Eigenvalues:
    """From those of the mesh, on the flagged entries of a state: the `wanted` greatest, and all above the floor."""
    values, errors, vectors = found.values.copy(), found.errors.copy(), found.vectors
    count = min(max(wanted, np.count_nonzero(np.abs(values) > floor)), vectors.shape[1])
    modes = _modes(linear.cycle, entries, linear.cycle.entry_sizes[entries])
    for k, value in enumerate(values[:count].tolist()):
        rough = abs(value) < floor and linear.cycle.states.size > MOST_FOR_MULTIPLIERS
        own = max(tol * max(abs(value), 1), _BELOW_FLOOR * rough)
        value, errors[k] = modes.multiplier(linear.operator, linear.propagator, value, vectors[:, k], own)
        values[k] = complex(value.real, abs(value.imag))
    distances = np.abs(values[:, None] - found.values)
    moves = distances.diagonal()
    errors += np.where(moves > 1.001 * distances.min(axis=1, initial=np.inf), moves, 0)  # it may have become another
    errors[count:] += moves.max(initial=0.0)  # the others keep about that error of the mesh
    order = np.r_[np.argsort(-np.abs(values[:count]), kind="stable"), count : len(values)]
    return Eigenvalues(values[order], errors[order], vectors[:, order[: vectors.shape[1]]], found.complete)


def followed_root(at: Invasion, entries: Array, varied: Varied, root: Root, tol: float) -> Root:
    """From that of the mesh."""
    if not (at.free.dynamics.follows_jumps and at.operator.width and root.slope > 0):
        return root
    assert root.mode is not None
    vector = at.free.ends(root.mode)[-1, entries]
    shift, error = _modes(at.free, entries, 1 / np.sqrt(at.free.dynamics.people[entries] + 1e-14)).root(
        at.operator, lambda own, step: varied(own, root.value - step / root.slope), vector, tol * root.slope
    )
    return replace(root, value=root.value - shift / root.slope, remaining=error / root.slope + root.remaining)
