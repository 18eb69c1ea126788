"""Converge one eigenvalue, refining the mesh for it until two degrees agree to the tolerance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, Literal, TypeVar

import numpy as np

from ..arrays import Array
from ..convergence import Round, Stop, converge
from ..failure import Cause, Failure
from ..mesh.panels import panels_in, refine
from ..structured.operator import StructuredOperator
from .counting import Counter
from .eigenpair import Mode, newton, panel_errors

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
    mode: Mode

    @property
    def converged(self) -> bool:
        return self.error <= self.loop.tolerance(self.value)


def _round(loop: LoopType, z: complex, edges: Array, trust: float) -> Round[LoopRoot[LoopType]]:
    """Half of the tolerance is left for the errors that no mesh reduces."""
    tol, fine = loop.tolerance(z), loop.operator(edges, "fine")
    pair = newton(fine, z, min(tol, 1e-9 * abs(z) + 1e-13 * trust) / 100, trust)
    z, mode, size = pair.value, pair.mode, panels_in(edges)
    if not np.isfinite(pair.error):
        return Round(LoopRoot(z, np.inf, np.inf, loop, mode), np.inf, tol / 2, size, lambda: Failure(Cause.NOT_FINITE))
    rough = loop.operator(edges, "rough")
    maps = rough.maps(mode.z)
    drift = mode.distance_in(rough.closing(rough.transfer_from(maps), mode.z))
    errors = panel_errors(mode, maps) / abs(mode.slope)
    error = float(drift + errors.sum() + pair.error)

    def finer() -> Round[LoopRoot[LoopType]] | None:
        more = refine(fine.mesh, loop.refinable(edges, errors), max(tol / 8, pair.error))
        return _round(loop, z, more, trust) if len(more) > len(edges) else None

    return Round(LoopRoot(z, error, drift, loop, mode), error, tol / 2, size, finer)


def converge_root(loop: LoopType, z: complex) -> LoopRoot[LoopType]:
    trust = loop.trust(z)
    found = converge(f"the eigenvalue near {z:.4g}", _round(loop, z, loop.edges_for(z), trust))
    if found.stop is Stop.FAILED:
        return found.value
    root = found.value
    value = loop.solved(root.mode.operator, root.value, trust)
    return replace(root, value=value, error=root.error + loop.data_error(root.mode) + abs(value - root.value))
