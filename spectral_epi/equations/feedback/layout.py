"""The few numbers x that fix a steady state, and where each kind stands among them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from age_operators.arrays import Array


@dataclass(frozen=True)
class Layout:
    """The forces' channels come first. Where births depend on the state, the newborns' shares follow, and then the
    shift of the state's growth rate from the host's. The channels of the linearisation have the same order.
    """

    rank: int  # how many channels the forces have
    newborns: int

    @property
    def forces(self) -> slice:
        return slice(0, self.rank)

    @property
    def births(self) -> slice:
        return slice(self.rank, self.rank + self.newborns)

    @property
    def reproduced(self) -> slice:
        """Those that a field gives back, and that reproduce themselves in a steady state: all but the shift."""
        return slice(0, self.births.stop)

    @property
    def shift(self) -> slice:
        """Empty if births are constant."""
        return slice(self.births.stop, self.size)

    @property
    def size(self) -> int:
        return self.births.stop + bool(self.newborns)

    @cached_property
    def indices(self) -> Array:
        return np.arange(self.size)

    def is_force(self, channels: Array) -> Array:
        return channels < self.rank
