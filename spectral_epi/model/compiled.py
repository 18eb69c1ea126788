"""A model with its names checked and its rates compiled, at no particular parameter values."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .mixing import BandMatrix
from .parser import names_days
from .rates import PythonCall
from .tree import TIME, Node

PoolFlow = tuple[int | None, int | None]  # (from, to), where None is the outside


@dataclass(frozen=True, eq=False)
class Term:
    """A compiled rate, with the key under which the user wrote it."""

    key: str
    tree: Node

    @property
    def trees(self) -> list[Node]:
        return [self.tree]


@dataclass(frozen=True, eq=False)
class CompiledForce:
    name: str
    sources: dict[int, Term]
    kernel: Node | BandMatrix
    scale: Term | None
    r0: Term | None
    density: bool
    pool_sources: dict[int, Term] = field(default_factory=dict)
    imported: Term | None = None

    @property
    def kernel_terms(self) -> list[Term]:
        """The kernel, or the weights and expressions of its matrix."""
        if isinstance(self.kernel, Node):
            return [Term(f"forces.{self.name}.kernel", self.kernel)]
        key = f"forces.{self.name}.{'contacts' if self.kernel.contacts else 'kernel'}"
        return [Term(key, tree) for tree in self.kernel.trees]


@dataclass(frozen=True, eq=False)
class CompiledPulse:
    """One age of one pulse."""

    pair: tuple[int, int]  # (from, to)
    age: Term
    share: Term


@dataclass(frozen=True, eq=False)
class CompiledOutcome:
    """What it adds up. A flow with no target is the removal from a compartment."""

    weight: Term
    flows: tuple[tuple[int, int | None], ...] = ()
    compartments: tuple[int, ...] = ()
    pulses: tuple[tuple[int, int], ...] = ()


@dataclass(frozen=True, eq=False)
class Demography:
    max_age: float
    mortality: Term | None
    survival: Term | None
    fertility: Term | None
    births: Term | None
    ages: bool = True  # without them, the variable `a` of every rate is tau, the time since entering a compartment
    observed: bool = False  # the profile is a pyramid, held fixed: `survival` is its density over that at age 0


@dataclass(frozen=True, eq=False)
class Campaign:
    origin: int
    target: int
    time: Term
    share: Term


@dataclass(frozen=True, eq=False)
class Compiled:
    infected: np.ndarray  # a flag for each compartment
    controls: dict[str, float]
    demography: Demography
    forces: tuple[CompiledForce, ...]
    flows: dict[tuple[int, int], Term]  # (from, to)
    shares: dict[tuple[int, int], Term]  # (mother, newborn)
    fertility: dict[int, Term]
    excess_mortality: dict[int, Term]
    vital: bool
    infected_pools: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))
    pool_flows: dict[PoolFlow, Term] = field(default_factory=dict)
    by_tau: tuple[int, ...] = ()  # the compartments that are followed in the time since entry
    stage_of: tuple[int, ...] = ()  # the compartment of each hidden stage; these come after the model's own
    pool_stage_of: tuple[int, ...] = ()
    shapes: frozenset[str] = frozenset()  # the parameters that set how many stages there are
    pulses: tuple[CompiledPulse, ...] = ()
    outcomes: dict[str, CompiledOutcome] = field(default_factory=dict)
    period: Term | None = None
    campaigns: tuple[Campaign, ...] = ()

    @property
    def timed(self) -> bool:
        """Whether it names the time, or has a period or campaigns."""
        return TIME in self.names

    @property
    def exits(self) -> dict[PoolFlow, Term]:
        """The flows out of the compartments, where the target of death is None."""
        deaths = (((origin, None), term) for origin, term in self.excess_mortality.items())
        return dict([*self.flows.items(), *deaths])

    @cached_property
    def names(self) -> frozenset[str]:
        """Every name that is used."""
        return self.names_besides_r0 | _names_in(self.targets)

    @cached_property
    def names_besides_r0(self) -> frozenset[str]:
        return self.names_besides_strengths | _names_in(force.scale for force in self.forces if force.scale)

    @cached_property
    def names_besides_strengths(self) -> frozenset[str]:
        """Those that are used elsewhere than in the `r0` and `scale` of forces."""
        scales = [force.scale for force in self.forces]
        names = _names_in(term for term in self.terms if term not in scales)
        return names | {TIME} if self.period or self.campaigns else names

    @cached_property
    def in_years(self) -> bool:
        """Whether it says that the unit of time is the year: by `days` in a rate, or by contacts per day or year."""
        contacts = any(isinstance(force.kernel, BandMatrix) and force.kernel.contacts for force in self.forces)
        return contacts or any(names_days(tree) for term in self.terms for tree in term.trees)

    @cached_property
    def python_calls(self) -> list[PythonCall]:
        trees = [tree for term in self.terms for tree in term.trees]
        return [node.data for tree in trees for node in tree.walk() if node.operator == "call"]

    @property
    def targets(self) -> list[Term]:
        """The values of R0 to which forces are calibrated."""
        return [force.r0 for force in self.forces if force.r0]

    @cached_property
    def terms(self) -> list[Term]:
        """Every term but the `targets`. A saved analysis lists samples of the Python functions in this order."""
        host = self.demography
        terms = [
            *(term for force in self.forces for term in force.kernel_terms),
            *(host.mortality, host.survival, host.fertility, host.births),
            *self.flows.values(),
            *self.pool_flows.values(),
            *self.shares.values(),
            *self.fertility.values(),
            *self.excess_mortality.values(),
            *(term for pulse in self.pulses for term in (pulse.age, pulse.share)),
            *(outcome.weight for outcome in self.outcomes.values()),
            self.period,
            *(term for campaign in self.campaigns for term in (campaign.time, campaign.share)),
        ]
        for force in self.forces:
            terms += [force.scale, force.imported, *force.sources.values(), *force.pool_sources.values()]
        return [term for term in terms if term]


def _names_in(terms: Iterable[Term]) -> frozenset[str]:
    return frozenset().union(*(tree.names for term in terms for tree in term.trees))
