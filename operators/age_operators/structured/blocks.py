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


def _paths(operator: StructuredOperator) -> tuple[Array, Array, Array]:
    """Of one part, flags: the components (channel, component) that a channel reaches, those (integral, component)
    that reach an integral, and the channels (integral, channel) that reach it in time to be seen."""
    panels, width = operator.mesh.panels, operator.width
    enters = np.full((operator.rank, width), panels)  # the first panel at which a channel feeds a component
    panel, component, slot = np.nonzero(operator.inputs.any(axis=2))
    np.minimum.at(enters, (operator.input_index[panel, slot], component), panel)
    enters[operator.inflow.T != 0] = 0
    leaves = np.full((operator.mixing.shape[1], width), -1)  # the last panel at which an integral sees one
    panel, slot, component = np.nonzero(operator.outputs.any(axis=3))
    np.maximum.at(leaves, (operator.output_index[panel, slot], component), panel)
    reach = reachability(operator.transport.links)
    arrives = np.where(reach, enters[:, None, :], panels).min(axis=2, initial=panels)
    return arrives < panels, (leaves >= 0) @ reach, (leaves[:, None] >= arrives).any(axis=2)


def feedback_blocks(operator: StructuredOperator) -> list[Block]:
    """The irreducible blocks. Their eigenvalues are the operator's; what lies outside them is pure ageing."""
    taken, links = operator.mixing != 0, np.zeros((operator.rank, operator.rank), dtype=bool)
    fed, seen = np.zeros((operator.rank, operator.width), bool), np.zeros((taken.shape[1], operator.width), bool)
    for part, own, channels, integrals in operator.parts:
        fed[channels[:, None], own], seen[integrals[:, None], own], passing = _paths(part)
        links[:, channels] |= taken[:, integrals].astype(np.float32) @ passing.astype(np.float32) > 0
    if operator.direct is not None:
        links |= operator.direct != 0
        links[operator.pools, operator.pools] = True
    return [
        Block(channels, np.flatnonzero(fed[channels].any(axis=0) & seen[taken[channels].any(axis=0)].any(axis=0)))
        for channels in components(links)
        if links[channels[0], channels].any()
    ]
