"""Which of the papers' sufficient conditions a model meets, and by what margin."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from spectral_epi.analysis.analyze import analyze
from spectral_epi.analysis.result import Analysis, equilibrium_of
from spectral_epi.base.documents import document, members
from spectral_epi.base.errors import ModelError, suggest
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.progress import computation
from spectral_epi.base.result import Result, Table, by_records
from spectral_epi.base.summary import Note, Part, counted, warning_notes
from spectral_epi.base.symbols import spelled_out
from spectral_epi.equations.discretization import Settings
from spectral_epi.equations.problem import bind
from spectral_epi.model.model import Model, require_model

from . import separable, sir, transition
from .forms import recognise
from .hypotheses import AnalysedModel, stability
from .outcome import HOLDS, NOT_APPLICABLE, Condition, DoesNotApply, by_margin, condition_part


def threshold(blank: Condition, analysed: AnalysedModel) -> Iterator[Condition]:
    analysed.form.require_epidemic()
    number = analysed.analysis.reproduction_number
    claim = stability(analysed.analysis.disease_free, "the disease-free state is globally stable")
    claim = replace(claim, contradicted=claim.contradicted or bool(analysed.analysis.endemic))
    yield by_margin(blank, Estimate(1 - number.value, number.error), claim, {"reproduction number": number})


Test = Callable[[Condition, AnalysedModel], Iterator[Condition]]
_THEOREMS: list[tuple[Test, str, str]] = [  # the function's name is the condition's key
    (threshold, "Threshold", "the reproduction number is below 1"),
    (separable.proportionate_mixing, "Proportionate mixing", "β(a, b) = f(a) g(b)"),
    (sir.assumption_4_9, "Assumption 4.9 (SIR)", "β(a, σ) N(σ) ≥ γ φ(a, σ) for all ages a and σ"),
    (sir.assumption_5_4, "Assumption 5.4 (SIR)", "y*(ω) < exp(-γω)"),
    (separable.proposition_6_2, "Proposition 6.2 (MSEIR)", "antibodies stop waning before anyone can be infected"),
    (separable.condition_5_15, "Condition (5.15) (SEIR)", "λ* ∫ k1 exp(∫(η - λ* k1)) < 1"),
    (
        separable.nu_equals_eta,
        "ν ≡ η (SEIR)",
        "the rates of vaccination and of becoming infectious are equal at every age",
    ),
    (transition.proposition_6, "Proposition 6 (demographic transition)", "λ1 - λ2 > sup β, and ℝ2 > 1"),
]


@dataclass(frozen=True, eq=False)
class Conditions(Result):
    """Look one up by its key, or by (key, place of the endemic state) if it is a condition on several states."""

    model: Model
    form: str | None  # None if it is none of the papers' models
    roles: Mapping[str, str]  # of the compartments in that form
    conditions: tuple[Condition, ...]
    analysis: Analysis | None  # what was computed; no analysis is run for a model of no known form
    warnings: tuple[str, ...]
    converged: bool

    def __iter__(self) -> Iterator[Condition]:
        return iter(self.conditions)

    def __getitem__(self, key: str | tuple[str, int]) -> Condition:
        name, state = key if isinstance(key, tuple) else (key, None)
        found = [condition for condition in self if condition.key == name]
        if not found:
            raise ModelError(f"there is no condition {name!r}. {suggest(name, [t[0].__name__ for t in _THEOREMS])}")
        chosen = [condition for condition in found if state in (None, condition.state)]
        if len(chosen) != 1:
            places = [name if condition.state is None else (name, condition.state) for condition in found]
            raise ModelError(f"{key!r} does not pick out one condition. Ask for {' or '.join(map(repr, places))}.")
        return chosen[0]

    def _table(self) -> Table:
        return by_records(map(vars, self))

    def to_dict(self) -> dict[str, Any]:
        """The document that `spectral-epi conditions --json` prints."""
        return document(model=self.model.name, **members(self, "form", "roles", "conditions", "warnings", "converged"))

    def _summary(self) -> list[Part]:
        if self.form is None:
            text = f"none of the papers' conditions applies, because {self.conditions[0].reason}"
            return [Note(self.model.name, text), *warning_notes(self.warnings)]
        tested = [condition for condition in self if condition.status != NOT_APPLICABLE]
        holding = sum(condition.status == HOLDS for condition in tested)
        finding = f"Of the papers' {counted(len(tested), 'condition')} for this model, "
        finding += f"{counted(holding, 'holds', 'hold')}."
        return [
            finding + " These conditions are sufficient, not necessary: one that fails proves nothing.",
            Note(self.model.name, f"{self.form} ({', '.join(f'{name} {role}' for name, role in self.roles.items())})"),
            *map(condition_part, [*tested, *(condition for condition in self if condition.status == NOT_APPLICABLE)]),
            *warning_notes(self.warnings),
        ]


def _examined(test: Test, blank: Condition, analysed: AnalysedModel) -> list[Condition]:
    try:
        return list(test(blank, analysed))
    except DoesNotApply as reason:
        return [replace(blank, reason=str(reason))]


def conditions(subject: Model | Analysis, *, tol: float | None = None, method: str | None = None) -> Conditions:
    """Each of the papers' sufficient conditions: whether it applies, whether it holds, and what it then proves.

    `subject` is a model, or its analysis if there is one already. An analysis is made again if a `tol` or `method`
    is given that is not its own.
    """
    analysis = subject if isinstance(subject, Analysis) else None
    model = subject.model if isinstance(subject, Analysis) else subject
    require_model(model)
    own = Settings(analysis.settings["tol"], analysis.settings["method"]) if analysis else Settings()
    settings = Settings(own.tol if tol is None else tol, own.method if method is None else method)
    analysis = analysis if (settings.tol, settings.method) == (own.tol, own.method) else None
    blanks = [(test, Condition(test.__name__, name, statement)) for test, name, statement in _THEOREMS]
    with computation("conditions", model.file):
        try:
            recognise(bind(model))
            analysis = analysis or analyze(model, tol=settings.tol, method=settings.method)
            form = recognise(equilibrium_of(analysis.disease_free).problem)
        except DoesNotApply as reason:
            unmet = tuple(replace(blank, reason=str(reason)) for _, blank in blanks)
            return Conditions(model, None, {}, unmet, analysis, (), True)
        known = AnalysedModel(form, analysis)
        found = tuple(condition for test, blank in blanks for condition in _examined(test, blank, known))
    conflicts = tuple(
        f"The analysis contradicts {spelled_out(condition.name)}, which proves that {condition.proved}. "
        "Do not rely on either."
        for condition in found
        if condition.contradicted
    )
    converged = analysis.converged and not conflicts
    return Conditions(model, form.name, form.roles, found, analysis, analysis.warnings + conflicts, converged)
