"""Outcomes: weighted integrals of a flow, a compartment, a pulse or a campaign."""

from collections.abc import Sequence

import numpy as np

from age_operators.arrays import Array

from ..model.compiled import CompiledOutcome
from ..model.programmes import arrow_of
from .coefficients.campaigns import Round
from .coefficients.pulses import Dose, by_age, edge_at, jump_of
from .lags import missed_flux
from .problem import Problem
from .snapshot import Snapshot
from .system import System


def named_flows(problem: Problem) -> dict[str, list[tuple[int, int | None]]]:
    """The host's flows (from, to) by their arrows. Where a compartment has hidden stages, an arrow has several."""
    names, owners, named = (
        problem.model.compartments,
        problem.owners.tolist(),
        dict[str, list[tuple[int, int | None]]](),
    )
    for origin, target in [*problem.flows, *((origin, None) for origin in problem.excess_mortality)]:
        if (to := None if target is None else owners[target]) != owners[origin]:
            named.setdefault(arrow_of((owners[origin], to), names), []).append((origin, target))
    return named


def met_by_pulses(system: System, x: Array, field: Array) -> dict[Dose, tuple[Array, Array]]:
    """How many each dose moves in unit time and how many reach its age, where the stable host has size one."""
    mesh, problem = system.mesh, system.problem
    moved: dict[Dose, tuple[Array, Array]] = {}
    for age, doses in by_age(problem.pulses):
        k = edge_at(mesh, age)
        before = field[..., k - 1, :, :] @ mesh.element.trace if k else system.born(x)
        # Where the host's density has a step at that age, as a pyramid's may, those of that age and over count.
        density = system.space.host.discounted(np.array([age]))[0] / system.space.host.size
        moved |= {
            dose: (density * (row * before).sum(axis=-1), density * before.sum(axis=-1))
            for dose, row in jump_of(doses, problem.width)[1].items()
        }
    return moved


def _numbers(system: System, x: Array, field: Array, outcomes: Sequence[Sequence[CompiledOutcome]]) -> Array:
    """Each sum of outcomes in unit time, where the stable host has size one."""
    problem, space = system.problem, system.space
    values = np.zeros((*field.shape[:-3], len(outcomes)))
    if not outcomes:
        return values
    forces = {name: np.maximum(force, 0) for name, force in system.forces(x).items()}
    moved = met_by_pulses(system, x, field)
    for k, outcome in ((k, part) for k, parts in enumerate(outcomes) for part in parts):
        weight, present = problem.weights[outcome.weight], list(outcome.compartments)
        at_nodes = weight(system.mesh.nodes)
        values[..., k] += space.taking(problem, forces, field, outcome.flows, at_nodes)
        if system.exact:
            values[..., k] += (missed_flux(system, x, outcome.flows) * at_nodes * space.people[:, 0]).sum()
        if present:
            values[..., k] += space.masses(field * at_nodes[..., None, :])[..., present].sum(axis=-1)
        for dose, (number, _) in moved.items():
            if dose.pair in outcome.pulses:
                values[..., k] += number * weight(np.array([dose.age]))[..., 0]
    return values


def outcome_values(system: System, x: Array, field: Array) -> Array:
    """Each outcome, per person and unit of time, on the last axis. x and the field may have a leading axis."""
    values = _numbers(system, x, field, [outcome.parts for outcome in system.problem.outcomes.values()])
    return values / system.space.masses(field).sum(axis=-1, keepdims=True) if values.size else values


def outcomes_by_cell(system: System, x: Array, field: Array) -> Array:
    """The parts (..., cell, outcome) of `outcome_values`: they are per person of the whole host."""
    problem, people = system.problem, system.space.masses(field).sum(axis=-1)[..., None, None]
    parts = [[part] for outcome in problem.outcomes.values() for part in outcome.by_cell or [outcome]]
    shape = *field.shape[:-3], len(problem.outcomes), problem.cell_of[-1] + 1
    return _numbers(system, x, field, parts).reshape(shape).swapaxes(-1, -2) / people


def campaign_doses(system: System, campaign: Round, field: Array) -> Array:
    """What a campaign adds to the outcomes (cell, outcome) if it meets this field. The stable host has size one."""
    problem, ages = system.problem, system.mesh.nodes
    doses = np.zeros((problem.cell_of[-1] + 1, len(problem.outcomes)))
    for k, outcome in enumerate(problem.outcomes.values()):
        for part in outcome.parts:
            for origin, target, share in campaign.moves:
                if (origin, target) in part.campaigns:
                    counted = share(ages) * problem.weights[part.weight](ages)
                    doses[problem.cell_of[origin], k] += system.space.masses(field * counted[:, None])[origin]
    return doses


def outcomes_at(snapshot: Snapshot) -> Array:
    return outcome_values(snapshot.system, snapshot.x, snapshot.field)
