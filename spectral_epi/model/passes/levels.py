"""Strata, written out: every compartment and hidden stage is repeated in each cell. See `Strata` for their order.

A parameter by level becomes that level's own, such as `coverage.f`. Pools are not repeated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from ...base.errors import ModelError
from ..compiled import Compiled, CompiledForce, CompiledOutcome, Copies, Copy, Mixing, Strata, Term
from ..durations import Duration
from ..mixing import BandMatrix
from ..tree import TIME, Node, factors_of, product_of, substituted, variable

Value = TypeVar("Value")
Kernel = Node | BandMatrix


class _Writer:
    """Whatever is the same in several cells stays one object, so that it is bound and sampled once."""

    def __init__(self, strata: Strata, by_level: Mapping[str, int]) -> None:
        self.strata, self.by_level = strata, by_level
        self._written: dict[tuple[object, ...], object] = {}

    def names(self, trees: Iterable[Node]) -> list[str]:
        """The parameters by level in them."""
        return sorted({name for tree in trees for name in tree.names if name in self.by_level})

    def refuse(self, terms: Iterable[Term | None], reason: str) -> None:
        for term in filter(None, terms):
            if names := self.names(term.trees):
                level = self.strata.strata[self.by_level[names[0]]].levels[0]
                mend = f"Give it one value, or name a level, as in {names[0]}.{level}."
                raise ModelError(f"{names[0]} has a value for each level, but {reason}. {mend}", term.key)

    def _in_cell(self, given: Value, trees: Iterable[Node], cell: int, write: Callable[[Callable], Value]) -> Value:
        levels = self.strata.levels_of(cell)
        own = {name: f"{name}.{levels[self.by_level[name]]}" for name in self.names(trees)}

        def renamed(tree: Node) -> Node:
            return reduce(lambda tree, name: substituted(tree, name, variable(own[name])), own, tree)

        if (key := (given, *own.values())) not in self._written:
            self._written[key] = write(renamed) if own else given
        return self._written[key]  # type: ignore[return-value]

    def term(self, term: Term, cell: int) -> Term:
        parts = ("tree", "mean", "spread") if isinstance(term, Duration) else ("tree",)
        return self._in_cell(term, term.trees, cell, lambda f: replace(term, **{p: f(getattr(term, p)) for p in parts}))

    def kernel(self, kernel: Kernel, cell: int) -> Kernel:
        if isinstance(kernel, Node):
            return self._in_cell(kernel, [kernel], cell, lambda renamed: renamed(kernel))

        def write(renamed: Callable[[Node], Node]) -> BandMatrix:
            terms = tuple((renamed(weight), matrix) for weight, matrix in kernel.terms)
            return replace(kernel, terms=terms, cells=tuple((i, j, renamed(tree)) for i, j, tree in kernel.cells))

        return self._in_cell(kernel, kernel.trees, cell, write)

    def by_place(self, terms: Mapping[int, Term]) -> dict[int, Term]:
        strata = self.strata
        return {strata.place(i, c): self.term(term, c) for c in range(strata.count) for i, term in terms.items()}

    def mixing(self, given: Mixing) -> Mixing:
        """A parameter by level is that of the row."""
        terms = [*given.within, *(term for _, _, term in given.entries)]
        for term in terms:
            if any(self.by_level[name] != given.stratum for name in self.names(term.trees)):
                self.refuse([term], "the mixing of one stratum is the same in all levels of another")
        cell_in = self.strata.cells[:, given.stratum].tolist().index
        return replace(
            given,
            within=tuple(self.term(term, cell_in(i)) for i, term in enumerate(given.within)),
            entries=tuple((i, j, self.term(term, cell_in(i))) for i, j, term in given.entries),
        )

    def _split(self, force: CompiledForce) -> tuple[Kernel, Term | None]:
        """The kernel, without the factors by level that do not depend on age; and those, with a scale that varies."""
        kernel, gains = force.kernel, list[Node]()
        if isinstance(kernel, Node):
            factors = factors_of(kernel)
            gains = [factor for factor in factors if self.names([factor]) and not factor.names & {"a", "b"}]
            kernel = product_of(factor for factor in factors if factor not in gains) if gains else kernel
            if self.names([kernel]) and TIME in kernel.names and kernel.names & {"a", "b"}:
                raise ModelError(
                    "its shape in age differs by level, and it changes with time. Move the time into `scale`.",
                    f"forces.{force.name}.kernel",
                )
        if force.scale and (self.names(force.scale.trees) or TIME in force.scale.tree.names):
            return kernel, Term(force.scale.key, product_of([force.scale.tree, *gains]))
        return kernel, Term(f"forces.{force.name}.kernel", product_of(gains)) if gains else None

    def force(self, force: CompiledForce, mixing: tuple[Mixing, ...], on_pools: bool) -> CompiledForce:
        """It has a copy for each combination of the levels that it tells apart."""
        key, strata = f"forces.{force.name}", self.strata
        varying = [term for term in (*force.kernel_terms, force.scale, force.imported) if term]
        self.refuse([force.r0], "one R0 calibrates the force in all levels")
        self.refuse([force.crowding], "the factor that has a total is the same in all levels")
        self.refuse(force.pool_sources.values(), "a pool has no level")
        self.refuse(varying if on_pools else (), "this force acts on a pool, which has no level")
        if mixing and (on_pools or not force.sources):
            fault, mend = ("acts on", "Weigh its source") if on_pools else ("comes from", "Give its kernel")
            raise ModelError(
                f"this force {fault} a pool, which has no level. {mend} by level instead.", f"{key}.mixing"
            )
        names = self.names(tree for term in varying for tree in term.trees)
        among = sorted({*(own.stratum for own in mixing), *(self.by_level[name] for name in names)})
        force = replace(force, sources=self.by_place(force.sources))
        if not among:
            return force
        if isinstance(force.kernel, BandMatrix) and force.kernel.current:
            raise ModelError(
                'denominator = "current" needs a force that is the same in all levels. Remove it, or the mixing and '
                "the parameters by level.",
                f"{key}.contacts",
            )
        _, firsts, of_cell = np.unique(strata.cells[:, among], axis=0, return_index=True, return_inverse=True)
        (kernel, gain), imported = self._split(force), force.imported
        copies = tuple(
            Copy(
                ".".join([force.name, *(strata.levels_of(cell)[k] for k in among)]),
                self.kernel(kernel, cell),
                gain and self.term(gain, cell),
                imported and self.term(imported, cell),
            )
            for cell in firsts.tolist()
        )
        return replace(
            force,
            kernel=self.kernel(force.kernel, 0),
            scale=None if force.scale and self.names(force.scale.trees) else force.scale,
            imported=copies[0].imported,
            by_level=Copies(tuple(among), copies, of_cell.ravel(), tuple(map(self.mixing, mixing))),
        )

    def flows(self, compiled: Compiled, forces: tuple[CompiledForce, ...]) -> dict[tuple[int, int], Term]:
        strata, flows = self.strata, {}
        for cell in range(strata.count):
            labels = [(force.name, force.copy_in(cell).label) for force in forces]
            for (origin, target), given in compiled.flows.items():
                term, felt = self.term(given, cell), tuple(pair for pair in labels if pair[0] in given.tree.names)
                if felt:
                    felt += tuple((name, name) for name in compiled.totals if name in given.tree.names)
                    term = self._written.setdefault((term, felt), replace(term, copies=felt))  # type: ignore[assignment]
                flows[strata.place(origin, cell), strata.place(target, cell)] = term
        for k, stratum in enumerate(strata.strata):
            stride = int(np.prod([len(later.levels) for later in strata.strata[k + 1 :]]))
            for (origin, target), given in stratum.moves.items():
                for cell in np.flatnonzero(strata.cells[:, k] == origin).tolist():
                    term, other = self.term(given, cell), cell + (target - origin) * stride
                    flows |= {(strata.place(i, cell), strata.place(i, other)): term for i in range(strata.width)}
        return flows

    def shares(self, compiled: Compiled) -> dict[tuple[int, int], Term]:
        """A newborn's level does not depend on the mother's. Without fertility, the first cell stands for all."""
        strata, shares = self.strata, {}
        for cell, levels in enumerate(strata.cells.tolist()):
            born = [stratum.shares[level].tree for stratum, level in zip(strata.strata, levels, strict=True)]
            terms = {
                given: Term(given.key, product_of([self.term(given, cell).tree, *born]))
                for given in set(compiled.shares.values())
            }
            for (mother, newborn), given in compiled.shares.items():
                for own in range(strata.count if compiled.fertility else 1):
                    shares[strata.place(mother, own), strata.place(newborn, cell)] = terms[given]
        return shares

    def outcome(self, outcome: CompiledOutcome) -> CompiledOutcome:
        def in_cell(cell: int) -> CompiledOutcome:
            place = partial(self.strata.place, cell=cell)
            return CompiledOutcome(
                self.term(outcome.weight, cell),
                tuple((place(i), None if to is None else place(to)) for i, to in outcome.flows),
                tuple(map(place, outcome.compartments)),
                tuple((place(i), place(to)) for i, to in outcome.pulses),
                tuple((place(i), place(to)) for i, to in outcome.campaigns),
            )

        parts = tuple(map(in_cell, range(self.strata.count)))
        kinds = "flows", "compartments", "pulses", "campaigns"
        whole = (sum((getattr(part, kind) for part in parts), ()) for kind in kinds)
        return CompiledOutcome(parts[0].weight, *whole, by_cell=parts)  # type: ignore[misc]


def _refuse_moves_in_tau(compiled: Compiled, strata: Strata, names: list[str]) -> None:
    moves = [term for stratum in strata.strata for term in stratum.moves.values()]
    if moves and compiled.by_tau:
        raise ModelError(
            f"{names[compiled.by_tau[0]]} is followed in tau, the time since entry, which a move cannot carry to "
            'another level. Give its stay as { duration = "gamma", mean = ..., shape = 12 } or a smaller whole shape.',
            moves[0].key,
        )


def with_levels(
    compiled: Compiled,
    strata: Strata,
    by_level: Mapping[str, int],
    mixing: Mapping[str, tuple[Mixing, ...]],
    names: list[str],
) -> Compiled:
    """`by_level` gives the stratum of each parameter by level, `mixing` is by force, and `names` are compartments."""
    writer, host, cells, place = _Writer(strata, by_level), compiled.demography, range(strata.count), strata.place
    _refuse_moves_in_tau(compiled, strata, names)
    writer.refuse(
        [host.mortality, host.survival, host.fertility, host.births],
        "[population] is the same in all levels, and differences go in [vital.NAME]",
    )
    if any(stratum.moves for stratum in strata.strata):
        timed = (term for own in compiled.clocks for term in own.clock.terms)
        writer.refuse(timed, "people who move carry their time since entry, so what depends on it is alike in all")
    writer.refuse([compiled.period], "the period is the same in all levels")
    writer.refuse(compiled.pool_flows.values(), "a pool has no level")
    writer.refuse((share for stratum in strata.strata for share in stratum.shares), "this is the share of one level")
    on_pools = frozenset().union(*(flow.tree.names for flow in compiled.pool_flows.values()))
    forces = tuple(writer.force(force, mixing[force.name], force.name in on_pools) for force in compiled.forces)
    owners = [*range(len(names)), *compiled.stage_of] * strata.count
    return replace(
        compiled,
        strata=strata,
        infected=np.tile(compiled.infected, strata.count),
        forces=forces,
        flows=writer.flows(compiled, forces),
        shares=writer.shares(compiled),
        fertility=writer.by_place(compiled.fertility),
        excess_mortality=writer.by_place(compiled.excess_mortality),
        totals={name: writer.by_place(weights) for name, weights in compiled.totals.items()},
        by_tau=tuple(place(i, cell) for cell in cells for i in compiled.by_tau),
        stage_of=tuple(owners[len(names) :]),
        pulses=tuple(
            replace(
                p,
                pair=(place(p.pair[0], c), place(p.pair[1], c)),
                age=writer.term(p.age, c),
                share=writer.term(p.share, c),
            )
            for c in cells
            for p in compiled.pulses
        ),
        campaigns=tuple(
            replace(
                own,
                origin=place(own.origin, c),
                target=place(own.target, c),
                time=writer.term(own.time, c),
                share=writer.term(own.share, c),
            )
            for c in cells
            for own in compiled.campaigns
        ),
        outcomes={name: writer.outcome(outcome) for name, outcome in compiled.outcomes.items()},
    )
