"""The perturbation that the linearised semigroup amplifies most before it decays."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, product

import numpy as np

from age_operators.arrays import Array
from age_operators.evolution.semigroup import PadeStep, lengthening_steps
from age_operators.mesh.panels import Mesh, limit_width, merge, split
from spectral_epi.base.estimate import Estimate
from spectral_epi.steady.equilibrium import Equilibrium

from ..operators.operator import AgeOperator, whole_of
from .perturbations import Linearised, galerkin, linearised, operator_on
from .semigroup_result import Transient

Pair = tuple[int, int]  # the places that lose and that gain; -1 for none
Choice = tuple[Pair, float | None]  # and the age

PANEL_RADIANS = 9.0  # of the frequency to resolve, across a panel, which the fewest nodes still carry
_MAX_STEPS = 2000
_FOLLOWED = 2.5  # mean ages, for which a transient is followed: about a lifetime
_DISCOUNTED = 40  # or until this power of e is divided out: any longer, and only the error in that rate would show
_SPREAD = 1 / 15  # of the mean age: the standard deviation of the age group in a transient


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
            if time >= _FOLLOWED * mean_age or time * shift >= _DISCOUNTED or len(self.steps) >= _MAX_STEPS:
                break

    def transfer(self, pair: Pair, age: float | None = None) -> Array:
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


def _runs(
    discretised: Callable[[Mesh], Linearised], edges: Array, jumps: bool, pace: float, rate: float, mean_age: float
) -> list[_Transients]:
    """A coarse one and a fine one."""
    edges = limit_width(edges, PANEL_RADIANS / pace, np.diff(edges) * (edges[:-1] < 8 * mean_age))
    # A sudden inflow sends a jump along the mesh. It rings at any degree, and only narrower panels show by how much.
    meshes = (galerkin(edges, 8), 2.0), (galerkin(split(edges, 2) if jumps else edges, 11), 1.4)
    return [_Transients(discretised(mesh), radians / pace, max(rate, 0.0), mean_age) for mesh, radians in meshes]


def _centres(end: float, mean_age: float) -> Array:
    """Of age groups, those furthest from the ends of life first."""
    ages = np.arange(_SPREAD * mean_age, min(end, 3 * mean_age), _SPREAD * mean_age / 2)
    return ages[np.abs(ages - mean_age).argsort()]


def _most_amplified(
    runs: list[_Transients], basis: list[Pair], mixtures: Array, choices: list[Choice], names: Sequence[str]
) -> Transient:
    """The `mixtures` of the `basis` give each pair among the choices, spread evenly over the ages."""
    coarse, fine = runs
    largest = coarse.norms(np.array([coarse.transfer(pair) for pair in basis]), mixtures)[1]
    influences = [coarse.influence(state, steps) for state, steps in largest]

    def gain(choice: Choice) -> float:
        """Rounded, so that a tie goes to the first choice."""
        state = coarse.transfer(*choice)
        return round(max(abs((influence * state).sum()) for influence in influences) / coarse.space.l1(state), 6)

    pair, age = max(choices, key=gain)
    rough, curve = (run.norms(run.transfer(pair, age)[None], np.eye(1))[0][:, 0] for run in (coarse, fine))
    times, peak = np.array(fine.times[: len(curve)]), int(curve.argmax())
    # The two peaks could agree by chance, so the curves are compared beside the rough one too.
    beside = np.abs(np.arange(len(rough)) - rough.argmax()) <= 2
    apart = np.abs(rough - np.interp(coarse.times[: len(rough)], times, curve))[beside].max()
    between_steps = curve[peak] - curve[max(peak - 1, 0) : peak + 2].min() if peak else 0.0
    error = max(2 * abs(curve[peak] - rough.max()), apart) + between_steps / 4 + 1e-4 * curve[peak]
    changed = tuple(names[place] for place in pair if place >= 0)
    return Transient(Estimate(curve[peak], error), fine.times[peak], changed, age, times, curve)


def state_transient(equilibrium: Equilibrium, pace: float, rate: float) -> Transient:
    """Among the transfers of people between two compartments, in any age group."""
    problem, host = equilibrium.problem, equilibrium.problem.host
    runs = _runs(partial(linearised, equilibrium), equilibrium.edges, bool(problem.stays), pace, rate, host.mean_age)
    # By linearity, transfers out of the first compartment of a group give all the others within it.
    groups = [group.tolist() for group in problem.conserved_groups or [np.arange(problem.width)]]
    pairs = [pair for group in groups for pair in combinations(group, 2)]
    basis = [(group[0], k) for group in groups for k in group[1:]]
    units, ages = np.eye(problem.width)[:, [k for _, k in basis]], _centres(host.end, host.mean_age)
    has_ages = equilibrium.fine.system.space.age_panels
    choices = list(product(pairs, ages[host.profile(ages) > 1e-6 / host.end].tolist() if has_ages else [None]))
    return _most_amplified(runs, basis, np.array([units[j] - units[i] for i, j in pairs]), choices, problem.names)


def operator_transient(operator: AgeOperator, pace: float, rate: float) -> Transient:
    """Among the changes to one entry of x, or of u in any age group."""
    whole, names = whole_of(operator), operator.components
    end = max(whole.edges[-1], (3 + _FOLLOWED) * whole.scale) if whole.tail else whole.edges[-1]
    discretised, edges = partial(operator_on, whole, names, 1, None), merge(whole.edges, end=end)
    runs = _runs(discretised, edges, len(names) > whole.width, pace, rate, whole.scale)
    basis, ages = [(-1, k) for k in range(len(names))], _centres(end, whole.scale).tolist()
    choices = [*product(basis[whole.width :], [None]), *product(basis[: whole.width], ages)]
    found = _most_amplified(runs, basis, np.eye(len(basis)), choices, names)
    return found if found.age is None else replace(found, age=float(whole.sizes(np.array([found.age]))[0]))
