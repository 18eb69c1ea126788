"""Converge one eigenvalue, refining the mesh for it until two degrees agree to the tolerance."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, Literal, TypeVar

import numpy as np

from ..arrays import Array
from ..mesh.panels import refine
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


def converge_root(loop: LoopType, z: complex, edges: Array | None = None) -> LoopRoot[LoopType]:
    edges = loop.edges_for(z) if edges is None else edges
    trust = loop.trust(z)
    for _ in range(9):
        target = loop.tolerance(z)
        fine = loop.operator(edges, "fine")
        pair = newton(fine, z, min(target, 1e-9 * abs(z) + 1e-13 * trust) / 100, trust)
        z, mode = pair.value, pair.mode
        if not np.isfinite(pair.error):
            return LoopRoot(z, np.inf, np.inf, loop, mode)
        rough = loop.operator(edges, "rough")
        maps = rough.maps(mode.z)
        drift = mode.distance_in(rough.closing(rough.transfer_from(maps), mode.z))
        errors = panel_errors(mode, maps) / abs(mode.slope)
        error = float(drift + errors.sum() + pair.error)
        if error <= target / 2:
            break
        finer = refine(fine.mesh, loop.refinable(edges, errors), max(target / 8, pair.error))
        if len(finer) == len(edges):
            break
        edges = finer
    value = loop.solved(fine, z, trust)
    return LoopRoot(value, error + loop.data_error(mode) + abs(value - z), float(drift), loop, mode)
