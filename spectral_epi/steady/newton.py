"""Solve for one steady state on one mesh."""

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.failure import Cause, Failure
from age_operators.newton import bracketed_root
from age_operators.structured.graphs import links_of, reachability

from ..base.errors import AccuracyError
from ..equations.problem import Problem
from ..equations.snapshot import Snapshot
from ..equations.system import System
from .sizes import Sizes, extinct

ROUNDING = 200 * EPS  # of a residual, relative to its unknown


def scales_of(problem: Problem, x: Array) -> Array:
    """A natural size for each unknown."""
    scales = np.ones(len(x))
    scales[problem.layout.forces] = np.abs(x[problem.layout.forces]).max() or 1.0
    scales[problem.layout.shift] = 1.0 if problem.density_dependent else 1 / problem.host.mean_age
    scales[problem.layout.totals] = problem.total_units
    return scales


def solve_steady(system: System, x: Array, solved: bool = False) -> Snapshot | Failure:
    """Newton's method from a good guess. Forces and shares of births that are exactly zero stay so if they can.

    If x was `solved` on another mesh, and holds to rounding on this one too, no Jacobian is formed.
    """
    if system.problem.density_dependent and not x[system.layout.births].any():
        return system.at(x)  # nobody lives
    free = x != 0
    free[system.layout.shift] = True
    previous = np.inf
    for _ in range(25):
        with np.errstate(all="ignore"):
            snapshot = system.at(x)
            free |= snapshot.residual != 0
            if not free.any() or (solved and (np.abs(snapshot.residual) <= ROUNDING * np.abs(x)).all()):
                return snapshot
            residual, jacobian = snapshot.equations()
        if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
            return Failure(Cause.NOT_FINITE)
        scales = scales_of(system.problem, x)
        rows = np.where(system.layout.is_force(system.layout.indices), scales, 1.0)
        rows[system.layout.totals] = scales[system.layout.totals]
        step = np.zeros(len(x))
        # Least squares, because births can leave a family of steady states, any of which will do.
        scaled = (jacobian * scales / rows[:, None])[np.ix_(free, free)]
        solve = np.linalg.solve if x[system.layout.forces].any() else lambda a, b: np.linalg.lstsq(a, b, rcond=1e-12)[0]
        try:
            step[free] = -solve(scaled, (residual / rows)[free])
        except np.linalg.LinAlgError:
            return Failure(Cause.SINGULAR)
        size = np.abs(step).max()
        if size < 3e-8 or (np.abs(residual / rows)[free].max() < 1e-13 and previous / 4 < size < 0.05):
            return snapshot.moved(step * scales, jacobian)
        x, previous = x + step * scales * min(1, 0.5 / size), size
    return Failure(Cause.ITERATIONS)


def _births_among(system: System, x: Array, allowed: Array) -> Array | None:
    """x with the shares of newborns and the growth rate or size that its forces give, if only `allowed` are born."""
    layout = system.layout
    if system.problem.density_dependent or layout.totals.stop > layout.totals.start:
        return Sizes(system, x[layout.forces], allowed).greatest()
    born = layout.indices[layout.births][allowed[system.problem.newborns]]
    x, shift = np.where(layout.is_force(layout.indices), x, 0.0), 0.0
    if not len(born):
        return None

    @np.errstate(all="ignore")
    def offspring(shift: float) -> Array:
        x[layout.shift] = shift
        there = system.at(x.copy())
        slope = (system.feedback.births.slope(x, there.observed)[1] @ there.observed_slope)[
            np.ix_(born - layout.rank, born)
        ]
        if not system.problem.host.ages and not (slope >= -1e-12).all():  # the shift is past a rate of decay
            return np.full(slope.shape, 1e100)
        return np.maximum(slope, 0)

    def excess(shift: float) -> float:
        return float(np.log(np.abs(np.linalg.eigvals(offspring(shift))).max() + 1e-300))

    if not system.problem.conserved:
        step, here = 1 / system.problem.host.mean_age, excess(0.0)
        if here < -600:
            return None
        far = np.sign(here) * step
        while here and (there := excess(far)) * here > 0:
            far *= 2
            if abs(far) > 1e3 * step:
                return None
        shift = bracketed_root(excess, 0.0, far, here, there, 1e-10 * step) if here else 0.0
    generations = np.eye(len(born)) + offspring(shift)
    for _ in range(40):
        generations = generations @ generations
        generations /= generations.max()
    shares = generations[:, 0] if generations[:, 0].sum() > 1e-6 else generations.sum(axis=1)
    x[born] = np.where(shares > 1e-12 * shares.max(), shares, 0) / shares.sum()
    return x


def under_forces(system: System, forces: Array) -> Array | None:
    """The unknowns of the population that settles under forces held fixed; None if it dies out."""
    x = np.zeros(system.size)
    x[system.layout.forces] = forces
    return _births_among(system, x, np.ones(system.problem.width, dtype=bool)) if system.size > system.rank else x


def disease_free(system: System) -> Snapshot:
    """The greatest, where the size matters; and the empty state if there is no other."""
    x: Array | None = np.zeros(system.size)
    if system.size > system.rank:
        x = _births_among(system, np.zeros(system.size), ~system.problem.infected)
    if x is None and system.problem.density_dependent:
        x = extinct(system)
    snapshot = None if x is None else solve_steady(system, x)
    if not snapshot:
        raise AccuracyError("No disease-free state was found. Uninfected mothers must have births.")
    return snapshot


def boundary_guess(system: System) -> Array | None:
    """A state with only infected compartments occupied, if some of them keep all their members and offspring."""
    problem = system.problem
    born = [
        pair for pair, share in problem.shares.items() if pair[0] in problem.fertility and share(problem.probes).any()
    ]
    closed = np.asarray(~reachability(links_of(problem.width, problem.acting + born))[~problem.infected].any(axis=0))
    if not closed.any() or (problem.totals and not len(problem.newborns)):
        return None
    x = np.zeros(system.size)
    for _ in range(3):  # births and forces follow from each other
        if (settled := _births_among(system, x, closed)) is None:
            return None
        x = settled
        x[system.layout.forces] = system.at(x).image[system.layout.forces]
    return x


def first_generation(system: System) -> Array | None:
    """The population that settles under no force but imports, with the forces that it then exerts.

    It is near a state if imported cases cause few more, or if mothers alone sustain the infection.
    """
    x = under_forces(system, np.zeros(system.rank))
    if x is not None:
        x[system.layout.forces] = system.at(x).image[system.layout.forces]
    return x


def same_channels(old: Problem, new: Problem) -> bool:
    return old is new or (old.identity is not None and old.identity == new.identity)


def carry(x: Array, old: Problem, new: Problem) -> Array:
    """The unknowns of one problem in the channels of another with the same structure."""
    if same_channels(old, new):
        return x
    parts = [
        x[was.channels]
        if was.kernel is now.kernel
        else now.to_channels @ (was.for_each_copy(was.kernel.row_matrix(now.kernel.ages)) @ x[was.channels])
        for was, now in zip(old.forces, new.forces, strict=True)
    ]
    return np.concatenate([*parts, x[old.rank :]])
