"""Where each kind of feedback stands in the vector of them all."""

import numpy as np

from age_operators.arrays import Array


class Layout:
    """The forces' channels come first. Where births depend on the state, the newborns follow, and then the shift of
    the state's growth rate from the host's. These make up x, the `size` unknowns of a steady state. The pools, which
    follow from them there, come last. The channels of a linearisation begin in the same order.
    """

    def __init__(self, rank: int, newborns: int, amounts: int, cells: int = 0) -> None:
        """The numbers of the forces' channels, of the compartments whose births vary, of the pools, and of the
        cells of the strata if a force needs their sizes."""
        self.rank, self.newborns, self.amounts = rank, newborns, amounts
        self.size = rank + newborns + 1 if newborns else rank
        self.indices = np.arange(self.size)
        self.forces, self.births = slice(0, rank), slice(rank, rank + newborns)
        self.reproduced = slice(0, self.births.stop)  # what a field gives back, and so reproduces in a steady state
        self.shift = slice(self.births.stop, self.size)  # empty if births are constant
        self.pools = slice(self.size, self.size + amounts)
        self.cells = cells
        self.sizes = slice(
            self.births.stop, self.births.stop + cells
        )  # of the cells, among the integrals; the total follows

    def is_force(self, channels: Array) -> Array:
        return channels < self.rank
