"""Turn converged periodic solutions into results."""

from dataclasses import replace
from functools import partial

import numpy as np

from age_operators.arrays import Array
from age_operators.mesh.panels import Mesh

from ...base.estimate import Estimate
from ...base.functions import AgeFunction
from ...equations.outcomes import named_flows
from ...periodic.accuracy import Converged
from ...periodic.cycle import Cycle
from ...periodic.invasion import as_multiplier
from ...periodic.measures import errors_of
from ...periodic.multipliers import Multipliers
from .result import Multiplier, PeriodicState

_SAMPLES = 200  # of a series, in each of the model's periods


def estimates(found: Converged, name: str) -> list[Estimate]:
    """Of a member of `Measures`, flat."""
    values, errors = np.ravel(getattr(found.fine, name)), np.ravel(errors_of(found.fine, found.rough, name))
    return list(map(Estimate, np.maximum(values, 0).tolist(), errors.tolist()))


def extremes(found: Converged) -> tuple[dict[str, Estimate], dict[str, Estimate], Estimate, Estimate]:
    """The least and the greatest of each compartment and pool, and then of all the infected."""
    model, every = found.cycle.problem.model, estimates(found, "extremes")
    least, greatest = every[: len(every) // 2], every[len(every) // 2 :]
    named = (dict(zip((*model.compartments, *model.pools), own, strict=False)) for own in (least, greatest))
    return next(named), next(named), least[-1], greatest[-1]


def growth_rate(found: Converged) -> Estimate:
    host, shifts = found.cycle.problem.host, found.cycle.dynamics.system.shifts
    rounding = (10 * found.fine.remaining + 1e-12) / host.mean_age if shifts else 0.0
    fine, rough = found.fine.growth_rate, found.rough.growth_rate
    return Estimate(fine, abs(fine - rough) + host.growth_error + rounding)


def multipliers_of(found: Multipliers) -> tuple[Multiplier, ...]:
    return tuple(map(Multiplier, found.values.tolist(), found.errors.tolist()))


def _by_age(cycle: Cycle) -> tuple[dict[str, Array], dict[str, Array], dict[str, Array], Array]:
    """Means over time (panel, node): the shares of each age, the forces, the incidences, and that of infection."""
    dynamics, system, problem = cycle.dynamics, cycle.system, cycle.problem
    fields, forces = dynamics.unpack(cycle.states)[0], system.forces(dynamics.channels(cycle.system, cycle.states))
    shares = problem.by_compartment(cycle.mean(fields / (fields.sum(axis=2, keepdims=True) + 1e-300)), 1)
    fields /= dynamics.total(cycle.states)[:, None, None, None]
    incidence = partial(system.space.incidence, system.problem, forces, fields)
    flows = {arrow: cycle.mean(incidence(pairs)) for arrow, pairs in named_flows(problem).items()}
    infecting = [pair for pair in problem.flows if problem.infected[pair[1]] and not problem.infected[pair[0]]]
    return (
        dict(zip(problem.model.compartments, shares.swapaxes(0, 1), strict=True)),
        {name: cycle.mean(force) for name, force in forces.items()},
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
    if not (dynamics.space.lumped or found.cycle.disease_free) and cases.sum() > 0:
        value = np.average(own.nodes, weights=cases)
        rough = np.average(found.rough.cycle.dynamics.system.mesh.nodes, weights=_by_age(found.rough.cycle)[-1])
        age = Estimate(value, abs(value - rough) + (3 * found.fine.remaining + 1e-12) * value)
    return age, [{name: AgeFunction(mesh, values[: mesh.panels]) for name, values in group.items()} for group in groups]


def _series(found: Converged) -> tuple[Array, Array]:
    cycle = found.cycle
    jumps, even = cycle.times.edges[list(cycle.campaigns)], np.linspace(0, cycle.period, _SAMPLES * cycle.multiple + 1)
    times = np.unique(
        np.r_[even[np.abs(even[:, None] - cycle.times.edges).min(axis=1) > 1e-9 * cycle.period], cycle.times.edges]
    )
    order = np.argsort(np.r_[times, jumps], kind="stable")
    return np.r_[times, jumps][order], found.fine.at(np.r_[times, jumps + 1e-12 * cycle.period][order])


def state_of(found: Converged) -> PeriodicState:
    cycle, multipliers, problem = found.cycle, found.multipliers, found.cycle.problem
    model, means, host, (times, series) = problem.model, estimates(found, "means"), problem.host, _series(found)
    shares, size = dict(zip(model.compartments, means, strict=False)), estimates(found, "total")[0]
    has_size = not host.fertility or model.population.pyramid is not None
    age, (profile, force, incidences) = _in_age(found)
    verdict, reason = multipliers.verdict
    return PeriodicState(
        "disease-free" if cycle.disease_free else "endemic",
        verdict,
        reason,
        "count" if multipliers.counted else "iteration",
        cycle.multiple * (cycle.forcing_period or 0.0),
        growth_rate(found),
        {name: share.value for name, share in shares.items()},
        {name: share.error for name, share in shares.items()},
        *extremes(found),
        multipliers_of(multipliers),
        multipliers.radius,
        multipliers.outside if multipliers.counted and not found.invasion_rates else None,
        dict(zip(model.pools, means[len(shares) :], strict=False)),
        dict(zip(problem.outcomes, estimates(found, "outcomes"), strict=True)),
        Estimate(host.births * host.size * size.value, host.births * host.size * size.error) if has_size else None,
        age,
        None,
        times,
        dict(zip((*model.compartments, *model.pools), series.T, strict=False)),
        profile,
        force,
        incidences,
        model,
        cycle.bare(),
        invasion_rates=found.invasion_rates,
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
