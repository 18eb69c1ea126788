"""A state of a host without ages, and the linearisations there. Each copy of a force has one channel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from age_operators.arrays import Array, concatenated
from age_operators.mesh.panels import Mesh
from age_operators.structured.graphs import reachability
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.transport import Implicit, Transport

from ..snapshot import Profiles, Snapshot
from .passage import VANISHING, Passage, balance
from .since_entry import SinceEntry

if TYPE_CHECKING:
    from .ageless import AgelessSpace


@dataclass(frozen=True, eq=False, kw_only=True)
class AgelessSnapshot(Snapshot):
    passage: Passage

    @property
    def space(self) -> AgelessSpace:
        return self.passage.space

    def _flow_slopes(self) -> tuple[Array, Array]:
        """As `AgelessSpace.slopes`, with respect to all of x."""
        layout, space = self.system.layout, self.space
        inputs, arrivals = space.slopes(self.system.problem, self.forces, self.field)
        if layout.size == layout.rank:
            return inputs, arrivals
        born = space.mortality * self.system.coupling.newborns[:, layout.births]
        arrivals = concatenated([arrivals, born, self.slopes_in_size()[..., -1, :, -1, :]], axis=-1)
        return np.zeros((*inputs.shape[:-1], self.system.coupling.input_index.shape[-1])), arrivals

    def _observed_by_place(self, v: Array) -> Array:
        """(integral, place): y for a unit of each place."""
        coupling, observed = (
            self.system.coupling,
            np.zeros((len(self.system.coupling.identity), len(self.space.owners))),
        )
        observed[coupling.output_index[0]] = self.space.by_place(coupling.outputs, v)
        return observed

    @cached_property
    def observed_slope(self) -> Array:
        problem, coupling, passage, space = self.system.problem, self.system.coupling, self.passage, self.space
        inputs, arrivals = self._flow_slopes()
        observed, masses = np.zeros((len(self.observed), len(self.x))), np.zeros((problem.width, len(self.x)))
        for force in np.flatnonzero(inputs.any(axis=(0, 1, 2))):
            v = passage.solver.solve(inputs[..., force])
            arrivals[space.targets, force] += space.departures(passage.densities, v).sum(axis=1)
            field = space.joined(v, np.zeros(len(space.amounts)))
            observed[:, force], masses[:, force] = coupling.observe(field), space.masses(field)
        leaving = passage.moves.sum(axis=0) + passage.deaths + space.mortality * passage.masses
        leaving[space.components] = 1 / space.means[space.components]
        matrix, shares = np.diag(leaving) - passage.moves, self.prevalence
        for group in (
            () if problem.layout.newborns else problem.conserved_groups
        ):  # its total takes the place of one balance, which the others imply
            place, members = group[shares[group].argmax()], space.places_of(group)
            matrix[place], arrivals[place] = 0, -masses[group].sum(axis=0)
            matrix[place, members] = passage.masses[members]
        # Solving for relative changes keeps the digits of the rarest compartments.
        units = np.where(shares > 0, shares, 1.0)[space.owners]
        sizes = np.abs(matrix * units).max(axis=1, keepdims=True) + 1e-300
        try:
            contents = units[:, None] * np.linalg.solve(matrix * units / sizes, arrivals / sizes)
        except np.linalg.LinAlgError:  # a closed population in which people can come to rest in several places
            return np.full(observed.shape, np.nan)
        return observed + self._observed_by_place(passage.v) @ contents

    def implicit(self, groups: Sequence[Array] | None = None) -> Implicit:
        """In each group that has amounts it is a large one, and if possible neither infected nor a tail."""
        space, problem = self.space, self.system.problem
        infected, tails = (
            problem.infected[space.owners] & ~self.x[: problem.rank].any(),
            np.arange(len(space.owners)) >= problem.width,
        )
        merit, implicit = self.prevalence[space.owners] - 4 * infected - 2 * tails, {}
        for places in map(space.places_of, problem.conserved_groups if groups is None else groups):
            if len(amounts := space.amounts_among(places)):
                implicit[int(amounts[merit[amounts].argmax()])] = places
        return implicit

    def linearisation(self, by_x: Array, by_y: Array) -> StructuredOperator:
        """On v and all the amounts. The places follow the feedbacks as channels."""
        coupling, layout, passage, space = self.system.coupling, self.system.layout, self.passage, self.space
        (inputs, arrivals), (*batch, first, observed) = self._flow_slopes(), by_y.shape
        places, size = first + np.arange(len(space.owners)), first + len(space.owners)
        direct, mixing = np.zeros((*batch, size, size)), np.zeros((*batch, size, observed + len(space.targets)))
        direct[..., :first, :first], mixing[..., :first, :observed] = by_x, by_y
        direct[..., :first, first:] = by_y @ self._observed_by_place(np.zeros(space.field_shape))
        direct[..., first:, : layout.size], direct[..., first:, first:] = arrivals, space.matrix(passage.rates)
        mixing[..., places[space.targets], observed:] = np.eye(len(space.targets))
        direct[..., first:, :] *= space.means[:, None]
        mixing[..., first:, :] *= space.means[:, None]
        outputs = coupling.outputs[:, :, space.components] * space.inside[:, None, :, None]
        operator = StructuredOperator(
            passage.transport,
            inputs,
            coupling.input_index,
            concatenated([outputs, passage.densities], axis=-3),
            np.tile(np.r_[coupling.output_index[0], observed : mixing.shape[-1]], (space.mesh.panels, 1)),
            np.eye(size)[places[space.components]],
            mixing,
            direct,
            np.concatenate([np.arange(layout.size, first), places[space.amounts]]),
        )
        if not (ending := space.at_ends.any(axis=(0, 2))).any():
            return operator
        return operator.with_outflows(space.at_ends[:, ending], mixing[..., observed:][..., ending])

    def _reduced(self, operator: StructuredOperator, implicit: Implicit) -> StructuredOperator:
        space, first = self.space, self.system.layout.pools.stop
        assert operator.direct is not None
        direct = operator.direct.copy()
        totals = []  # the places of each group, and what each channel is given by its people who are followed in tau
        for dropped, places in implicit.items():
            effects = operator.direct[..., first + dropped, None]
            direct[..., first + space.amounts_among(places)] -= effects
            totals.append((places, -effects))
        for group in space.groups_without_amounts:
            entry = group[space.births[group].argmax()]
            totals.append((group, -space.deflation * space.means[entry] * np.eye(operator.rank)[:, [first + entry]]))
        if totals and operator.width:
            members = np.array([np.isin(space.components, places) for places, _ in totals])
            people = space.component_profiles[:, None] * members[..., None]
            operator = operator.with_integrals(people, concatenated([effects for _, effects in totals], axis=-1))
        kept = np.array([channel for channel in range(operator.rank) if channel - first not in implicit])
        return replace(operator, direct=direct).restricted(kept, np.arange(operator.width))

    def among_infected(self, into: Array | None = None) -> StructuredOperator:
        """Passage between compartments is summed over. If `into` flags some, only the infections into those count."""
        problem, coupling, passage, space = self.system.problem, self.system.coupling, self.passage, self.space
        infected, layout = problem.infected[space.owners], problem.layout
        by_y = (
            self._slopes(0.0)[1] if layout.newborns else self.slopes[1] * layout.is_force(np.arange(len(self.observed)))
        )
        counted = coupling.output_index[0] < (layout.terms.stop if layout.newborns else layout.rank)
        infectious = space.by_place(coupling.outputs, passage.v)[counted].any(axis=0)
        live = infected & reachability((passage.moves > 0) & infected[:, None])[infectious].any(axis=0)
        losses = passage.moves[~live].sum(axis=0) + passage.deaths + (space.mortality or VANISHING) * passage.masses
        contents = np.zeros((len(live), layout.size))
        with np.errstate(all="ignore"):
            entries = self._flow_slopes()[1][live]
            entries = entries if into is None else entries * into[space.owners[live], None]
            contents[live] = balance(passage.moves[np.ix_(live, live)], losses[live], entries)
        # An amount is constant along tau, and a tail's follows from the value at its compartment's end.
        rates, jumps = {}, dict[int, Array]()
        for k, i in enumerate(space.components.tolist()):
            rates[i, i], last = passage.transport.rate(k, k) * space.inside[:, k, None], int(space.inside[:, k].sum())
            for tail in np.flatnonzero((space.owners == i) & live)[1:]:
                leaving = passage.moves[live, tail].sum() + losses[tail]
                ratio = space.at_ends[last - 1, space.targets.index(tail), k] / leaving
                jumps.setdefault(last, np.eye(problem.width))[i, i] = ratio
        operator = StructuredOperator(
            Transport(space.mesh, problem.width, rates, jumps),
            np.zeros((*self.field.shape, 0)),
            coupling.input_index[:, :0],
            coupling.outputs,
            coupling.output_index,
            contents[: problem.width],
            by_y,
        )
        return operator.restricted(layout.indices[layout.reproduced], np.flatnonzero(problem.infected))

    def offspring(self, z: float) -> Array:
        problem, space, rank = self.system.problem, self.space, self.system.layout.reproduced.stop
        places = problem.layout.pools.stop + np.flatnonzero(problem.infected[space.owners])
        infected = np.flatnonzero(problem.infected[space.components])
        matrix = self.linearisation(*self.slopes).restricted(np.r_[:rank, places], infected).characteristic(z)
        within = matrix[rank:, rank:]
        if not (np.isfinite(matrix).all() and np.linalg.eigvals(within).real.min() > 0):
            return np.full((rank, rank), np.inf)
        through_places = matrix[:rank, rank:] @ np.linalg.solve(within, matrix[rank:, :rank])
        return np.eye(rank) - matrix[:rank, :rank] + through_places

    def of_type(self, operator: StructuredOperator, panels: Array, into: Array, channels: Array) -> StructuredOperator:
        entered = self.system.problem.infected.copy()
        entered[entered] = into
        return replace(operator, inflow=self.among_infected(entered).inflow * channels)

    def infections_slope(self) -> Array:
        return self.system.problem.infected[self.space.owners] @ self._flow_slopes()[1][:, : self.system.rank]

    @property
    def age_distribution(self) -> tuple[Mesh, Array]:
        return Mesh(np.arange(2.0), self.system.mesh.element), np.ones(())

    def profiles(self) -> Profiles:
        """The densities and incidences are in tau, and the others are constants."""
        since, means = SinceEntry(self), self.system.mean_forces(self.forces, self.field)
        forces = {name: force[-1, -1] for name, force in means.items()}
        return Profiles(since.mesh, self.prevalence, since.densities.swapaxes(0, 1), forces, since.incidence)
