"""All the steady states of a problem, each converged."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import EPS, Array

from ...base.errors import AccuracyError, ModelError
from ...base.estimate import Estimate
from ...equations.closed import burns_out
from ...equations.flows import negative_rate
from ...equations.snapshot import Snapshot
from ...equations.system import System
from ..equilibrium import Equilibrium
from ..newton import boundary_guess, first_generation
from ..refinement import converged_state
from ..sizes import held_by_disease
from ..threshold import Threshold
from .account import DRIVEN_EXTINCT, MAY_DRIVE_EXTINCT, NO_DISEASE, NO_PROOF, UNLIMITED, Account
from .endemic import Findings, endemic_states
from .extinction import UNCERTAIN_DECAY, profile_decay
from .faces import MOST_FACES, Faces
from .importation import Importation
from .index import absent_channels, index_sum, invasion_numbers, is_uninvadable, within
from .populations import (
    at_smaller_sizes,
    extinct_state,
    healthy_sizes,
    surplus_when_few,
    under_imports,
    with_other_pools,
)

_log = logging.getLogger(__name__)

_NEAR = 1e-3  # to a bifurcation, relatively; the mesh of a search cannot then tell on which side of it the model lies
_AT_A_FOLD = "The model is within rounding of a fold, so a pair of endemic states may be missing or doubled."
_DYING_OUT = (
    "The population is close to dying out faster than its births follow, so a state with very few births may be "
    "missing."
)
_UNCONFIRMED = "The search found a steady state that could not be confirmed on a finer mesh. It is left out."
_INDEX_FAILS = (
    "A steady state is missing: the indices of the states that no absent infection can invade sum to {}, and must sum "
    "to 1. The missing state may be a stable one; `simulate` can show it."
)
_TOO_MANY = (
    f"The strains or groups can be present in more than {MOST_FACES} combinations, too many to list. The search was "
    "for the states that no absent infection can invade, and for each infection alone. The states that are left out "
    "can be invaded, and so are unstable."
)


@dataclass(frozen=True, eq=False)
class SteadyStates:
    equilibria: list[
        Equilibrium
    ]  # disease-free first, unless infection is imported, by the share infected, then extinct
    account: Account
    convergence_warnings: list[str]  # each makes the result unconverged
    omissions: list[str]  # what was left out on purpose
    fold_distance: float  # how near the model is to a fold, as a relative change in the forces
    exhaustive: bool  # a theorem says that there is no other state


def infected_share(equilibrium: Equilibrium) -> float:
    return float(equilibrium.fine.prevalence[equilibrium.problem.infected].sum())


def kind_of(equilibrium: Equilibrium) -> str:
    infected, prevalence = equilibrium.problem.infected, equilibrium.fine.prevalence
    if equilibrium.fine.extinct:
        return "extinct"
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
        operator = snapshot.generator({}, 0.0).restricted(births, uninfected)
        radii.append(np.abs(np.linalg.eigvals(operator.transfer())).max())
    return Estimate(radii[0], abs(radii[0] - radii[1]) + 1e3 * EPS * radii[0])


def disease_free_state(threshold: Threshold) -> Equilibrium:
    """Without any imported infection."""
    discretization = replace(threshold.discretization, problem=threshold.fine.free.system.problem)
    settings, x, edges = discretization.settings, threshold.fine.free.x, threshold.mesh.edges

    def solve() -> list[Snapshot]:
        equilibrium = converged_state(discretization, x, edges)
        if not equilibrium:
            raise AccuracyError(f"The disease-free state was lost when the mesh was refined, as {equilibrium}.")
        return [snapshot.bare() for snapshot in (equilibrium.fine, equilibrium.rough)]

    key = "disease-free", settings.method, settings.tol, edges.tobytes(), x.tobytes()
    fine, rough = discretization.problem.reused(
        key, solve, lambda pair: 6 * pair[0].field.nbytes + 5 * pair[0].system.coupling.outputs.nbytes
    )
    return Equilibrium(
        discretization,
        replace(fine, system=fine.system.with_(problem=discretization.problem, scales=discretization.scales)),
        replace(rough, system=rough.system.with_(problem=discretization.problem, scales=discretization.rough_scales)),
    )


def _same(one: Equilibrium, other: Equilibrium) -> bool:
    size = np.abs(one.fine.x).max()
    return bool(
        np.allclose(one.fine.prevalence, other.fine.prevalence, rtol=1e-8, atol=0)
        and np.allclose(one.fine.x, other.fine.x, rtol=0, atol=1e-7 * size)
        and np.allclose(one.fine.amounts, other.fine.amounts, rtol=1e-3, atol=0)
    )


class _Collection:
    """The states that have been confirmed on the fine mesh, the disease-free ones among them. Their pools continue
    one of the steady amounts."""

    def __init__(self, threshold: Threshold) -> None:
        self.threshold, self.discretization = threshold, threshold.discretization
        problem, self.thresholds, self.unlimited = threshold.problem, [threshold], False  # one for each healthy size
        if problem.totals or problem.density_dependent:
            self.thresholds += at_smaller_sizes(threshold, sizes := healthy_sizes(threshold))
            self.unlimited = problem.density_dependent and sizes.unlimited
        living = (own for own in self.thresholds if not (problem.imports or own.fine.free.extinct))
        self.states, self.warnings = list(map(disease_free_state, living)), list[str]()

    @cached_property
    def system(self) -> System:
        return self.discretization.system(self.discretization.edges, "search")

    @cached_property
    def faces(self) -> Faces:
        return Faces(self.system, self.threshold.fine)

    def add(self, x: Array, expected: bool = True) -> Equilibrium | None:
        """The state near x, which may be known already. If it is `expected` and there is none, that is a warning."""
        state = converged_state(self.discretization, x, self.threshold.mesh.edges)
        if state and (decay := profile_decay(state.problem, state.fine.x)) <= 0:
            if decay > UNCERTAIN_DECAY:
                self.warnings.append(_DYING_OUT)
            return None
        if not state or not infected_share(state) > 0 or state.fine.prevalence.min() < (-1e-9 if expected else 0):
            _log.info("search: a state was not confirmed, as %s", "its shares are not positive" if state else state)
            if expected:
                self.warnings.append(_UNCONFIRMED)
            return None
        known = next((other for other in self.states if _same(state, other)), None)
        if known is None:
            self.states.append(state)
            _log.info("search: confirmed a state with a share %.6g infected", infected_share(state))
        return known or state

    def _end_of_curve(self, x: Array | None, candidates: list[Equilibrium]) -> Equilibrium | None:
        """The state at the end of a curve. Most end at one of the `candidates`, which need not be solved again."""
        if x is None:
            return None
        for state in candidates:
            if np.array_equal(x == 0, state.fine.x == 0) and np.allclose(x, state.fine.x, rtol=_NEAR / 10, atol=0):
                return state
        if not x[self.threshold.problem.layout.forces].any() and not self.threshold.problem.imports:
            return self.states[0]
        return self.add(x)

    def search(self, face: Array) -> None:
        """Add the states that importation joins to strong imports, or to those known, within one face."""
        _log.info("search by importation into %d of %d channels", face.sum(), len(face))
        known = within(self.states, face)
        numbers = np.concatenate([np.empty(0), *(invasion_numbers(state, face) for state in known)])
        near = (np.abs(numbers - 1) < _NEAR).any()
        system = self.discretization.system(self.threshold.mesh.edges, "fine") if near else self.system
        curves = Importation(system, self.faces.bounds, self.faces.loops, face)
        ends = [state for state in known if is_uninvadable(state, face)]
        reached = {self._end_of_curve(curves.from_strong_imports(), ends)}
        for state in ends:
            if state not in reached:
                x = curves.from_state(state.fine.x, state.jacobian, absent_channels(state))
                reached.add(self._end_of_curve(x, ends))


def _all_of(parts: list[_Collection]) -> list[Equilibrium]:
    """Near a fold of the pools, two parts may have the same state."""
    states = list(parts[0].states)
    for part in parts[1:]:
        states += [state for state in part.states if not any(_same(state, other) for other in states)]
    return states


def _extinct_index(found: _Collection, face: Array) -> int | None:
    """One if a very small population dies out with whatever infection of the face it can carry, and else zero. None
    if that depends on how many are infected at first, or if the size has no bound."""
    problem = found.threshold.problem
    if found.unlimited or not problem.density_dependent:
        return None if found.unlimited else 0
    forces = found.faces.strong * face[problem.layout.forces] if problem.model.infected else np.zeros(problem.rank)
    strong, weak = (surplus_when_few(found.system, factor * forces) for factor in (1.0, _NEAR))
    return int(strong < 0) if strong * weak > 0 else None


def _wrong_index(parts: list[_Collection], faces: dict[bytes, int | None]) -> int | None:
    """A sum of the indices that is not 1, if there is one. Each face comes with the index of its extinct state."""
    states, wrong = _all_of(parts), None
    for face, extinct in faces.items():
        total = index_sum(states, np.frombuffer(face, dtype=bool)) if states else 0
        if wrong is None and total is not None and extinct is not None and total + extinct != 1:
            wrong = total + extinct
    _log.info("search: the index check %s", "shows no gap" if wrong is None else f"fails, with a sum of {wrong}")
    return wrong


def _along_branches(found: _Collection, threshold: Threshold) -> Findings:
    """Add the states on the branches that appear when all forces are scaled, and those in which no force need act."""
    discretization, system, faces = found.discretization, found.system, found.faces
    imports = bool(threshold.problem.imports)
    findings = endemic_states(system, faces.bounds, None if imports else threshold, faces.several)
    if findings.fold_distance < _NEAR:
        _log.info("search: the model is near a fold, so it is searched again on the fine mesh")
        fine = discretization.system(threshold.mesh.edges, "fine")
        findings = endemic_states(fine, faces.bounds, None if imports else threshold, faces.several)
        if findings.fold_distance < 1e-9:
            found.warnings.append(_AT_A_FOLD)
    found.warnings += findings.convergence_warnings
    for x in findings.states:
        found.add(x)
    if (boundary := boundary_guess(system)) is not None:
        found.add(boundary)
    # The branches do not go down to the forces of very rare imports, nor to none.
    number = threshold.number.value
    weak = (number < 1 or not found.states) if imports else (number == np.inf and not findings.states)
    if weak and (first := first_generation(system)) is not None:
        found.add(first, expected=False)
    if imports and threshold is not found.threshold:
        for x in under_imports(system, faces.bounds, threshold.fine.free.x):
            found.add(x)
    return findings


def _checked(states: list[Equilibrium]) -> list[Equilibrium]:
    for fine in (state.fine for state in states if state.problem.totals and not state.fine.extinct):
        if fault := negative_rate(fine.system.problem, fine.system.mesh.nodes, fine.forces):
            raise ModelError(f"in a steady state it {fault[1]}", fault[0], fine.system.problem.model.file)
    return states


def steady_states(threshold: Threshold) -> SteadyStates:
    parts = [_Collection(own) for own in (threshold, *with_other_pools(threshold))]
    found, problem, number = parts[0], threshold.problem, threshold.number
    searched = [part for part in parts if problem.model.infected and not part.threshold.fine.free.extinct]
    findings = [_along_branches(part, own) for part in searched for own in part.thresholds]
    if found.unlimited and problem.model.infected and (guess := held_by_disease(found.system)) is not None:
        found.add(guess, expected=False)
    exhaustive, omissions = bool(findings) and all(own.exhaustive for own in findings), [UNLIMITED] * found.unlimited
    whole = np.ones(problem.layout.reproduced.stop, dtype=bool)
    checked = {whole.tobytes(): (dies := _extinct_index(found, whole))}  # faces, with the index of the extinct state
    wrong_index = None if exhaustive else _wrong_index(parts, checked)
    if searched and not exhaustive and (found.faces.several or wrong_index is not None):
        for part in searched:
            for face in [part.faces.whole] if part.faces.listed is None else part.faces.listed:
                part.search(face)
                checked |= {face.tobytes(): _extinct_index(found, face)} if part is found else {}
        omissions += [_TOO_MANY] * (found.faces.listed is None)
        wrong_index = _wrong_index(parts, checked)
    states, warnings = _all_of(parts), [text for part in parts for text in part.warnings]
    if not (states or problem.density_dependent):
        raise AccuracyError("Infection is imported, so there must be a state with infection, but none was found.")
    unsettled = 1 + 2 * number.error < number.value and not any(map(infected_share, found.states))
    if unsettled and problem.conserved and not (burns_out(problem) or len(parts) > 1):
        warnings.append("The disease can invade, but no endemic state was found.")
    elif wrong_index is not None:
        warnings.append(_INDEX_FAILS.format(wrong_index))
    if dies and searched and surplus_when_few(found.system.without_imports(), np.zeros(problem.rank)) > 0:
        omissions.append(DRIVEN_EXTINCT)
    elif unsettled and problem.density_dependent and not found.unlimited:
        omissions.append(MAY_DRIVE_EXTINCT)
    states += [extinct_state(threshold)] if problem.density_dependent else []
    accounts = [own.account for own in findings] or [NO_PROOF if problem.model.infected else NO_DISEASE]
    return SteadyStates(
        _checked(sorted(states, key=lambda state: (state.fine.extinct, infected_share(state)))),
        max(accounts, key=lambda account: account.in_doubt),
        list(dict.fromkeys(warnings)),
        omissions,
        min((own.fold_distance for own in findings), default=np.inf),
        exhaustive,
    )
