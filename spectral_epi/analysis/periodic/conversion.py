"""Turn converged periodic solutions into results."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh

from ...base.estimate import Estimate
from ...base.functions import AgeFunction
from ...equations.feedback.totals import totals_of
from ...equations.outcomes import named_flows, outcomes_by_cell
from ...periodic.accuracy import Converged
from ...periodic.cycle import Cycle
from ...periodic.invasion import as_multiplier
from ...periodic.measures import Measures, errors_of, mean_doses
from ...periodic.multipliers import Multipliers, repeats, weights
from ..levels.result import PeriodicLevel, numbers_of
from ..levels.sums import by_level, forces_within, membership, per_person, shares_within, strata_of
from .result import Multiplier, PeriodicState

_SAMPLES = 200  # of a series, in each of the model's periods


def is_extinct(cycle: Cycle) -> bool:
    return not cycle.masses[:, : cycle.problem.width].any()


def kind_of_cycle(cycle: Cycle) -> str:
    healthy = cycle.disease_free or cycle.problem.by_size
    return "extinct" if is_extinct(cycle) else "disease-free" if healthy else "endemic"


def estimates(found: Converged, name: str) -> list[Estimate]:
    """Of a member of `Measures`, flat."""
    values, errors = np.ravel(getattr(found.fine, name)), np.ravel(errors_of(found.fine, found.rough, name))
    return list(map(Estimate, np.maximum(values, 0).tolist(), errors.tolist()))


def outcomes_in(found: Converged) -> list[Estimate]:
    none = [Estimate(0.0, 0.0)] * len(found.cycle.problem.outcomes)
    return none if is_extinct(found.cycle) else estimates(found, "outcomes")


def extremes(found: Converged) -> tuple[dict[str, Estimate], dict[str, Estimate], Estimate, Estimate]:
    """The least and the greatest of each compartment and pool, and then of all the infected."""
    model, every = found.cycle.problem.model, estimates(found, "extremes")
    least, greatest = every[: len(every) // 2], every[len(every) // 2 :]
    named = (dict(zip((*model.compartments, *model.pools), own, strict=False)) for own in (least, greatest))
    return next(named), next(named), least[-1], greatest[-1]


def infected_extremes(found: Converged) -> tuple[Estimate, Estimate]:
    return (Estimate(0.0, 0.0),) * 2 if found.cycle.problem.by_size else extremes(found)[2:]


def mean_size(cycle: Cycle) -> float:
    return cycle.problem.host.births * cycle.problem.host.size * Measures(cycle).total


def population_of(found: Converged) -> Estimate | None:
    """Its mean size; None if any size would do."""
    problem, size = found.cycle.problem, estimates(found, "total")[0]
    people = problem.host.births * problem.host.size
    return Estimate(people * size.value, people * size.error) if problem.has_size else None


def growth_rate(found: Converged) -> Estimate:
    host, shifts = found.cycle.problem.host, found.cycle.dynamics.system.shifts
    rounding = (10 * found.fine.remaining + 1e-12) / host.mean_age if shifts else 0.0
    fine, rough = found.fine.growth_rate, found.rough.growth_rate
    return Estimate(fine, abs(fine - rough) + host.growth_error + rounding)


def multipliers_of(found: Multipliers) -> tuple[Multiplier, ...]:
    """A multiple one is listed once. Rounding may have made a conjugate pair of two that are real."""
    values, listed = found.values, []
    same = repeats(values)
    for k, z in enumerate(values.tolist()):
        if same[k].argmax() == k:
            real = bool(repeats(np.array([z, z.real])).all())
            value, count = complex(z.real) if real else z, weights(values[same[k]]).sum() if real else same[k].sum()
            error = (found.errors + np.abs(values - value))[same[k]].max()
            listed.append(Multiplier(value, float(error), int(count)))
    return tuple(listed)


def _by_age(cycle: Cycle) -> tuple[dict[str, Array], dict[str, Array], dict[str, Array], Array]:
    """Means over time (panel, node): the shares of each age, the forces, the incidences, and that of infection."""
    dynamics, system, problem = cycle.dynamics, cycle.system, cycle.problem
    fields, forces = dynamics.unpack(cycle.states)[0], system.forces(dynamics.channels(cycle.system, cycle.states))
    shares = problem.by_compartment(cycle.mean(fields / (fields.sum(axis=2, keepdims=True) + 1e-300)), 1)
    fields /= dynamics.total(cycle.states)[:, None, None, None] + 1e-300
    incidence = partial(system.space.incidence, system.problem, forces, fields)
    flows = {arrow: cycle.mean(incidence(pairs)) for arrow, pairs in named_flows(problem).items()}
    infecting = [pair for pair in problem.flows if problem.infected[pair[1]] and not problem.infected[pair[0]]]
    return (
        dict(zip(problem.model.compartments, shares.swapaxes(0, 1), strict=True)),
        {name: cycle.mean(force) for name, force in system.mean_forces(forces, fields).items()},
        flows,
        cycle.mean(incidence(infecting)) * system.mesh.weights,
    )


def _in_age(found: Converged) -> tuple[Estimate | None, list[dict[str, AgeFunction]]]:
    """The mean age at infection; and the shares of each age, the forces and the incidences."""
    dynamics = found.cycle.dynamics
    if not dynamics.space.age_panels:
        return None, [{}, {}, {}]
    (*groups, cases), own = _by_age(found.cycle), dynamics.system.mesh
    mesh, age = Mesh(own.edges[: dynamics.panels + 1], own.element), None
    if not (dynamics.space.lumped or kind_of_cycle(found.cycle) != "endemic") and cases.sum() > 0:
        value = np.average(own.nodes, weights=cases)
        rough = np.average(found.rough.cycle.dynamics.system.mesh.nodes, weights=_by_age(found.rough.cycle)[-1])
        age = Estimate(value, abs(value - rough) + (3 * found.fine.remaining + 1e-12) * value)
    return age, [{name: AgeFunction(mesh, values[: mesh.panels]) for name, values in group.items()} for group in groups]


def _times(found: Converged) -> tuple[Array, Array]:
    """Those of a series, and the same with the second of each campaign's just after it."""
    cycle = found.cycle
    jumps, even = cycle.times.edges[list(cycle.campaigns)], np.linspace(0, cycle.period, _SAMPLES * cycle.multiple + 1)
    times = np.unique(
        np.r_[even[np.abs(even[:, None] - cycle.times.edges).min(axis=1) > 1e-9 * cycle.period], cycle.times.edges]
    )
    order = np.argsort(np.r_[times, jumps], kind="stable")
    return np.r_[times, jumps][order], np.r_[times, jumps + 1e-12 * cycle.period][order]


class _ByPlace(Measures):
    """Its series are the shares of the places."""

    def _series(self, masses: Array) -> Array:
        hosts = masses[..., : self.cycle.problem.width]
        return hosts / (hosts.sum(axis=-1, keepdims=True) + 1e-300) * self._occupied


def _level_means(cycle: Cycle) -> Array:
    """For each level: its share, its compartments' shares of it, and its outcomes per person."""
    problem, dynamics = cycle.problem, cycle.dynamics
    people = by_level(problem, _ByPlace(cycle)._series(cycle.masses).T).transpose(2, 0, 1)  # noqa: SLF001
    share, x = people.sum(axis=-1, keepdims=True), dynamics.channels(cycle.system, cycle.states)
    if is_extinct(cycle):
        return np.zeros((people.shape[1], 1 + people.shape[2] + len(problem.outcomes)))
    outcomes = membership(problem) @ outcomes_by_cell(cycle.system, x, dynamics.unpack(cycle.states)[0])
    outcomes = outcomes + mean_doses(cycle, membership(problem)) * share
    return cycle.mean(np.concatenate([share, per_person(np.concatenate([people, outcomes], axis=-1), share)], axis=-1))


def _levels_by_age(cycle: Cycle) -> Iterator[tuple[dict[str, AgeFunction], ...]]:
    """For each level, the means of its shares of each age and of its forces."""
    dynamics, system, problem = cycle.dynamics, cycle.system, cycle.problem
    fields, forces = dynamics.unpack(cycle.states)[0], system.forces(dynamics.channels(system, cycle.states))
    mesh = Mesh(system.mesh.edges[: dynamics.panels + 1], system.mesh.element)
    levels = zip(shares_within(problem, np.moveaxis(fields, 2, 0)), forces_within(system, forces, fields), strict=True)
    for shares, means in levels:
        groups = dict(zip(problem.model.compartments, shares, strict=True)), means
        yield tuple(
            {name: AgeFunction(mesh, cycle.mean(x)[: mesh.panels]) for name, x in own.items()} for own in groups
        )


def _levels(found: Converged, times: Array) -> dict[str, PeriodicLevel]:
    cycle, problem = found.cycle, found.cycle.problem
    if not problem.strata:
        return {}
    names, strata, values = problem.model.compartments, strata_of(problem.model), np.maximum(_level_means(cycle), 0)
    errors = np.abs(values - _level_means(found.rough.cycle)) + (3 * found.fine.remaining + 1e-12) * values
    series = shares_within(problem, _ByPlace(cycle).at(times).T)
    by_age = _levels_by_age(cycle) if cycle.dynamics.space.age_panels else [({}, {})] * len(strata)
    return {
        level: PeriodicLevel(
            strata[level],
            **numbers_of(problem.model, own, error),
            profile=profile,
            force=force,
            series=dict(zip(names, shares, strict=True)),
        )
        for level, own, error, (profile, force), shares in zip(strata, values, errors, by_age, series, strict=True)
    }


def mean_totals(cycle: Cycle) -> list[float]:
    totals = totals_of(cycle.problem, cycle.dynamics.channels(cycle.system, cycle.states))
    return [float(cycle.mean(total)) for total in totals.values()]


def _totals(found: Converged) -> dict[str, Estimate]:
    if not (names := found.cycle.problem.totals):
        return {}
    pairs = zip(names, mean_totals(found.cycle), mean_totals(found.rough.cycle), strict=True)
    return {name: Estimate(x, abs(x - rough) + (3 * found.fine.remaining + 1e-12) * x) for name, x, rough in pairs}


def state_of(found: Converged) -> PeriodicState:
    cycle, multipliers, problem = found.cycle, found.multipliers, found.cycle.problem
    model, means, (times, sampled) = problem.model, estimates(found, "means"), _times(found)
    shares = dict(zip(model.compartments, means, strict=False))
    age, (profile, force, incidences) = _in_age(found)
    (verdict, reason), kind = multipliers.verdict, kind_of_cycle(cycle)
    return PeriodicState(
        kind,
        verdict,
        reason,
        "count" if multipliers.counted else "positivity" if kind == "extinct" else "iteration",
        cycle.multiple * (cycle.forcing_period or 0.0),
        growth_rate(found),
        {name: share.value for name, share in shares.items()},
        {name: share.error for name, share in shares.items()},
        *extremes(found)[:2],
        *infected_extremes(found),
        multipliers_of(multipliers),
        multipliers.radius,
        multipliers.outside if multipliers.counted and not found.invasion_rates else None,
        dict(zip(model.pools, means[len(shares) :], strict=False)),
        dict(zip(problem.outcomes, outcomes_in(found), strict=True)),
        population_of(found),
        age,
        None,
        times,
        dict(zip((*model.compartments, *model.pools), found.fine.at(sampled).T, strict=False)),
        profile,
        force,
        incidences,
        model,
        cycle.bare(),
        invasion_rates=found.invasion_rates,
        levels=_levels(found, sampled),
        totals=_totals(found),
    )


def free_verdict(verdict: str, reason: str, number: Estimate, rate: Estimate | None = None) -> tuple[str, str]:
    """From that on the uninfected. The reproduction number must agree with any invasion rate."""
    if number.value - number.error > 1 and (rate is None or rate.value > 0):
        return "unstable", ""
    if verdict == "unstable" or (number.value + number.error < 1 and (rate is None or rate.value < 0)):
        return verdict, reason
    return "undecided", "the reproduction number is within its error of 1"


def with_invasion(free: PeriodicState, number: Estimate, rate: Estimate) -> PeriodicState:
    """The disease-free state, of which only the uninfected have been judged, with the infected too."""
    greatest = as_multiplier(rate, free.period)
    own = [Multiplier(complex(greatest.value), greatest.error)] if greatest.value else []
    verdict, reason = free_verdict(free.verdict, free.reason, number, rate)
    return replace(
        free,
        verdict=verdict,
        reason=reason,
        basis="reproduction number" if free.basis == "count" or number.value > 1 else free.basis,
        multipliers=tuple(sorted([*own, *free.multipliers], key=lambda z: -abs(z.value))),
        multiplier_floor=max(free.multiplier_floor, greatest.value),
        count=None,
        invasion_number=number,
    )
