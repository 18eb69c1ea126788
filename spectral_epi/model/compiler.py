"""Check a model's structure and names once, and compile its rates. Values are checked when they are sampled."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base import limits
from ..base.errors import ModelError, located, suggest
from .clocks import Resolution
from .compiled import Compiled, CompiledForce, Demography, PoolFlow, Strata, Term
from .durations import compile_duration, is_duration
from .mixing import choice, compile_kernel
from .parser import NOT_HERE, RESERVED
from .parts import Force, Population, Total, Vital
from .passes.levels import with_levels
from .passes.stages import with_stages
from .pools import check_kernel, crossing, require_ageless
from .programmes import (
    arrow_ends,
    compile_campaigns,
    compile_outcomes,
    compile_pulses,
    observed_demography,
    refuse_census,
)
from .rates import PERIOD, as_list, as_part, compile_number, compile_rate, describe, finite_number, is_number
from .strata import compile_mixing, compile_strata, flattened, levels_of, strata_of_parameters, values_of
from .tau import TAU, along_tau, check_mixing, check_population, in_tau, refused_ages, resolved
from .timing import may_vary
from .totals import with_crowding
from .tree import TIME, Node, constant, variable

if TYPE_CHECKING:
    from .model import Model

_NOWHERE = "this flow goes nowhere, or is given twice. Remove it, or add the rates in one flow."


# A population without a disease has the same equations, with one force that nobody exerts or feels.
_NO_FORCE = CompiledForce("no force", {}, constant(0.0), None, None, False)


def _optional(compile_term: Callable[[str, Any], Term], key: str, spec: Any) -> Term | None:
    return None if spec is None else compile_term(key, spec)


def _names(values: Any) -> list[str]:
    names = as_list(values, limits.COMPARTMENTS)
    for name in names:
        if not isinstance(name, str) or not name.strip() or name != name.strip() or "->" in name or name == "default":
            raise ModelError(f'{name!r} cannot name a compartment. Use a word in quotes, such as "S".')
        if names.count(name) > 1:
            raise ModelError(f"{name!r} is listed twice. Remove one.")
    return names


class Compiler:
    def __init__(self, model: Model) -> None:
        self.model = model
        with located("compartments"):
            self.compartments = _names(model.compartments)
        with located("pools"):
            self.pools = [] if isinstance(model.pools, list | tuple) and not model.pools else _names(model.pools)
            for name in self.pools:
                if name in self.compartments:
                    raise ModelError(f"{name!r} is a compartment too. Rename one of them.")
        self.pool_flows: dict[PoolFlow, Term] = {}
        self.removals: dict[int, Term] = {}
        self.scalars: dict[str, Node] = {}
        self.functions: dict[str, Node] = {}
        self.taken: dict[str, str] = {}
        self.levels, given = levels_of(self.items("strata")), dict(self.items("parameters"))
        with located("parameters"):
            self.parameters = flattened(given)
        self.by_level = strata_of_parameters(self.parameters, self.levels)
        for name, value in self.parameters.items():
            with located(f"parameters.{name}"):
                finite_number(value)
            self.scalars[name if "." in str(name) else self.claim("parameters", name)] = variable(name)
        self.scalars |= {self.claim("parameters", name): variable(name) for name in self.by_level}
        self.ages = getattr(model.population, "ages", True)
        if not isinstance(self.ages, bool):
            raise ModelError("expected true or false. The oldest age goes in max_age.", "population.ages")
        defined = [*self.scalars, *(name for key in ("functions", "forces", "totals") for name, _ in self.items(key))]
        if "tau" not in defined:
            self.functions["tau"] = variable(TAU)
        self.scalars[TIME] = variable(TIME)
        if "t" not in defined:
            self.scalars["t"] = variable(TIME)
        self.period = _optional(self.number, "period", model.period)
        if self.period:
            self.scalars[PERIOD] = self.period.tree
        self.functions |= {self.claim("totals", name): variable(name) for name, _ in self.items("totals")}
        self.functions |= {
            self.claim("functions", name): self.rate(f"functions.{name}", rate).tree
            for name, rate in self.items("functions")
        }

    def items(self, key: str) -> list[tuple[str, Any]]:
        if not isinstance(table := getattr(self.model, key), Mapping):
            raise ModelError(f"expected a table of names and values, but got {describe(table)}.", key)
        return list(table.items())

    def claim(self, table: str, name: str) -> str:
        """Reserve the name of an entry of `parameters`, `functions`, `totals` or `forces` for use in expressions."""
        if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
            mend = "Use letters, digits and _, starting with a letter."
            raise ModelError(f"this name cannot be used in an expression. {mend}", f"{table}.{name}")
        if name in RESERVED or name in self.taken:
            fault = f"{name!r} already means {self.taken.get(name, 'something')} in expressions"
            raise ModelError(f"{fault}. Choose another name.", f"{table}.{name}")
        self.taken[name] = f"a {table.removesuffix('s')}"
        return name

    def index(self, name: Any, pools: bool = False) -> int:
        """Pools, where they are allowed, are numbered after the compartments."""
        if isinstance(name, str) and name in self.pools:
            if pools:
                return len(self.compartments) + self.pools.index(name)
            raise ModelError(f"{name!r} is a pool, and no part of the host. Name a compartment.")
        if not isinstance(name, str) or name not in self.compartments:
            mend = suggest(name, self.compartments + self.pools)
            if str(name).lower() in ("d", "dead", "death"):
                mend += " For deaths, use [vital.NAME] excess_mortality."
            raise ModelError(f"unknown compartment {name!r}. {mend}")
        return self.compartments.index(name)

    def scope(self, key: str) -> dict[str, Node]:
        """The `scalars`, with the variables that cannot stand under this key."""
        refused = refused_ages(key, self.ages) + ([] if may_vary(key) or key.startswith("functions.") else [TIME])
        return {**self.scalars, NOT_HERE: Node("+", tuple(map(variable, refused)))}

    def rate(self, key: str, spec: Any, forces: Mapping[str, Node] | None = None) -> Term:
        with located(key):
            for word in re.findall(r"(?<![.\w])\w+", spec) if isinstance(spec, str) else ():
                if word in self.taken or word in RESERVED or word in (forces or ()) or not word.isidentifier():
                    continue
                if word in self.compartments:
                    mend = "Rates are per person in the compartment that is left, so leave it out."
                    raise ModelError(f"the compartment {word!r} cannot be used in a rate. {mend}")
                if word in self.pools:
                    mend = "Rates are per unit in what is left. To let it act on others, make it the source of a force."
                    raise ModelError(f"the pool {word!r} cannot be used in a rate. {mend}")
            spec, by_tau = in_tau(spec, self.ages)
            tree = compile_rate(spec, self.scope(key), {**self.functions, **(forces or {})})
        return Term(key, resolved(along_tau(tree, self.ages) if by_tau else tree, key, self.ages))

    def flow(self, key: str, spec: Any, forces: Mapping[str, Node]) -> Term:
        if is_duration(spec):
            return compile_duration(key, spec, self.scalars, self.rate)
        return self.rate(key, spec, forces)

    def number(self, key: str, spec: Any) -> Term:
        with located(key):
            return Term(key, compile_number(spec, self.scope(key)))

    def weights(self, key: str, spec: Any, pools: bool = False) -> dict[int, Term]:
        """A compartment, or a table of compartments and weights."""
        with located(key):
            if isinstance(spec, Mapping) and not spec:
                raise ModelError("the table is empty. Name at least one compartment.")
            indices = [self.index(name, pools) for name in (spec if isinstance(spec, Mapping) else [spec])]
        if not isinstance(spec, Mapping):
            return {indices[0]: Term(key, constant(1.0))}
        return {i: self.rate(f"{key}.{name}", weight) for i, (name, weight) in zip(indices, spec.items(), strict=True)}

    def infected(self) -> np.ndarray:
        """A flag for each compartment, and then for each pool."""
        with located("infected"):
            flags = np.zeros(len(self.compartments + self.pools), dtype=bool)
            if isinstance(self.model.infected, list | tuple) and not (self.model.infected or self.model.forces):
                return flags
            flags[[self.index(name, pools=True) for name in _names(self.model.infected)]] = True
            if not flags[: len(self.compartments)].any():
                raise ModelError("only pools are listed. Add the compartments of the infected hosts.")
            if flags[: len(self.compartments)].all():
                raise ModelError(
                    "every compartment is infected. List only those that are empty when there is no disease."
                )
            return flags

    def controls(self) -> dict[str, float]:
        given = self.model.controls
        with located("controls"):
            if isinstance(given, Mapping):
                pairs = list(flattened(given).items())
            else:
                pairs = [(name, 0.0) for name in (as_list(given, 1000) if given != () and given != [] else ())]
            for name, _ in pairs:
                if not isinstance(name, str) or not values_of(name, self.parameters):
                    mend = suggest(name, [*self.by_level, *self.parameters])
                    raise ModelError(f"{name!r} is not a parameter. {mend}")
            return {own: finite_number(value) for name, value in pairs for own in values_of(name, self.parameters)}

    def demography(self, own_fertility: Term | None) -> Demography:
        host = self.model.population
        if not isinstance(host, Population):
            raise ModelError("expected Population(max_age=...).", "population")
        if not self.ages:
            check_population(replace(host, fertility=None), {})
        elif host.max_age is None:
            raise ModelError("this key is required. Add it, or set ages = false.", "population.max_age")
        elif not is_number(host.max_age) or not (1e-9 < host.max_age < 1e12 or host.max_age == np.inf):
            raise ModelError(
                f"{describe(host.max_age)} is not an age. Give a positive number from 1e-9 to 1e12, or inf.",
                "population.max_age",
            )
        if host.pyramid is not None:
            return observed_demography(host, _optional(self.rate, "population.fertility", host.fertility))
        for key in ("mortality", "survival"):
            refuse_census(getattr(host, key), f"population.{key}")
        if host.mortality is not None and host.survival is not None:
            raise ModelError("give mortality or survival, not both.", "population")
        if host.fertility is not None and host.births is not None:
            raise ModelError(
                "with fertility the births follow from the population. Remove one of the two.", "population.births"
            )
        return Demography(
            float(host.max_age or np.inf),
            _optional(self.rate, "population.mortality", host.mortality),
            _optional(self.rate, "population.survival", host.survival),
            _optional(self.rate, "population.fertility", host.fertility) or own_fertility,
            _optional(self.number, "population.births", host.births),
            self.ages,
        )

    def force(self, name: str, force: Force, infected: np.ndarray) -> CompiledForce:
        key = f"forces.{name}"
        with located(key):
            if not isinstance(force, Force):
                raise ModelError("expected Force(source=..., kernel=...).")
            both = force.r0 is not None and force.scale is not None
            if both and not self.number("scale", force.scale).tree.names & {TIME, *self.by_level}:
                raise ModelError("give scale or r0, not both.")
            with located("incidence"):
                density = choice(force.incidence, ("frequency", "density")) == "density"
        sources = self.weights(f"{key}.source", force.source, pools=True)
        # With a pool at one end, a force has one age. `check_kernel` sees to it that there is such a pool.
        age = "a" if max(sources, default=0) >= len(self.compartments) else "b" if self.pools else None
        with located(key):
            kernel = compile_kernel(force, self.scope(f"{key}.kernel"), self.functions, age)
        check_mixing(kernel, key, self.ages)
        if density and getattr(kernel, "current", False):
            raise ModelError('with denominator = "current" contacts do not grow with density. Remove one.', key)
        for i in sources:
            if not infected[i]:
                raise ModelError(
                    f"{(self.compartments + self.pools)[i]!r} is a source of infection. Add it to `infected`.",
                    f"{key}.source",
                )
        width = len(self.compartments)
        pools = {i - width: require_ageless(sources.pop(i)) for i in list(sources) if i >= width}
        return CompiledForce(
            name,
            sources,
            kernel,
            _optional(self.number, f"{key}.scale", force.scale),
            _optional(self.number, f"{key}.r0", force.r0),
            density,
            pools,
            _optional(self.rate, f"{key}.imported", force.imported),
        )

    def outside_flow(self, ends: Sequence[str], term: Term) -> None:
        """A flow that is not between two compartments: one of a pool, or a removal from the host."""
        width = len(self.compartments)
        origin, target = (self.index(end, pools=True) - width if end else None for end in ends)
        removed = [name for name, vital in self.items("vital") if vital.excess_mortality is not None]
        removed += [self.compartments[i] for i in self.removals]
        if origin == target or (origin, target) in self.pool_flows or (target is None and ends[0] in removed):
            raise ModelError(_NOWHERE)
        if not any(end in self.compartments for end in ends):
            self.pool_flows[origin, target] = term
        elif all(ends):
            raise crossing(ends, self.pools)
        elif origin is None:
            raise ModelError("only a pool has an inflow from outside. People enter by birth: see [births].")
        elif term.tree.names & self.model.forces.keys():
            raise ModelError(
                "deaths cannot depend on a force. Move people to a compartment first, and remove them there."
            )
        else:
            self.removals[origin + width] = term

    def flows(self) -> dict[tuple[int, int], Term]:
        """Those between compartments. The others are kept in `pool_flows` and `removals`."""
        forces = {name: variable(name) for name in self.model.forces}
        flows: dict[tuple[int, int], Term] = {}
        for arrow, rate in self.items("flows"):
            key = f'flows."{arrow}"'
            with located(key):
                ends = arrow_ends(arrow)
            if not all(ends) or any(end in self.pools for end in ends):
                free = set(self.pools) - {*self.taken, *RESERVED, *self.scalars, "a"}
                amounts = (
                    {} if any(end in self.compartments for end in ends) else {name: variable(name) for name in free}
                )
                term = self.flow(key, rate, forces | amounts)
                with located(key):
                    self.outside_flow(ends, term)
                if not any(end in self.compartments for end in ends):
                    require_ageless(term)
                continue
            with located(key):
                pair = self.index(ends[0]), self.index(ends[1])
                if (pair[0] == pair[1] and not self.ages) or pair in flows:
                    raise ModelError(_NOWHERE)
            flows[pair] = self.flow(key, rate, forces)
        for name in forces:
            if not any(name in flow.tree.names for flow in (*flows.values(), *self.pool_flows.values())):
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

    def total(self, name: str, spec: Any) -> dict[int, Term]:
        with located(f"totals.{name}"):
            weight, key = as_part(Total, spec).weight, f"totals.{name}.weight"
        if isinstance(weight, Mapping) and not {"ages", "times"} & weight.keys():
            return self.weights(key, weight)
        return dict.fromkeys(range(len(self.compartments)), self.rate(key, weight))

    def vital(self, key: str) -> dict[int, Term]:
        terms = {}
        for name, vital in self.items("vital"):
            with located(f"vital.{name}"):
                i = self.index(name)
                if not isinstance(vital, Vital):
                    raise ModelError("expected Vital(fertility=..., excess_mortality=...).")
            if term := _optional(self.rate, f"vital.{name}.{key}", getattr(vital, key)):
                terms[i] = term
        return terms


def compile_model(model: Model, resolution: Resolution | None = None) -> Compiled:
    compiler = Compiler(model)
    flags, own = compiler.infected(), compiler.vital("fertility")
    infected, infected_pools = np.split(flags, [len(compiler.compartments)])
    excess = compiler.vital("excess_mortality")
    # The reference host only scales the unknowns, so any compartment's fertility will do if the population has none.
    demography = compiler.demography(own[min(own, key=lambda i: (infected[i], i))] if own else None)
    shared = demography.fertility if model.population.fertility is not None else None
    fertility = {i: term for i in range(len(infected)) if (term := own.get(i, shared))}
    given = compiler.items("forces")
    if not flags.any() <= len(given) <= limits.FORCES:
        raise ModelError(f"there are {len(given)} forces of infection. Give from 1 to {limits.FORCES}.", "forces")
    forces = tuple(
        with_crowding(compiler.force(compiler.claim("forces", name), force, flags), model.totals.keys())
        for name, force in given
    )
    shares = compiler.shares(bool(fertility))
    controls, flows = compiler.controls(), compiler.flows()
    excess |= compiler.removals
    if demography.observed and (own or excess):
        raise ModelError(
            "a pyramid is held fixed, but a compartment's own births or deaths would change it. "
            "Remove those, or give a life table.",
            "population.pyramid",
        )
    pulses = compile_pulses(compiler, infected)
    for force in forces if compiler.pools else ():
        check_kernel(force, model.forces[force.name].kernel, compiler.pool_flows)
    compiled = Compiled(
        infected,
        controls,
        demography,
        forces or (_NO_FORCE,),
        flows,
        shares,
        fertility,
        excess,
        bool(own or excess),
        infected_pools=infected_pools,
        pool_flows=compiler.pool_flows,
        period=compiler.period,
        campaigns=compile_campaigns(compiler),
        pulses=pulses,
        outcomes=compile_outcomes(compiler, [*flows, *((origin, None) for origin in excess)], pulses),
    )
    mixing = {_NO_FORCE.name: ()} | {
        name: compile_mixing(compiler, f"forces.{name}.mixing", {} if own.mixing is None else own.mixing)
        for name, own in given
    }
    compiled = with_stages(compiled, compiler.parameters, resolution or Resolution())
    owners = [*range(len(infected)), *compiled.stage_of]
    totals = {name: compiler.total(name, spec) for name, spec in compiler.items("totals")}
    totals = {name: {i: own[owner] for i, owner in enumerate(owners) if owner in own} for name, own in totals.items()}
    compiled = replace(compiled, totals=totals)
    changing = any(compiled.varies(term) for term in (demography.mortality, demography.fertility) if term)
    compiled = replace(compiled, vital=compiled.vital or changing or compiled.density_dependent)
    if not compiler.levels:
        return compiled
    strata = Strata(compile_strata(compiler), len(compiled.infected))
    return with_levels(compiled, strata, compiler.by_level, mixing, compiler.compartments)
