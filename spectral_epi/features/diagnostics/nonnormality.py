"""Condition numbers of eigenvalues, and pseudospectra.

The norm is the root mean square, over the people of the host, of the change in every compartment's share of their age.
The changes in any pools add their squares to it. For an operator it is the L2 norm of u, with the squares of x.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from age_operators.arrays import Array, Function
from age_operators.convergence import Round, converge
from age_operators.evolution.norms import projector_norm, resolvent_norm
from age_operators.mesh.panels import Mesh, limit_width, split
from age_operators.spectrum.eigenpair import newton
from age_operators.spectrum.refinement import LoopRoot
from age_operators.structured.blocks import Block
from age_operators.structured.operator import StructuredOperator
from spectral_epi.analysis.arguments import interval
from spectral_epi.analysis.result import Eigenvalue, State, equilibrium_of, stability_of
from spectral_epi.base import limits
from spectral_epi.base.errors import ModelError
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.progress import computation
from spectral_epi.equations.discretization import Settings, whole_number
from spectral_epi.equations.meshing import fastest_rate, graded_backwards
from spectral_epi.equations.problem import Problem
from spectral_epi.steady.equilibrium import Equilibrium
from spectral_epi.steady.fixed import MeshChoice
from spectral_epi.steady.spectrum.loops import Root, edges_on_all_ages

from ..operators.operator import AgeOperator, OperatorLoop, chosen_mesh, operator_spectrum, whole_of
from .nonnormality_result import NORM, ConditionNumber, ConditionNumbers, Pseudospectrum
from .perturbations import (
    RAREST,
    Linearised,
    galerkin,
    linearised,
    operator_norm,
    operator_on,
    require_state_or_operator,
)

_CRUDER_RAREST = 1e3 * RAREST  # a comparison leaves out more of the oldest ages, to show whether they matter
_MAX_POINTS = 400  # along one side of a grid
_MAX_GROWTH = 250  # the logarithm of what ageing may amplify by
_MAX_RADIANS = 20_000  # of exp(-z a) over all ages
_LANCZOS_TOL = 1e-3  # finer than a contour plot shows
_SIZES = (20, 16)  # nodes a panel for a condition number and for its error, as for an eigenvalue
_ROUNDS = 4  # each halves every panel of a mesh that already resolves the eigenvalue
_STEEPEST = 2.5  # the logarithm of the factor by which the norm's weight may change across a panel
_HALVINGS = 6  # of a panel, at most: the weight may fall to zero at its end
_CHECKED = 5  # points along each side of a grid are found again on a finer mesh
_SHOWN = 3  # eigenvalues of an operator that its pseudospectrum lists

Range = tuple[float, float]
Discretised = Callable[[Mesh, bool], Linearised]  # on a mesh; the flag asks for a norm that leaves out more old ages


def _state_on(equilibrium: Equilibrium, block: Block | None, mesh: Mesh, crude: bool) -> Linearised:
    return linearised(equilibrium, mesh, block, _CRUDER_RAREST if crude else RAREST)


def _of_state(root: Root) -> tuple[Discretised, Array]:
    problem = root.loop.equilibrium.problem
    edges = graded_backwards(problem, edges_on_all_ages(root), fastest_rate(problem) + max(root.value.real, 0))
    return partial(_state_on, root.loop.equilibrium, root.loop.block), edges


def _of_operator(root: LoopRoot[OperatorLoop]) -> tuple[Discretised, Array]:
    loop = root.loop
    edges = loop.whole.carried_on(root.mode.operator.mesh.edges, root.value)
    return partial(operator_on, loop.whole, loop.names, 2, loop.block), edges


def _condition_number(
    root: LoopRoot[Any], eigenvalue: Eigenvalue, tol: float, norm: str, discretised: Discretised, edges: Array
) -> ConditionNumber:
    z, trust = root.value, root.loop.trust(root.value)

    def on(edges: Array) -> Round[ConditionNumber]:
        numbers = []
        for size, crude in zip(_SIZES, (False, True), strict=True):
            linear = discretised(galerkin(edges, size), crude)
            pair = newton(linear.operator, z, 1e-14 * abs(z), trust)
            with np.errstate(all="ignore"):
                numbers.append(projector_norm(pair.mode.state, pair.mode.adjoint_state, linear.space))
        # The eigenvectors belong to the last point of the iteration, which need not be quite the eigenvalue.
        error = abs(numbers[0] - numbers[1]) + numbers[0] * (1e-9 + 10 * abs(pair.value - pair.mode.z) / trust)
        number = Estimate(numbers[0], error) if np.isfinite(error) else Estimate(np.inf, np.inf)
        found = ConditionNumber(
            eigenvalue, number, linear.names, bool(number.error <= tol * number.value < np.inf), norm
        )

        def finer() -> Round[ConditionNumber] | None:
            return on(split(edges, 2)) if 4 * linear.operator.size <= limits.UNKNOWNS else None

        return Round(found, number.error, tol * number.value, f"{len(edges) - 1} panels", finer)

    return converge("a condition number", on(edges), rounds=_ROUNDS, patience=1).value


def condition_numbers(state: State | AgeOperator, *, tol: float = 1e-6, modes: int | None = None) -> ConditionNumbers:
    """For each listed eigenvalue and the epidemic cycle: the condition number, and the drift between resolutions.

    A change of norm e in the eigenvalue's loop of feedback moves it by at most about e times its condition number.
    `tol` is the relative error to reach. Of an operator, the `modes` rightmost eigenvalues are listed, by default one.
    """
    require_state_or_operator(state)
    Settings(tol)
    if isinstance(state, AgeOperator):
        spectrum, roots = operator_spectrum(state, Settings(modes=1 if modes is None else modes))
        with computation("condition numbers"):
            pairs = zip(roots, spectrum.eigenvalues, strict=True)
            return ConditionNumbers(
                _condition_number(own, z, tol, operator_norm(state), *_of_operator(own)) for own, z in pairs
            )
    if modes is not None:
        raise ModelError("a state lists its own eigenvalues. Give `modes` to analyze.", "modes")
    stability = stability_of(state)
    if stability.chosen:
        raise ModelError(
            "this state belongs to one fixed mesh, but condition numbers are the model's own. "
            "Run analyze without panels and degree.",
            "state",
        )
    listed = dict(zip(stability.roots, state.spectrum.eigenvalues, strict=True))
    if stability.cycle and state.spectrum.cycle and not state.spectrum.cycle.band:
        listed.setdefault(stability.cycle, state.spectrum.cycle)
    with computation("condition numbers"):
        return ConditionNumbers(_condition_number(root, z, tol, NORM, *_of_state(root)) for root, z in listed.items())


def _listed(state: State) -> list[Eigenvalue]:
    return [z for z in (*state.spectrum.eigenvalues, state.spectrum.cycle) if z]


def _around(values: Sequence[complex], leftmost: float, time: float) -> tuple[Range, Range]:
    """A rectangle that holds these values, and the origin if it can."""
    seen = np.array([*values, complex(max(leftmost, 0))])
    margin = max(0.4 * np.ptp(seen.real), 2 / time)
    left = max(seen.real.min() - margin, leftmost)
    return (left, seen.real.max() + margin), (0.0, max(1.3 * seen.imag.max(), 20 / time))


def _window(state: State) -> tuple[Range, Range]:
    """Round the listed eigenvalues whose real parts are on the scale of transport."""
    space, edge = equilibrium_of(state).fine.system.space, state.spectrum.essential_edge
    host, stays = space.host, space.problem.stays
    passages = (min(stays.get(i, host).end, 4 * space.durations[i]) for i in space.components.tolist())
    lifetime = max(passages, default=1e-300)
    leftmost = -50 / lifetime
    # In this norm, half of the last rate of loss no longer damps. A further quarter keeps clear of the cut-off.
    if edge and host.unbounded:
        ends = np.array([0.9, 1.0]) * host.cutoff
        mortality = -(np.diff(np.log(host.profile(ends))) / np.diff(ends))[0]
        leftmost = max(leftmost, edge.value + 0.75 * mortality)
    elif edge and any(stay.is_cut_off for stay in stays.values()):
        leftmost = max(leftmost, edge.value / 4)
    listed = [z.value for z in _listed(state) if leftmost < z.value.real < 40 / lifetime]
    return _around(listed, leftmost, host.mean_age)


def _following_weights(problem: Problem, edges: Array) -> Array:
    """Edges between which the weights of the norm, the stable profile and survival in each stay, change modestly."""
    weights: list[Function] = [problem.host.profile, *(stay.survival for stay in problem.stays.values())]
    for weight in weights:
        for _ in range(_HALVINGS):
            values = weight(galerkin(edges, 3).nodes)
            steep = np.ptp(np.log(np.maximum(values, RAREST * values.max() / 10)), axis=1) > _STEEPEST
            edges = split(edges, 1 + steep)
    return edges


def _resolving_edges(generator: StructuredOperator, edges: Array, real: Range, height: float) -> Array:
    """Edges that carry exp(-z a) at every age, for all z in the rectangle."""
    end = edges[-1]
    if not generator.width:
        return generator.mesh.edges
    growth = (np.maximum(-real[0] - generator.transport.slowest_decay, 0) * generator.mesh.weights).sum()
    if growth > _MAX_GROWTH or -real[0] * end > _MAX_RADIANS:
        raise ModelError(f"the resolvent overflows so far left. Start nearer to {-_MAX_GROWTH / end:.3g}.", "real")
    if height * end > _MAX_RADIANS:
        raise ModelError(f"the oscillations are too fast to resolve above {_MAX_RADIANS / end:.4g}. End there.", "imag")
    return limit_width(edges, 1 / max(height / 10, -real[0] / 3, 4 / end), np.diff(edges))


@dataclass(frozen=True, eq=False)
class _Pictured:
    """What a pseudospectrum needs of a state or an operator."""

    eigenvalues: tuple[complex, ...]
    window: tuple[Range, Range]
    edges: Callable[[Range, float], Array]  # for a range of real parts, and a height
    mesh: Callable[[MeshChoice, Array], Mesh]
    discretised: Discretised
    norm: str


def _pictured_state(state: State) -> _Pictured:
    equilibrium, problem = equilibrium_of(state), equilibrium_of(state).problem
    generator, edges = equilibrium.generator(equilibrium.edges, "fine"), _following_weights(problem, equilibrium.edges)
    return _Pictured(
        tuple(dict.fromkeys(z.value for z in _listed(state) if not z.band)),
        _window(state),
        partial(_resolving_edges, generator, edges),
        lambda choice, edges: choice.mesh(problem, edges),
        partial(_state_on, equilibrium, None),
        NORM,
    )


def _pictured_operator(operator: AgeOperator) -> _Pictured:
    """On unbounded ages the window keeps clear of the essential spectrum, near which the mesh would have no end."""
    whole, values = whole_of(operator), tuple(z.value for z in operator.spectrum(_SHOWN).eigenvalues)
    clearance = min([1 / whole.scale, *((z.real - whole.floor) / 2 for z in values[:1])])
    leftmost = whole.floor + clearance if whole.tail else -50 / whole.scale

    def edges(real: Range, height: float) -> Array:
        whole_way = whole.carried_on(whole.edges, max(real[0], whole.floor + (real[1] - real[0]) / 20))
        return _resolving_edges(whole.on(galerkin(whole_way, 3)), whole_way, real, height)

    window = _around([z for z in values if z.real > leftmost], leftmost, whole.scale)
    discretised = partial(operator_on, whole, operator.components, 2, None)
    return _Pictured(values, window, edges, partial(chosen_mesh, whole), discretised, operator_norm(operator))


def pseudospectrum(
    state: State | AgeOperator,
    *,
    real: Any = None,
    imag: Any = None,
    points: Any = 25,
    panels: Any = None,
    degree: int | None = None,
    progress: bool = True,
) -> Pseudospectrum:
    """On a grid of points z, the norm of the smallest change to the generator that makes z an eigenvalue.

    `real` and `imag` are ranges, by default round the listed eigenvalues. `points` is the grid's size each way, or a
    pair. `panels` and `degree` fix the Galerkin mesh; errors come from comparing a sample of points with a finer one.
    """
    require_state_or_operator(state)
    pictured = _pictured_operator(state) if isinstance(state, AgeOperator) else _pictured_state(state)
    real = interval(pictured.window[0] if real is None else real, "real")
    imag = interval(pictured.window[1] if imag is None else imag, "imag")
    counts = points if isinstance(points, tuple | list) and len(points) == 2 else (points, points)
    xs, ys = (
        np.linspace(low, high, whole_number(count, "points", 2, _MAX_POINTS))
        for (low, high), count in zip((real, imag), counts, strict=True)
    )
    choice = MeshChoice(panels, 10 if degree is None else degree, "galerkin")
    edges = pictured.edges(real, float(np.abs(imag).max()))
    mesh = pictured.mesh(choice, edges)
    # The resolvent has the same norm at conjugate points.
    _, first, copy = np.unique(np.round(np.abs(ys) / np.ptp(ys), 12), return_index=True, return_inverse=True)
    grid = xs + 1j * np.abs(ys[first])[:, None]
    rows, columns = (np.unique(np.linspace(0, count - 1, _CHECKED).round().astype(int)) for count in grid.shape)
    sample = np.ix_(rows, columns)
    with computation("pseudospectrum", total=grid.size + grid[sample].size, shown=progress, unit="points") as advance:

        def distances(linear: Linearised, at: Array) -> Array:
            found = np.empty((*at.shape, 2))
            for index in np.ndindex(at.shape):
                with np.errstate(all="ignore"):
                    norm, error = resolvent_norm(linear.operator, linear.space, complex(at[index]), _LANCZOS_TOL)
                found[index] = 1 / norm, error
                advance(1)
            return found.transpose(2, 0, 1)

        values, iteration = distances(pictured.discretised(mesh, False), grid)
        finer = galerkin(edges, max(mesh.element.size, 11) + 4)
        check = distances(pictured.discretised(finer, True), grid[sample])[0]
    change = np.abs(values[sample] - check) / np.maximum(np.minimum(values[sample], check), 1e-300)
    error = float(change.max() + 2 * iteration.max())
    return Pseudospectrum(xs, ys, values[copy], error, pictured.eigenvalues, pictured.norm)
