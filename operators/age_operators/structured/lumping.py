"""Replace the last panels of an operator by pools, where nothing depends on age but a common exponential weight.

If the rates M are constant from an age A on, and every output there is a multiple of exp(-m a), then the outputs see
only the mean of u under that weight. The mean obeys an ordinary differential equation, exactly:

    d mean / dt = M mean + m (u(A) - mean) + the mean of the inputs.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..mesh.panels import Mesh
from .operator import StructuredOperator
from .transport import Transport


def _of_channels(mesh: Mesh, direct: Array, pools: Array) -> StructuredOperator:
    """With no field."""
    (panels, nodes), rank, slots = mesh.nodes.shape, direct.shape[-1], np.zeros((mesh.panels, 0), dtype=int)
    ins, outs = (np.zeros((panels, 0, nodes, 0)), slots), (np.zeros((panels, 0, 0, nodes)), slots)
    field = Transport(mesh, 0, {}, {}), *ins, *outs, np.zeros((0, rank)), np.zeros((rank, 0))
    return StructuredOperator(*field, direct, pools)


def lumped(operator: StructuredOperator, first: int, masses: Array, rate: float) -> StructuredOperator:
    """With one more pool for each component: its mean over the panels from `first` on, which stand for all later ages.

    `masses` (panel, node) is the weight times the quadrature weights on those panels, and `rate` is m.
    If `first` is zero no component is left, and the mesh is kept for its span alone.
    """
    operator = operator.whole()
    transport, mesh, rank, width = operator.transport, operator.mesh, operator.rank, operator.width
    assert max(transport.jumps, default=0) <= first
    masses, pools = masses / masses.sum(), rank + np.arange(width)
    batch = operator.inputs.shape[:-4]
    direct = np.zeros((*batch, rank + width, rank + width))
    direct[..., rank:, rank:] = -rate * np.eye(width)
    for (i, j), values in transport.rates.items():
        direct[..., rank + i, rank + j] += values[..., first:, :].reshape(*values.shape[:-2], -1) @ masses.ravel()
    fed = (masses[:, None, None] @ operator.inputs[..., first:, :, :, :])[..., 0, :]
    direct[..., rank:, :rank] = (fed @ (operator.input_index[first:, :, None] == np.arange(rank))).sum(axis=-3)
    seen = operator.outputs[..., first, :, :, :] @ mesh.weights[first] / masses[0].sum()
    direct[..., :rank, rank:] = operator.mixing.take(operator.output_index[first], axis=-1) @ seen
    if not first:
        direct[..., rank:, :rank] += rate * operator.inflow
        if operator.direct is not None:
            direct[..., :rank, :rank] = operator.direct
        return _of_channels(mesh, direct, np.concatenate([operator.pools, pools]))
    early = Mesh(mesh.edges[: first + 1], mesh.element)
    head = replace(
        operator,
        transport=Transport(
            early,
            width,
            {pair: values[..., :first, :] for pair, values in transport.rates.items()},
            {k: jump for k, jump in transport.jumps.items() if k < first},
            tuple(lag.before(early) for lag in transport.lags),
        ),
        inputs=operator.inputs[..., :first, :, :, :],
        input_index=operator.input_index[:first],
        outputs=operator.outputs[..., :first, :, :, :],
        output_index=operator.output_index[:first],
    )
    leaving, mixing = np.zeros((first, width, width)), np.zeros((*batch, rank + width, width))
    leaving[-1], mixing[..., rank:, :] = np.eye(width), rate * transport.jumps.get(first, np.eye(width))
    return head.extended(direct, pools).with_outflows(leaving, mixing)
