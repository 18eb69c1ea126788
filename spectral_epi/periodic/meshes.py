"""Meshes in age and time for periodic solutions: the first ones, and where to refine them."""

import math
from collections.abc import Callable

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh, merge, split
from age_operators.structured.graphs import reachability

from ..equations.meshing import fastest_rate, first_edges, graded
from ..equations.problem import Problem
from .characteristics import crossings, has_jumps
from .cycle import Cycle, switches, time_mesh
from .dynamics import has_field
from .waves import ages_for_births, times_for_births

SEARCH_SIZE = 5  # nodes in age and in time, of the meshes on which states are looked for
_FOR_JACOBIAN = 1e-3  # the tolerance for harmonics, where cohorts are followed and the mesh only linearises
_MOST_PANELS = 110  # that are added to resolve oscillations


def size_for(tol: float) -> int:
    """The nodes of the rough meshes. The fine ones have two more."""
    return int(np.clip(round(-np.log10(tol)), SEARCH_SIZE, 9))


def size_in_time(tol: float) -> int:
    return SEARCH_SIZE + (tol < 1e-3) + (tol < 1e-4) + 2 * (tol < 3e-8)


def allowed_in_time(tol: float) -> float:
    """For `roughness_in_time`. Means and multipliers have about the square of a polynomial's error."""
    return min(3 * tol**0.5, 0.03)


def size_of(cycle: Cycle) -> str:
    return f"{cycle.dynamics.panels} x {cycle.times.panels} cells in age and time"


def _bounded(problem: Problem, edges: Array) -> Array:
    """On a wider panel, the discrete ageing would have modes of its own that fade as slowly as the population."""
    if not problem.host.ages:
        return edges
    return split(edges, np.minimum(np.ceil(np.diff(edges) / problem.host.mean_age), 40))


def data_edges(problem: Problem, size: int, tol: float) -> Array:
    return _bounded(problem, first_edges(problem, size, tol))


def cycle_edges(problem: Problem, size: int, tol: float) -> Array:
    """Those for the data and the waves of births, unless all the ages are lumped."""
    if has_field(problem):
        return ages_for_births(problem, data_edges(problem, size, tol), size - 1, tol)
    return problem.breaks[[0, -1]] if problem.tail else data_edges(problem, size, tol)


def search_edges(problem: Problem) -> Array:
    """A coarse mesh. It leaves out the thinnest layers, and most steps of a long table that no flow depends on."""
    if not has_field(problem):
        return cycle_edges(problem, SEARCH_SIZE + 1, 1e-3)
    edges, host = first_edges(problem, SEARCH_SIZE + 1, 1e-3), problem.host
    if not host.ages:
        return split(edges, np.ceil(np.diff(edges) * 4 / host.end)) if problem.stays else edges
    rounds = problem.schedule.rounds if problem.schedule else ()
    needed = merge(
        problem.jumps,
        *(campaign.breaks for campaign in rounds),
        [problem.tail.age] if problem.tail else [],
        end=host.end,
    )
    layers = np.setdiff1d(graded(problem, problem.breaks, fastest_rate(problem)), problem.breaks)
    optional = np.isin(edges, layers) | (np.isin(edges, problem.breaks) & (len(problem.breaks) > 30))
    optional &= np.abs(edges[:, None] - needed).min(axis=1) > 1e-12 * host.end
    kept = [0.0]
    for k in range(1, len(edges)):
        if not optional[k] or edges[k + 1] - kept[-1] > max(host.mean_age / 11, kept[-1] / 3):
            kept.append(edges[k])
    edges = np.array(kept)
    return _bounded(problem, split(edges, np.ceil(np.diff(edges) / np.maximum(host.mean_age / 11, edges[1:] / 3))))


def first_times(problem: Problem, size: int, multiple: int = 1, followed: bool = False) -> Mesh:
    """For a `multiple` of the period of the rates, and a solution whose cohorts may be `followed` through jumps."""
    assert problem.schedule and problem.schedule.period
    own, period = problem.schedule.period, multiple * problem.schedule.period
    edges = switches(problem, period)
    if len(landmarks := problem.schedule.landmarks(0.0, period)) > 2 * multiple:
        edges = merge(edges, landmarks[np.abs(landmarks[:, None] - edges).min(axis=1) > 1e-5 * own], end=period)
    count = 4.0  # in a period, at least
    if followed and has_jumps(problem):  # the Jacobian is poor on a piece that is much longer than a layer
        edges = merge(edges, crossings(problem, multiple), end=period)
        count = np.clip(own * fastest_rate(problem) / (2 * size), count, 4 * count)
    if size > SEARCH_SIZE and has_field(problem):
        edges = times_for_births(problem, edges, size, 0.1 ** (size + 2), multiple)
    return time_mesh(split(edges, np.ceil(np.diff(edges) * count / own - 1e-9)), size)


def roughness_in_time(cycle: Cycle, change: Array | None = None) -> Array:
    """(piece, place): the last terms of the polynomials of the sizes, or of a change in them, over the `sizes`."""
    values = cycle.masses if change is None else change @ cycle.dynamics.to_masses
    sizes = cycle.by_piece(cycle.sizes)
    typical = np.sqrt(sizes.min(axis=1)) * np.sqrt(sizes.max(axis=1))  # the product itself could underflow
    tails = cycle.times.tails(cycle.by_piece(values).swapaxes(1, 2)) / typical
    if change is not None:
        return tails / np.abs(values / cycle.sizes).max()
    if not cycle.disease_free:  # the forces may be sharper than the number infected
        floor = 0.01 * cycle.cases * (cycle.force / cycle.cases).max() + 1e-300
        own = cycle.times.tails(cycle.by_piece(cycle.force)) / cycle.by_piece(np.abs(cycle.force + floor)).mean(axis=1)
        tails = np.maximum(tails, own[:, None] * cycle.dynamics.infected_places)
    return tails


def roughness_of_cohorts(cycle: Cycle) -> Array:
    """(piece, place): the last terms in time at each age, which would cancel in the sizes."""
    tails = np.abs(cycle.times.element.to_coefficients[-2:] @ cycle.by_piece(cycle.states)).sum(axis=1)
    return tails @ cycle.dynamics.to_masses / cycle.by_piece(cycle.sizes).mean(axis=1)


def roughness_in_age(cycle: Cycle, change: Array | None = None) -> Array:
    """For each panel: the last terms of its polynomials, as a share of the people in their compartments."""
    dynamics, shape = cycle.dynamics, cycle.dynamics.field_shape
    values = (cycle.states if change is None else change) / cycle.sizes[:, dynamics.owners]
    errors, size = np.zeros(len(dynamics.edges) - 1), dynamics.field_size
    if size:
        fields, mesh = values[:, :size].reshape(-1, *shape), dynamics.system.mesh
        # Jumps that are followed make no error, and they leave the mean over time smooth.
        tails = mesh.tails(cycle.mean(fields)) if dynamics.follows_jumps else cycle.mean(mesh.tails(fields))
        errors[: shape[0]] = (tails * dynamics.people[:size].reshape(shape).sum(axis=2)).max(axis=1)
    return errors if change is None else errors / (np.abs(values) @ dynamics.to_masses).max()


def finer_times(times: Mesh, excess: Array) -> Mesh:
    """With each piece cut as far as it takes to reduce its polynomials' last terms by the factor `excess`."""
    parts = np.clip(np.ceil(np.nan_to_num(excess, nan=1e9) ** (1 / (times.element.size - 1))), 1, 4)
    return Mesh(split(times.edges, np.where(times.widths > 1e-7 * times.edges[-1], parts, 1)), times.element)


def halved(edges: Array, errors: Array, gain: float = 10.0) -> Array:
    """With the panels halved whose errors are within a factor `gain` of the greatest; in a long mesh, half at most."""
    marked = errors > max(errors.max() / gain, 1e-15)
    if len(errors) > 20:
        marked &= errors >= np.median(errors)
    return split(edges, 1 + (marked & (np.diff(edges) > 1e-9 * edges[1:])))


def case_shares(cycle: Cycle) -> Array:
    """For each panel: the mean share of the infected in a unit of age, there or wherever later that is greatest."""
    dynamics, size = cycle.dynamics, cycle.dynamics.field_size
    shares, groups = np.zeros(len(dynamics.edges) - 1), dynamics.strains.group[dynamics.owners[:size]]
    means = (cycle.times.weights.reshape(-1, 1) / cycle.period / cycle.by_strain).T @ cycle.states
    people = means[groups, np.arange(size)] * dynamics.cases[:size]
    shares[: dynamics.panels] = np.abs(people.reshape(dynamics.field_shape).sum(axis=(1, 2)))
    return np.maximum.accumulate((shares / np.diff(dynamics.edges))[::-1])[::-1]


def natural_frequency(cycle: Cycle) -> float:
    """Of the epidemic cycle, roughly: the root of the force of infection over the time for which infection lasts."""
    dynamics, infected = cycle.dynamics, cycle.problem.infected
    if cycle.disease_free:
        return 0.0
    chosen = np.linspace(0, len(cycle.states) - 1, 9).astype(int)
    times, (fields, _) = cycle.times.nodes.ravel()[chosen], dynamics.unpack(cycle.states[chosen])
    system = dynamics.system.at_times(times)
    forces = system.forces(dynamics.channels(system, cycle.states[chosen]))
    problem, people = system.problem, dynamics.space.people
    ages, squares = dynamics.system.mesh.nodes, np.zeros(len(times))
    for (origin, target), flow in problem.driven.items():
        if infected[target] and not infected[origin]:
            rate = problem.driven_rate(flow, ages, forces)[0]
            squares += (rate**2 * fields[:, :, origin] * people[:, origin]).sum(axis=(1, 2))
    square = np.mean(squares / cycle.cases[chosen]) * cycle.mean(cycle.cases) / cycle.cases[chosen].mean()
    return float(np.sqrt(max(square, 0)))


def _oscillations(cycle: Cycle) -> tuple[Array, Array]:
    """The frequencies at which cohorts differ, and for each the relative change in the number infected if a unit share
    of infections in a unit of age were at its wrong phase. The first is that of the epidemic cycle."""
    natural, forces = natural_frequency(cycle), cycle.sampled(cycle.force, (np.arange(256) + 0.5) * cycle.period / 256)
    amplitudes = 2 * np.abs(np.fft.rfft(forces)[1:64]) / (forces.sum() + 1e-300)
    frequencies = 2 * np.pi / cycle.period * np.arange(1, 64)
    gains = np.minimum(natural / frequencies, 1) ** 2 * amplitudes
    frequencies, gains = np.append(natural + 1e-300, frequencies), np.append(1.0 * bool(natural), gains)
    return frequencies, gains / frequencies


def _memory(cycle: Cycle, ages: Array) -> Array:
    """The logarithm of what is left at these ages of a difference at birth that bears on infection."""
    dynamics, times = cycle.dynamics, cycle.times.nodes.ravel()
    transport = dynamics.jacobian(dynamics.system.at_times(times[0]), cycle.mean(cycle.states)).transport
    infected = dynamics.infected[: dynamics.field_size].reshape(dynamics.field_shape)[0, :, 0]
    decay = transport.restricted(np.flatnonzero(reachability(transport.links)[infected].any(axis=0))).slowest_decay
    faded = np.r_[0, np.cumsum((decay * transport.mesh.weights).sum(axis=1))]
    return -0.7 * np.interp(ages, transport.mesh.edges, faded)


def oscillating_edges(cycle: Cycle, size: int, tol: float, modes: bool) -> Array:
    """Edges that resolve the data, and carry a cohort's oscillation to the next breakpoint if it matters there.

    The harmonics of `modes` fall off more slowly, as those of a derivative do.
    """
    problem, dynamics = cycle.problem, cycle.dynamics
    edges = cycle_edges(problem, size + 1, tol / 10)
    if not dynamics.panels or cycle.disease_free:
        return edges
    frequencies, effects = _oscillations(cycle)
    effects[1:] *= 2 * frequencies[1:] / frequencies[1] if modes else 1
    if not dynamics.space.age_panels:
        frequency = max(frequencies[0], 2 * np.pi / cycle.period)
        return split(edges, np.ceil(np.diff(edges) * min(frequency / size, 12 / edges[-1])))
    if stepwise := not any(rate.smooth for rate in problem.rates) and not any(f.kernel.slices for f in problem.forces):
        edges = ages_for_births(problem, _bounded(problem, problem.breaks), size, tol / 10)
    arrivals = problem.breaks[problem.breaks.searchsorted(edges[1:] * (1 - 1e-12))] if stepwise else edges[1:]
    mesh, by_panel = dynamics.system.mesh, case_shares(cycle)
    logs = np.interp(arrivals * (1 - 1e-9), mesh.midpoints, np.log(by_panel + 1e-100))
    before = np.minimum(mesh.edges.searchsorted(arrivals * (1 - 1e-9)), mesh.panels) - 1
    shares = np.maximum(np.exp(logs), 0.7 * by_panel[before]) * (edges[:-1] < dynamics.edges[dynamics.panels])
    if stepwise:  # cohorts differ by when they passed a breakpoint, and forget it
        departures = problem.breaks[problem.breaks.searchsorted(arrivals) - 1]
        most = by_panel[mesh.panel_of(departures)]
        shares = np.minimum(shares, most * np.exp(np.diff(_memory(cycle, np.array([departures, arrivals])), axis=0)[0]))
    # A panel passes on an oscillation with an error of about (e frequency width / 4 size)^(2 size).
    allowed = 0.5 * tol / (effects[:, None] * shares + 1e-300)
    if has_jumps(problem):  # the cohorts carry the harmonics, but the count still needs the epidemic cycle
        allowed[1:] *= max(_FOR_JACOBIAN / tol, 1)
    widths = 4 / math.e * size / frequencies[:, None] * np.minimum(allowed, 1) ** (1 / (2 * size))
    counts = np.where(allowed < 1, np.diff(edges) / widths, 1).max(axis=0)
    edges = split(edges, np.ceil(counts * min(1.0, _MOST_PANELS / (counts - 1 + 1e-9).sum()) - 0.1))
    return graded(problem, edges, fastest_rate(problem) / 4.5) if stepwise else edges


def resolving(guess: Cycle, times: Mesh, excess: Callable[[Cycle], Array], converged: bool = False) -> Mesh:
    """A mesh in time for the solution near a guess. Unless that has `converged`, the mesh is not much finer than its
    own, whose kinks mislead."""
    natural = natural_frequency(guess) * 2 / times.element.size
    times = Mesh(split(times.edges, np.minimum(np.ceil(times.widths * natural), 20)), times.element)
    for _ in range(6):
        own = guess.times.widths[guess.times.panel_of(times.midpoints)]
        needed = np.where(converged | (times.widths > 1.4 * own), np.minimum(excess(guess.on(times=times)), 2), 0)
        if needed.max() <= 1:
            break
        times = finer_times(times, needed)
    return times
