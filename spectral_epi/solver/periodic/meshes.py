"""Meshes in age and time for periodic solutions: the first ones, and where to refine them."""

from __future__ import annotations

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh, merge, split

from ..meshing import fastest_rate, first_edges, graded
from ..problem import Problem
from .cycle import Cycle, switches, time_mesh

SEARCH_SIZE = 5  # nodes in age and in time, of the meshes on which states are looked for
_MOST_PANELS = 110  # that are added to resolve oscillations


def size_for(tol: float) -> int:
    """The nodes of the rough meshes. The fine ones have two more."""
    return int(np.clip(round(-np.log10(tol)), SEARCH_SIZE, 9))


def _bounded(problem: Problem, edges: Array) -> Array:
    """On a wider panel, the discrete ageing would have modes of its own that fade as slowly as the population."""
    if not problem.host.ages:
        return edges
    return split(edges, np.where(edges[:-1] < problem.host.cutoff, np.ceil(np.diff(edges) / problem.host.mean_age), 1))


def data_edges(problem: Problem, size: int, tol: float) -> Array:
    return _bounded(problem, first_edges(problem, size, tol))


def search_edges(problem: Problem) -> Array:
    """A coarse mesh. It leaves out the thinnest layers, and most steps of a long table that no flow depends on."""
    edges, host = first_edges(problem, SEARCH_SIZE + 1, 1e-3), problem.host
    if not host.ages:
        return split(edges, np.ceil(np.diff(edges) * 4 / host.end)) if problem.stays else edges
    rounds = problem.schedule.rounds if problem.schedule else ()
    needed = merge(
        problem.jumps, *(held.breaks for held in rounds), [problem.tail.age] if problem.tail else [], end=host.end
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


def first_times(problem: Problem, period: float, size: int) -> Mesh:
    assert problem.schedule and problem.schedule.period
    edges, own = switches(problem, period), problem.schedule.period
    if len(landmarks := problem.schedule.landmarks(0.0, period)) > 2 * period / own:
        edges = merge(edges, landmarks[np.abs(landmarks[:, None] - edges).min(axis=1) > 1e-5 * own], end=period)
    return time_mesh(split(edges, np.ceil(np.diff(edges) * 4 / own - 1e-9)), size)


def roughness_in_time(cycle: Cycle, change: Array | None = None) -> Array:
    """(piece, place): the last terms of the polynomials of the sizes, or of a change in them, over the `sizes`."""
    values = cycle.masses if change is None else change @ cycle.dynamics.to_masses
    sizes = cycle.by_piece(cycle.sizes)
    tails = (
        cycle.times.tails(cycle.by_piece(values).swapaxes(1, 2))
        / np.sqrt(sizes.min(axis=1))
        / np.sqrt(sizes.max(axis=1))
    )
    return tails if change is None else tails / np.abs(values / cycle.sizes).max()


def roughness_in_age(cycle: Cycle, change: Array | None = None) -> Array:
    """For each panel: the last terms of its polynomials, as a share of the people in their compartments."""
    dynamics, shape = cycle.dynamics, cycle.dynamics.field_shape
    values = (cycle.states if change is None else change) / cycle.sizes[:, dynamics.owners]
    errors, size = np.zeros(len(dynamics.edges) - 1), dynamics.field_size
    if size:
        tails = cycle.mean(dynamics.system.mesh.tails(values[:, :size].reshape(-1, *shape)))
        errors[: shape[0]] = (tails * dynamics.people[:size].reshape(shape).sum(axis=2)).max(axis=1)
    return errors if change is None else errors / (np.abs(values) @ dynamics.to_masses).max()


def finer_times(times: Mesh, excess: Array) -> Mesh:
    """With each piece cut as far as it takes to reduce its polynomials' last terms by the factor `excess`."""
    parts = np.clip(np.ceil(np.nan_to_num(excess, nan=1e9) ** (1 / (times.element.size - 1))), 1, 4)
    return Mesh(split(times.edges, np.where(times.widths > 1e-7 * times.edges[-1], parts, 1)), times.element)


def halved(edges: Array, errors: Array) -> Array:
    """With the panels halved whose errors are among the greatest."""
    marked = (errors > 0.1 * errors.max()) & (errors >= np.quantile(errors, 0.5)) & (errors > 1e-15)
    return split(edges, 1 + (marked & (np.diff(edges) > 1e-9 * edges[1:])))


def case_shares(cycle: Cycle) -> Array:
    """For each panel: the mean share of the infected in a unit of age."""
    dynamics, size = cycle.dynamics, cycle.dynamics.field_size
    shares, people = np.zeros(len(dynamics.edges) - 1), cycle.mean(cycle.coordinates[:, :size]) * dynamics.cases[:size]
    shares[: dynamics.panels] = np.abs(people.reshape(dynamics.field_shape).sum(axis=(1, 2)))
    return shares / np.diff(dynamics.edges)


def natural_frequency(cycle: Cycle) -> float:
    """Of the epidemic cycle, roughly: the root of the force of infection over the time for which infection lasts."""
    dynamics, infected = cycle.dynamics, cycle.problem.infected
    if cycle.disease_free:
        return 0.0
    chosen = np.linspace(0, len(cycle.states) - 1, 9).astype(int)
    times, (fields, _) = cycle.times.nodes.ravel()[chosen], dynamics.unpack(cycle.states[chosen])
    evolution = dynamics.at_times(times)
    forces = evolution.system.forces(dynamics.channels(evolution, cycle.states[chosen]))
    problem, people = evolution.system.problem, dynamics.system.profiles * dynamics.system.mesh.weights[:, None]
    ages, incidence, squares = dynamics.system.mesh.nodes, np.zeros(len(times)), np.zeros(len(times))
    for (origin, target), flow in problem.driven.items():
        if infected[target] and not infected[origin]:
            rate = problem.driven_rate(flow, ages, forces)[0]
            incidence += (rate * fields[:, :, origin] * people[:, origin]).sum(axis=(1, 2))
            squares += (rate**2 * fields[:, :, origin] * people[:, origin]).sum(axis=(1, 2))
    return float(
        np.sqrt(max(np.mean(squares / cycle.cases[chosen]) * cycle.mean(cycle.cases) / cycle.cases[chosen].mean(), 0))
    )


def oscillating_edges(cycle: Cycle, edges: Array, size: int, tol: float) -> Array:
    """The `edges`, cut so that panels carry a cohort's oscillation as far as the infections that it changes matter."""
    dynamics, natural, forced = cycle.dynamics, natural_frequency(cycle), 2 * np.pi / cycle.period
    middles = (edges[1:] + edges[:-1]) / 2
    panel = np.minimum(dynamics.edges.searchsorted(middles), len(dynamics.edges) - 1) - 1
    if not dynamics.panels or cycle.disease_free:
        return edges
    if not cycle.problem.host.ages:
        return split(edges, np.ceil(np.diff(edges) * min(max(natural, forced) / size, 12 / edges[-1])))
    shares = np.maximum.accumulate(case_shares(cycle)[::-1])[::-1][panel] * (panel < dynamics.panels)
    force = natural**2 / fastest_rate(cycle.problem)
    counts = np.ones(len(middles))
    for frequency, amplitude in ((natural, 1.0), (forced, min(3 * force * cycle.amplitude / forced, 1.0))):
        if frequency:
            # A panel passes on an oscillation with an error of about (e frequency width / 4 size)^(2 size).
            allowed = np.minimum(3 * tol * frequency / (amplitude * shares + 1e-300), 1.0)
            widths = 4 / np.e * size / frequency * allowed ** (1 / (2 * size + 2))
            counts = np.maximum(counts, np.where(allowed < 1, np.diff(edges) / widths, 1))
    return split(edges, np.ceil(counts * min(1.0, _MOST_PANELS / (counts - 1 + 1e-9).sum())))
