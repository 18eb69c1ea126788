"""The coefficients of a linear operator in age or size, with a few unknowns x that have no age:

u' = -(g u)_a + M u + integral of K(a, b) u(b) db,    g(0) u(0) = integral of B u + E x,
x' = A x + integral of C u + D u(end).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from ..arrays import Array, Function
from ..mesh.lowrank import Kernel

Entry = tuple[int, int]  # (row, column)


class Refused(ValueError):
    """A coefficient with which the operator has no meaning. `key` is its name."""

    def __init__(self, key: str, reason: str) -> None:
        super().__init__(reason)
        self.key = key


@dataclass(frozen=True, eq=False)
class Coefficients:
    """Entries that are absent are zero, and so is the speed g one."""

    M: Mapping[Entry, Function]
    K: Mapping[Entry, Kernel]
    B: Mapping[Entry, Function]
    C: Mapping[Entry, Function]
    A: Array
    D: Array
    E: Array
    speed: Function | None = None

    @property
    def width(self) -> int:
        return len(self.E)

    @property
    def functions(self) -> dict[tuple[str, Entry], Function]:
        """Those of one age."""
        matrices = {"M": self.M, "B": self.B, "C": self.C, "speed": {(0, 0): self.speed} if self.speed else {}}
        return {(key, entry): function for key, matrix in matrices.items() for entry, function in matrix.items()}
