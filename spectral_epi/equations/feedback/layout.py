"""Where each kind of feedback stands in the vector of them all."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from age_operators.arrays import Array


@dataclass(frozen=True)
class Layout:
    """The forces' channels come first. Where births depend on the state, the newborns follow, and then the shift of
    the state's growth rate from the host's. These make up x, the `size` unknowns of a steady state. The pools, which
    follow from them there, come last. The channels of a linearisation begin in the same order.
    """

    rank: int  # how many channels the forces have
    newborns: int
    amounts: int  # how many pools

    @property
    def forces(self) -> slice:
        return slice(0, self.rank)

    @property
    def births(self) -> slice:
        return slice(self.rank, self.rank + self.newborns)

    @property
    def reproduced(self) -> slice:
        """Those that a field gives back, and that reproduce themselves in a steady state: all of x but the shift."""
        return slice(0, self.rank + self.newborns)

    @property
    def shift(self) -> slice:
        """Empty if births are constant."""
        return slice(self.rank + self.newborns, self.size)

    @cached_property
    def size(self) -> int:
        return self.rank + self.newborns + bool(self.newborns)

    @property
    def pools(self) -> slice:
        return slice(self.size, self.size + self.amounts)

    @cached_property
    def indices(self) -> Array:
        """Of x."""
        return np.arange(self.size)

    def is_force(self, channels: Array) -> Array:
        return channels < self.rank
