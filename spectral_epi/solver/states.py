"""All the steady states of a problem, each converged."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import EPS

from ..base.errors import AccuracyError
from ..base.estimate import Estimate
from .closed import burns_out
from .equilibrium import Equilibrium, settle
from .extinction import UNCERTAIN_DECAY, profile_decay
from .search import endemic_states
from .steady import boundary_guess, imported_guess, inherited_guess
from .system import Snapshot
from .threshold import Threshold


@dataclass(frozen=True, eq=False)
class SteadyStates:
    equilibria: list[Equilibrium]  # disease-free first, unless infection is imported, then by the share infected
    account: str
    convergence_warnings: list[str]  # each makes the result unconverged
    fold_distance: float  # how near the model is to a fold, as a relative change in the forces
    exhaustive: bool  # a theorem says that there is no other state


def infected_share(equilibrium: Equilibrium) -> float:
    return float(equilibrium.fine.prevalence[equilibrium.problem.infected].sum())


def kind_of(equilibrium: Equilibrium) -> str:
    infected, prevalence = equilibrium.problem.infected, equilibrium.fine.prevalence
    return (
        "disease-free" if not prevalence[infected].any() else "endemic" if prevalence[~infected].any() else "boundary"
    )


def boundary_invasion_number(equilibrium: Equilibrium) -> Estimate:
    """The offspring that a rare uninfected newborn leaves uninfected, discounted at the state's growth rate."""
    problem, radii = equilibrium.problem, []
    uninfected = np.flatnonzero(~problem.infected)
    births = problem.layout.indices[problem.layout.births][~problem.infected[problem.newborns]]
    if not len(births):
        return Estimate(0.0, 0.0)
    for snapshot in (equilibrium.fine, equilibrium.rough):
        operator = snapshot.closed_loop(0.0).restricted(births, uninfected)
        radii.append(np.abs(np.linalg.eigvals(operator.transfer())).max())
    return Estimate(radii[0], abs(radii[0] - radii[1]) + 1e3 * EPS * radii[0])


def disease_free_state(threshold: Threshold) -> Equilibrium:
    """Without any imported infection."""
    discretization = replace(threshold.discretization, problem=threshold.fine.free.system.problem)
    settings, x, edges = discretization.settings, threshold.fine.free.x, threshold.mesh.edges

    def solve() -> list[Snapshot]:
        equilibrium = settle(discretization, x, edges)
        if equilibrium is None:
            raise AccuracyError("The disease-free state was lost when the mesh was refined.")
        return [replace(snapshot, solver=None) for snapshot in (equilibrium.fine, equilibrium.rough)]

    key = "disease-free", settings.method, settings.tol, edges.tobytes(), x.tobytes()
    fine, rough = discretization.problem.reused(
        key, solve, lambda pair: 6 * pair[0].field.nbytes + 5 * pair[0].system.outputs.nbytes
    )
    return Equilibrium(
        discretization,
        replace(fine, system=fine.system.rescaled(discretization.problem, discretization.scales)),
        replace(rough, system=rough.system.rescaled(discretization.problem, discretization.rough_scales)),
    )


def _same(one: Equilibrium, other: Equilibrium) -> bool:
    size = np.abs(one.fine.x).max()
    return bool(
        np.allclose(one.fine.prevalence, other.fine.prevalence, rtol=1e-8, atol=0)
        and np.allclose(one.fine.x, other.fine.x, rtol=0, atol=1e-7 * size)
    )


def steady_states(threshold: Threshold) -> SteadyStates:
    discretization, edges = threshold.discretization, threshold.mesh.edges
    system = discretization.system(discretization.edges, "search")
    imports = bool(discretization.problem.imports)
    findings, convergence_warnings = endemic_states(system, None if imports else threshold), []
    if findings.fold_distance < 1e-3:  # the coarse mesh cannot tell on which side of the fold the model lies
        findings = endemic_states(discretization.system(edges, "fine"), None if imports else threshold)
        if findings.fold_distance < 1e-9:
            convergence_warnings.append(
                "The model is within rounding of a fold, so a pair of endemic states may be missing or doubled."
            )
    convergence_warnings += findings.convergence_warnings
    guesses, found = [*findings.states, boundary_guess(system)], list[Equilibrium]()
    if threshold.number.value == np.inf and not findings.states:
        guesses.append(inherited_guess(system))
    for x in (guess for guess in guesses if guess is not None):
        equilibrium = settle(discretization, x, edges)
        if equilibrium and profile_decay(discretization.problem, equilibrium.fine.x) <= 0:
            convergence_warnings += [
                "The population is close to dying out faster than its births follow, so a state with very few births "
                "may be missing."
            ] * (profile_decay(discretization.problem, equilibrium.fine.x) > UNCERTAIN_DECAY)
        elif equilibrium is None or not infected_share(equilibrium) > 0 or equilibrium.fine.prevalence.min() < -1e-9:
            convergence_warnings.append(
                "The search found a steady state that could not be confirmed on a finer mesh. It is left out."
            )
        elif not any(_same(equilibrium, other) for other in found):
            found.append(equilibrium)
    if imports and (first := imported_guess(system)) is not None and (threshold.number.value < 1 or not found):
        # The search does not go down to the forces of very rare imports, nor to none at all.
        equilibrium = settle(discretization, first, edges)
        if equilibrium and equilibrium.fine.prevalence.min() >= 0 and not any(_same(equilibrium, e) for e in found):
            found.append(equilibrium)
    if imports and not found:
        raise AccuracyError("Infection is imported, so there must be a state with infection, but none was found.")
    invades = 1 + 2 * threshold.number.error < threshold.number.value
    if not found and invades and discretization.problem.conserved and not burns_out(discretization.problem):
        convergence_warnings.append("The disease can invade, but no endemic state was found.")
    equilibria = ([] if imports else [disease_free_state(threshold)]) + sorted(found, key=infected_share)
    warnings = list(dict.fromkeys(convergence_warnings))
    return SteadyStates(equilibria, findings.account, warnings, findings.fold_distance, findings.exhaustive)
