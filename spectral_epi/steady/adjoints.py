"""Derivatives by adjoints.

With left and right eigenvectors w and u held fixed, <w, A(p) u> / <w, u> has the eigenvalue's derivative in p, so
the eigenproblem is not solved again. Only the coefficients of A are differenced, to sixth order, which serves for
any parameter, in Python functions too. If the parameter moves a breakpoint, the vectors do not carry over, and
one Newton iteration from the known answer takes the quotient's place.
"""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.spectrum.eigenpair import mode_at, newton
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.resolvent import Resolvent

from ..base.errors import AccuracyError, ModelError
from ..equations.discretization import Discretization, Level
from ..equations.flows import flow_slopes
from ..equations.outcomes import outcomes_at
from ..equations.problem import Problem, bind
from ..equations.snapshot import Snapshot
from .equilibrium import Equilibrium
from .generations import generations, invasion_operator
from .nearby import Neighbours
from .newton import carry, solve_steady
from .perron import Perron, perron_on
from .spectrum.epidemic_cycle import Band
from .spectrum.loops import Root, edges_of
from .threshold import Threshold

_log = logging.getLogger(__name__)
Quantity = Callable[[float], complex]  # of the parameter's value
_CENTRAL, _ONE_SIDED = np.array([0.25, -0.25, 0.65, -0.65, 1, -1]), np.array([0, 0.07, 0.25, 0.5, 0.75, 1, 0.93])


def _slope(quantity: Quantity, value: float, offsets: Array) -> tuple[complex, float]:
    samples = np.array([quantity(value + offset) for offset in offsets])
    size = np.abs(offsets).max()
    full, fewer = (
        np.linalg.solve(np.vander(offsets[:n] / size, increasing=True), samples[:n] - samples[0])[1] / size
        for n in (len(offsets), len(offsets) - 2)
    )
    return complex(full), float(abs(full - fewer) / 20 + 300 * EPS * np.abs(samples).max() / size)


def meets_breakpoint(problem: Problem, name: str) -> bool:
    """Whether an age that a parameter moves, such as a pulse's, coincides with another at which something jumps."""
    value = problem.model.parameters[name]
    try:
        moved = bind(problem.model.with_parameters({name: value * (1 + 1e-7)}), problem.effort)
    except ModelError as error:
        _log.debug("%s cannot rise: %s", name, error)
        return False
    return len(moved.breaks) > len(problem.breaks)


def derivative(quantity: Quantity, value: float, kinked: bool = False) -> tuple[complex, float]:
    """The derivative and its error; one-sided where the model is valid on one side only.

    If the quantity may be `kinked` there, it is the mean of the slopes on the two sides, and the error reaches both.
    """
    if kinked:
        with suppress(AccuracyError):
            (up, one), (down, other) = (_derivative(quantity, value, [side * _ONE_SIDED[1:]]) for side in (1, -1))
            return (up + down) / 2, abs(up - down) / 2 + max(one, other)
    return _derivative(quantity, value, [_CENTRAL, _ONE_SIDED, -_ONE_SIDED])


def _derivative(quantity: Quantity, value: float, stencils: Sequence[Array]) -> tuple[complex, float]:
    best: tuple[complex, float] | None = None
    cause: Exception | None = None
    for step in (abs(value) or 0.3) * 0.01 * 0.15 ** np.arange(7):
        for offsets in stencils:
            try:
                found = _slope(quantity, value, step * offsets)
                break
            except (ModelError, AccuracyError) as error:
                cause = error
        else:
            continue
        if best and found[1] > best[1] / 2:
            return best[0], max(best[1], abs(best[0] - found[0]) / 3)
        best = found
        if found[1] < 1e-11 * abs(found[0]):
            break
    if best is None:
        raise AccuracyError(f"The state does not persist when the parameter changes, so it has no derivative: {cause}")
    return best


def _state_at(
    discretization: Discretization, x: Array, edges: Array, level: Level, name: str, closed: bool = False
) -> Callable[[float], Snapshot]:
    """A `closed` state has no imported infection."""
    neighbours = Neighbours(discretization, edges, level)

    def state(value: float) -> Snapshot:
        system = neighbours.system({name: value})
        system = system.without_imports() if closed else system
        snapshot = solve_steady(system, carry(x, discretization.problem, system.problem))
        if not snapshot:
            raise AccuracyError(f"The steady state was lost, as {snapshot}.")
        return snapshot

    return state


def growth_rate_in(free: Equilibrium, name: str, level: Level) -> Quantity:
    state = _state_at(free.discretization, free.fine.x, free.edges, level, name, closed=True)
    return lambda value: state(value).growth_rate


def outcomes_in(equilibrium: Equilibrium, name: str, level: Level) -> Callable[[float], Array]:
    """And then the totals."""
    closed = not equilibrium.fine.prevalence[equilibrium.problem.infected].any()
    state = _state_at(equilibrium.discretization, equilibrium.fine.x, equilibrium.edges, level, name, closed)
    return cache(lambda value: np.r_[outcomes_at(own := state(value)), own.totals])


def _pairing(left: Array, operator: StructuredOperator, right: Array) -> complex:
    return complex((left * operator.apply(right)).sum())


def reproduction_number_in(threshold: Threshold, name: str, level: Level) -> Quantity:
    edges = threshold.mesh.edges
    mode = perron_on(threshold, edges, level).mode
    state = _state_at(threshold.discretization, threshold.fine.free.x, edges, level, name, closed=True)

    def number(value: float) -> complex:
        free = state(value)
        if free.transport.lags or not np.array_equal(free.system.mesh.edges, edges):
            return generations(free.system, guess=free.x).radius
        operator = invasion_operator(free)
        horizontal = free.system.layout.is_force(np.arange(operator.rank))
        infection = (mode.adjoint * operator.feed(operator.observe(mode.field) * horizontal)).sum()
        return infection / -_pairing(mode.adjoint, operator.mixed(~horizontal), mode.field)

    return number


def eigenvalue_in(root: Root, name: str, level: Level) -> Quantity:
    equilibrium, edges = root.loop.equilibrium, edges_of(root)
    state = _state_at(equilibrium.discretization, equilibrium.fine.x, edges, level, name)
    if isinstance(root, Band):  # the two levels use different fits, so that the error includes that of the fit
        return lambda value: root.value_at(state(value), alternative=level == "rough")
    own = root.loop.operator(edges, level)
    mode = mode_at(own, newton(own, root.value, 0.0, root.loop.counter.step(root.value.real)).value)

    def eigenvalue(value: float) -> complex:
        snapshot = state(value)
        operator = root.loop.operator_at(snapshot)
        moved = operator.size != own.size or (own.width and not np.array_equal(operator.mesh.edges, own.mesh.edges))
        if moved or operator.transport.lags or (level == "rough" and equilibrium.problem.clock_places):
            return newton(operator, root.value, 0.0, root.loop.trust(root.value)).value
        return _pairing(mode.adjoint_state, operator, mode.state) / mode.slope

    return eigenvalue


def flow_gradient(perron: Perron, origin: int, target: int) -> tuple[Array, Array]:
    """The derivative of the reproduction number in the rate of a flow at each node, and in the number who move."""
    free, mode, system = perron.free, perron.mode, perron.system
    problem, weights = system.problem, system.mesh.weights
    pairing = mode.left @ (mode.right * perron.counted)
    adjoint, field = np.zeros((2, *free.field.shape))
    adjoint[:, problem.infected], field[:, problem.infected] = mode.adjoint / pairing, mode.field
    people = system.space.profile * weights / free.total
    if problem.infected[origin]:
        return (adjoint[:, target] - adjoint[:, origin]) * field[:, origin] / weights, np.zeros_like(weights)
    # The number depends on the disease-free state: through those who can be infected, the total, and the growth rate.
    gradient, forces = np.zeros_like(field), system.forces(mode.right)
    for (source, sink), slopes in flow_slopes(problem, system.mesh.nodes, free.forces).items():
        gradient[:, source] += sum(slope * forces[force] for force, slope in slopes.items()) * (
            adjoint[:, sink] - adjoint[:, source]
        )
    implicit = free.implicit([np.arange(problem.width)] if problem.conserved else [])  # a dose may leave its group
    deflation = 1 / problem.host.mean_age
    if not implicit:
        left, right = mode.left, mode.right
        if (passed := free.through_pools()) is not None:  # only the part that hosts exert is divided by the total
            left, right = np.linalg.solve(np.eye(len(passed)) - passed.T, left), right - passed @ right
        diluted = perron.radius * (left * right)[: system.rank] @ problem.by_frequency / pairing
        if system.layout.cells:  # each level is diluted by its own people
            y = free.observed.copy()
            y[system.layout.forces] = system.coupling.observe(field)[system.layout.forces]
            by_sizes = left[: system.rank] @ system.feedback.forces.slope(free.x, y)[1][:, system.layout.sizes]
            gradient += (by_sizes * free.total / pairing)[problem.cell_of, None] * people[:, None]
        gradient -= (diluted + (deflation * (adjoint * field).sum() if system.shifts else 0)) * people[:, None]
    else:
        gradient -= gradient[:, list(implicit)]
    kept = np.array([i for i in range(problem.width) if i not in implicit])
    healthy, worth = np.flatnonzero(~problem.infected[kept]), np.zeros_like(field)
    operator = free.generator(implicit, deflation).restricted(
        np.flatnonzero(~system.layout.is_force(system.layout.indices)), healthy
    )
    worth[:, kept[healthy]] = Resolvent(operator, 0.0).solve_transposed(gradient[:, kept[healthy]])
    change = worth[:, target] - worth[:, origin]
    return change * free.field[:, origin] / weights, change / np.where(people > 0, people, np.inf)
