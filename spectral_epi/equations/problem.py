"""A model at its parameter values: every rate as a function of age. It knows nothing of a discretisation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.lowrank import Factored
from age_operators.mesh.panels import merge, split

from ..base import limits
from ..base.errors import ModelError, located
from ..base.progress import running
from ..model.clocks import RESOLUTIONS
from ..model.compiled import CompiledForce, CompiledOutcome, PoolFlow, Strata, Term
from ..model.mixing import BandMatrix
from ..model.model import Model, compiled_of, require_autonomous, with_finer_clocks, without_controls
from ..model.totals import separated
from ..model.tree import TIME, differentiate
from .closed import check_closed
from .coefficients.ageless_host import check_durations, without_ages, worded_for
from .coefficients.host import Host, host_of
from .coefficients.kernels import copies_kernels
from .coefficients.levels import LevelMixing, check_levels, level_mixing
from .coefficients.pulses import Dose, bind_pulses
from .coefficients.rates import AgeRate, bind_rate, checked, declared_breaks, scaffold, scalar, values_for
from .coefficients.reference import reference
from .coefficients.stays import Stay
from .coefficients.tail import Tail, tail_of
from .feedback.layout import Layout
from .feedback.pools import check_pools
from .reuse import reused
from .totals import conserved_groups

if TYPE_CHECKING:
    from .schedule import Schedule

Key = TypeVar("Key")
Value = TypeVar("Value")

_FEWEST_PARTS = 3  # two cost less together than apart
_MOST_PROPORTIONATE = 3200  # channels, where levels mix in proportion, and K is never dense in a count


@dataclass(frozen=True, eq=False)
class Transmission:
    """One force. Its channels are the coefficients of the kernel's row functions, for each of its copies in turn.

    Without strata there is one copy, whose label is the force's name.
    """

    name: str
    sources: dict[int, AgeRate]
    kernels: tuple[Factored, ...]  # of the copies, which share the row and column functions
    scale: float  # 1 if it is to be calibrated
    r0: float | None
    density: bool
    channels: slice
    pool_sources: dict[int, AgeRate]
    labels: tuple[str, ...]  # of the copies
    copy_of: Array  # for each place, the copy that acts on it, and whose integrals count its people
    mixing: LevelMixing | None  # if it has several
    crowding: AgeRate | None = None  # a factor that depends on the totals
    band_shares: Array | None = None  # by which its contacts were divided, if the current ones are to replace them

    @property
    def kernel(self) -> Factored:
        """That of the first copy."""
        return self.kernels[0]

    @property
    def rank(self) -> int:
        return len(self.kernels) * self.kernel.rank

    @cached_property
    def copies(self) -> dict[str, slice]:
        """Their channels, by label."""
        starts = range(self.channels.start, self.channels.stop, rank := self.kernel.rank)
        return {label: slice(start, start + rank) for label, start in zip(self.labels, starts, strict=True)}

    @property
    def ages(self) -> Array:
        """The kernel's own, for each channel."""
        return np.tile(self.kernel.ages, len(self.kernels))

    def for_each_copy(self, matrix: Array) -> Array:
        return np.kron(np.eye(len(self.kernels)), matrix) if self.mixing else matrix

    @property
    def to_values(self) -> Array:
        """From its channels to the force at the kernel's own ages."""
        return self.for_each_copy(self.kernel.to_values)

    @property
    def to_channels(self) -> Array:
        return self.for_each_copy(self.kernel.from_values)

    @property
    def banded(self) -> bool:
        """Whether each channel is the force on one band of ages."""
        return np.array_equal(self.kernel.to_values, np.eye(self.kernel.rank))


def _shared(derive: Callable[[Problem], Value]) -> cached_property[Value]:
    """A cached property that the variants of a problem take from their `original`."""
    return cached_property(lambda self: getattr(self.original, derive.__name__) if self.original else derive(self))


def _summed(values: Array, owners: Array, axis: int) -> Array:
    if not len(owners) or owners[-1] == len(owners) - 1:
        return values
    membership = owners[:, None] == np.arange(owners.max() + 1)
    return np.moveaxis(np.moveaxis(values, axis, -1) @ membership, -1, axis)


@dataclass(frozen=True, eq=False)
class Problem:
    """It never changes. A variant differs from its `original` only in the strength of the forces, in whether imports
    act, or in the times of its rates; none of these moves a breakpoint or a channel. Other changes go by `with_`."""

    model: Model
    host: Host
    forces: tuple[Transmission, ...]
    flows: dict[tuple[int, int], AgeRate]  # (from, to)
    shares: dict[tuple[int, int], AgeRate]  # (mother, newborn)
    fertility: dict[int, AgeRate]
    excess_mortality: dict[int, AgeRate]
    effort: int
    pool_flows: dict[PoolFlow, AgeRate] = field(default_factory=dict)
    pulses: tuple[Dose, ...] = ()
    imported: dict[str, AgeRate] = field(default_factory=dict)  # by the label of a force's copy
    isolated: bool = False  # whether `imported` is left out of the forces
    weights: dict[Any, AgeRate] = field(default_factory=dict)  # by an outcome's name, and by the term of any weight
    schedule: Schedule | None = None  # if the rates change with time
    renewing: bool = False  # whether births follow the mothers even where a stable host would make them constant
    totals: dict[str, dict[int, AgeRate]] = field(default_factory=dict)  # the weight of each place
    mortality: AgeRate | None = None  # if it depends on a total or the time, and so differs from the host's
    # If a fertility does, or the size matters, each is a sum of gains times shapes in age, by (term, number).
    gains: dict[tuple[Term, int], AgeRate] = field(default_factory=dict)
    shapes: dict[tuple[Term, int], AgeRate] = field(default_factory=dict)
    pools_near: tuple[float, ...] = ()  # steady amounts of nonlinear pools, if others than the greatest are meant
    population: int = 0  # with a period: which of the cycles without disease is meant, from the greatest
    healthy: bool = False  # whether the cycles that are followed are those without disease
    original: Problem | None = None
    identity: Hashable | None = None  # equal for problems from `bind` that differ only in the strength of their forces

    def with_(self, **changes: Any) -> Problem:
        """Another problem, which derives everything afresh."""
        return replace(self, original=None, identity=None, **changes)

    def variant(self, identity: Hashable | None = None, **changes: Any) -> Problem:
        return replace(self, original=self.original or self, identity=identity, **changes)

    def at_times(self, times: Array | float, kernels: bool = True) -> Problem:
        """With a flat array of times, rates at ages (panel, node) and kernels gain a leading axis.

        Times (panel, node) are one for each age. Without `kernels`, those stay as they are.
        """
        return self.variant(**self.schedule.fields_at(self, times, kernels)) if self.schedule else self

    def reused(self, key: Hashable, build: Callable[[], Value], size: Callable[[Value], float] = lambda _: 0) -> Value:
        """What `build` gives, which must not depend on the strength of the forces. See `reuse`."""
        return build() if self.identity is None else reused((self.identity, key), build, size)

    @property
    def width(self) -> int:
        """The number of compartments, with their hidden stages, in all cells."""
        return len(self.infected)

    @_shared
    def owners(self) -> Array:
        """The model's compartment that each of the `width` belongs to: itself, if it is one of the first."""
        return np.array([*range(len(self.model.compartments)), *compiled_of(self.model).stage_of])

    @_shared
    def pool_owners(self) -> Array:
        return np.array([*range(len(self.model.pools)), *compiled_of(self.model).pool_stage_of], dtype=int)

    @property
    def strata(self) -> Strata | None:
        return compiled_of(self.model).strata

    @_shared
    def cell_of(self) -> Array:
        """Of each of the `width`. Without strata there is one cell."""
        return self.strata.cell_of if self.strata else np.zeros(self.width, dtype=int)

    @_shared
    def part_of(self) -> Array:
        """For each of the `width`, its level in the largest stratum that nobody moves in. See `ParallelOperator`."""
        strata = self.strata.strata if self.strata and self.host.ages else ()
        sizes = [0 if stratum.moves else len(stratum.levels) for stratum in strata]
        if not self.strata or max(sizes, default=0) < _FEWEST_PARTS:
            return 0 * self.cell_of
        return self.strata.cells[self.cell_of, sizes.index(max(sizes))]

    @_shared
    def most_unknowns(self) -> int:
        """Of a mesh. Parts are solved apart, so only their memory limits them."""
        return limits.UNKNOWNS * min(int(self.part_of.max()) + 1, 4)

    def by_part(self, groups: Array) -> tuple[Array, Array]:
        """Given a group for each of the `width`: those (part, slot) of each part, and the slot of each one's group."""
        if not self.part_of.any():
            return np.arange(groups.max() + 1)[None], groups
        own = np.array([np.unique(groups[self.part_of == k]) for k in range(self.part_of.max() + 1)])
        return own, (own[self.part_of] == groups[:, None]).argmax(axis=1)

    @_shared
    def sizes_conserved(self) -> bool:
        """Whether each cell is made of `conserved_groups`."""
        return self.conserved and not any(np.ptp(self.cell_of[group]) for group in self.conserved_groups)

    @property
    def names(self) -> list[str]:
        """Of the `owners`."""
        return [self.model.compartments[i] for i in self.owners]

    @property
    def pool_names(self) -> list[str]:
        return [self.model.pools[i] for i in self.pool_owners]

    def by_compartment(self, values: Array, axis: int = -1) -> Array:
        """With the hidden stages and the cells added to their compartments, as results show them."""
        return _summed(values, self.owners, axis)

    @_shared
    def clock_places(self) -> list[Array]:
        """Of each clock in each cell. Their values have either sign, and only their sum is a number of people."""
        width = self.strata.width if self.strata else self.width
        clocks = compiled_of(self.model).clocks
        return [
            first + np.array([*own.places, *own.cohorts.places])
            for first in range(0, self.width, width)
            for own in clocks
        ]

    def gathered(self, values: Array) -> Array:
        """With the sum over the places of each clock in its first, and zero in the others."""
        values = values.copy() if self.clock_places else values
        for places in self.clock_places:
            values[..., places[0]], values[..., places[1:]] = values[..., places].sum(axis=-1), 0
        return values

    def by_channel(self, factors: Sequence[float] | Array, rank: int) -> Array:
        """From a factor for each force, that for each channel of a linearisation. It is one for the other channels."""
        rows = np.ones(rank)
        for force, factor in zip(self.forces, factors, strict=True):
            rows[force.channels] = factor
        return rows

    def by_pool(self, values: Array, axis: int = -1) -> Array:
        return _summed(values, self.pool_owners, axis)

    @property
    def stays(self) -> Mapping[int, Stay]:
        """Of the compartments that are followed in tau."""
        return self.host.stays

    @property
    def infected(self) -> Array:
        return compiled_of(self.model).infected

    @property
    def infected_pools(self) -> Array:
        """A flag for each pool."""
        return compiled_of(self.model).infected_pools

    @property
    def outcomes(self) -> dict[str, CompiledOutcome]:
        return compiled_of(self.model).outcomes

    @property
    def infected_places(self) -> Array:
        """A flag for each compartment and then each pool."""
        return np.concatenate([self.infected, self.infected_pools])

    @cached_property
    def imports(self) -> dict[str, AgeRate]:
        """The imported rates that act. While there is one, no state is free of disease."""
        return {} if self.isolated else {name: self.imported[name] for name in self._importing}

    @_shared
    def _importing(self) -> list[str]:
        return [name for name, rate in self.imported.items() if not self._is_zero(rate)]

    def _is_zero(self, rate: AgeRate) -> bool:
        if self.schedule and TIME in rate.term.tree.names:
            return rate.term in self.schedule.idle
        return not (rate(self.probes).any() or (rate.smooth and rate.smooth.coefficients.any()))

    @cached_property
    def without_imports(self) -> Problem:
        """The problem that has a disease-free state, and reproduction numbers."""
        return self.variant(isolated=True)

    @property
    def moves(self) -> list[tuple[int, int]]:
        """The pairs of compartments (from, to) that a flow or a pulse joins."""
        return [*self.flows, *(dose.pair for dose in self.pulses)]

    @property
    def acting(self) -> list[tuple[int, int]]:
        """Those of the `moves` that a force drives, or that are not zero at every age."""
        flows = [
            pair
            for pair, flow in self.flows.items()
            if pair in self.driven or pair in self.crowded or not self._is_zero(flow)
        ]
        return [*flows, *(dose.pair for dose in self.pulses if dose.share.any())]

    @property
    def conserved(self) -> bool:
        """Whether the epidemic leaves the host's age profile alone."""
        return not compiled_of(self.model).vital

    @_shared
    def conserved_groups(self) -> list[Array]:
        return conserved_groups(self)

    @property
    def rank(self) -> int:
        return self.forces[-1].channels.stop

    @property
    def scales(self) -> tuple[float, ...]:
        """Of the forces, before any calibration."""
        return tuple(force.scale for force in self.forces)

    @property
    def kernel_batch(self) -> tuple[int, ...]:
        """The leading axis of any kernel that is sampled at several times."""
        return max(force.kernel.mixing.shape[:-2] for force in self.forces) if self.schedule else ()

    @property
    def calibrated(self) -> bool:
        return any(force.r0 is not None for force in self.forces)

    @property
    def deflation(self) -> float:
        """Where the zero of scaling is sent: far to the left of the host's own modes, which are then eigenvalues."""
        return 60 / self.host.mean_age

    @_shared
    def by_frequency(self) -> Array:
        """Which of the forces' channels are divided by the total."""
        return np.concatenate([np.full(force.rank, not force.density) for force in self.forces])

    @_shared
    def minor_channels(self) -> Array:
        return np.concatenate(
            [own.start + force.kernel.minor for force in self.forces for own in force.copies.values()]
        )

    @_shared
    def newborns(self) -> Array:
        """The compartments whose shares of the births are unknowns."""
        entered = sorted({newborn for _, newborn in self.shares})
        variable = self.renewing or len(set(self.owners[entered])) > 1 or not self.conserved
        return np.array(entered if self.fertility and variable else [], dtype=int)

    @_shared
    def layout(self) -> Layout:
        cells = self.strata.count if self.strata and any(force.mixing for force in self.forces) else 0
        bands = sum(force.rank for force in self.forces if force.band_shares is not None)
        counts = len(self.totals), len(self.gains) * len(self.newborns), bands
        return Layout(self.rank, len(self.newborns), len(self.infected_pools), cells, *counts)

    @property
    def density_dependent(self) -> bool:
        """Whether the shift in x is the logarithm of the birth rate. See `Growth`."""
        return compiled_of(self.model).density_dependent

    @property
    def has_size(self) -> bool:
        """Whether its states have a number of people."""
        return not self.host.fertility or self.density_dependent or compiled_of(self.model).demography.observed

    @_shared
    def total_units(self) -> Array:
        """A typical size of each total in x, where they are for one birth in unit time."""
        host, units = self.host, []
        for weights in self.totals.values():
            means = [host.integral(lambda a, w=w: w(a) * host.profile(a)) for w in set(weights.values())]  # type: ignore[misc]
            units.append(host.size * (max(means) or 1.0))
        return np.array(units)

    @_shared
    def nonlinear_pools(self) -> bool:
        names = set(self.model.pools) - {*self.model.parameters, *self.model.forces, *self.totals, "a"}
        return any(flow.term.tree.names & names for flow in self.pool_flows.values())

    @property
    def limits_itself(self) -> bool:
        """Whether the host or the pools may have several states without disease, or none."""
        return bool(self.totals or self.density_dependent or self.nonlinear_pools)

    @property
    def by_size(self) -> bool:
        """Whether its cycles are measured by the number of people, in place of the number infected."""
        return self.healthy or not (self.model.infected or self.schedule)

    @cached_property
    def crowded(self) -> dict[tuple[int, int | None], AgeRate]:
        """The flows (from, to) that depend on a total and on no force. With no target it is the excess mortality."""
        if not self.totals:
            return {}
        exits: dict[tuple[int, int | None], AgeRate] = {(i, None): rate for i, rate in self.excess_mortality.items()}
        exits |= {pair: flow for pair, flow in self.flows.items() if pair not in self.driven}
        return {pair: rate for pair, rate in exits.items() if rate.term.tree.names & self.totals.keys()}

    @_shared
    def fixed_inflow(self) -> Array:
        """The newborns' shares, where they do not depend on the state."""
        inflow = np.zeros(self.width)
        for (mother, newborn), share in self.shares.items():
            if mother == 0 and not len(self.newborns):
                inflow[newborn] = share(np.zeros(1))[0]
        return inflow

    @cached_property
    def driven(self) -> dict[tuple[int, int], AgeRate]:
        """The flows that a force drives."""
        return {pair: flow for pair, flow in self.flows.items() if flow.term.tree.names & self.model.forces.keys()}

    @_shared
    def rates(self) -> list[AgeRate]:
        groups = [
            self.flows,
            self.shares,
            self.fertility,
            self.excess_mortality,
            self.imported,
            self.weights,
            *self.totals.values(),
            *(force.sources for force in self.forces),
        ]
        everything = self.host.rates + [rate for group in groups for rate in group.values()]  # type: ignore[attr-defined]
        everything += [self.mortality] if self.mortality else []
        surveys = self.schedule.surveys if self.schedule else ()
        return [*{rate.term: rate for rate in everything}.values(), *surveys]

    @_shared
    def jumps(self) -> Array:
        """The ages after which the state has a boundary layer, birth among them."""
        rates = [*self.flows.values(), *self.excess_mortality.values(), *self.imported.values()]
        pulses = [dose.age for dose in self.pulses]
        return merge(
            pulses, *(c.breaks for c in rates), *(force.kernel.edges for force in self.forces), end=self.host.end
        )[:-1]

    @_shared
    def _own_breaks(self) -> Array:
        ends = [time for stay in self.stays.values() for time in (stay.end, stay.cutoff)]
        return merge(
            ends, self.jumps, *(rate.breaks for rate in (*self.rates, *self.shapes.values())), end=self.host.end
        )

    @_shared
    def tail(self) -> Tail | None:
        """The ages, if there are such, at which no rate depends on age."""
        return tail_of(self, self._own_breaks)

    @_shared
    def breaks(self) -> Array:
        """Every age at which some datum jumps or kinks, with the two ends."""
        if not self.host.unbounded:
            return self._own_breaks
        return merge(self._own_breaks, [self.host.cutoff, self.tail.age if self.tail else 0.0], end=self.host.end)

    @_shared
    def probes(self) -> Array:
        """Ages spread over every piece, for checks and rough sizes."""
        edges = split(self.breaks, np.ceil(np.diff(self.breaks) * 64 / self.host.end))
        return (edges[1:] + edges[:-1]) / 2

    @property
    def improvable(self) -> bool:
        """Whether more effort would reduce an error that no mesh can."""
        cut_off = self.host.unbounded or any(stay.is_cut_off for stay in self.stays.values())
        coarse = any(own.clock.resolution.effort < len(RESOLUTIONS) - 1 for own in compiled_of(self.model).clocks)
        return cut_off or coarse or any(force.kernel.rough_mixing is not None for force in self.forces)

    def driven_rate(self, flow: AgeRate, ages: Array, forces: Mapping[str, Array]) -> tuple[Array, dict[str, Array]]:
        """A flow's rate under the given forces, and its derivative with respect to each that acts on it."""
        values, labels = {**flow.values, "a": ages, **flow.term.under(forces)}, flow.term.labels(forces)
        pairs = {
            label: differentiate(flow.term.tree, values, name)
            for name, label in labels.items()
            if name not in self.totals
        }
        return next(iter(pairs.values()))[0], {name: slope for name, (_, slope) in pairs.items()}


def _check_shares(problem: Problem) -> None:
    names, ages = problem.names, problem.probes
    sampled, born = {rate: rate(ages) for rate in set(problem.shares.values())}, dict[int, dict[int, Array]]()
    for (mother, newborn), rate in problem.shares.items():
        if not problem.cell_of[mother]:  # the others bear the same
            born.setdefault(mother, {})[newborn] = sampled[rate]
    for mother, shares in born.items():
        key = f"births.{names[mother] if names[mother] in problem.model.births else 'default'}"
        total = np.sum(list(shares.values()), axis=0)
        if np.abs(total - 1).max() > 1e-9:
            raise ModelError(f"the shares sum to {total[np.abs(total - 1).argmax()]:.10g}. Make them sum to 1.", key)
        if not problem.fertility and any(np.ptp(share) for share in shares.values()):
            raise ModelError("shares that depend on the mother's age need population.fertility. Add it.", key)
        for newborn, share in shares.items():
            if problem.infected[newborn] and not problem.infected[mother] and share.any():
                raise ModelError(
                    f"uninfected mothers bear {names[newborn]!r}, which is infected, so no state is free of disease. "
                    'Send their births elsewhere, such as default = "S".',
                    key,
                )


def _check_infections(problem: Problem) -> None:
    ages, none = problem.probes, dict.fromkeys(problem.model.forces, np.zeros(1))
    for (origin, target), flow in problem.flows.items():
        if problem.infected[target] and not problem.infected[origin] and flow(ages).any():
            raise ModelError(
                "this flow infects people when there is no force of infection, so no state is free of disease. "
                f"If {problem.names[origin]} is infected, add it to `infected`; "
                "otherwise make the rate a multiple of a force, or reverse the arrow.",
                flow.term.key,
            )
        if (origin, target) in problem.driven:
            for slope in problem.driven_rate(flow, ages, none)[1].values():
                infects = problem.infected[target] and not problem.infected[origin]
                checked(
                    np.broadcast_to(slope if infects and not flow.term.signed else np.abs(slope), ages.shape),
                    flow.term.key,
                    ages,
                    "slope in the force",
                )
    infecting = (problem.infected[target] and not problem.infected[origin] for origin, target in problem.driven)
    if problem.model.infected and not any(infecting):
        raise ModelError(
            'no force drives a flow into an infected compartment. Add one, such as "S -> I" = "foi".', "flows"
        )


def _check_channels(forces: Sequence[CompiledForce], count: int) -> None:
    copies = [force.by_level for force in forces if force.by_level]
    proportionate = copies and all(mixing.matrix is None for own in copies for mixing in own.mixing)
    if count > (most := _MOST_PROPORTIONATE if proportionate else limits.CHANNELS):
        where = ", counted in each level" if copies else ""
        raise ModelError(f"the kernels have {count} bands in all{where}; the limit is {most}. Merge some.", "forces")


def bind(model: Model, effort: int = 0) -> Problem:
    """`effort` lengthens the cut-off of unbounded ages, and refines kernels whose rank is not low."""
    require_autonomous(model, running())
    model = with_finer_clocks(model, effort) if effort and compiled_of(model).clocks else model
    compiled = compiled_of(model)
    if compiled.python_calls or compiled.timed:  # a Python function may read variables that have changed
        return _bind(model, effort)
    identity = compiled, values_for(compiled.names_besides_strengths, model.parameters), effort
    original = reused(identity, lambda: _bind(model, effort))
    with located(file=model.file):
        pairs = zip(original.forces, compiled.forces, strict=True)
        forces = tuple(replace(force, **_strength(given, model.parameters)) for force, given in pairs)
        problem = original.variant(identity, model=model, forces=forces)
        if model.pools:
            check_pools(problem)
    return problem


def _strength(force: CompiledForce, parameters: Mapping[str, float]) -> dict[str, Any]:
    scale = scalar(force.scale, parameters) if force.scale else 1.0
    return {"scale": scale, "r0": scalar(force.r0, parameters) if force.r0 else None}


def _bind(model: Model, effort: int) -> Problem:
    compiled, parameters = compiled_of(model), model.parameters
    with located(file=model.file), worded_for(compiled):
        check_durations(compiled, parameters)
        if strata := compiled.strata:
            check_levels(strata, parameters)
        mortality, (demography, typical) = compiled.demography.mortality, reference(compiled, parameters)
        parameters = {**parameters, **typical}
        if demography.ages:
            host = host_of(demography, parameters, effort)
        else:
            host, compiled = without_ages(replace(compiled, demography=demography), parameters, effort)

        def rates(terms: Mapping[Key, Term]) -> dict[Key, AgeRate]:
            bound = {term: bind_rate(term, parameters, host.end, host.open_ended) for term in set(terms.values())}
            return {key: bound[term] for key, term in terms.items()}

        def unchecked(term: Term) -> AgeRate:
            """A factor of a rate, which need not be positive."""
            return AgeRate(term, dict(values_for(term.tree.names, parameters)), np.empty(0))

        def shape_of(term: Term) -> AgeRate:
            breaks = declared_breaks(term.tree, parameters, scaffold(host.end, host.open_ended))
            return replace(unchecked(term), breaks=breaks)

        forces, start = [], 0
        for force in compiled.forces:
            kernels, by_level = copies_kernels(force, parameters, host, effort), force.by_level
            scale, r0 = _strength(force, parameters).values()
            if force.scale and TIME in force.scale.tree.names:  # it is in the gains
                scale = 1.0
            channels = slice(start, start + len(kernels) * kernels[0].rank)
            sources, pools = rates(force.sources), rates(force.pool_sources)
            copy_of, mixing = np.zeros(len(compiled.infected), dtype=int), None
            if strata and by_level:
                copy_of, mixing = by_level.of_cell[strata.cell_of], level_mixing(by_level, strata, parameters)
            copies = tuple(copy.label for copy in force.copies), copy_of, mixing
            crowding, bands = unchecked(force.crowding) if force.crowding else None, force.kernel
            shares = None
            if isinstance(bands, BandMatrix) and bands.current:
                shares = (bands.reference or host.shares)(bands.ages[: kernels[0].rank])
            forces.append(
                Transmission(
                    force.name, sources, kernels, scale, r0, force.density, channels, pools, *copies, crowding, shares
                )
            )
            start = channels.stop
        _check_channels(compiled.forces, start)
        bound = (
            rates(compiled.flows),
            rates(compiled.shares),
            rates(compiled.fertility),
            rates(compiled.excess_mortality),
        )
        names = [*model.compartments, *(model.compartments[i] for i in compiled.stage_of)]
        weights: dict[Any, Term] = {name: outcome.weight for name, outcome in compiled.outcomes.items()}
        weights |= {part.weight: part.weight for outcome in compiled.outcomes.values() for part in outcome.parts}
        fertilities = dict.fromkeys(compiled.fertility.values())
        products = {
            (term, k): pair
            for term in (fertilities if compiled.density_dependent or any(map(compiled.varies, fertilities)) else ())
            for k, pair in enumerate(separated(term, compiled.totals.keys()))
        }
        problem = Problem(
            model,
            host,
            tuple(forces),
            *bound,
            effort,
            pool_flows=rates(compiled.pool_flows),
            pulses=bind_pulses(compiled.pulses, parameters, host, names),
            imported=rates({own.label: own.imported for f in compiled.forces for own in f.copies if own.imported}),
            weights=rates(weights),
            totals={name: rates(own) for name, own in compiled.totals.items()},
            mortality=rates({0: mortality})[0] if mortality and compiled.varies(mortality) else None,
            gains={key: unchecked(Term(key[0].key, gain)) for key, (gain, _) in products.items()},
            shapes={key: shape_of(Term(key[0].key, shape)) for key, (_, shape) in products.items()},
        )
        if len(problem.breaks) > limits.BREAKPOINTS:
            raise ModelError(f"the rates have more than {limits.BREAKPOINTS} jumps in all. Use wider bands.")
        _check_shares(problem)
        _check_infections(problem)
        if model.pools:
            check_pools(problem)
        check_closed(problem)
        return problem


def uncontrolled(problem: Problem) -> Problem:
    """The problem whose reproduction number is R0: the same object if no control is in force."""
    baseline = without_controls(problem.model)
    return problem if baseline is problem.model else bind(baseline, problem.effort)
