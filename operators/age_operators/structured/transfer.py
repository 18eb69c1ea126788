"""Join the panels' input-output maps into the transfer matrix K(z), for a batch of points z."""

from __future__ import annotations

import numpy as np

from ..arrays import Array
from .operator import StructuredOperator
from .recurrence import scan

_SMALL = 200_000


def runs_of(operator: StructuredOperator, longest: float = np.inf) -> Array:
    """Flags the first panel of each run: panels that share their channels, and together are not much over `longest`."""
    channels = np.concatenate(
        [operator.input_index, operator.output_index, operator.mesh.midpoints[:, None] // longest], axis=1
    )
    return np.concatenate([[True], (channels[1:] != channels[:-1]).any(axis=1)])


def join_runs(maps: Array, starts: Array, width: int) -> Array:
    """Compose neighbouring panels, until one map is left for each run."""
    run = np.cumsum(starts)
    while True:
        rank = np.arange(len(run)) - np.searchsorted(run, run)
        second = np.flatnonzero(rank % 2)
        if not len(second):
            return maps
        early, late = maps[second - 1], maps[second]
        joined = late[..., :width] @ early[..., :width, :]
        joined[..., width:, :] += early[..., width:, :]
        joined[..., width:] += late[..., width:]
        kept = rank % 2 == 0
        maps, run = maps[kept], run[kept]
        maps[second - 1 - np.arange(len(second))] = joined


def transfer_from_maps(operator: StructuredOperator, maps: Array) -> Array:
    """K (point, channel, channel) from the maps (panel, point, outflow + output slots, inflow + input slots)."""
    starts = runs_of(operator)
    return transfer_from_runs(operator, join_runs(maps, starts, operator.width), starts)


def transfer_from_runs(operator: StructuredOperator, maps: Array, starts: Array) -> Array:
    width, rank, points = operator.width, operator.rank, maps.shape[1]
    selector = np.eye(rank)
    if points == 1 and 0 < len(maps) * maps.shape[2] * rank < _SMALL:  # the loop below would be all overhead
        result = maps[:, 0, :, width:] @ selector[operator.input_index[starts]]
        result[0] += maps[0, 0, :, :width] @ operator.inflow
        result[1:, width:] += maps[1:, 0, width:, :width] @ scan(maps[:-1, 0, :width, :width], result[:-1, :width])
        return (operator.mixing[:, operator.output_index[starts].ravel()] @ result[:, width:].reshape(-1, rank))[None]
    state = np.broadcast_to(operator.inflow, (points, width, rank))
    heard = np.empty((len(maps), maps.shape[2] - width, points, rank), dtype=maps.dtype)
    for k, index in enumerate(operator.input_index[starts]):
        result = maps[k, :, :, :width] @ state
        if len(index) > 4:
            result += maps[k, :, :, width:] @ selector[index]
        else:
            for slot, channel in enumerate(index):
                result[:, :, channel] += maps[k, :, :, width + slot]
        state, heard[k] = result[:, :width], result[:, width:].swapaxes(0, 1)
    mixing = operator.mixing[:, operator.output_index[starts].ravel()]
    mixed = (mixing @ heard.reshape(mixing.shape[1], points * rank).view(float)).view(maps.dtype)
    return mixed.reshape(len(mixing), points, rank).swapaxes(0, 1)
