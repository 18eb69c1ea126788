"""The growth bound of the linearised semigroup, measured by evolving it in time. No eigenvalue enters."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.norms import Space
from age_operators.evolution.semigroup import RADIANS, Growth, PadeStep, growth, lengthening_steps
from age_operators.mesh.panels import limit_width
from age_operators.structured.operator import StructuredOperator
from spectral_epi.analysis.result import State, equilibrium_of
from spectral_epi.analysis.selection import require_state
from spectral_epi.base.arithmetic import checked_arithmetic
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.progress import computation
from spectral_epi.equations.discretization import Settings
from spectral_epi.equations.meshing import fastest_rate, graded
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.spectrum.essential import essential_edge
from spectral_epi.steady.spectrum.loops import Loop, loops_of

from .perturbations import following_profile, galerkin, linearised, require_norm
from .semigroup_result import GrowthBound, Transient

Tick = Callable[[float], object]  # advances a progress bar

_SIZES = (8, 11, 14, 17, 20)  # nodes a panel in successive runs
_MAX_STEPS = 8000  # of one run


def _pace(equilibrium: Equilibrium) -> float:
    """The frequency to resolve. Epidemics oscillate at about the geometric mean of the force and the recovery rate."""
    system, problem = equilibrium.fine.system, equilibrium.problem
    forces = equilibrium.fine.infection_rates()
    infections = forces * system.people[:, None] * equilibrium.fine.field
    force = (forces * infections).sum() / infections.sum() if infections.sum() > 0 else 0.0
    return max(np.sqrt(max(force, 0.0) * fastest_rate(problem)), 30 / problem.host.mean_age)


def _edges(equilibrium: Equilibrium, rate: float) -> Array:
    problem, edges = equilibrium.problem, equilibrium.edges
    fastest = fastest_rate(problem)
    return graded(problem, edges, fastest + rate) if rate > 0.3 * fastest else edges


def _run(loop: Loop, level: int, rate: float, pace: float, tol: float, rival: float, tick: Tick) -> Growth:
    """One evolution of a loop, on a mesh made for the `rate` and `pace` known so far."""
    equilibrium, host = loop.equilibrium, loop.equilibrium.problem.host
    edges = loop.counter.edges_for(rate, pace, _edges(equilibrium, rate), radians=9.0)
    operator, space = linearised(equilibrium, galerkin(edges, _SIZES[level]), loop.block, rarest=0.0)

    def norm(field: Array) -> float:
        tick(1)
        return space.l1(field)

    # Until the first cohorts have died out, the norm can decay at a steady rate that is not the final one.
    earliest = min(3 * host.end, 12 * host.mean_age)
    longest = RADIANS / pace / 1.15**level
    return growth(operator, norm, longest, earliest, lambda now: max(tol / 2, (rival - now) / 20), _MAX_STEPS)


def _refined(loop: Loop, run: Growth, pace: float, tol: float, rival: float, tick: Tick) -> tuple[Estimate, Growth]:
    """Finer meshes and shorter steps, until two runs agree or the loop is clearly slower than its `rival`."""
    for level in range(1, len(_SIZES)):
        pace = min(max(pace, 1.1 * run.frequency), 2 * pace)
        earlier, run = run, _run(loop, level, run.rate, pace, tol, rival, tick)
        change = abs(run.rate - earlier.rate)
        if change <= max(tol / 2, (rival - run.rate) / 20) or (run.error > tol and change <= run.error + earlier.error):
            break
    return Estimate(run.rate, change + run.error + 1e-10 * (pace + abs(run.rate))), run


def _cohort_decay(equilibrium: Equilibrium) -> Estimate:
    """On unbounded ages, the rate at which a perturbation carried by one cohort fades in its old age."""
    from scipy.linalg import expm

    operator, host = equilibrium.generator(equilibrium.edges, "fine"), equilibrium.problem.host
    ages = np.linspace(0, host.end, 401)
    middles = operator.mesh.interpolate(operator.transport.matrices().transpose(0, 2, 3, 1), (ages[1:] + ages[:-1]) / 2)
    cohort, logs = np.eye(operator.width), np.log(host.profile(ages))
    for k, local in enumerate(middles):
        gentlest = np.diag(local).max()
        cohort = expm((local - gentlest * np.eye(len(local))) * ages[1]) @ cohort
        size = np.abs(cohort).sum(axis=0).max()
        cohort /= size
        logs[k + 1 :] += np.log(size) + gentlest * ages[1]
    earlier, later = np.diff(logs[[200, 300, 400]]) / ages[100]
    return Estimate(later, 4 * abs(later - earlier) + 1e-10 * abs(later))


def _loop_rates(equilibrium: Equilibrium, tol: float, tick: Tick) -> list[tuple[Estimate, Growth]]:
    """The semigroup is block triangular, so it grows as its fastest loop of feedback does."""
    pace, host = _pace(equilibrium), equilibrium.problem.host
    loops = [loop.on_all_ages for loop in loops_of(equilibrium)]
    surveys = [(loop, _run(loop, 0, 0.0, pace, tol, -np.inf, tick)) for loop in loops]
    found, rival = [], -np.inf
    for loop, survey in sorted(surveys, key=lambda pair: -pair[1].rate):
        rate, run = _refined(loop, survey, pace, tol, rival, tick)
        edge = essential_edge(equilibrium, loop.block.components)
        if edge and rate.value < edge.value + 6 / host.cutoff:  # cutting off the ages can shift the rate this far
            rate = Estimate(rate.value, rate.error + abs(rate.value - edge.value))
        found.append((rate, run))
        rival = max(rival, rate.value)
    return found


def _transfer(equilibrium: Equilibrium, pair: tuple[int, int], shape: Array) -> Array:
    """The perturbation that moves a share `shape` of each age from one compartment to another."""
    change = np.zeros(equilibrium.problem.width)
    change[list(pair)] = -1, 1
    return change[equilibrium.kept, None] * shape[:, None]


class _Transients:
    """Evolutions of the whole generator on one mesh, discounted by `shift`, which share their factorisations."""

    def __init__(self, operator: StructuredOperator, space: Space, longest: float, shift: float, end: float) -> None:
        self.nodes, self.space = operator.mesh.nodes, space
        self.steps: list[PadeStep] = []
        self.times = [0.0]
        for step in lengthening_steps(operator, longest, shift):
            self.steps.append(step)
            self.times.append(self.times[-1] + step.duration)
            if self.times[-1] >= end or len(self.steps) >= _MAX_STEPS // 4:
                break

    def norms(self, fields: Array, mixtures: Array) -> tuple[Array, list[tuple[Array, int]]]:
        """The norms (time, mixture) of combinations of the evolving fields. Also the largest of them, with its step,
        at the peak and at the end.
        """
        norms: list[list[float]] = []
        top, peak = 0.0, (fields[0], 0)
        for number, step in enumerate([*self.steps, None]):
            mixed = np.tensordot(mixtures, fields, 1)
            norms.append([self.space.l1(field) for field in mixed])
            last = mixed[np.argmax(norms[-1])], number
            if max(norms[-1]) > top:
                top, peak = max(norms[-1]), last
            if step is None or np.max(norms[-6:]) < 0.25 * top:
                break
            fields = np.array([step(field) for field in fields])
        return np.array(norms) / norms[0], [peak, last]

    def influence(self, field: Array, steps: int) -> Array:
        """What a unit added at each node at the start adds to the norm of `field`, so many steps later."""
        signs = np.sign(self.space.completed(field)) * self.space.measure[:, None]
        adjoint = self.space.completed_transposed(signs)
        for step in reversed(self.steps[:steps]):
            adjoint = step.transposed(adjoint)
        return adjoint


def _transient(equilibrium: Equilibrium, rate: float) -> Transient:
    """Find the transfer between two compartments, and then the age group, that is amplified most."""
    problem, pace, shift = equilibrium.problem, _pace(equilibrium), max(rate, 0.0)
    host, spread = problem.host, problem.host.mean_age / 15
    edges = following_profile(problem, _edges(equilibrium, shift))
    edges = limit_width(edges, 9 / pace, np.diff(edges) * (edges[:-1] < 8 * host.mean_age))
    coarse, fine = (
        _Transients(*linearised(equilibrium, galerkin(edges, size)), radians / pace, shift, 2.5 * host.mean_age)
        for size, radians in ((8, 2.0), (11, 1.4))
    )

    def bump(run: _Transients, age: float) -> Array:
        # It vanishes at birth, or a jump would travel with the cohort and ring on the mesh.
        return np.exp(-(((run.nodes - age) / spread) ** 2) / 2) * -np.expm1(-((run.nodes / spread) ** 2) / 2)

    # By linearity, transfers out of the first compartment of a group give all the others within it.
    groups = [group.tolist() for group in problem.conserved_groups or [np.arange(problem.width)]]
    pairs = [pair for group in groups for pair in combinations(group, 2)]
    basis = [(group[0], k) for group in groups for k in group[1:]]
    units = np.eye(problem.width)[:, [k for _, k in basis]]
    everywhere = [_transfer(equilibrium, pair, np.ones_like(coarse.nodes)) for pair in basis]
    largest = coarse.norms(np.array(everywhere), np.array([units[j] - units[i] for i, j in pairs]))[1]
    influences = [coarse.influence(field, steps) for field, steps in largest]

    def gain(choice: tuple[tuple[int, int], float]) -> float:
        field = _transfer(equilibrium, choice[0], bump(coarse, choice[1]))
        return max(abs((influence * field).sum()) for influence in influences) / coarse.space.l1(field)

    ages = np.arange(spread, min(host.end, 3 * host.mean_age), spread / 2)
    pair, age = max(((pair, age) for pair in pairs for age in ages[host.profile(ages) > 1e-6 / host.end]), key=gain)
    rough, curve = (
        run.norms(_transfer(equilibrium, pair, bump(run, age))[None], np.eye(1))[0][:, 0] for run in (coarse, fine)
    )
    peak = int(curve.argmax())
    between_steps = curve[peak] - curve[max(peak - 1, 0) : peak + 2].min() if peak else 0.0
    names = problem.names
    return Transient(
        Estimate(curve[peak], 2 * abs(curve[peak] - rough.max()) + between_steps / 4 + 1e-4 * curve[peak]),
        fine.times[peak],
        (names[pair[0]], names[pair[1]]),
        float(age),
        np.array(fine.times[: len(curve)]),
        curve,
    )


@checked_arithmetic()
def growth_bound(state: State, *, tol: float = 1e-5, progress: bool = True) -> GrowthBound:
    """The rate at which perturbations of a state grow in the L1 norm in the long run, and how far they grow first.

    It evolves the linearised system in time, and uses the eigenvalues only to set the spectral bound beside the
    result. `tol` is the absolute error to reach in the rate.
    """
    require_state(state)
    Settings(tol)
    equilibrium = equilibrium_of(state)
    require_norm(equilibrium.problem.model, "a growth bound")
    tol *= min(1, 60 / equilibrium.problem.host.mean_age)  # if the unit of time is days, say
    with computation("evolving", shown=progress) as tick:
        loops = _loop_rates(equilibrium, tol, tick)
        rates = [rate for rate, _ in loops] + ([_cohort_decay(equilibrium)] if essential_edge(equilibrium) else [])
        top = max((rate.value for rate in rates), default=-np.inf)
        error = max((rate.value + rate.error - top for rate in rates), default=0.0)
        transient = _transient(equilibrium, top)
    run = next((run for rate, run in loops if rate.value == top), None)
    history = (run.times, run.log_norms) if run else (np.empty(0), np.empty(0))
    return GrowthBound(Estimate(top, error), state.spectrum.bound, transient, bool(error <= tol), *history)
