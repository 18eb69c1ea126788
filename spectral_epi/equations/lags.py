"""Where a clock has polynomials, steady states and eigenvalues follow its inflow exactly. See `Lag`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import merge
from age_operators.structured.graphs import links_of, reachability
from age_operators.structured.lags import Lag, accumulated
from age_operators.structured.solve import TransportSolver
from age_operators.structured.transport import Transport

from ..base.errors import ModelError
from ..model.clocks import Stages
from ..model.model import Model, compiled_of, frozen_at, with_finer_clocks
from ..model.stage_rates import people_at
from .clocks import cell_parameters, lags_are_exact, steady_level
from .flows import Pairs
from .problem import Problem, bind
from .schedule import period_of

if TYPE_CHECKING:
    from .system import System

_RETURNS = 4  # of a front to one compartment. Each makes it smoother, and later ones are left to the refinement.
_MOST_FRONTS = 400
_DOUBTED = 30.0  # times the part of r that may be wrong
_MOST_PERIODS = 5  # of a stay whose polynomials are made to pass the seasons
_FEW = 1e-8  # of the greatest density: where fewer are present, a source is not taken as their loss


@dataclass(frozen=True, eq=False)
class Line:
    """A clock that has polynomials, in one cell."""

    stages: Stages
    places: Array  # its stages, and the last place
    target: int | None  # of the exit that takes the balance


def polynomial_lines(problem: Problem, rough: bool = False, idle: bool = False) -> list[Line]:
    """Those whose stages a flow, a pulse or a birth enters; and with `idle` the others too."""
    lines, pairs = [], [*problem.moves, *((-1, newborn) for _, newborn in problem.shares)]
    for own in (own for own in compiled_of(problem.model).clocks if own.dense):
        for cell in range(problem.cell_of[-1] + 1):
            parameters, first = cell_parameters(problem, cell), problem.strata.place(0, cell) if problem.strata else 0
            stages, places = (
                own.clock.at(tuple(parameters[name] for name in own.clock.names)),
                first + np.array(own.places),
            )
            if stages.dense and (idle or any(to == places[0] and origin not in places for origin, to in pairs)):
                target = own.clock.main if own.clock.hazards else own.places[-1]
                stages = stages.at_level(steady_level(problem)) if rough else stages
                kept = np.append(places[: stages.size], places[-1])
                lines.append(Line(stages, kept, None if target is None else first + target))
    return lines


def fronts(problem: Problem) -> Array:
    """The ages at which the jumps of an inflow come out of a fixed stay, or reach a step in tau."""
    if not (lines := polynomial_lines(problem)):
        return np.empty(0)
    links, firsts = links_of(problem.width, problem.moves), [line.places[0] for line in lines]
    beside = links.copy()
    beside[:, np.concatenate([line.places for line in lines])] = False
    onward, following = reachability(beside), []
    for line in lines:
        reached = np.setdiff1d(np.flatnonzero(links[:, line.places].any(axis=1)), line.places)
        restarts = [lines.index(line)] if line.target == line.places[0] else []
        following.append([*np.flatnonzero(onward[np.ix_(firsts, reached)].any(axis=1)).tolist(), *restarts])
    found, entering = problem.jumps[:0], dict.fromkeys(range(len(lines)), problem.jumps)
    for passes in range(_RETURNS * len({problem.owners[first] for first in firsts})):
        leaving = {k: lines[k].stages.fronts(ages).ravel() for k, ages in entering.items()}
        more = merge(found, *leaving.values(), end=problem.host.end)[1:-1]
        if passes and len(more) > _MOST_FRONTS:
            break
        found, entering = more, {}
        for k, ages in leaving.items():
            entering |= {later: np.union1d(entering.get(later, ages), ages) for later in following[k]}
    return found


def breaks_and_fronts(problem: Problem) -> Array:
    return merge(problem.breaks, ages, end=problem.host.end) if len(ages := fronts(problem)) else problem.breaks


def returning_lines(problem: Problem) -> list[Line]:
    """Those that lie on the way from one infection to the next."""
    if not (lines := polynomial_lines(problem)):
        return []
    reach, infected = reachability(links_of(problem.width, problem.moves)), problem.infected
    return [own for own in lines if reach[own.places[0], infected].any() and reach[infected, own.places[0]].any()]


def for_period(model: Model) -> Model:
    """With polynomials that pass its seasons, where a fixed stay returns them to the infection. Cycles have no lags."""
    period, frozen = period_of(model), frozen_at(model, 0.0)
    if not period or not any(own.dense for own in compiled_of(model).clocks):
        return model
    lines = returning_lines(bind(frozen))
    if long := [own for own in lines if own.stages.lengths.sum() > _MOST_PERIODS * period]:
        raise ModelError(
            f"a fixed stay or a step in tau that lasts over {_MOST_PERIODS} periods, and lies on the way from one "
            'infection to the next, cannot be followed through the seasons. Give it as { duration = "gamma", ... }.',
            long[0].stages.clock.terms[0].key,
        )
    return with_finer_clocks(model, 0, max([0.0, *(own.stages.missing_for(2 * np.pi / period) for own in lines)]))


def _lines(system: System) -> list[Line]:
    return polynomial_lines(system.problem, system.space.rough) if system.exact else []


def _lags(system: System, line: Line, transport: Transport, field: Array | None) -> Iterator[Lag]:
    """Inflows and losses are read off the transport, so that they have all that acts on the compartment."""
    mesh, stages, shape = transport.mesh, line.places[:-1], transport.field_shape
    position = {place: k for k, place in enumerate(stages.tolist())}
    rates = [(position[i], j, rate) for (i, j), rate in transport.rates.items() if i in position]
    people, share = people_at(line.stages, mesh.nodes, system.space.rough), _trusted(system, transport)
    for piece, passage in zip(line.stages.line.pieces, line.stages.passages, strict=True):
        speed = passage.speed(mesh.nodes)
        inflow, loss, uniform = piece.inflow @ piece.moments, piece.loss @ piece.moments, piece.uniform
        entry, lost = np.zeros(shape), piece.loss @ piece.matrix[:, 0] * speed
        for i, j, rate in rates:
            entry[:, j] += inflow[i] * rate
            if j in position:
                lost -= loss[i] * uniform[position[j]] * rate
        entry[:, stages] += (
            inflow[:, None] * lost[:, None] - (piece.inflow @ piece.matrix @ piece.moments)[:, None] * speed[:, None]
        )
        pulsed, removed = np.zeros(shape[:2]), np.zeros(mesh.panels)
        for k, jump in transport.jumps.items():
            left, pulsed[k] = loss @ jump[np.ix_(stages, stages)] @ uniform, inflow @ jump[stages]
            pulsed[k, stages] -= left * inflow
            removed[k] = -np.log(max(left, 1e-17))
        exit_, fed, gained = np.zeros(shape), np.zeros(shape), people @ piece.exit
        exit_[:, stages], exit_[:, line.places[-1]] = piece.exit[:, None], gained - piece.exit.sum()
        fed[:, stages], by_loss = inflow[:, None], None
        if line.target is not None:
            exit_[:, line.target] -= gained
        if field is not None:
            present = piece.moments @ field[:, stages]
            own, by_loss = piece.apart @ present, np.zeros(shape)
            sizes = (own**2).sum(axis=1, keepdims=True)
            by_loss[:, stages] = -piece.moments.T @ own / (sizes + _FEW**2 * sizes.max() + 1e-300)
            fed += by_loss * (piece.inflow @ present)[:, None]
        depth = accumulated(mesh, lost) + removed.cumsum()[:, None]
        yield Lag(mesh, passage, len(piece.moments), depth, share * exit_, entry, pulsed, fed, by_loss)


def _trusted(system: System, transport: Transport) -> float:
    """The share of r that acts. Where lags are not exact, the rough equations leave out many times the part that may be
    wrong, so that they cannot agree with the fine ones by chance."""
    if not system.space.rough or lags_are_exact(system.problem):
        return 1.0
    uneven = 0.0
    for line in _lines(system):
        order = {place: k for k, place in enumerate(line.places[:-1].tolist())}
        rates = (
            rate for (i, j), rate in transport.rates.items() if order.get(i) and abs(order[i] - order.get(j, -2)) > 1
        )
        uneven = max([uneven, *(np.abs(rate).max() * line.stages.lengths.sum() for rate in rates)])
    return max(1 - _DOUBTED * uneven, 0.0)


def _is_driven(system: System, line: Line) -> bool:
    """Whether feedbacks take people out of it."""
    problem = system.problem
    sized = system.shifts or problem.totals or problem.density_dependent
    return bool(sized) or any(origin == line.places[0] for origin, _ in problem.driven)


def with_lags(system: System, x: Array, transport: Transport) -> Transport:
    """For the steady field under the feedbacks x, and for the linearisations there."""
    if transport.batch or not (lines := _lines(system)):
        return transport
    plain = replace(transport, lags=tuple(lag for line in lines for lag in _lags(system, line, transport, None)))
    if not any(_is_driven(system, line) for line in lines):
        return plain
    marching, born = TransportSolver(plain).marching, plain.lifted(system.boundary(x))
    assert marching
    inflows, remainders = marching.flows(born)
    field = marching.field(born, remainders)
    lags = [
        lag for line in lines for lag in _lags(system, line, transport, field if _is_driven(system, line) else None)
    ]
    return replace(transport, lags=tuple(replace(lag, steady=inflows[:, p]) for p, lag in enumerate(lags)))


def missed_flux(system: System, x: Array, pairs: Pairs) -> Array | float:
    """What the steady flux through these flows has beside their rates: (panel, node), as a share of each age."""
    lines = _lines(system)
    counted = [(line.places[0], line.target) in pairs for line in lines]
    if not any(counted):
        return 0.0
    transport, flux, rough = system.at(x).transport, np.zeros(system.mesh.nodes.shape), system.space.rough
    marching = TransportSolver(transport).marching
    assert marching
    remainders = iter(marching.flows(transport.lifted(system.boundary(x)))[1].swapaxes(0, 1))
    for line, own in zip(lines, counted, strict=True):
        for piece in line.stages.line.pieces:
            flux -= own * next(remainders) * (people_at(line.stages, system.mesh.nodes, rough) @ piece.exit)
    return flux


def steady_incidence(
    system: System, x: Array, forces: Mapping[str, Array], field: Array, total: float, pairs: Pairs
) -> Array:
    """The density of those who take these flows, per person."""
    space = system.space
    return (
        space.incidence(system.problem, forces, field, pairs) + missed_flux(system, x, pairs) * space.profile
    ) / total
