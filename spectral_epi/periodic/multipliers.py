"""The Floquet multipliers of a periodic solution, the count that confirms them, and the verdict.

Arnoldi's method gives the greatest multipliers at two resolutions. The count is of all the eigenvalues of the monodromy
matrix, on a mesh in age that is small enough for the matrix to be formed.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from age_operators.arrays import Array
from age_operators.periodic.floquet import DENSE, Eigenvalues, dense_multipliers, every_multiplier, greatest_multipliers
from age_operators.periodic.operator import PeriodicOperator
from age_operators.periodic.propagator import Propagator
from age_operators.threads import side_by_side

from ..base.estimate import Estimate
from .characteristics import followed_multipliers
from .cycle import Cycle
from .invasion import as_multiplier
from .meshes import case_shares, natural_frequency
from .newton import Solved

_COUNT_SIZE, _MOST_COUNTED = 6, 1100  # nodes a panel, and entries of a state
_SHARED_WORK = 8000  # unknowns in a period, from which the two resolutions are iterated side by side
_WHOLE = 240  # entries of a state, up to which the count is on its own mesh
_APART = 0.06  # the most that a multiplier may differ on the count's mesh, relatively
_SAME = 1e-8  # multipliers that are closer, relatively, are one multiple multiplier
_SHARED = 1e-3  # the relative error of a value below the floor that is surely the model's, and not the mesh's


def floor_of(cycle: Cycle) -> float:
    """Modes that fade about as fast as the population is renewed are crowded, and need not be listed."""
    return float(np.clip(np.exp(-0.9 * cycle.period / cycle.problem.host.mean_age), 0.1, 1 - 1e-12))


def weights(values: Array) -> Array:
    """Two for a conjugate pair."""
    return 1 + (values.imag != 0)


def _without_one(values: Array) -> tuple[Array, Array]:
    """The multipliers less the 1 of a shift in time, and their places.

    At a fold it is double, and errors split it into a conjugate or a real pair, of which only the product is accurate.
    """
    nearest, values = np.abs(values - 1).argsort(kind="stable")[:2].tolist(), values.copy()
    kept = np.delete(np.arange(len(values)), [] if values[k := nearest[0]].imag else [k])
    if values[k].imag:
        values[k] = abs(values[k]) ** 2
    elif not values[nearest[-1]].imag and abs(values[nearest[-1]] - 1) < 0.1:
        values[nearest[-1]] *= values[k]
    kept = kept[np.argsort(-np.abs(values[kept]), kind="stable")]
    return values[kept], kept


def _converged(found: Eigenvalues, count: int, tol: float) -> bool:
    converged = found.errors <= tol * np.maximum(np.abs(found.values), 1)
    return len(found.values) >= count and bool(converged[:count].all())


class Linearisation:
    """About a periodic solution, without the strains that it lacks. Their rates of invasion settle the rest."""

    def __init__(self, cycle: Cycle) -> None:
        self.cycle, self.operator, absent = cycle, cycle.operator(), cycle.absent[0]
        self._entries = ~absent[cycle.dynamics.owners]
        self._sizes = cycle.entry_sizes[self._entries]
        if absent.any():
            components, pools = cycle.dynamics.own_parts(absent)
            channels = np.setdiff1d(np.arange(self.operator.rank), self.operator.pools[pools])
            self.operator = self.operator.restricted(channels, np.flatnonzero(~components))

    @cached_property
    def propagator(self) -> Propagator:
        return self.cycle.propagator(self.operator)

    def _nontrivial(self, found: Eigenvalues) -> Eigenvalues:
        if self.cycle.forcing_period:
            return found
        values, kept = _without_one(found.values)
        vectors = found.vectors[:, kept[kept < found.vectors.shape[1]]]
        return replace(found, values=values, errors=found.errors[kept], vectors=vectors)

    @cached_property
    def _all(self) -> Eigenvalues:
        return self._nontrivial(dense_multipliers(self.propagator, self._sizes))

    def iterated(self, wanted: int, tol: float) -> Eigenvalues:
        """Until the `wanted` greatest, and all above the floor, have converged."""
        found, cycle = self._of_mesh(wanted, tol), self.cycle
        if not cycle.dynamics.follows_jumps:
            return found
        return followed_multipliers(self, self._entries, found, wanted, floor_of(cycle), tol)

    def _of_mesh(self, wanted: int, tol: float) -> Eigenvalues:
        if self.operator.size <= DENSE:
            return self._all
        cycle, floor, owners = self.cycle, floor_of(self.cycle), self.cycle.dynamics.owners

        def enough(found: Eigenvalues) -> bool:
            own = self._nontrivial(found)
            return _converged(own, max(wanted, int(np.count_nonzero(np.abs(own.values) > floor))), tol)

        random = np.random.default_rng(0)
        noise = random.normal(size=owners.max() + 1)[owners] + 0.01 * random.normal(size=len(owners))
        first = (np.abs(cycle.states[-1]) * noise + 1e-9 * cycle.entry_sizes)[self._entries]
        most = int(min(40 + 1.5 * cycle.problem.host.span / cycle.period + 4 * wanted, 260))
        return self._nontrivial(greatest_multipliers(self.propagator, self._sizes, first, enough, (12, most)))

    def mode(self, vector: Array) -> Array:
        """The change (time, entry) that begins as the real part of an eigenvector."""
        sizes, change = self._sizes, np.zeros(self.cycle.states.shape)
        peak = (vector / sizes)[np.abs(vector / sizes).argmax()]
        change[:, self._entries] = self.propagator.trajectory((vector / peak).real)
        return change

    def _for_count(self) -> PeriodicOperator | None:
        cycle, operator, host = self.cycle, self.operator.with_feedback(), self.cycle.problem.host
        if operator.size <= _WHOLE:
            return operator
        frequency = 1.5 * max(natural_frequency(cycle), 0.0 if cycle.forcing_period else 2 * np.pi / cycle.period)
        wave = 7.5 / (frequency + 1e-300)
        if cycle.dynamics.space.age_panels:  # panels may be wider at ages with few cases
            shares = case_shares(cycle)[: operator.mesh.panels] + 1e-30
            widest = np.minimum(min(wave, host.mean_age / 6) * np.cbrt(shares[0] / shares), host.mean_age)
        else:
            widest = np.full(operator.mesh.panels, min(wave, host.end / 6))
        for factor in (1.0, 1.4, 2.0):
            coarse = operator.coarsened(factor * widest, min(_COUNT_SIZE, cycle.dynamics.size))
            if coarse.size <= _MOST_COUNTED:
                return coarse
        return None

    def counted(self) -> Array | None:
        """Every multiplier on the count's mesh. None if there is no room for one that resolves the epidemic cycle."""
        if (operator := self._for_count()) is None:
            return None
        if not operator.size:
            return np.empty(0, dtype=complex)
        same = operator.size == self.operator.size and operator.mesh is self.operator.mesh
        if same and operator.size <= DENSE:
            return self._all.values
        values = every_multiplier(self.propagator if same else self.cycle.propagator(operator))
        return values if self.cycle.forcing_period else _without_one(values)[0]


def _wanted(cycle: Cycle, counted: Array | None, modes: int) -> int:
    """How many to converge: also those that may be above the floor, but for the error of the count's mesh."""
    if counted is None:
        return max(modes, 1)
    floor = floor_of(cycle)
    return max(modes, int(np.count_nonzero(np.abs(counted) > floor - min(0.01, 1 - floor))))


@dataclass(frozen=True, eq=False)
class Multipliers:
    values: Array  # greatest first, one of each conjugate pair
    errors: Array
    radius: float  # all of greater modulus are listed
    counted: bool  # whether a count says so, and not only the iteration
    failure: str = ""  # why no verdict but "unstable" can be given
    invaded: bool = False  # whether a strain that the state lacks surely grows

    def with_invasions(self, rates: Collection[Estimate], period: float) -> Multipliers:
        """With the greatest multiplier of each absent strain. Its others are smaller, and are not known."""
        if not (more := [own for rate in rates if (own := as_multiplier(rate, period)).value]):
            return self
        values = np.append(self.values, [own.value for own in more])
        errors = np.append(self.errors, [own.error for own in more])
        order, radius = np.argsort(-np.abs(values), kind="stable"), max(self.radius, *(own.value for own in more))
        invaded = any(rate.value > rate.error for rate in rates)
        return replace(self, values=values[order], errors=errors[order], radius=radius, invaded=invaded)

    @property
    def outside(self) -> int:
        """How many lie outside the radius."""
        return int(weights(self.values)[np.abs(self.values) > self.radius].sum())

    @property
    def unstable(self) -> int:
        return int(weights(self.values)[np.abs(self.values) > 1].sum())

    @property
    def verdict(self) -> tuple[str, str]:
        """The verdict, and the reason if it is undecided."""
        if self.invaded or (np.abs(self.values) - self.errors > 1).any():
            return "unstable", ""
        if self.failure:
            return "undecided", self.failure
        if (np.abs(self.values) + self.errors >= 1).any():
            return "undecided", "the error of a multiplier reaches the unit circle"
        return "stable", ""


def _distances(values: Array, others: Array) -> Array:
    return np.abs(values[:, None] - others).min(axis=1, initial=np.inf)


def _agree(values: Array, counted: Array, radius: float) -> bool:
    """As many lie outside the circle, and each is near one of the others."""
    ours, theirs = (own[np.abs(own) > radius] for own in (values, counted))
    near = _distances(ours, theirs) <= _APART * np.maximum(np.abs(ours), 1) * (1 + 3 * (np.abs(ours) > 1.5))
    return bool(weights(ours).sum() == weights(theirs).sum() and near.all())


def _radius(values: Array, errors: Array, listed: int, counted: Array, floor: float) -> float | None:
    """Of the smallest circle, within the unit one, that both meshes keep clear of and agree about."""
    moduli = np.append(np.abs(values), 0.0)
    least = moduli[listed] if listed else max(moduli[0], floor)
    both = np.unique(np.r_[least, moduli[:listed], np.abs(counted), 1.0])
    both = both[(both >= least) & (both <= 1)]
    misfit = _distances(values[:listed], counted)[moduli[:listed] < 1].max(initial=0.0)
    for low, high in zip(both, both[1:], strict=False):
        radius = float(low + high) / 2
        clear = (np.abs(moduli[:listed] - radius) > errors[:listed]).all() and (high - low > misfit or high == 1)
        if clear and _agree(values[:listed], counted, radius):
            return radius
    return None


def repeats(values: Array) -> Array:
    """Flags (value, value) those that coincide, as the multipliers of groups that are alike do."""
    return np.abs(values[:, None] - values) <= _SAME * np.abs(values)


def _with_repeats(found: Eigenvalues, counted: Array | None) -> tuple[Array, Array]:
    """Its values and errors. Arnoldi's method finds a multiple one once, but the count has it as often as it is."""
    values = found.values
    if found.complete or counted is None or not len(counted) or not len(values):
        return values, found.errors
    same, distances = repeats(values), np.abs(values[:, None] - counted)
    nearest, first = distances.argmin(axis=1), same.argmax(axis=1) == np.arange(len(values))
    mutual = same[np.arange(len(values)), distances.argmin(axis=0)[nearest]] & (distances.min(axis=1) < _APART)
    copies = 1 + np.maximum(repeats(counted).sum(axis=1)[nearest] - same.sum(axis=1), 0) * (first & mutual)
    return values.repeat(copies), found.errors.repeat(copies)


def _confirmed(
    fine: Eigenvalues, rough: Eigenvalues, counted: Array | None, wanted: int, floor: float, solved: Solved
) -> Multipliers:
    values, iteration = _with_repeats(fine, counted)
    moduli = np.abs(values)
    errors = _distances(values, rough.values) + iteration + 10 * solved.remaining * np.maximum(moduli, 1)
    listed = int(np.count_nonzero(moduli > floor))
    # Below the floor, a value that the resolutions do not share belongs to the mesh and not to the model.
    while listed < min(wanted, len(values)) and errors[listed] < min(0.1 * moduli[listed], 1 - moduli[listed]):
        listed += 1
    listed += int(repeats(values)[listed - 1, listed:].sum()) if listed else 0
    # In a crowd, the iteration may leave greater values unconverged. Show the greatest that both resolutions have.
    shared = (errors < _SHARED * moduli) & (moduli > 0.9 * moduli.max(initial=0.0))
    shown = np.arange(listed) if listed else np.flatnonzero(shared)[:wanted]
    lost = (np.abs(rough.values) > 1) & (_distances(rough.values, values) > _APART * np.abs(rough.values))
    failure = "the two resolutions disagree about its multipliers" if lost.any() else ""
    if counted is not None:
        if (radius := _radius(values, errors, listed, counted, floor)) is not None:
            return Multipliers(values[shown], errors[shown], radius, True, failure)
        if (np.abs(counted) > 1).any() and not (moduli[:listed] > 1).any():
            failure = "the count finds a multiplier outside the unit circle that the iteration does not"
    if not fine.complete and not (moduli + iteration < 1)[listed:][:1].all():
        failure = failure or "the iteration for its multipliers did not converge"
    return Multipliers(values[shown], errors[shown], floor, False, failure)


def spectrum(fine: Solved, rough: Cycle, modes: int, tol: float) -> tuple[Multipliers, Array | None]:
    """At least `modes` multipliers if they can be had, and the greatest mode on the rough meshes."""
    on_rough, on_fine, floor = Linearisation(rough.bare()), Linearisation(fine.cycle.bare()), floor_of(rough)
    modes = 0 if rough.disease_free else modes

    def counted_and_iterated() -> tuple[Array | None, int, Eigenvalues | None]:
        wanted = _wanted(rough, counted := on_rough.counted(), modes)
        return counted, wanted, on_rough.iterated(wanted, tol) if wanted else None

    def early() -> Eigenvalues | None:
        return on_fine.iterated(modes, tol) if modes else None

    if modes:
        _ = on_fine.propagator  # its memory would not be given back if the second thread took it
    found, second = side_by_side(counted_and_iterated, early, rough.states.size > _SHARED_WORK)
    counted, wanted, first = found
    if first is None:
        return Multipliers(np.empty(0, dtype=complex), np.empty(0), floor, True), None
    if second is None or (wanted > modes and not _converged(second, wanted, tol)):
        second = on_fine.iterated(wanted, tol)
    mode = on_rough.mode(first.vectors[:, 0]) if len(first.values) else None
    return _confirmed(second, first, counted, wanted, floor, fine), mode
