"""Where each kind of feedback stands in the vector of them all."""

import numpy as np

from age_operators.arrays import Array


class Layout:
    """The forces' channels come first. Where births depend on the state, the newborns follow. Then come any
    totals, and with newborns the shift (see `Growth`). These make up x, the `size` unknowns of a steady state. The
    pools, which follow from them there, come last. The channels of a linearisation begin in the same order.
    """

    def __init__(
        self, rank: int, newborns: int, amounts: int, cells: int = 0, totals: int = 0, terms: int = 0, bands: int = 0
    ) -> None:
        """The numbers of the forces' channels, of the compartments whose births vary, of the pools, and of the
        cells of the strata if a force needs their sizes. Then those of the totals, of the integrals that a changing
        fertility needs, and of the bands whose current sizes divide contacts."""
        self.rank, self.newborns, self.amounts = rank, newborns, amounts
        self.size = rank + newborns + totals + bool(newborns)
        self.indices = np.arange(self.size)
        self.forces, self.births = slice(0, rank), slice(rank, rank + newborns)
        self.totals = slice(self.births.stop, self.births.stop + totals)
        self.reproduced = slice(0, self.totals.stop)  # what a field gives back, and so reproduces in a steady state
        self.shift = slice(self.totals.stop, self.size)  # empty if births are constant
        self.pools = slice(self.size, self.size + amounts)
        self.cells = cells
        # The integrals begin as x does. These follow, and last the size of the whole host.
        self.terms = slice(self.totals.stop, self.totals.stop + terms)
        self.bands = slice(self.terms.stop, self.terms.stop + bands)
        self.sizes = slice(self.bands.stop, self.bands.stop + cells)

    def is_force(self, channels: Array) -> Array:
        return channels < self.rank
