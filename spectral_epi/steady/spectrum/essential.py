"""The edge of the essential spectrum on unbounded ages: minus the slowest rate of loss at great ages."""

from collections.abc import Iterable

import numpy as np

from age_operators.arrays import EPS, Array
from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.structured.transport import Transport

from ...base.estimate import Estimate
from ...equations.coefficients.host import Host
from ...equations.coefficients.rates import AgeRate
from ...equations.flows import driven_rates, fixed_rates, forces_at
from ...model.model import compiled_of
from ..equilibrium import Equilibrium, discrepancy


def _mortality(host: Host, given_as_survival: bool, ages: Array) -> Array:
    if host.deaths is None:
        return 0 * ages
    if not given_as_survival:
        return host.deaths.unchecked(ages)
    with np.errstate(all="ignore"):
        return np.log(host.deaths.unchecked(0.99 * ages) / host.deaths.unchecked(ages)) / (0.01 * ages)


def edge_in_tau(equilibrium: Equilibrium, compartments: Iterable[int]) -> Estimate | None:
    """Minus the slowest rate at which people who have stayed very long leave these compartments."""
    problem, fine = equilibrium.problem, equilibrium.fine
    values = {**problem.model.parameters, **{name: float(force[-1, -1]) for name, force in fine.forces.items()}}
    with np.errstate(all="ignore"):
        loss, error = min((problem.stays[i].last_loss(values) for i in compartments), default=(np.inf, 0.0))
    if loss == np.inf:
        return None
    return Estimate(0.0 - loss, error + (discrepancy(fine, equilibrium.rough) + equilibrium.rounding) * loss)


def essential_edge(equilibrium: Equilibrium, among: Array | None = None) -> Estimate | None:
    """For the generator, or its components `among`. None if it has no essential spectrum."""
    compartments = equilibrium.owners[0] if among is None else equilibrium.owners[0][among]
    return edge_in_age(equilibrium, among) or edge_in_tau(
        equilibrium, equilibrium.problem.stays.keys() & set(compartments)
    )


def edge_in_age(equilibrium: Equilibrium, among: Array | None = None) -> Estimate | None:
    """For the generator, or its components `among`. None if ages end, or losses grow without bound."""
    problem, x = equilibrium.problem, equilibrium.fine.x
    host = problem.host
    if not host.unbounded:
        return None
    survival = compiled_of(problem.model).demography.survival is not None
    ages = host.end * np.array([0.5, 1.0, 2.0, 4.0, 8.0] if survival else [0.5, 1.0, 1e3, 1e6, 1e9])
    with np.errstate(all="ignore"):
        forces = forces_at(problem, np.minimum(ages, 8 * host.end), x)
        rates = driven_rates(problem, ages, forces, fixed_rates(problem, ages, AgeRate.unchecked))
        rates = {(i, j): np.nan_to_num(rate, nan=-np.inf if i == j else np.inf) for (i, j), rate in rates.items()}
        # Only its rates are used, so any mesh with a node for each age will do.
        late = Transport(
            Mesh(np.arange(2.0), element("galerkin", len(ages))),
            problem.width,
            {pair: np.clip(rate, -1e100, 1e100)[None] for pair, rate in rates.items()},
        )
        late = late.on_zero_sums(equilibrium.implicit)
        among = np.arange(late.width) if among is None else among
        late = late.restricted(among[~equilibrium.drifting[equilibrium.owners[0][among]]])
        loss = late.slowest_decay[0] + _mortality(host, survival, ages) + equilibrium.fine.growth_rate
    loss = loss[~np.isnan(loss)] if survival else np.nan_to_num(loss, nan=np.inf, posinf=np.inf)
    loss = loss[np.isfinite(loss)] if survival else loss
    if len(loss) < 2 or not loss[-1] < 1e90 or loss[-1] > 1.2 * abs(loss[-2]):
        return None
    if problem.tail:  # the edge may then be the spectral bound, to the full tolerance
        forces_error = discrepancy(equilibrium.fine, equilibrium.rough) + equilibrium.rounding
        loss[-2] = loss[-1] + forces_error * abs(loss[-1]) + 20 * EPS * late.row_sums[0, -1]
    return Estimate(
        -float(loss[-1]),
        float(
            abs(loss[-1] - loss[-2])
            + 1e-13 * abs(loss[-1])
            + host.growth_error
            + abs(equilibrium.fine.growth_rate - equilibrium.rough.growth_rate)
        ),
    )
