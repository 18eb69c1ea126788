"""All the steady states of a problem, each converged."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import EPS, Array

from ...base.errors import AccuracyError, ModelError
from ...base.estimate import Estimate
from ...equations.closed import burns_out
from ...equations.flows import negative_rate
from ...equations.snapshot import Snapshot
from ..equilibrium import Equilibrium
from ..newton import boundary_guess, first_generation
from ..refinement import converged_state
from ..sizes import held_by_disease
from ..threshold import Threshold
from .account import NO_DISEASE, NO_PROOF, Account
from .endemic import Findings, endemic_states
from .extinction import UNCERTAIN_DECAY, profile_decay
from .faces import MOST_FACES, Faces
from .importation import Importation
from .index import absent_channels, index_sum, invasion_numbers, is_uninvadable, within
from .populations import healthy_sizes, other_free_states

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
_UNLIMITED = (
    "Nothing limits the growth of the population without disease, so it has no steady size. Let a total lower its "
    "fertility or raise its mortality."
)
_DRIVEN_EXTINCT = (
    "The disease can invade, and no endemic state was found, so it may drive its host extinct. The verdict on the "
    "extinct state is for a few healthy newcomers. `simulate` can show the outcome."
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
    )


class _Collection:
    """The states that have been confirmed on the fine mesh, the disease-free one among them."""

    def __init__(self, threshold: Threshold) -> None:
        self.threshold, self.discretization = threshold, threshold.discretization
        self.states = [] if threshold.problem.imports else [disease_free_state(threshold)]
        self.searched = [np.ones(threshold.problem.layout.reproduced.stop, dtype=bool)]  # faces, the whole first
        self.warnings: list[str] = []

    @property
    def infected(self) -> list[Equilibrium]:
        return [state for state in self.states if infected_share(state) > 0]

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

    def search(self, face: Array, faces: Faces) -> None:
        """Add the states that importation joins to strong imports, or to those known, within one face."""
        _log.info("search by importation into %d of %d channels", face.sum(), len(face))
        known = within(self.states, face)
        numbers = np.concatenate([np.empty(0), *(invasion_numbers(state, face) for state in known)])
        if (np.abs(numbers - 1) < _NEAR).any():
            system = self.discretization.system(self.threshold.mesh.edges, "fine")
        else:
            system = self.discretization.system(self.discretization.edges, "search")
        curves = Importation(system, faces.bounds, faces.loops, face)
        ends = [state for state in known if is_uninvadable(state, face)]
        reached = {self._end_of_curve(curves.from_strong_imports(), ends)}
        for state in ends:
            if state not in reached:
                x = curves.from_state(state.fine.x, state.jacobian, absent_channels(state))
                reached.add(self._end_of_curve(x, ends))
        self.searched.append(face)

    @property
    def wrong_index(self) -> int | None:
        """A sum of the indices that is not 1, if there is one."""
        sums = (index_sum(self.states, face) if self.states else 0 for face in self.searched)
        wrong = next((total for total in sums if total not in (1, None)), None)
        _log.info("search: the index check %s", "shows no gap" if wrong is None else f"fails, with a sum of {wrong}")
        return wrong


def _along_branches(found: _Collection, faces: Faces) -> Findings:
    """Add the states on the branches that appear when all forces are scaled, and those in which no force need act."""
    threshold, discretization = found.threshold, found.discretization
    system, imports = discretization.system(discretization.edges, "search"), bool(threshold.problem.imports)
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
    return findings


def _checked(states: list[Equilibrium]) -> list[Equilibrium]:
    for fine in (state.fine for state in states if state.problem.totals and not state.fine.extinct):
        if fault := negative_rate(fine.system.problem, fine.system.mesh.nodes, fine.forces):
            raise ModelError(f"in a steady state it {fault[1]}", fault[0], fine.system.problem.model.file)
    return states


def _without_search(found: _Collection) -> SteadyStates:
    """Where there is no disease, or no population for it to invade."""
    threshold, model = found.threshold, found.threshold.problem.model
    unlimited = threshold.fine.free.extinct and healthy_sizes(threshold).unlimited
    if unlimited and model.infected and (guess := held_by_disease(threshold.fine.free.system)) is not None:
        found.add(guess, expected=False)
    states = sorted([*found.states, *other_free_states(threshold)], key=lambda state: state.fine.extinct)
    account = NO_PROOF if model.infected else NO_DISEASE
    return SteadyStates(_checked(states), account, found.warnings, [_UNLIMITED] * unlimited, np.inf, False)


def steady_states(threshold: Threshold) -> SteadyStates:
    found, discretization = _Collection(threshold), threshold.discretization
    if threshold.fine.free.extinct or not threshold.problem.model.infected:
        return _without_search(found)
    faces = Faces(discretization.system(discretization.edges, "search"), threshold.fine)
    findings, omissions, wrong_index = _along_branches(found, faces), [], None
    if not findings.exhaustive and (faces.several or found.wrong_index is not None):
        for face in [faces.whole] if faces.listed is None else faces.listed:
            found.search(face, faces)
        if faces.listed is None:
            omissions.append(_TOO_MANY)
        wrong_index = found.wrong_index
    if not found.states:
        raise AccuracyError("Infection is imported, so there must be a state with infection, but none was found.")
    invades = 1 + 2 * threshold.number.error < threshold.number.value
    if not found.infected and invades and threshold.problem.conserved and not burns_out(threshold.problem):
        found.warnings.append("The disease can invade, but no endemic state was found.")
    elif not found.infected and invades and threshold.problem.density_dependent:
        omissions.append(_DRIVEN_EXTINCT)
    elif wrong_index is not None:
        found.warnings.append(_INDEX_FAILS.format(wrong_index))
    states = [*found.states, *other_free_states(threshold)]
    return SteadyStates(
        _checked(sorted(states, key=lambda state: (state.fine.extinct, infected_share(state)))),
        findings.account,
        list(dict.fromkeys(found.warnings)),
        omissions,
        findings.fold_distance,
        findings.exhaustive,
    )
