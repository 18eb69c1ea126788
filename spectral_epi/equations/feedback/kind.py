"""What every kind of feedback provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from age_operators.arrays import Array

if TYPE_CHECKING:
    from ..problem import Problem
    from ..spaces.space import Space

# Weights (panel, slot, compartment, node), and the entry of y (panel, slot) to which each slot adds.
# Where that differs between the parts of the problem, it is (part, panel, slot).
Integrals = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Kind(ABC):
    """Some entries of x, the whole vector of feedbacks. y holds the integrals that all the kinds observe,
    and last the total.

    With a leading axis on x and y, the methods give the same at several times at once.
    """

    problem: Problem
    channels: slice  # its entries of x

    def observe(self, space: Space) -> list[Integrals]:
        """The integrals that it needs besides the total. They depend neither on time nor on a force's strength."""
        return []

    @abstractmethod
    def close(self, x: Array, y: Array) -> Array:
        """The values of its entries; or, for a kind that has inertia, their rates of change."""

    @abstractmethod
    def slope(self, x: Array, y: Array) -> tuple[Array | float, Array | float]:
        """The derivatives of `close` with respect to x and to y."""
