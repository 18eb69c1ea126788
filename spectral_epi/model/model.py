"""The model: compartments, flows, forces of infection and the host's demography."""

from __future__ import annotations

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

from ..base.errors import ModelError, located, require_type, suggest
from ..base.frozen import FrozenDict
from .clocks import RESOLUTIONS, Resolution
from .compiled import Compiled
from .compiler import compile_model
from .parts import Force, Outcome, Population, Pulse, Stratum, Total, Vital
from .rates import Rate, finite_number
from .strata import flattened, values_of
from .timing import check_places, timed_terms
from .totals import check_totals
from .tree import TIME


@dataclass(frozen=True, eq=False)
class Model:
    """An epidemic model in continuous age. Its fields are the keys of a model file; see docs/model-files.md."""

    compartments: Sequence[str]
    infected: Sequence[str]
    population: Population
    forces: Mapping[str, Force] = field(default_factory=dict)
    flows: Mapping[str, Rate] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)  # a table by level is kept as `coverage.f` and so on
    controls: Sequence[str] | Mapping[str, float] = ()
    births: Mapping[str, str | Mapping[str, Rate]] = field(default_factory=dict)
    vital: Mapping[str, Vital] = field(default_factory=dict)
    functions: Mapping[str, Rate] = field(default_factory=dict)
    name: str = "model"
    file: str | None = None
    checksums: Mapping[str, str] = field(default_factory=dict)  # SHA-256 of each file that was read
    pools: Sequence[str] = field(default=(), kw_only=True)  # amounts with no age that are no part of the host
    pulses: Mapping[str, Pulse | Mapping[str, Any]] = field(default_factory=dict, kw_only=True)
    outcomes: Mapping[str, Outcome | Mapping[str, Any]] = field(default_factory=dict, kw_only=True)
    period: float | str | None = field(default=None, kw_only=True)  # with which the rates and campaigns repeat
    campaigns: Mapping[str, Mapping[str, Sequence[Rate]]] = field(default_factory=dict, kw_only=True)
    strata: Mapping[str, Stratum | Mapping[str, Any]] = field(default_factory=dict, kw_only=True)
    totals: Mapping[str, Total | Mapping[str, Any]] = field(default_factory=dict, kw_only=True)
    _compiled: Compiled = field(init=False, repr=False)

    def __post_init__(self) -> None:
        with located(file=self.file):
            object.__setattr__(self, "_compiled", compile_model(self))
            check_places(self._compiled)
            check_totals(self._compiled)
        tables = "campaigns", "forces", "flows", "births", "vital", "functions", "checksums", "pulses", "outcomes"
        for name in (*tables, "strata", "totals"):
            object.__setattr__(self, name, FrozenDict(getattr(self, name)))
        parameters = {key: float(value) for key, value in flattened(self.parameters).items()}
        object.__setattr__(self, "parameters", FrozenDict(parameters))
        if self.strata:
            controls = self._compiled.controls
            object.__setattr__(self, "controls", controls if isinstance(self.controls, Mapping) else list(controls))
        for name in ("compartments", "infected", "controls", "pools"):
            value = getattr(self, name)
            object.__setattr__(self, name, FrozenDict(value) if isinstance(value, Mapping) else tuple(value))

    def __getstate__(self) -> bytes:
        import cloudpickle  # which, unlike pickle, takes rates that are lambdas

        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(self.compartments)}; parameters {dict(self.parameters)}>"

    def with_parameters(self, values: Mapping[str, Any] | None = None, /, **keywords: Any) -> Model:
        """A copy with some parameters changed. One that is by level takes a number for all, or a table of some."""
        changed = dict(self.parameters)
        for name, value in flattened({**(values or {}), **keywords}).items():
            for own in values_of(name, self.parameters) or [name]:
                require_parameter(self, own)
                with located(f"parameters.{name}", self.file):
                    changed[own] = finite_number(value)
        if any(changed[name] != self.parameters[name] for name in self._compiled.shapes):
            return replace(self, parameters=changed)
        with located(file=self.file):
            if not all(own.serves(changed) for own in self._compiled.clocks):
                return _compiled_again(self, changed, self._compiled.clocks[0].clock.resolution)
            for clock in self._compiled.clocks:
                clock.check(changed)
        return recompiled(self, self._compiled, changed)


def compiled_of(model: Model) -> Compiled:
    return model._compiled  # noqa: SLF001


def recompiled(model: Model, compiled: Compiled, parameters: Mapping[str, float]) -> Model:
    """A copy with these compiled rates and parameters, which are not checked."""
    changed = object.__new__(type(model))
    vars(changed).update(vars(model), _compiled=compiled, parameters=FrozenDict(parameters))
    return changed


def _compiled_again(model: Model, parameters: Mapping[str, float], resolution: Resolution) -> Model:
    given = recompiled(model, compiled_of(model), {name: x for name, x in parameters.items() if name != TIME})
    return recompiled(model, compile_model(given, resolution), parameters)


@lru_cache(maxsize=8)
def with_finer_clocks(model: Model, effort: int, frequency: float = 0.0, comparable: bool = True) -> Model:
    """With the stages for its times since entry at this `Resolution`, unless they are finer already."""
    if not (clocks := compiled_of(model).clocks):
        return model
    old = clocks[0].clock.resolution
    new = Resolution(max(min(effort, len(RESOLUTIONS) - 1), old.effort), max(frequency, old.frequency), old.comparable)
    if new == old:
        return model
    with located(file=model.file):
        return _compiled_again(model, model.parameters, replace(new, comparable=comparable and old.comparable))


def frozen_at(model: Model, time: float) -> Model:
    """The autonomous model that has the rates of one time, and no campaigns. The time is a parameter of it."""
    if not compiled_of(model).timed:
        return model
    return recompiled(model, compiled_of(model), {**model.parameters, TIME: float(time)})


def in_years(model: Model) -> bool:
    return compiled_of(model).in_years


def varies_in_time(model: Model) -> bool:
    return compiled_of(model).timed and TIME not in model.parameters


def require_autonomous(model: Model, command: str | None) -> None:
    if not varies_in_time(model):
        return
    cause = "its rates change with the time t" if timed_terms(compiled_of(model)) else "it has campaigns"
    if model.period is not None:
        cause, mend = "it has a period", "Analyse or simulate it, or remove the period and all that depends on time."
    else:
        mend = "Simulate it or, if it repeats, give its `period` above the first [heading] of the file."
    raise ModelError(
        f"{f'`{command}`' if command else 'this'} cannot take the model, as {cause}. {mend}", None, model.file
    )


def require_ages(model: Model, result: str, mend: str) -> None:
    if not model.population.ages:
        raise ModelError(
            f"{result} needs a host with ages, and this one has none. {mend}", "population.ages", model.file
        )


def require_disease(model: Model, command: str) -> None:
    if not model.infected:
        raise ModelError(f"`{command}` needs a disease, and this model has none. Add one.", "infected", model.file)


def require_model(model: object) -> None:
    require_type(model, (Model,), "Make one with load(path) or example(name).")


def require_parameter(model: Model, name: str) -> float:
    """The value of a parameter that must exist."""
    if name not in model.parameters:
        if levels := values_of(name, model.parameters):
            raise ModelError(
                f"{name!r} has a value for each level. Name one, as in {levels[0]}; or, to vary them together, "
                "multiply it by another parameter.",
                "parameters",
                model.file,
            )
        raise ModelError(f"there is no parameter {name!r}. {suggest(name, model.parameters)}", "parameters", model.file)
    return model.parameters[name]


def require_continuous(model: Model, name: str) -> float:
    """The value of a parameter that is to be varied by small amounts."""
    value = require_parameter(model, name)
    if name in compiled_of(model).shapes:
        raise ModelError(
            f"{name!r} is a number of stages, so it takes only whole values. Compare those with `sweep`.",
            "parameters",
            model.file,
        )
    return value


def require_effective(model: Model, name: str) -> float:
    """The value of a parameter that is to be varied, and so must be used."""
    value = require_continuous(model, name)
    if name not in compiled_of(model).names:
        raise ModelError(
            f"no rate uses {name!r}, so varying it changes nothing. Use it in one.", "parameters", model.file
        )
    return value


def without_controls(model: Model) -> Model:
    """The model whose reproduction number is R0: the same object if no control is in force."""
    changed = {name: value for name, value in compiled_of(model).controls.items() if model.parameters[name] != value}
    return model.with_parameters(changed) if changed else model
