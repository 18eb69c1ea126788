"""The irreducible blocks of a structured operator."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .graphs import components, reachability
from .operator import StructuredOperator


@dataclass(frozen=True, eq=False)
class Block:
    """A closed loop of feedback: its channels, and the components that carry it. Pools may need none."""

    channels: Array
    components: Array

    def of(self, operator: StructuredOperator) -> StructuredOperator:
        return operator.restricted(self.channels, self.components)


def feedback_blocks(operator: StructuredOperator) -> list[Block]:
    """The irreducible blocks. Their eigenvalues are the operator's; what lies outside them is pure ageing."""
    panels, width = operator.mesh.panels, operator.width
    enters = np.full((operator.rank, width), panels)  # the first panel at which a channel feeds a component
    panel, component, slot = np.nonzero(operator.inputs.any(axis=2))
    np.minimum.at(enters, (operator.input_index[panel, slot], component), panel)
    enters[operator.inflow.T != 0] = 0
    leaves = np.full((operator.mixing.shape[1], width), -1)  # the last panel at which an integral sees one
    panel, slot, component = np.nonzero(operator.outputs.any(axis=3))
    np.maximum.at(leaves, (operator.output_index[panel, slot], component), panel)
    observed = np.where((operator.mixing != 0)[:, :, None], leaves, -1).max(axis=1, initial=-1)
    reach = reachability(operator.transport.links)
    arrives = np.where(reach, enters[:, None, :], panels).min(axis=2, initial=panels)
    links = (observed[:, None, :] >= arrives[None, :, :]).any(axis=2)
    if operator.direct is not None:
        links |= operator.direct != 0
        links[operator.pools, operator.pools] = True
    blocks = []
    for channels in components(links):
        if links[np.ix_(channels, channels)].any():
            fed, seen = (arrives[channels] < panels).any(axis=0), (observed[channels] >= 0).any(axis=0)
            blocks.append(Block(channels, np.flatnonzero(fed & reach[seen].any(axis=0))))
    return blocks
