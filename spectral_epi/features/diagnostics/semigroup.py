"""The growth bound of the linearised semigroup, measured by evolving it in time. No eigenvalue enters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from age_operators.arrays import Array
from age_operators.convergence import ROUNDS, Round, converge
from age_operators.evolution.semigroup import RADIANS, Growth, growth
from age_operators.mesh.panels import Mesh
from age_operators.spectrum.counting import Counter
from age_operators.structured.continuous import ContinuousOperator
from spectral_epi.analysis.result import State, equilibrium_of
from spectral_epi.base.arithmetic import checked_arithmetic
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.progress import computation
from spectral_epi.equations.discretization import Settings
from spectral_epi.equations.flows import flow_rate
from spectral_epi.equations.meshing import fastest_rate
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.spectrum.essential import essential_edge
from spectral_epi.steady.spectrum.loops import Loop, loops_of

from ..operators.operator import AgeOperator, OperatorLoop, operator_loops, whole_of
from .perturbations import Linearised, galerkin, linearised, operator_on, require_state_or_operator
from .semigroup_result import GrowthBound
from .transients import PANEL_RADIANS, operator_transient, state_transient

Tick = Callable[[float], object]  # advances a progress bar

_SIZES = (8, 11, 14, 17, 20)  # nodes a panel in successive runs
_MAX_STEPS = 8000  # of one run
_RADIANS_A_TURN = 30  # to resolve while people pass once through life or a stay: the first five harmonics of its delay
_LEAD = 20  # a loop that is slower than another needs no more accuracy than the gap divided by this


@dataclass(frozen=True, eq=False)
class _Evolved:
    """A loop of feedback, of a state or of an operator."""

    counter: Counter
    edges: Array
    discretised: Callable[[Mesh], Linearised]
    # Until the first cohorts have died out, the norm can decay at a steady rate that is not the final one.
    earliest: float
    cut_off: tuple[float, float] = (0.0, 0.0)  # a rate between these two may have been shifted from the first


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


def _run(loop: _Evolved, level: int, rate: float, pace: float, tol: float, rival: float, tick: Tick) -> Growth:
    """One evolution of a loop, on a mesh made for the `rate` and `pace` known so far."""
    edges = loop.counter.edges_for(rate, pace, loop.edges, radians=PANEL_RADIANS)
    operator, space, *_ = loop.discretised(galerkin(edges, _SIZES[level]))

    def norm(state: Array) -> float:
        tick(1)
        return space.l1(state)

    longest = RADIANS / pace / 1.15**level
    return growth(operator, norm, longest, loop.earliest, partial(_enough, tol, rival), _MAX_STEPS)


def _refined(
    loop: _Evolved, level: int, earlier: Growth, pace: float, tol: float, rival: float, tick: Tick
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


def _of_state(loop: Loop) -> _Evolved:
    equilibrium, host = loop.equilibrium, loop.equilibrium.problem.host
    discretised = partial(linearised, equilibrium, block=loop.block, rarest=0.0)
    found = _Evolved(loop.counter, equilibrium.edges, discretised, min(3 * host.end, 12 * host.mean_age))
    edge = essential_edge(equilibrium, loop.block.components)
    return replace(found, cut_off=(edge.value, loop.floor)) if edge else found


def _of_operator(loop: OperatorLoop) -> _Evolved:
    whole = loop.whole
    discretised = partial(operator_on, whole, loop.names, 1, loop.block)
    found = _Evolved(loop.counter, whole.edges, discretised, min(3 * whole.edges[-1], 12 * whole.scale))
    return replace(found, cut_off=(whole.tail.edge, loop.floor)) if whole.tail else found


def _operator_pace(whole: ContinuousOperator) -> float:
    """The frequency to resolve: that of the delays, or any at which M or A alone would oscillate."""
    operator = whole.on(galerkin(whole.edges, 3))
    own = np.append(np.linalg.eigvals(operator.transport.matrices()), operator.pool_eigenvalues)
    return max(_RADIANS_A_TURN / whole.scale, 2 * float(np.abs(own.imag).max()))


def _loop_rates(
    loops: list[_Evolved], pace: float, tol: float, rival: float, tick: Tick
) -> list[tuple[Estimate, Growth]]:
    """The semigroup is block triangular, so it grows as its fastest loop of feedback does."""
    surveys, found = [(loop, _run(loop, 0, 0.0, pace, tol, rival, tick)) for loop in loops], []
    for loop, survey in sorted(surveys, key=lambda pair: -pair[1].rate):
        first = _refined(loop, 1, survey, pace, tol, rival, tick)
        rate, run = converge("a rate of growth", first, rounds=len(_SIZES) - 1, patience=ROUNDS).value
        if loop.cut_off[0] < rate.value < loop.cut_off[1]:
            rate = Estimate(rate.value, rate.error + rate.value - loop.cut_off[0])
        found.append((rate, run))
        rival = max(rival, rate.value)
    return found


@checked_arithmetic()
def growth_bound(state: State | AgeOperator, *, tol: float = 1e-5, progress: bool = True) -> GrowthBound:
    """The rate at which perturbations of a state grow in the L1 norm in the long run, and how far they grow first.

    It evolves the linearised system, or an operator's, in time, and uses the eigenvalues only to set the spectral
    bound beside the result. `tol` is the absolute error to reach in the rate.
    """
    require_state_or_operator(state)
    Settings(tol)
    with computation("evolving", shown=progress) as tick:
        if isinstance(state, AgeOperator):
            spectrum, time, pace = state.spectrum(), whole_of(state).scale, _operator_pace(whole_of(state))
            cohorts, transient = spectrum.essential_edge or Estimate(-np.inf, 0.0), partial(operator_transient, state)
            evolved = [_of_operator(loop) for loop in operator_loops(state)]
        else:
            equilibrium = equilibrium_of(state)
            spectrum, time, pace = state.spectrum, equilibrium.problem.host.mean_age, _pace(equilibrium)
            cohorts, transient = _cohort_decay(equilibrium), partial(state_transient, equilibrium)
            evolved = [_of_state(loop.on_all_ages) for loop in loops_of(equilibrium)]
        tol *= min(1, 60 / time)  # if the unit of time is days, say
        loops = _loop_rates(evolved, pace, tol, cohorts.value, tick)
        rates = [cohorts, *(rate for rate, _ in loops)]
        top = max(rate.value for rate in rates)
        error = max((rate.value + rate.error - top for rate in rates if rate.value > -np.inf), default=0.0)
        amplified = transient(pace, top)
    run = next((run for rate, run in loops if rate.value == top), None)
    history = (run.times, run.log_norms) if run else (np.empty(0), np.empty(0))
    return GrowthBound(Estimate(top, error), spectrum.bound, amplified, bool(error <= tol), *history)
