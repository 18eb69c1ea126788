"""Errors on meshes of chosen width and degree, against the converged answer."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.elements import METHODS, element, size_for_degree
from age_operators.mesh.panels import Mesh, merge, split
from age_operators.spectrum.eigenpair import Mode, newton
from age_operators.spectrum.refinement import LoopRoot
from spectral_epi.analysis.analyze import analyze
from spectral_epi.analysis.result import Analysis, State, equilibrium_of, stability_of
from spectral_epi.analysis.selection import chosen_state
from spectral_epi.base import limits
from spectral_epi.base.arithmetic import checked_arithmetic
from spectral_epi.base.errors import AccuracyError, ModelError, located
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.base.progress import computation, progress_bar
from spectral_epi.equations.discretization import Settings, whole_number
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.model.mixing import choice
from spectral_epi.model.model import Model, compiled_of, require_autonomous, require_disease, require_model
from spectral_epi.steady.fixed import MeshChoice, generations_on, resolving_edges, root_on, state_on

from ..operators.operator import AgeOperator, OperatorLoop, operator_spectrum
from .convergence_result import QUANTITIES, Convergence, OperatorConvergence, Series, Trial

_log = logging.getLogger(__name__)

_LEVELS = 4  # of an automatic study in the width
_ROUNDING = 1e-12  # relative errors below this say nothing about a method
_STUDIED_DEGREES = (2, 4, 6, 8, 10, 12, 14, 16)
_MAX_MESHES = 30  # in one series
_NODES = 24  # in each automatic panel, on the coarsest mesh of a series
_CHUNK = 50_000  # ages at a time, which bounds the memory


class _Layout(NamedTuple):
    breaks: Array
    edges: Array  # the automatic ones
    width: int  # of the field
    unknowns: int  # that are reported for each node


@dataclass(frozen=True, eq=False)
class _Reference:
    analysis: Analysis
    state: State

    @property
    def layout(self) -> _Layout:
        equilibrium = equilibrium_of(self.state)
        problem, edges = equilibrium.problem, resolving_edges(equilibrium, stability_of(self.state))
        edges = merge(edges, equilibrium.edges, end=problem.host.end)
        return _Layout(problem.breaks, edges, problem.width, len(compiled_of(problem.model).infected))

    def r0_error(self, mesh: Mesh) -> float:
        """Where R0 is given and the scale is calibrated, the error shows in that scale instead."""
        basic = generations_on(equilibrium_of(self.state).discretization, mesh)[0]
        forces, true = self.analysis.model.forces, self.analysis.scales
        scales = [
            _relative(own, true[name].value)
            for name, own in zip(true, basic.scales, strict=True)
            if forces[name].r0 is not None
        ]
        return max([_relative(basic.radius, self.analysis.r0.value), *scales])

    def profile_error(self, snapshot: Snapshot) -> float:
        equilibrium, mesh = equilibrium_of(self.state), snapshot.system.mesh
        exact, host = equilibrium.fine, equilibrium.problem.host
        common = Mesh(merge(mesh.edges, equilibrium.edges, end=host.end), element("galerkin", mesh.element.size + 3))
        ages, total = common.nodes.ravel(), 0.0
        for part in np.array_split(np.arange(len(ages)), len(ages) // _CHUNK + 1):
            gap = mesh.interpolate(snapshot.field, ages[part]) - exact.system.mesh.interpolate(exact.field, ages[part])
            for i, stay in equilibrium.problem.stays.items():  # v counts by survival, and a tail in full
                gap[:, i] *= np.where(ages[part] < stay.end, stay.survival(ages[part]) * host.end / stay.mean, 1.0)
            total += np.abs(gap).sum(axis=1) @ (host.profile(ages[part]) * common.weights.ravel()[part])
        return float(total / exact.total)

    @np.errstate(all="ignore")
    def errors(self, mesh: Mesh) -> tuple[dict[str, float], complex | None]:
        """Not a number for whatever has no counterpart on the mesh."""
        equilibrium, stability = equilibrium_of(self.state), stability_of(self.state)
        errors, eigenvalue = dict.fromkeys(QUANTITIES, np.nan), None
        try:
            errors["r0"] = self.r0_error(mesh)
            snapshot = state_on(equilibrium, mesh)
            errors["prevalence"] = max(map(_relative, snapshot.prevalence, equilibrium.fine.prevalence))
            errors["profile"] = self.profile_error(snapshot)
            for root in stability.roots[:1]:
                moved = root_on(root, snapshot)
                if moved.error - root.error - moved.drift <= 1e-3 * moved.drift + 1e-9 * abs(root.value):
                    eigenvalue = complex(moved.value.real, abs(moved.value.imag))
                    errors["eigenvalue"] = abs(eigenvalue - complex(root.value.real, abs(root.value.imag)))
        except (AccuracyError, ModelError, np.linalg.LinAlgError) as error:
            _log.info("%d panels of degree %d give no result: %s", mesh.panels, mesh.element.degree, error)
        return errors, eigenvalue

    def floors(self) -> dict[str, float]:
        """The errors of the reference itself."""
        r0, state, dominant = self.analysis.r0, self.state, self.state.spectrum.dominant
        shares = [state.prevalence_error[name] / share for name, share in state.prevalence.items() if share]
        floors = {
            "r0": _ROUNDING + (r0.error / r0.value if 0 < r0.value < np.inf else 0.0),
            "prevalence": _ROUNDING + max(shares),
            "profile": _ROUNDING + self.profile_error(equilibrium_of(state).rough),
            "eigenvalue": _ROUNDING * abs(dominant.value) + dominant.error if dominant else 0.0,
        }
        if (equilibrium := equilibrium_of(state)).problem.clock_places:  # no mesh in age reduces that of the stages
            own = self.errors(equilibrium.rough.system.mesh)[0]
            floors["profile"] = _ROUNDING
            floors = {name: floor + 3 * float(np.nan_to_num(own[name])) for name, floor in floors.items()}
        return floors


@dataclass(frozen=True, eq=False)
class _OperatorReference:
    root: LoopRoot[OperatorLoop]

    @property
    def layout(self) -> _Layout:
        whole = self.root.loop.whole
        return _Layout(whole.breaks, self.root.mode.operator.mesh.edges, whole.width, whole.width)

    def _profile_error(self, mode: Mode) -> float:
        """With the eigenfunctions scaled to give the same feedbacks."""
        exact, mesh = self.root.mode, mode.operator.mesh
        if not exact.field.size:
            return np.nan
        edges = merge(mesh.edges, exact.operator.mesh.edges, end=mesh.edges[-1])
        common = Mesh(edges, element("galerkin", mesh.element.size + 3))
        true, found = (own.operator.mesh.interpolate(own.field, common.nodes.ravel()) for own in (exact, mode))
        gap = true - found * np.vdot(exact.right, exact.right) / np.vdot(exact.right, mode.right)
        return float(np.divide(*(np.abs(own).sum(axis=1) @ common.weights.ravel() for own in (gap, true))))

    @np.errstate(all="ignore")
    def errors(self, mesh: Mesh) -> tuple[dict[str, float], complex | None]:
        loop, z = self.root.loop, self.root.value
        pair = newton(loop.block.of(loop.whole.on(mesh)), z, 1e-14 * abs(z), loop.trust(z))
        if not pair.error <= 1e-3 * abs(pair.value - z) + 1e-9 * (abs(z) + loop.trust(z)):
            return dict.fromkeys(("profile", "eigenvalue"), np.nan), None
        errors = {"profile": self._profile_error(pair.mode), "eigenvalue": abs(pair.value - z)}
        return errors, complex(pair.value.real, abs(pair.value.imag))

    def floors(self) -> dict[str, float]:
        root = self.root
        rough = self.errors(root.loop.mesh(root.mode.operator.mesh.edges, "rough"))[0]["profile"]
        return {"profile": _ROUNDING + np.nan_to_num(rough), "eigenvalue": _ROUNDING * abs(root.value) + root.error}


def _relative(value: float, true: float) -> float:
    return 0.0 if value == true else float(abs(value - true) / (abs(true) or 1.0))


def _listed(values: Any, key: str, check: Callable[[Any], Any]) -> list[Any]:
    items = list(values) if isinstance(values, list | tuple | range | np.ndarray) else [values]
    if not 0 < len(items) <= _MAX_MESHES:
        raise ModelError(f"{len(items)} values were given. Give from 1 to {_MAX_MESHES}.", key)
    for item in items:
        check(item)
    return sorted(set(items))


def _plan(
    layout: _Layout, methods: list[str], degrees: list[int], panels: list[int] | None
) -> Iterator[tuple[str, str, list[Mesh]]]:
    """Each series: what it varies, its method, and its meshes."""
    breaks, edges, width, _ = layout

    def mesh(panels: Any, degree: int, method: str) -> Mesh:
        return MeshChoice(panels, degree, method).through(breaks, edges, width)

    for method in methods:
        for degree in degrees:
            if not (size := size_for_degree(method, degree)):
                continue
            if panels:
                yield "width", method, [mesh(count, degree, method) for count in panels]
                continue
            # The automatic panels are made for many nodes each, so low degrees start with them already cut.
            room = limits.UNKNOWNS // (4 * len(edges) * size * width * 2 ** (_LEVELS - 1))
            pieces = max(min(_NODES // size, room), 1) * 2 ** np.arange(_LEVELS)
            cut = [split(edges, int(count)) for count in pieces]
            yield "width", method, [mesh(own, degree, method) for own in cut]
    fewest = panels[0] if panels else None
    # A number of panels that was meant for a low degree may leave no room for the high ones.
    most = limits.UNKNOWNS / (((fewest or 0) + len(breaks)) * width) - 1
    if studied := [degree for degree in _STUDIED_DEGREES if degree <= most]:
        for method in methods:
            yield "degree", method, [mesh(fewest, degree, method) for degree in studied]


def _series(
    reference: _Reference | _OperatorReference, methods: list[str], degrees: list[int], panels: Any, progress: bool
) -> tuple[Series, ...]:
    layout = reference.layout
    plan, floors, series = list(_plan(layout, methods, degrees, panels)), FrozenDict(reference.floors()), []
    work = sum(mesh.nodes.size for *_, meshes in plan for mesh in meshes)
    with computation("meshes", total=float(work), shown=progress) as advance:
        for varied, method, meshes in plan:
            trials = []
            for mesh in meshes:
                errors, eigenvalue = reference.errors(mesh)
                width, unknowns = float(mesh.widths.max()), mesh.nodes.size * layout.unknowns
                trials.append(Trial(mesh.element.degree, mesh.panels, width, unknowns, FrozenDict(errors), eigenvalue))
                advance(mesh.nodes.size)
            series.append(Series(varied, method, tuple(trials), floors))
    return tuple(series)


def _require_mesh(model: Model) -> None:
    require_model(model)
    require_disease(model, "converge")
    require_autonomous(model, "convergence")
    if not (model.population.ages or compiled_of(model).by_tau):
        raise ModelError(
            "the model has no ages and nothing depends on tau, so it has no mesh to refine. Use `analyze`.",
            "population.ages",
            model.file,
        )


@checked_arithmetic()
def convergence(
    model: Model | AgeOperator,
    *,
    state: int | str | None = None,
    methods: Sequence[str] = ("chebyshev", "galerkin"),
    degrees: Sequence[int] = (0, 1, 2, 3),
    panels: Sequence[int] | None = None,
    tol: float = 1e-10,
    progress: bool = True,
) -> Convergence:
    """The errors in R0, a steady state and its dominant eigenvalue, against the width of the panels and the degree.

    The width is studied at each of `degrees`, by halving the automatic panels, or on each number of equal `panels`.
    The degree is studied on the automatic panels, or on the fewest of those given. `state` is a number from 0 or a
    kind, by default the first endemic state if there is one. `tol` is the accuracy of the reference.
    For an operator, the errors are those in its dominant eigenvalue and eigenfunction.
    """
    if not isinstance(model, AgeOperator):
        _require_mesh(model)
    with located("methods"):
        chosen = _listed(methods, "", lambda method: choice(method, METHODS))
    least = int("galerkin" not in chosen)
    orders = _listed(degrees, "degrees", lambda degree: whole_number(degree, "degrees", 0, limits.DEGREE))
    if orders[-1] < least:
        raise ModelError("collocation has no degree 0. Give a higher one, or the method galerkin.", "degrees")
    counts = (
        None if panels is None else _listed(panels, "panels", lambda n: whole_number(n, "panels", 1, limits.UNKNOWNS))
    )
    if isinstance(model, AgeOperator):
        if state is not None:
            raise ModelError("an operator has no states. Leave it out.", "state")
        spectrum, roots = operator_spectrum(model, Settings(tol))
        if not roots:
            raise ModelError("the operator has no eigenvalue, so there is no error to measure.")
        series = _series(_OperatorReference(roots[0]), chosen, orders, counts, progress)
        return OperatorConvergence(spectrum, None, series)
    with progress_bar("reference", shown=progress):
        analysis = analyze(model, tol=tol)
    reference = _Reference(analysis, chosen_state(analysis, state))
    return Convergence(analysis, reference.state, _series(reference, chosen, orders, counts, progress))
