"""Recognise the papers' models by the flows and births that are not zero, whatever the compartments are called."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from age_operators.arrays import Array
from spectral_epi.equations.problem import Problem
from spectral_epi.model.model import compiled_of
from spectral_epi.model.tree import Node

from .outcome import DoesNotApply
from .sampling import all_ages

Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Form:
    """The roles of the compartments. Those without one are removed: nobody returns from them."""

    problem: Problem
    flows: frozenset[Pair]
    susceptible: int
    stages: tuple[int, ...]  # (infectious,) or (latent, infectious)
    maternal: int | None = None
    transition: bool = False  # the two fertilities of the demographic transition

    @property
    def infection(self) -> Pair:
        return self.susceptible, self.stages[0]

    @cached_property
    def vaccinated(self) -> bool:
        return any(pair[0] == self.susceptible and pair != self.infection for pair in self.flows)

    @property
    def name(self) -> str:
        if self.transition:
            return "demographic transition"
        letters = ("" if self.maternal is None else "M") + ("SIR" if len(self.stages) == 1 else "SEIR")
        return f"{letters} with vaccination" if self.vaccinated else letters

    @property
    def roles(self) -> dict[str, str]:
        """Each compartment's role, by its name."""
        roles = {self.maternal: "maternal", self.susceptible: "susceptible", self.stages[0]: "latent"}
        roles[self.stages[-1]] = "infectious"
        return {name: roles.get(i, "removed") for i, name in enumerate(self.problem.model.compartments)}

    def leaving(self, compartment: int, ages: Array) -> Array:
        """The rate of leaving a compartment, other than by infection or death."""
        pairs = [pair for pair in self.flows if pair[0] == compartment and pair != self.infection]
        return sum((self.problem.flows[pair].unchecked(ages) for pair in pairs), np.zeros(np.shape(ages)))

    def require_epidemic(self) -> None:
        if self.transition:
            raise DoesNotApply("it is for a disease that leaves fertility alone")

    def require(self, *names: str) -> None:
        if self.name not in names:
            raise DoesNotApply(f"it is for the form {' or '.join(names)}, and this model's is {self.name}")


def _linear(node: Node, forces: frozenset[str]) -> bool:
    """Whether the expression is a sum of multiples of the forces."""
    parts = node.arguments
    if not node.names & forces:
        return node.operator == "number" and node.data == 0
    if node.operator in ("*", "/"):
        orders = [parts] if node.operator == "/" else [parts, parts[::-1]]
        return any(_linear(one, forces) and not other.names & forces for one, other in orders)
    if node.operator == "steps":
        return all(_linear(part, forces) for part in parts[node.data + 1 :])
    return node.operator in ("name", "+", "negate") and all(_linear(part, forces) for part in parts)


def _arrow(problem: Problem, pair: Pair) -> str:
    return '"{} -> {}"'.format(*(problem.model.compartments[i] for i in pair))


def _infection(problem: Problem, ages: Array) -> Pair:
    forces, live = frozenset(problem.model.forces), []
    for pair, flow in problem.driven.items():
        if not _linear(flow.term.tree, forces):
            raise DoesNotApply(f"the rate of {_arrow(problem, pair)} is not a multiple of the force of infection")
        if any(np.any(slope) for slope in problem.driven_rate(flow, ages, dict.fromkeys(forces, ages))[1].values()):
            live.append(pair)
    if len(live) != 1:
        raise DoesNotApply(f"the forces drive {len(live)} flows, and in the papers' models they drive one")
    return live[0]


def _stages(problem: Problem, flows: frozenset[Pair], infection: Pair, ages: Array) -> tuple[int, ...]:
    used = [force for force in problem.forces if force.name in problem.flows[infection].term.tree.names]
    sources = {i for force in used for i, weight in force.sources.items() if weight.unchecked(ages).any()}
    if len(sources) != 1:
        raise DoesNotApply(f"{len(sources)} compartments are infectious, and in the papers' models one is")
    first, last = infection[1], sources.pop()
    if first != last and {pair for pair in flows if pair[0] == first} != {(first, last)}:
        raise DoesNotApply("the newly infected do not all become infectious, at once or after one latent stage")
    return tuple(dict.fromkeys((first, last)))


def _transition(form: Form, births: dict[Pair, Array], ages: Array) -> Form:
    problem, both = form.problem, set(form.infection)
    if any(excess.unchecked(ages).any() for excess in problem.excess_mortality.values()):
        raise DoesNotApply("the compartments differ in mortality, and in the papers' models they do not")
    own_kind = set(births) == {(i, i) for i in both} and set(problem.fertility) == both
    if problem.width != 2 or len(form.flows) != 1 or not own_kind:
        raise DoesNotApply(
            "the compartments have their own vital rates, which the papers allow only for two compartments, "
            "joined by infection alone, whose mothers each bear their own kind"
        )
    return replace(form, transition=True)


def _maternal(form: Form, births: dict[Pair, Array], ages: Array) -> int | None:
    """The compartment of maternal antibodies, or None if every mother's newborns are equally often susceptible."""
    problem, susceptible = form.problem, form.susceptible
    if any(newborn in form.stages for _, newborn in births):
        raise DoesNotApply("some are born infected, and in the papers' epidemic models none are")
    shares = [births.get((mother, susceptible), 0 * ages) for mother in range(problem.width)]
    if shares[0].any() and all(np.array_equal(share, shares[0]) for share in shares):
        return None
    for maternal in {newborn for _, newborn in births} - {susceptible}:
        expected = {(mother, susceptible if mother == susceptible else maternal) for mother in range(problem.width)}
        if set(births) == expected and {pair for pair in form.flows if maternal in pair} == {(maternal, susceptible)}:
            waned = np.cumsum(form.leaving(maternal, ages)) > 0
            if (waned & (problem.fertility[maternal].unchecked(ages) > 0)).any():
                return maternal
    raise DoesNotApply(
        "the births follow neither of the papers' rules: that newborns are susceptible whoever their mother is, "
        "or that all mothers but the susceptible pass on antibodies, which then wane"
    )


def recognise(problem: Problem) -> Form:
    if problem.strata:
        raise DoesNotApply("it has strata, and the papers' models have one kind of people")
    if problem.totals or problem.density_dependent:
        raise DoesNotApply("the size of its population acts on the rates, and in the papers' models it does not")
    if any(dose.share for dose in problem.pulses):
        raise DoesNotApply("the papers' models have no pulses at exact ages")
    if problem.imports:
        raise DoesNotApply("infection is imported, and in the papers' models it is not")
    if compiled_of(problem.model).demography.observed:
        raise DoesNotApply("the host is held at an observed pyramid, and in the papers' models it is stable")
    if not problem.model.population.ages:
        raise DoesNotApply("its host has no ages, and those of the papers' models do")
    if problem.width > len(problem.model.compartments):
        raise DoesNotApply("a duration has several stages, and in the papers' models every flow has a rate")
    if problem.model.pools:
        raise DoesNotApply(f"it has pools ({', '.join(problem.model.pools)}), and the papers' models have none")
    ages = all_ages(problem)
    infection = _infection(problem, ages)
    plain = {pair for pair, flow in problem.flows.items() if pair not in problem.driven and flow.unchecked(ages).any()}
    flows = frozenset({infection, *plain})
    form = Form(problem, flows, infection[0], _stages(problem, flows, infection, ages))
    births = {pair: values for pair, share in problem.shares.items() if (values := share.unchecked(ages)).any()}
    if not problem.conserved:
        return _transition(form, births, ages)
    maternal = _maternal(form, births, ages)
    chain = [i for i in (maternal, form.susceptible, *form.stages) if i is not None]
    for pair in sorted(flows - set(pairwise(chain))):
        if pair[1] in chain:
            raise DoesNotApply(f"the papers' models have no flow like {_arrow(problem, pair)}")
    form = replace(form, maternal=maternal)
    if maternal is not None and form.vaccinated:
        raise DoesNotApply("none of the papers' models has both maternal antibodies and vaccination")
    return form
