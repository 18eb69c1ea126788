"""Converge an eigenvalue, or a cluster of them, refining the mesh until two degrees agree to the tolerance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Generic, Literal, TypeVar

import numpy as np

from ..arrays import Array
from ..convergence import Round, Stop, converge
from ..failure import Cause, Failure
from ..mesh.panels import panels_in, refine
from ..structured.characteristic import Characteristic
from ..structured.graphs import components
from ..structured.operator import StructuredOperator
from .clusters import RADIUS, roots_around
from .counting import Counter
from .eigenpair import Mode, newton, panel_errors
from .roots import RESOLUTION, multiplicity

_CLOSE = 0.02  # of a sampling step: the mesh of a count may misplace a root by a good part of this
_SAME = 0.25  # of the tolerance: roots that are closer are one multiple root, whose error covers them all
_ROUNDING = 1e-12  # relative; no tolerance tells closer roots apart

# Searches and counts use the first degree. Values come from the last, and errors from its difference to the second.
Level = Literal["search", "rough", "fine"]


class FeedbackLoop(ABC):
    """An irreducible block of an operator, which can be discretised on any mesh."""

    @abstractmethod
    def operator(self, edges: Array, level: Level) -> StructuredOperator: ...

    @abstractmethod
    def build_counter(self) -> Counter: ...

    @abstractmethod
    def edges_for(self, z: complex) -> Array:
        """A first mesh for the eigenfunction of z."""

    @abstractmethod
    def tolerance(self, z: complex) -> float:
        """The error allowed in an eigenvalue at z."""

    @abstractmethod
    def refinable(self, edges: Array, errors: Array) -> Array:
        """The panels' errors, with zero for those that splitting cannot reduce."""

    @abstractmethod
    def solved(self, operator: StructuredOperator, z: complex, trust: float) -> complex:
        """The eigenvalue near z by the eigensolver that the user chose."""

    @cached_property
    def counter(self) -> Counter:
        return copy(self).build_counter()  # which may refer to its loop; a cycle would keep their arrays in memory

    @property
    def floor(self) -> float:
        """The leftmost line on which a count means something."""
        return -np.inf

    @property
    def positive(self) -> bool:
        """Whether its dominant eigenvalue is known to be real."""
        return False

    def data_error(self, mode: Mode) -> float:
        """The error in a root from that of the operator's coefficients, where no mesh would reduce it."""
        return 0.0

    def trust(self, z: complex) -> float:
        """The distance from z over which Newton's method may treat the determinant as smooth."""
        return max(self.counter.step(z.real), 0.05 * abs(z))


LoopType = TypeVar("LoopType", bound=FeedbackLoop)


@dataclass(frozen=True, eq=False)
class LoopRoot(Generic[LoopType]):
    value: complex
    error: float
    drift: float  # between the two degrees
    loop: LoopType
    mode: Mode  # of a multiple root, any one of its modes
    multiplicity: int = field(default=1, kw_only=True)

    @property
    def count(self) -> int:
        """What it adds to a count, with its conjugate."""
        return self.multiplicity * (2 if self.value.imag else 1)

    @property
    def converged(self) -> bool:
        return self.error <= self.loop.tolerance(self.value)


Roots = list[LoopRoot[LoopType]]


def _coinciding(values: Array, within: Array) -> list[Array]:
    """Their indices in groups, in each of which all are within the given distance of the first."""
    groups, left = [], np.arange(len(values))
    while len(left):
        same = (np.abs(values[left] - values[left[0]]) <= within[left[0]]) | (left == left[0])
        groups.append(left[same])
        left = left[~same]
    return groups


def _members(operator: StructuredOperator, guesses: Array, step: float, near: float) -> Array:
    """The operator's roots that the guesses stand for, or if they do not show the guesses themselves."""
    if len(guesses) == 1:
        return guesses
    if operator.width:
        centre = complex(guesses.mean())
        radius = max(RADIUS * step, 1.3 * np.abs(guesses - centre).max())
        if (found := roots_around(Characteristic(operator), centre, radius)) is None:
            return guesses
    else:
        found = operator.pool_eigenvalues
    found = np.where(np.abs(found.imag) > near, found, found.real + 0j)
    found = found[found.imag >= 0]
    found = found[np.argsort(np.abs(found[:, None] - guesses).min(axis=1))]
    found = found[np.cumsum(1 + (found.imag > 0)) <= multiplicity(guesses)]
    return found if multiplicity(found) == multiplicity(guesses) else guesses


def _round(loop: LoopType, guesses: Array, edges: Array, trust: float) -> Round[Roots[LoopType]]:
    """Half of the tolerance is left for the errors that no mesh reduces."""
    z = complex(guesses[0])
    tol, fine, size = loop.tolerance(z), loop.operator(edges, "fine"), panels_in(edges)
    near = max(_SAME * tol, _ROUNDING * (abs(z) + trust))
    members = _members(fine, guesses, loop.counter.step(z.real), near)
    groups = [members[same] for same in _coinciding(members, np.full(len(members), near))]
    accuracy = min(tol, 1e-9 * abs(z) + 1e-13 * trust) / 100
    pairs = [newton(fine, complex(group[0]), accuracy, trust) for group in groups]
    if not all(np.isfinite(pair.error) for pair in pairs):
        lost = [
            LoopRoot(pair.value, np.inf, np.inf, loop, pair.mode, multiplicity=len(group))
            for pair, group in zip(pairs, groups, strict=True)
        ]
        return Round(lost, np.inf, tol / 2, size, lambda: Failure(Cause.NOT_FINITE))
    rough, roots, worst = loop.operator(edges, "rough"), [], np.zeros(fine.mesh.panels)
    for pair, group in zip(pairs, groups, strict=True):
        mode, maps = pair.mode, rough.maps(pair.mode.z)
        drift = mode.distance_in(rough.closing(rough.transfer_from(maps), mode.z))
        errors = panel_errors(mode, maps) / abs(mode.slope)
        # Newton's method may go from one member to another, so only their own values tell where they all lie.
        spread = np.abs(group - pair.value).max() if len(guesses) > 1 else 0.0
        error, worst = float(drift + errors.sum() + pair.error + spread), np.maximum(worst, errors)
        roots.append(LoopRoot(pair.value, error, drift, loop, mode, multiplicity=len(group)))

    def finer() -> Round[Roots[LoopType]] | None:
        more = refine(fine.mesh, loop.refinable(edges, worst), max(tol / 8, *(pair.error for pair in pairs)))
        better = members if len(guesses) > 1 else np.array([roots[0].value])
        return _round(loop, better, more, trust) if len(more) > len(edges) else None

    return Round(roots, max(root.error for root in roots), tol / 2, size, finer)


def _finished(root: LoopRoot[LoopType], trust: float) -> LoopRoot[LoopType]:
    value = root.loop.solved(root.mode.operator, root.value, trust)
    return replace(root, value=value, error=root.error + root.loop.data_error(root.mode) + abs(value - root.value))


def _converge_cluster(loop: LoopType, guesses: Array) -> Roots[LoopType]:
    """On one mesh, since the error of a mesh may exceed the distances between them."""
    z = complex(guesses[0])
    trust = loop.trust(z)
    found = converge(f"the eigenvalue near {z:.4g}", _round(loop, guesses, loop.edges_for(z), trust))
    return found.value if found.stop is Stop.FAILED else [_finished(root, trust) for root in found.value]


def converge_root(loop: LoopType, z: complex) -> LoopRoot[LoopType]:
    return _converge_cluster(loop, np.array([z]))[0]


def _clusters(loop: FeedbackLoop, guesses: Array) -> list[Array]:
    """The guesses in groups, between which no two are close. The roots of a matrix have no error of a mesh."""
    steps = np.array([loop.counter.step(z.real) for z in guesses])
    close = _CLOSE * steps if loop.counter.base.width else RESOLUTION * (np.abs(guesses) + steps)
    links = np.abs(guesses[:, None] - guesses) <= close
    return [guesses[own] for own in components(links | links.T)]


def converge_roots(loop: LoopType, guesses: Array) -> list[tuple[complex, LoopRoot[LoopType]]]:
    """The roots of a loop, each with the nearest of its guesses. A multiple root has as many guesses.

    If those of two clusters converge to one root, it is known only to the distance between them.
    """
    found = [
        (k, complex(cluster[np.abs(cluster - root.value).argmin()]), root)
        for k, cluster in enumerate(_clusters(loop, guesses))
        for root in _converge_cluster(loop, cluster)
    ]

    def widened(cluster: int, z: complex, root: LoopRoot[LoopType]) -> LoopRoot[LoopType]:
        size = RESOLUTION * (abs(z) + loop.counter.step(z.real))
        rivals = [w for k, w, other in found if k != cluster and abs(other.value - root.value) < size / 10]
        spread = 10 * size + 2 * max(abs(w - root.value) for w in [z, *rivals])
        return replace(root, error=root.error + spread) if rivals else root

    return [(z, widened(k, z, root)) for k, z, root in found]


def listed_once(roots: Roots[LoopType]) -> Roots[LoopType]:
    """Rightmost first, and with those that coincide as one, although they belong to different loops."""
    roots = sorted(roots, key=lambda root: -root.value.real)
    values = np.array([root.value for root in roots], dtype=complex)
    within = np.array([_SAME * root.loop.tolerance(root.value) for root in roots])
    listed = []
    for same in _coinciding(values, within):
        for first, *others in filter(
            None, ([roots[k] for k in same if bool(values[k].imag) is pair] for pair in (False, True))
        ):
            error = max(root.error + abs(root.value - first.value) for root in (first, *others))
            listed.append(replace(first, error=error, multiplicity=sum(root.multiplicity for root in (first, *others))))
    return listed
