"""The growth bound of the linearised semigroup, measured by evolving it in time. No eigenvalue enters."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import combinations, product

import numpy as np

from age_operators.arrays import Array
from age_operators.convergence import ROUNDS, Round, converge
from age_operators.evolution.semigroup import RADIANS, Growth, PadeStep, growth, lengthening_steps
from age_operators.mesh.panels import limit_width, split
from spectral_epi.analysis.result import State, equilibrium_of
from spectral_epi.analysis.selection import require_state
from spectral_epi.base.arithmetic import checked_arithmetic
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.progress import computation
from spectral_epi.equations.discretization import Settings
from spectral_epi.equations.flows import flow_rate
from spectral_epi.equations.meshing import fastest_rate
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.spectrum.essential import essential_edge
from spectral_epi.steady.spectrum.loops import Loop, loops_of

from .perturbations import Linearised, galerkin, linearised
from .semigroup_result import GrowthBound, Transient

Tick = Callable[[float], object]  # advances a progress bar

_SIZES = (8, 11, 14, 17, 20)  # nodes a panel in successive runs
_MAX_STEPS = 8000  # of one run
_RADIANS_A_TURN = 30  # to resolve while people pass once through life or a stay: the first five harmonics of its delay
_LEAD = 20  # a loop that is slower than another needs no more accuracy than the gap divided by this
_FOLLOWED = 2.5  # mean ages, for which a transient is followed: about a lifetime
_DISCOUNTED = 40  # or until this power of e is divided out: any longer, and only the error in that rate would show
_SPREAD = 1 / 15  # of the mean age: the standard deviation of the age group in a transient
_PANEL_RADIANS = 9.0  # of that pace across a panel, which the fewest nodes still carry


def _pace(equilibrium: Equilibrium) -> float:
    """The frequency to resolve. Epidemics oscillate at about the geometric mean of the force and the recovery rate."""
    fine, problem, mesh = equilibrium.fine, equilibrium.problem, equilibrium.fine.system.mesh
    forces = np.zeros(fine.field.shape)
    for origin, target in problem.driven:
        if problem.infected[target] and not problem.infected[origin]:
            forces[:, origin] += flow_rate(problem, (origin, target), mesh.nodes, fine.forces)
    infections = fine.system.space.masses(forces * fine.field).sum()
    force = fine.system.space.masses(forces**2 * fine.field).sum() / infections if infections > 0 else 0.0
    turnover = max([1 / problem.host.mean_age, *(fine.prevalence[i] / stay.mean for i, stay in problem.stays.items())])
    return max(np.sqrt(max(force, 0.0) * fastest_rate(problem)), _RADIANS_A_TURN * turnover)


def _enough(tol: float, rival: float, rate: float) -> float:
    """The accuracy that a loop's rate needs. It is less if the loop is clearly slower than its `rival`."""
    return max(tol / 2, (rival - rate) / _LEAD)


def _run(loop: Loop, level: int, rate: float, pace: float, tol: float, rival: float, tick: Tick) -> Growth:
    """One evolution of a loop, on a mesh made for the `rate` and `pace` known so far."""
    equilibrium, host = loop.equilibrium, loop.equilibrium.problem.host
    edges = loop.counter.edges_for(rate, pace, equilibrium.edges, radians=_PANEL_RADIANS)
    operator, space, *_ = linearised(equilibrium, galerkin(edges, _SIZES[level]), loop.block, rarest=0.0)

    def norm(state: Array) -> float:
        tick(1)
        return space.l1(state)

    # Until the first cohorts have died out, the norm can decay at a steady rate that is not the final one.
    earliest = min(3 * host.end, 12 * host.mean_age)
    longest = RADIANS / pace / 1.15**level
    return growth(operator, norm, longest, earliest, partial(_enough, tol, rival), _MAX_STEPS)


def _refined(
    loop: Loop, level: int, earlier: Growth, pace: float, tol: float, rival: float, tick: Tick
) -> Round[tuple[Estimate, Growth]]:
    """On a finer mesh and with shorter steps than the `earlier` run, which gives the error."""
    pace = min(max(pace, 1.1 * earlier.frequency), 2 * pace)
    run = _run(loop, level, earlier.rate, pace, tol, rival, tick)
    change = abs(run.rate - earlier.rate)
    unsettled = run.error + earlier.error if run.error > tol else 0.0  # which no finer mesh would reduce
    rate = Estimate(run.rate, change + run.error + 1e-10 * (pace + abs(run.rate)))
    finer = partial(_refined, loop, level + 1, run, pace, tol, rival, tick)
    allowed = max(_enough(tol, rival, run.rate), unsettled)
    return Round((rate, run), change, allowed, f"{_SIZES[level]} nodes a panel", finer)


def _cohort_decay(equilibrium: Equilibrium) -> Estimate:
    """The rate at which a perturbation carried by one cohort fades in the end: minus infinity if none is left.

    Those who entered a stay together can only leave it, so for them it is the last rate of leaving, which is the edge.
    """
    from scipy.linalg import expm

    edge, host = essential_edge(equilibrium), equilibrium.problem.host
    if not (edge and host.unbounded):
        return edge or Estimate(-np.inf, 0.0)
    operator = equilibrium.generator(equilibrium.edges, "fine")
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


def _loop_rates(equilibrium: Equilibrium, tol: float, rival: float, tick: Tick) -> list[tuple[Estimate, Growth]]:
    """The semigroup is block triangular, so it grows as its fastest loop of feedback does."""
    pace, loops = _pace(equilibrium), [loop.on_all_ages for loop in loops_of(equilibrium)]
    surveys, found = [(loop, _run(loop, 0, 0.0, pace, tol, rival, tick)) for loop in loops], []
    for loop, survey in sorted(surveys, key=lambda pair: -pair[1].rate):
        first = _refined(loop, 1, survey, pace, tol, rival, tick)
        rate, run = converge("a rate of growth", first, rounds=len(_SIZES) - 1, patience=ROUNDS).value
        edge = essential_edge(equilibrium, loop.block.components)
        if edge and edge.value < rate.value < loop.floor:  # the cut-off can shift the rate this far
            rate = Estimate(rate.value, rate.error + rate.value - edge.value)
        found.append((rate, run))
        rival = max(rival, rate.value)
    return found


class _Transients:
    """Evolutions of the whole generator on one mesh, discounted by `shift`, which share their factorisations."""

    def __init__(self, linear: Linearised, longest: float, shift: float, mean_age: float) -> None:
        self.linear, self.space, self.spread = linear, linear.space, _SPREAD * mean_age
        self.steps: list[PadeStep] = []
        self.times = [0.0]
        for step in lengthening_steps(linear.operator, longest, shift):
            self.steps.append(step)
            self.times.append(self.times[-1] + step.duration)
            time = self.times[-1]
            if time >= _FOLLOWED * mean_age or time * shift >= _DISCOUNTED or len(self.steps) >= _MAX_STEPS // 4:
                break

    def transfer(self, pair: tuple[int, int], age: float | None = None) -> Array:
        """The perturbation that moves people from one compartment to another: near an age, or else evenly."""
        places, nodes = self.linear.places, self.linear.nodes
        moved = (places == pair[1]) - 1.0 * (places == pair[0])
        if age is not None:  # it vanishes at birth, or a jump would travel with the cohort and ring on the mesh
            ages = np.nan_to_num(nodes) / self.spread
            moved *= np.exp(-((ages - age / self.spread) ** 2) / 2) * -np.expm1(-(ages**2) / 2)
        return self.space.state(moved)

    def norms(self, states: Array, mixtures: Array) -> tuple[Array, list[tuple[Array, int]]]:
        """The norms (time, mixture) of combinations of the evolving states. Also the largest of them, with its step,
        at the peak and at the end.
        """
        norms: list[list[float]] = []
        top, peak = 0.0, (states[0], 0)
        for number, step in enumerate([*self.steps, None]):
            mixed = np.tensordot(mixtures, states, 1)
            norms.append([self.space.l1(state) for state in mixed])
            last = mixed[np.argmax(norms[-1])], number
            if max(norms[-1]) > top:
                top, peak = max(norms[-1]), last
            if step is None or np.max(norms[-6:]) < 0.25 * top:
                break
            states = np.array([step(state) for state in states])
        return np.array(norms) / norms[0], [peak, last]

    def influence(self, state: Array, steps: int) -> Array:
        """What a unit added to each entry at the start adds to the norm of `state`, so many steps later."""
        adjoint = self.space.completed_transposed(np.sign(self.space.completed(state)) * self.space.measure)
        for step in reversed(self.steps[:steps]):
            adjoint = step.transposed(adjoint)
        return adjoint


def _transient(equilibrium: Equilibrium, rate: float) -> Transient:
    """Find the transfer between two compartments, and then any age group, that is amplified most."""
    problem, pace, shift = equilibrium.problem, _pace(equilibrium), max(rate, 0.0)
    host, spread = problem.host, _SPREAD * problem.host.mean_age
    edges = equilibrium.edges
    edges = limit_width(edges, _PANEL_RADIANS / pace, np.diff(edges) * (edges[:-1] < 8 * host.mean_age))
    # A sudden inflow sends a jump along a stay. It rings at any degree, and only narrower panels show by how much.
    finer = split(edges, 2) if problem.stays else edges
    coarse, fine = (
        _Transients(linearised(equilibrium, mesh), radians / pace, shift, host.mean_age)
        for mesh, radians in ((galerkin(edges, 8), 2.0), (galerkin(finer, 11), 1.4))
    )
    # By linearity, transfers out of the first compartment of a group give all the others within it.
    groups = [group.tolist() for group in problem.conserved_groups or [np.arange(problem.width)]]
    pairs = [pair for group in groups for pair in combinations(group, 2)]
    basis = [(group[0], k) for group in groups for k in group[1:]]
    units = np.eye(problem.width)[:, [k for _, k in basis]]
    evenly = np.array([coarse.transfer(pair) for pair in basis])
    largest = coarse.norms(evenly, np.array([units[j] - units[i] for i, j in pairs]))[1]
    influences = [coarse.influence(state, steps) for state, steps in largest]

    def gain(choice: tuple[tuple[int, int], float | None]) -> float:
        """Rounded, so that a tie goes to the first choice, which is the one furthest from the ends of life."""
        state = coarse.transfer(*choice)
        return round(max(abs((influence * state).sum()) for influence in influences) / coarse.space.l1(state), 6)

    ages = np.arange(spread, min(host.end, 3 * host.mean_age), spread / 2)
    ages = ages[np.abs(ages - host.mean_age).argsort()]
    centres = (
        ages[host.profile(ages) > 1e-6 / host.end].tolist() if equilibrium.fine.system.space.age_panels else [None]
    )
    pair, age = max(product(pairs, centres), key=gain)
    rough, curve = (run.norms(run.transfer(pair, age)[None], np.eye(1))[0][:, 0] for run in (coarse, fine))
    times, peak = np.array(fine.times[: len(curve)]), int(curve.argmax())
    # The two peaks could agree by chance, so the curves are compared beside the rough one too.
    beside = np.abs(np.arange(len(rough)) - rough.argmax()) <= 2
    apart = np.abs(rough - np.interp(coarse.times[: len(rough)], times, curve))[beside].max()
    between_steps = curve[peak] - curve[max(peak - 1, 0) : peak + 2].min() if peak else 0.0
    error = max(2 * abs(curve[peak] - rough.max()), apart) + between_steps / 4 + 1e-4 * curve[peak]
    names = problem.names[pair[0]], problem.names[pair[1]]
    return Transient(Estimate(curve[peak], error), fine.times[peak], names, age, times, curve)


@checked_arithmetic()
def growth_bound(state: State, *, tol: float = 1e-5, progress: bool = True) -> GrowthBound:
    """The rate at which perturbations of a state grow in the L1 norm in the long run, and how far they grow first.

    It evolves the linearised system in time, and uses the eigenvalues only to set the spectral bound beside the
    result. `tol` is the absolute error to reach in the rate.
    """
    require_state(state)
    Settings(tol)
    equilibrium = equilibrium_of(state)
    tol *= min(1, 60 / equilibrium.problem.host.mean_age)  # if the unit of time is days, say
    with computation("evolving", shown=progress) as tick:
        cohorts = _cohort_decay(equilibrium)
        loops = _loop_rates(equilibrium, tol, cohorts.value, tick)
        rates = [cohorts, *(rate for rate, _ in loops)]
        top = max(rate.value for rate in rates)
        error = max((rate.value + rate.error - top for rate in rates if rate.value > -np.inf), default=0.0)
        transient = _transient(equilibrium, top)
    run = next((run for rate, run in loops if rate.value == top), None)
    history = (run.times, run.log_norms) if run else (np.empty(0), np.empty(0))
    return GrowthBound(Estimate(top, error), state.spectrum.bound, transient, bool(error <= tol), *history)
