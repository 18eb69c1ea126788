"""The model: compartments, flows, forces of infection and the host's demography."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NoReturn

from ..base.errors import ModelError, located, suggest
from .rates import Rate, finite_number

if TYPE_CHECKING:
    from .compiled import Compiled


class FrozenDict(dict[str, Any]):
    """A dict that cannot be changed, and that pickles."""

    def _refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("This mapping is read-only. To change a model's parameters, use model.with_parameters(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return FrozenDict, (dict(self),)


@dataclass(frozen=True, eq=False)
class Population:
    """The host: stable if it has `fertility` (one sex), and otherwise stationary with `births` a year."""

    max_age: float
    mortality: Rate | None = None
    survival: Rate | None = None
    fertility: Rate | None = None
    births: float | str | None = None


@dataclass(frozen=True, eq=False)
class Vital:
    """One compartment's own fertility, and its mortality above the population's."""

    fertility: Rate | None = None
    excess_mortality: Rate | None = None


@dataclass(frozen=True, eq=False)
class Contacts:
    """A contact matrix: `values`, or a weighted sum of `settings`, each a name: (weight, matrix)."""

    values: Any = None
    ages: Any = None
    participants: str | None = None
    per: str | None = None
    reciprocal: bool = False
    settings: Mapping[str, tuple[float | str, Any]] | None = None


@dataclass(frozen=True, eq=False)
class Force:
    """foi(a) = scale * integral of kernel(a, b) * source(b) db. Give `kernel` or `contacts`, and `scale` or `r0`."""

    source: str | Mapping[str, Rate]
    kernel: Rate | None = None
    contacts: Contacts | None = None
    scale: float | str | None = None
    r0: float | str | None = None
    incidence: str = "frequency"


@dataclass(frozen=True, eq=False)
class Model:
    """An epidemic model in continuous age. Its fields are the keys of a model file; see docs/model-files.md."""

    compartments: Sequence[str]
    infected: Sequence[str]
    population: Population
    forces: Mapping[str, Force]
    flows: Mapping[str, Rate]
    parameters: Mapping[str, float] = field(default_factory=dict)
    controls: Sequence[str] | Mapping[str, float] = ()
    births: Mapping[str, str | Mapping[str, Rate]] = field(default_factory=dict)
    vital: Mapping[str, Vital] = field(default_factory=dict)
    functions: Mapping[str, Rate] = field(default_factory=dict)
    name: str = "model"
    file: str | None = None
    checksums: Mapping[str, str] = field(default_factory=dict)  # SHA-256 of each file that was read
    _compiled: Compiled = field(init=False, repr=False)

    def __post_init__(self) -> None:
        from .compiler import compile_model

        with located(file=self.file):
            object.__setattr__(self, "_compiled", compile_model(self))
        for name in ("forces", "flows", "births", "vital", "functions", "checksums"):
            object.__setattr__(self, name, FrozenDict(getattr(self, name)))
        object.__setattr__(
            self, "parameters", FrozenDict({key: float(value) for key, value in self.parameters.items()})
        )
        for name in ("compartments", "infected", "controls"):
            value = getattr(self, name)
            object.__setattr__(self, name, FrozenDict(value) if isinstance(value, Mapping) else tuple(value))

    def __repr__(self) -> str:
        return f"<Model {self.name}: {', '.join(self.compartments)}; parameters {dict(self.parameters)}>"

    def with_parameters(self, values: Mapping[str, float] | None = None, /, **keywords: float) -> Model:
        """A copy with some parameters changed."""
        changed = dict(self.parameters)
        for name, value in {**(values or {}), **keywords}.items():
            require_parameter(self, name)
            with located(f"parameters.{name}", self.file):
                changed[name] = finite_number(value)
        model = copy.copy(self)
        object.__setattr__(model, "parameters", FrozenDict(changed))
        return model


def require_parameter(model: Model, name: str) -> float:
    """The value of a parameter that must exist."""
    if name not in model.parameters:
        raise ModelError(f"there is no parameter {name!r}. {suggest(name, model.parameters)}", "parameters", model.file)
    return model.parameters[name]


def require_effective(model: Model, name: str) -> float:
    """The value of a parameter that is to be varied, and so must be used."""
    value = require_parameter(model, name)
    if name not in model._compiled.names:
        raise ModelError(
            f"no rate uses {name!r}, so varying it changes nothing. Use it in one.", "parameters", model.file
        )
    return value


def without_controls(model: Model) -> Model:
    """The model whose reproduction number is R0: the same object if no control is in force."""
    changed = {name: value for name, value in model._compiled.controls.items() if model.parameters[name] != value}
    return model.with_parameters(changed) if changed else model
