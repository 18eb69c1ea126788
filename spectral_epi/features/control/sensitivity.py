"""Derivatives with respect to a parameter, and with respect to a flow's rate at each age."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from age_operators.arrays import Array
from spectral_epi.analysis.analyze import analyze
from spectral_epi.analysis.levels.sums import places_among
from spectral_epi.analysis.periodic.result import PeriodicAnalysis, PeriodicState
from spectral_epi.analysis.result import Analysis, State, equilibrium_of, is_solved, stability_of
from spectral_epi.base import limits
from spectral_epi.base.documents import document
from spectral_epi.base.errors import ModelError, suggest
from spectral_epi.base.estimate import Estimate, about
from spectral_epi.base.functions import AgeFunction, round_ages
from spectral_epi.base.progress import computation
from spectral_epi.base.result import Result, Table, by_columns, by_records
from spectral_epi.base.summary import Part, Section, warning_notes
from spectral_epi.equations.discretization import Level, Settings, whole_number
from spectral_epi.model.model import (
    Model,
    compiled_of,
    require_ages,
    require_autonomous,
    require_continuous,
    require_disease,
    require_model,
)
from spectral_epi.steady.adjoints import (
    Quantity,
    derivative,
    eigenvalue_in,
    flow_gradient,
    growth_rate_in,
    meets_breakpoint,
    outcomes_in,
    reproduction_number_in,
)
from spectral_epi.steady.newton import carry
from spectral_epi.steady.perron import Perron, perron_on, resolved_perron, with_pointwise_adjoint
from spectral_epi.steady.refinement import converged_state
from spectral_epi.steady.search.states import disease_free_state
from spectral_epi.steady.spectrum.loops import Root
from spectral_epi.steady.spectrum.stability import stability
from spectral_epi.steady.threshold import thresholds

from .periodic import Slopes

_LEVELS: tuple[Level, ...] = ("fine", "rough")
_NUDGE = 1e-4  # relative


@dataclass(frozen=True, eq=False)
class EigenvalueSlope(Result):
    kind: str  # of its state
    eigenvalue: complex
    real: Estimate
    imag: Estimate

    @property
    def value(self) -> complex:
        return complex(self.real.value, self.imag.value)


@dataclass(frozen=True, eq=False)
class Sensitivity(Result):
    """Derivatives with respect to `parameter`. `eigenvalues` has one entry for each state, or None if it lists none."""

    parameter: str
    growth_rate: Estimate
    r0: Estimate
    reproduction_number: Estimate
    eigenvalues: tuple[EigenvalueSlope | None, ...]
    kinds: tuple[str, ...] = field(default=(), kw_only=True)  # of the states
    outcomes: tuple[Mapping[str, Estimate], ...] = field(default=(), kw_only=True)  # for each state
    totals: tuple[Mapping[str, Estimate], ...] = field(default=(), kw_only=True)  # the same; with a period, of means
    # With a period: that of each state, and the derivative of the invasion rate. The eigenvalues are then multipliers.
    periods: tuple[float, ...] = field(default=(), kw_only=True)
    invasion_rate: Estimate | None = field(default=None, kw_only=True)
    warnings: tuple[str, ...] = field(default=(), kw_only=True)

    def _table(self) -> Table:
        return by_records({"quantity": name, "derivative": number} for name, number in self._rows())

    def to_dict(self) -> dict[str, Any]:
        return document(**vars(self))

    def _rows(self) -> list[tuple[str, Estimate]]:
        rows = [("growth rate", self.growth_rate), ("R0", self.r0), ("reproduction number", self.reproduction_number)]
        rows = rows[:1] if np.isnan(self.reproduction_number.value) else rows
        rows += [("invasion rate", self.invasion_rate)] if self.invasion_rate else []
        lengths = [f" (period {period:g})" for period in self.periods] or [""] * len(self.eigenvalues)
        names = [f"{kind}{length}" for kind, length in zip(self._kinds(), lengths, strict=False)]
        for slope, state in zip(self.eigenvalues, names, strict=False):
            if slope is None:
                continue
            name = f"{state} {'multiplier' if self.periods else 'eigenvalue'} "
            name += f"{slope.eigenvalue if slope.eigenvalue.imag else slope.eigenvalue.real:.4g}"
            if slope.eigenvalue.imag:
                rows += [(f"{name}, real part", slope.real), (f"{name}, imaginary part", slope.imag)]
            else:
                rows.append((name, slope.real))
        for noun, groups in (("outcome", self.outcomes), ("total", self.totals)):
            for state, group in zip(names, groups, strict=False):
                rows += [(f"{state} {noun} {name}", slope) for name, slope in group.items()]
        return rows

    def _kinds(self) -> list[str]:
        """Without a reproduction number, no state is called free of disease. Several of one kind are numbered."""
        kinds = self.kinds or [slope.kind if slope else "" for slope in self.eigenvalues]
        alone = np.isnan(self.reproduction_number.value)
        numbers = (
            f" {kinds[: k + 1].count(kind)}" * (kinds.count(kind) > 1 and any(self.totals))
            for k, kind in enumerate(kinds)
        )
        return [
            (("periodic" if self.periods else "steady") if alone and kind == "disease-free" else kind) + own
            for kind, own in zip(kinds, numbers, strict=True)
        ]

    def _summary(self) -> list[Part]:
        slope = self.reproduction_number
        finding = f"A small change in {self.parameter} has no detectable effect on the reproduction number."
        if abs(slope.value) > slope.error:
            finding = (
                f"A small rise in {self.parameter} {'raises' if slope > 0 else 'lowers'} the reproduction number, "
                f"by {about(Estimate(abs(slope), slope.error))} for each unit."
            )
        return [
            "" if np.isnan(slope.value) else finding,
            Section(f"Derivative with respect to {self.parameter}", self._rows()),
            *warning_notes(self.warnings),
        ]


def _both_degrees(quantity: Callable[[Level], Quantity], value: float, kinked: bool) -> tuple[Estimate, Estimate]:
    (fine, error), (rough, _) = (derivative(quantity(level), value, kinked) for level in _LEVELS)
    return Estimate(fine.real, error + abs(fine - rough)), Estimate(fine.imag, error + abs(fine - rough))


def _slopes_of(state: State, parameter: str, value: float, kinked: bool) -> list[dict[str, Estimate]]:
    """Of its outcomes, and of its totals."""
    if not (state.outcomes or state.totals) or state.kind == "extinct" or not is_solved(state):
        return [{}, {}]
    values = {level: outcomes_in(equilibrium_of(state), parameter, level) for level in _LEVELS}

    def slope(k: int) -> Estimate:
        return _both_degrees(lambda level: lambda value: values[level](value)[k], value, kinked)[0]

    return _named(state, list(map(slope, range(len(state.outcomes) + len(state.totals)))))


def _named(state: State | PeriodicState, slopes: Sequence[Estimate]) -> list[dict[str, Estimate]]:
    count = len(state.outcomes)
    return [dict(zip(state.outcomes, slopes, strict=False)), dict(zip(state.totals, slopes[count:], strict=False))]


def _splits(root: Root, parameter: str) -> bool:
    """Whether a small change in the parameter parts a multiple eigenvalue, which then has no single derivative."""
    if root.multiplicity == 1:
        return False
    own = root.loop.equilibrium
    value, settings = own.problem.model.parameters[parameter], own.discretization.settings
    model = own.problem.model.with_parameters({parameter: value * (1 - _NUDGE) or _NUDGE})
    nearby = thresholds(model, settings, own.problem.effort)[1]
    state = converged_state(nearby.discretization, carry(own.fine.x, own.problem, nearby.problem), nearby.mesh.edges)
    roots = stability(state).roots if state else []
    nearest = min(roots, key=lambda other: abs(other.value - root.value), default=None)
    return nearest is None or nearest.multiplicity != root.multiplicity


def _with_period(analysis: PeriodicAnalysis, parameter: str, mode: int) -> Sensitivity:
    model, states = analysis.model, analysis.states
    slopes, multipliers, named = Slopes(analysis, parameter), [], []
    (r0, number, rate, growth, *free), warnings = slopes.without_disease(), []
    for state in states:
        own_modes = state.kind != "disease-free" or not model.infected  # the invasion rate speaks for the others
        listed = own_modes and mode < len(state.multipliers)
        if state.kind == "extinct":
            real, imag, *own = slopes.of_extinct(), Estimate(0.0, 0.0)
        elif state is states[0] and state.invasion_number is not None:
            real, imag, *own = rate, rate, *free
        else:
            real, imag, *own = slopes.of_state(state, mode if listed else None)
        if listed and any(z.multiplicity > 1 for z in state.multipliers[: mode + 1]):
            listed = False
            warnings.append(
                f"The state of period {state.period:g} has a multiple multiplier, which {parameter} may split. "
                "No derivative is given for it, or for those after it."
            )
        multipliers.append(EigenvalueSlope(state.kind, state.multipliers[mode].value, real, imag) if listed else None)
        named.append(_named(state, own))
    return Sensitivity(
        parameter,
        growth,
        Estimate(0.0, 0.0) if parameter in model.controls else r0,
        number,
        tuple(multipliers),
        kinds=tuple(state.kind for state in states),
        outcomes=tuple(own[0] for own in named),
        totals=tuple(own[1] for own in named),
        periods=tuple(state.period for state in states),
        invasion_rate=None if np.isnan(rate.value) else rate,
        warnings=tuple(warnings),
    )


def sensitivity(subject: Model | Analysis, parameter: str, *, mode: int | str = 0) -> Sensitivity:
    """Derivatives of the growth rate, the reproduction numbers, and each state's outcomes, totals and one eigenvalue.

    `mode` is the eigenvalue's place in each state's list, or "cycle". Calibrated forces are calibrated again.
    With a period it is the place of a multiplier.
    """
    if isinstance(subject, Model) and subject.period is None:
        require_autonomous(subject, "sensitivity")
    modes = 1 if mode == "cycle" else 1 + whole_number(mode, "mode", 0, 10_000)
    analysis = subject if isinstance(subject, Analysis) else analyze(subject, modes=min(modes, limits.MODES))
    model, value = analysis.model, require_continuous(analysis.model, parameter)
    if isinstance(analysis, PeriodicAnalysis):
        with computation("sensitivity", model.file):
            return _with_period(analysis, parameter, whole_number(mode, "mode", 0, 10_000))
    first = equilibrium_of(analysis.states[0])
    discretization = first.discretization
    with computation("sensitivity", model.file):
        basic, controlled = thresholds(model, discretization.settings, discretization.problem.effort)
        free = disease_free_state(controlled) if first.problem.imports else first
        kinked = meets_breakpoint(first.problem, parameter)
        growth = _both_degrees(partial(growth_rate_in, free, parameter), value, kinked)[0]
        number, invadable = Estimate(np.nan, np.nan), not np.isnan(analysis.r0.value)
        if invadable:
            number = _both_degrees(partial(reproduction_number_in, controlled, parameter), value, kinked)[0]
        r0 = Estimate(0.0, 0.0) if parameter in model.controls else number
        if invadable and parameter not in model.controls and basic is not controlled:
            r0 = _both_degrees(partial(reproduction_number_in, basic, parameter), value, kinked)[0]
        slopes, warnings = list[EigenvalueSlope | None](), []
        for state in analysis.states:
            found = stability_of(state) if is_solved(state) else None
            root = found and (found.cycle if mode == "cycle" else next(iter(found.roots[int(mode) :]), None))
            if root and _splits(root, parameter):
                warnings.append(
                    f"At the {state.kind} state the eigenvalue has multiplicity {root.multiplicity}, and a change in "
                    f"{parameter} splits it, so it has no derivative."
                )
                root = None
            parts = root and _both_degrees(partial(eigenvalue_in, root, parameter), value, kinked)
            slopes.append(EigenvalueSlope(state.kind, complex(root.value), *parts) if root and parts else None)
        outcomes, totals = zip(*(_slopes_of(state, parameter, value, kinked) for state in analysis.states), strict=True)
    kinds = tuple(state.kind for state in analysis.states)
    return Sensitivity(
        parameter,
        growth,
        r0,
        number,
        tuple(slopes),
        kinds=kinds,
        outcomes=outcomes,
        totals=totals,
        warnings=tuple(warnings),
    )


@dataclass(frozen=True, eq=False)
class AgeSensitivity(Result):
    """How the reproduction number answers to more of a flow at each age, with the forces' scales held fixed.

    Adding d(a) to its rate changes the number by the integral of by_rate(a) * d(a). Moving a share e of the whole
    population a year, at age a, changes it by by_dose(a) * e; that is None for a flow out of an infected compartment.
    """

    flow: str
    by_rate: AgeFunction
    by_dose: AgeFunction | None
    error: float  # of by_rate, at any age
    best_age: float  # where a higher rate lowers the number most

    def _table(self) -> Table:
        ages = round_ages(self.by_rate)
        dose = self.by_dose(ages) if self.by_dose else np.nan * ages
        return by_columns(["age", "by_rate", "by_dose"], ages, self.by_rate(ages), dose)

    def to_dict(self) -> dict[str, Any]:
        ages = np.linspace(0, self.by_rate.edges[-1], 201)
        curves = {"age": ages, "by_rate": self.by_rate(ages), "by_dose": self.by_dose and self.by_dose(ages)}
        return document(**vars(self) | curves)

    def _summary(self) -> list[Part]:
        finding = f"A higher rate of {self.flow} lowers the reproduction number most at age {self.best_age:.4g}."
        if not self.by_rate(self.best_age) < -self.error:
            finding = f"At no age does a higher rate of {self.flow} detectably lower the reproduction number."
        ages = np.linspace(0, self.by_rate.edges[-1], 16)[:-1]
        rows = [(f"{age:.4g}", Estimate(self.by_rate(age), self.error)) for age in ages]
        return [finding, Section("", [("age", "derivative"), *rows], headings=True)]


def _of_all_places(perron: Perron, origin: int, target: int, levels: Any) -> tuple[Array, Array]:
    """A dose takes people from each hidden stage and each level in proportion. They keep their levels."""
    problem = perron.system.problem
    stages = np.flatnonzero((problem.owners == origin) & places_among(problem, levels))
    targets = [problem.strata.place(target, problem.cell_of[i]) if problem.strata else target for i in stages]
    pairs = zip(stages.tolist(), targets, strict=True)
    by_rate, by_dose = np.stack([flow_gradient(perron, *pair) for pair in pairs], axis=2)
    people = np.maximum(perron.free.field[:, stages], 0) + 1e-300
    return by_rate.sum(axis=1), (by_dose * (people / people.sum(axis=1, keepdims=True))).sum(axis=1)


def sensitivity_by_age(
    model: Model, flow: str = "S -> R", *, levels: Any = None, tol: float = 1e-9, method: str = "chebyshev"
) -> AgeSensitivity:
    """Where vaccination, or any other `flow` "FROM -> TO", lowers the reproduction number most. It may be new.

    With strata it acts in all levels, or in the named `levels`.
    """
    require_model(model)
    require_disease(model, "sensitivity_by_age")
    if model.totals or compiled_of(model).density_dependent:
        raise ModelError("sensitivity by age cannot take density dependence. Use `sensitivity`.", "totals")
    require_ages(model, "sensitivity by age", "Give the flow a parameter, and use `sensitivity`.")
    names = [name.strip() for name in str(flow).split("->")]
    for name in names:
        if name not in model.compartments or len(set(names)) != 2 or len(names) != 2:
            raise ModelError(
                f'write "FROM -> TO" with two compartments, not {flow!r}. {suggest(name, model.compartments)}', "flow"
            )
    origin, target = map(model.compartments.index, names)
    if names[1] in model.infected and names[0] not in model.infected:
        raise ModelError(
            "this flow would infect people without a force. Choose one into an uninfected compartment.", "flow"
        )
    with computation("sensitivity by age", model.file):
        threshold = thresholds(model, Settings(tol, method))[1]
        fine = resolved_perron(threshold)
        mesh, rough = fine.system.mesh, perron_on(with_pointwise_adjoint(threshold), fine.system.mesh.edges, "rough")
        (by_rate, by_dose), (cruder, _) = (_of_all_places(perron, origin, target, levels) for perron in (fine, rough))
    curve = AgeFunction(mesh, by_rate)
    error = float(np.abs(curve(rough.system.mesh.nodes) - cruder).max() + 1e-13 * np.abs(by_rate).max())
    panel = int(by_rate.min(axis=1).argmin())
    ages = np.linspace(mesh.edges[max(panel - 1, 0)], mesh.edges[min(panel + 2, mesh.panels)], 3001)
    dose = None if names[0] in model.infected else AgeFunction(mesh, by_dose)
    best_age = float(ages[np.argmax(curve(ages) <= curve(ages).min() + error)])
    return AgeSensitivity(" -> ".join(names), curve, dose, error, best_age)
