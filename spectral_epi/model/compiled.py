"""A model with its names checked and its rates compiled, at no particular parameter values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from .mixing import BandMatrix
from .parser import names_days
from .rates import PythonCall
from .tree import TIME, Node

if TYPE_CHECKING:
    from .passes.clocks import Clocked

Value = TypeVar("Value")
PoolFlow = tuple[int | None, int | None]  # (from, to), where None is the outside


@dataclass(frozen=True, eq=False)
class Term:
    """A compiled rate, with the key under which the user wrote it."""

    key: str
    tree: Node
    copies: tuple[tuple[str, str], ...] = field(default=(), kw_only=True)  # with strata: (force, label of its copy)
    signed: bool = field(default=False, kw_only=True)  # it belongs to the stages of a clock, and may be negative

    @property
    def trees(self) -> list[Node]:
        return [self.tree]

    def labels(self, forces: Mapping[str, object]) -> dict[str, str]:
        """For each of the `forces` that it names, the key of the one that acts on it: its copy's, or else the name."""
        if not self.copies:
            return {name: name for name in forces if name in self.tree.names}
        labels = ((name, label if label in forces else name) for name, label in self.copies)
        return {name: label for name, label in labels if label in forces}

    def under(self, forces: Mapping[str, Value]) -> Mapping[str, Value]:
        """The forces by the names that it has for them."""
        return {name: forces[label] for name, label in self.labels(forces).items()} if self.copies else forces


@dataclass(frozen=True, eq=False)
class CompiledStratum:
    name: str
    levels: tuple[str, ...]
    shares: tuple[Term, ...]  # of the births
    moves: dict[tuple[int, int], Term]  # (from, to), among its levels


@dataclass(frozen=True, eq=False)
class Strata:
    """A cell is one level of each stratum. The first stratum varies slowest, as in a Kronecker product.

    Each cell has `width` places in turn: the model's compartments, and then their hidden stages.
    """

    strata: tuple[CompiledStratum, ...]
    width: int

    @cached_property
    def cells(self) -> np.ndarray:
        """(cell, stratum): the number of its level."""
        return np.array(list(product(*(range(len(stratum.levels)) for stratum in self.strata))), dtype=int)

    @property
    def count(self) -> int:
        return len(self.cells)

    @cached_property
    def cell_of(self) -> np.ndarray:
        """Of each place."""
        return np.arange(self.count).repeat(self.width)

    @cached_property
    def members(self) -> dict[str, np.ndarray]:
        """For every level of every stratum, a flag for each cell."""
        numbered = enumerate(self.strata)
        return {level: self.cells[:, k] == i for k, stratum in numbered for i, level in enumerate(stratum.levels)}

    def place(self, compartment: int, cell: int) -> int:
        return cell * self.width + compartment

    def levels_of(self, cell: int) -> list[str]:
        return [stratum.levels[i] for stratum, i in zip(self.strata, self.cells[cell].tolist(), strict=True)]


@dataclass(frozen=True, eq=False)
class Mixing:
    """Of one force in one stratum: a matrix, or else for each level the share of contacts that stays `within` it."""

    stratum: int
    matrix: np.ndarray | None = None
    entries: tuple[tuple[int, int, Term], ...] = ()  # of the matrix, where they are expressions
    within: tuple[Term, ...] = ()


@dataclass(frozen=True, eq=False)
class Copy:
    """A force as it acts on some cells. Its kernel is multiplied by `gain`, which does not depend on age."""

    label: str  # the force's name, and its levels if there are several copies: foi.f.high
    kernel: Node | BandMatrix
    gain: Term | None
    imported: Term | None


@dataclass(frozen=True, eq=False)
class Copies:
    """One for each combination of the levels of the `strata` that a force tells apart, in the order of the cells."""

    strata: tuple[int, ...]
    each: tuple[Copy, ...]
    of_cell: np.ndarray  # the number of its copy
    mixing: tuple[Mixing, ...]  # in the strata for which it is given


@dataclass(frozen=True, eq=False)
class CompiledForce:
    """If it differs `by_level`, `kernel` and `imported` are those of the first cell."""

    name: str
    sources: dict[int, Term]
    kernel: Node | BandMatrix
    scale: Term | None
    r0: Term | None
    density: bool
    pool_sources: dict[int, Term] = field(default_factory=dict)
    imported: Term | None = None
    by_level: Copies | None = None
    crowding: Term | None = None  # a factor of the kernel that depends on totals, and is not in `kernel`

    @cached_property
    def copies(self) -> tuple[Copy, ...]:
        """A scale that changes with time is in the gain, so that the scales of a problem are constant."""
        if self.by_level:
            return self.by_level.each
        gain = self.scale if self.scale and TIME in self.scale.tree.names else None
        return (Copy(self.name, self.kernel, gain, self.imported),)

    def copy_in(self, cell: int) -> Copy:
        return self.copies[self.by_level.of_cell[cell] if self.by_level else 0]

    def with_kernel(self, kernel: Node | BandMatrix) -> CompiledForce:
        """With that of a copy, which takes this force's reference population."""
        if isinstance(kernel, BandMatrix) and isinstance(self.kernel, BandMatrix):
            kernel = replace(kernel, reference=self.kernel.reference)
        return replace(self, kernel=kernel, by_level=None)

    @property
    def level_terms(self) -> list[Term]:
        """Those of its copies and of its mixing."""
        if not self.by_level:
            return []
        kernels = dict.fromkeys(copy.kernel for copy in self.copies)
        terms = [term for kernel in kernels for term in self.with_kernel(kernel).kernel_terms]
        terms += [term for copy in self.copies for term in (copy.gain, copy.imported) if term]
        for mixing in self.by_level.mixing:
            terms += [*mixing.within, *(term for _, _, term in mixing.entries)]
        return terms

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
    ends_stay: bool = False  # it stands for the end of a fixed duration, which may lie past the last age


@dataclass(frozen=True, eq=False)
class CompiledOutcome:
    """What it adds up. A flow with no target is the removal from a compartment."""

    weight: Term
    flows: tuple[tuple[int, int | None], ...] = ()
    compartments: tuple[int, ...] = ()
    pulses: tuple[tuple[int, int], ...] = ()
    campaigns: tuple[tuple[int, int], ...] = ()
    by_cell: tuple[CompiledOutcome, ...] = ()  # with strata it is their sum, and `weight` is that of the first

    @property
    def parts(self) -> tuple[CompiledOutcome, ...]:
        """Outcomes, each with one weight, that add up to it."""
        return self.by_cell if any(part.weight is not self.weight for part in self.by_cell) else (self,)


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
    stage_of: tuple[int, ...] = ()  # the compartment of each place after the model's own: hidden stages, other cells
    pool_stage_of: tuple[int, ...] = ()
    shapes: frozenset[str] = frozenset()  # the parameters that set how many stages there are
    pulses: tuple[CompiledPulse, ...] = ()
    outcomes: dict[str, CompiledOutcome] = field(default_factory=dict)
    period: Term | None = None
    campaigns: tuple[Campaign, ...] = ()
    strata: Strata | None = None
    totals: dict[str, dict[int, Term]] = field(default_factory=dict)  # the weight of each place
    clocks: tuple[Clocked, ...] = ()  # with ages, the compartments that depend on tau
    reference_at: tuple[tuple[str, float], ...] = ()  # values of parameters at which the reference host is held

    def varies(self, term: Term) -> bool:
        """Whether it depends on a total or on the time."""
        return TIME in term.tree.names or not term.tree.names.isdisjoint(self.totals)

    @cached_property
    def density_dependent(self) -> bool:
        """Whether births follow the mothers, and yet the population's size matters. States then have a size, and no
        growth rate."""
        absolute = self.totals or any(force.density for force in self.forces)
        return bool(absolute and self.fertility and not self.demography.observed)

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
            *(part.weight for outcome in self.outcomes.values() for part in outcome.parts),
            self.period,
            *(weight for weights in self.totals.values() for weight in weights.values()),
            *(term for own in self.clocks for term in own.clock.terms),
            *(term for campaign in self.campaigns for term in (campaign.time, campaign.share)),
        ]
        for force in self.forces:
            terms += [
                force.scale,
                force.imported,
                force.crowding,
                *force.sources.values(),
                *force.pool_sources.values(),
            ]
        if self.strata:
            terms = [*dict.fromkeys([*terms, *(term for force in self.forces for term in force.level_terms)])]
        return [term for term in terms if term]


def _names_in(terms: Iterable[Term]) -> frozenset[str]:
    return frozenset().union(*(tree.names for term in terms for tree in term.trees))
