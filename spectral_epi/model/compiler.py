"""Check a model's structure and names once, and compile its rates. Values are checked when they are sampled."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base import limits
from ..base.errors import ModelError, located, suggest
from .compiled import Compiled, CompiledForce, Demography, Term
from .mixing import choice, compile_kernel
from .parser import RESERVED
from .parts import Force, Population, Vital
from .rates import as_list, compile_number, compile_rate, describe, finite_number, is_number
from .tree import Node, constant, variable

if TYPE_CHECKING:
    from .model import Model


def _table(value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ModelError(f"expected a table of names and values, but got {describe(value)}.")
    return value


def _names(values: Any) -> list[str]:
    names = as_list(values, limits.COMPARTMENTS)
    for name in names:
        if not isinstance(name, str) or not name.strip() or name != name.strip() or "->" in name or name == "default":
            raise ModelError(f'{name!r} cannot name a compartment. Use a word in quotes, such as "S".')
        if names.count(name) > 1:
            raise ModelError(f"{name!r} is listed twice. Remove one.")
    return names


class _Compiler:
    def __init__(self, model: Model) -> None:
        self.model = model
        with located("compartments"):
            self.compartments = _names(model.compartments)
        self.scalars: dict[str, Node] = {}
        self.functions: dict[str, Node] = {}
        self.taken: dict[str, str] = {}
        for name, value in self.items("parameters"):
            with located(f"parameters.{name}"):
                finite_number(value)
                self.scalars[self.claim(name, "parameter")] = variable(name)
        self.functions = {
            self.claim_in("functions", name): self.rate(f"functions.{name}", rate).tree
            for name, rate in self.items("functions")
        }

    def items(self, key: str) -> list[tuple[str, Any]]:
        with located(key):
            return list(_table(getattr(self.model, key)).items())

    def claim(self, name: str, kind: str) -> str:
        if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
            raise ModelError(
                "this name cannot be used in an expression. Use letters, digits and _, starting with a letter."
            )
        if name in RESERVED or name in self.taken:
            raise ModelError(
                f"{name!r} already means {self.taken.get(name, 'something')} in expressions. Choose another name."
            )
        self.taken[name] = f"a {kind}"
        return name

    def claim_in(self, table: str, name: str) -> str:
        with located(f"{table}.{name}"):
            return self.claim(name, table[:-1])

    def index(self, name: Any) -> int:
        if not isinstance(name, str) or name not in self.compartments:
            deaths = " For deaths, use [vital.NAME] excess_mortality." * (str(name).lower() in ("d", "dead", "death"))
            raise ModelError(f"unknown compartment {name!r}. {suggest(name, self.compartments)}{deaths}")
        return self.compartments.index(name)

    def rate(self, key: str, spec: Any, forces: Mapping[str, Node] | None = None) -> Term:
        with located(key):
            for word in re.findall(r"\w+", spec) if isinstance(spec, str) else ():
                if (
                    word in self.compartments
                    and word not in self.taken
                    and word not in RESERVED
                    and word.isidentifier()
                ):
                    mend = "Rates are per person in the compartment that is left, so leave it out."
                    raise ModelError(f"the compartment {word!r} cannot be used in a rate. {mend}")
            return Term(key, compile_rate(spec, self.scalars, {**self.functions, **(forces or {})}))

    def optional(self, key: str, spec: Any) -> Term | None:
        return None if spec is None else self.rate(key, spec)

    def number(self, key: str, spec: Any) -> Term | None:
        with located(key):
            return None if spec is None else Term(key, compile_number(spec, self.scalars))

    def weights(self, key: str, spec: Any) -> dict[int, Term]:
        """A compartment, or a table of compartments and weights."""
        with located(key):
            if isinstance(spec, Mapping) and not spec:
                raise ModelError("the table is empty. Name at least one compartment.")
            indices = [self.index(name) for name in (spec if isinstance(spec, Mapping) else [spec])]
        if not isinstance(spec, Mapping):
            return {indices[0]: Term(key, constant(1.0))}
        return {i: self.rate(f"{key}.{name}", weight) for i, (name, weight) in zip(indices, spec.items(), strict=True)}

    def infected(self) -> np.ndarray:
        with located("infected"):
            flags = np.isin(
                np.arange(len(self.compartments)), [self.index(name) for name in _names(self.model.infected)]
            )
            if flags.all():
                raise ModelError(
                    "every compartment is infected. List only those that are empty when there is no disease."
                )
            return flags

    def controls(self) -> dict[str, float]:
        given = self.model.controls
        with located("controls"):
            if isinstance(given, Mapping):
                pairs = list(given.items())
            else:
                pairs = [(name, 0.0) for name in (as_list(given, 1000) if given != () and given != [] else ())]
            for name, _ in pairs:
                if not isinstance(name, str) or name not in self.scalars:
                    raise ModelError(f"{name!r} is not a parameter. {suggest(name, self.scalars)}")
            return {name: finite_number(value) for name, value in pairs}

    def demography(self, own_fertility: Term | None) -> Demography:
        host = self.model.population
        if not isinstance(host, Population):
            raise ModelError("expected Population(max_age=...).", "population")
        if not is_number(host.max_age) or not (1e-9 < host.max_age < 1e12 or host.max_age == np.inf):
            raise ModelError(
                f"{describe(host.max_age)} is not an age. Give a positive number, or inf.", "population.max_age"
            )
        if host.mortality is not None and host.survival is not None:
            raise ModelError("give mortality or survival, not both.", "population")
        if host.fertility is not None and host.births is not None:
            raise ModelError(
                "with fertility the births follow from the population. Remove one of the two.", "population.births"
            )
        mortality, survival, fertility = (
            self.optional(f"population.{key}", getattr(host, key)) for key in ("mortality", "survival", "fertility")
        )
        return Demography(
            float(host.max_age),
            mortality,
            survival,
            fertility or own_fertility,
            self.number("population.births", host.births),
        )

    def force(self, name: str, force: Force, infected: np.ndarray, stationary: bool) -> CompiledForce:
        key = f"forces.{name}"
        with located(key):
            if not isinstance(force, Force):
                raise ModelError("expected Force(source=..., kernel=...).")
            if force.scale is not None and force.r0 is not None:
                raise ModelError("give scale or r0, not both.")
            with located("incidence"):
                density = choice(force.incidence, ("frequency", "density")) == "density"
                if density and not stationary:
                    raise ModelError(
                        'mass action needs a stationary host. Use "frequency", or replace fertility by births.'
                    )
            kernel = compile_kernel(force, self.scalars, self.functions)
        sources = self.weights(f"{key}.source", force.source)
        for i in sources:
            if not infected[i]:
                raise ModelError(
                    f"{self.compartments[i]!r} is a source of infection. Add it to `infected`.", f"{key}.source"
                )
        return CompiledForce(
            name, sources, kernel, self.number(f"{key}.scale", force.scale), self.number(f"{key}.r0", force.r0), density
        )

    def flows(self) -> dict[tuple[int, int], Term]:
        forces = {name: variable(name) for name in self.model.forces}
        flows: dict[tuple[int, int], Term] = {}
        for arrow, rate in self.items("flows"):
            key = f'flows."{arrow}"'
            with located(key):
                ends = str(arrow).replace("→", "->").split("->")
                if len(ends) != 2:
                    raise ModelError('a flow is written "FROM -> TO".')
                pair = self.index(ends[0].strip()), self.index(ends[1].strip())
                if pair[0] == pair[1] or pair in flows:
                    raise ModelError(
                        "this flow goes nowhere, or is given twice. Remove it, or add the rates in one flow."
                    )
            flows[pair] = self.rate(key, rate, forces)
        for name in forces:
            if not any(name in flow.tree.names for flow in flows.values()):
                raise ModelError(f'no flow uses this force. Add one, such as "S -> I" = "{name}".', f"forces.{name}")
        return flows

    def shares(self, has_fertility: bool) -> dict[tuple[int, int], Term]:
        given = dict(self.items("births"))
        for mother in given:
            with located(f"births.{mother}"):
                if mother != "default" and self.index(mother) >= 0 and not has_fertility:
                    raise ModelError(
                        "births that depend on the mother need population.fertility. Add it, or use only `default`."
                    )
        rules = {
            name: self.weights(f"births.{name}", rule)
            for name, rule in ({"default": self.compartments[0]} | given).items()
        }
        return {
            (mother, newborn): share
            for mother, name in enumerate(self.compartments)
            for newborn, share in rules.get(name, rules["default"]).items()
        }

    def vital(self, key: str) -> dict[int, Term]:
        terms = {}
        for name, vital in self.items("vital"):
            with located(f"vital.{name}"):
                i = self.index(name)
                if not isinstance(vital, Vital):
                    raise ModelError("expected Vital(fertility=..., excess_mortality=...).")
            if term := self.optional(f"vital.{name}.{key}", getattr(vital, key)):
                terms[i] = term
        return terms


def compile_model(model: Model) -> Compiled:
    compiler = _Compiler(model)
    infected, own = compiler.infected(), compiler.vital("fertility")
    excess = compiler.vital("excess_mortality")
    # The reference host only scales the unknowns, so any compartment's fertility will do if the population has none.
    demography = compiler.demography(own[min(own, key=lambda i: (infected[i], i))] if own else None)
    shared = demography.fertility if model.population.fertility is not None else None
    fertility = {i: term for i in range(len(infected)) if (term := own.get(i, shared))}
    given = compiler.items("forces")
    if not 0 < len(given) <= limits.FORCES:
        raise ModelError(f"there are {len(given)} forces of infection. Give from 1 to {limits.FORCES}.", "forces")
    forces = tuple(
        compiler.force(compiler.claim_in("forces", name), force, infected, not fertility) for name, force in given
    )
    shares = compiler.shares(bool(fertility))
    return Compiled(
        infected,
        compiler.controls(),
        demography,
        forces,
        compiler.flows(),
        shares,
        fertility,
        excess,
        bool(own or excess),
    )
