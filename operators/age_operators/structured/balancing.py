"""An operator in balanced coordinates, in which a bound by moduli loses least.

The stages of a delay line have rates of either sign, and most of their combinations barely show in any output. A bound
that takes the modulus of each stage counts those in full. Once the two Gramians of the local coupling are diagonal,
each such combination is one component, with a small input and a small output.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from .operator import StructuredOperator
from .transport import Transport

_AGES = 16  # runs of panels, in each of which the coupling is taken as constant
_WEAKEST = 1e-12  # of a Gramian's greatest eigenvalue; less is rounding
_ROTATING = 4  # pairs of components that feed each other with opposite signs, from which on a group is balanced
_LARGEST = 60  # group; its matrix becomes dense


def signed_groups(transport: Transport) -> list[Array]:
    """The mutually coupled components that are worth balancing."""
    signs = np.zeros((transport.width, transport.width))
    for pair, rate in transport.rates.items():
        signs[pair] = np.sign(rate.item(-1))
    rotating = (signs > 0) & (signs.T < 0)
    groups = transport.pattern.groups
    return [own for own in groups if rotating[np.ix_(own, own)].sum() >= _ROTATING and len(own) <= _LARGEST]


def _gramians(operator: StructuredOperator) -> Array:
    """Of the inputs and of the outputs, summed over the ages."""
    from scipy.linalg import solve_continuous_lyapunov

    mesh, transport, width = operator.mesh, operator.transport, operator.width
    gramians = np.zeros((2, width, width))
    for run in np.array_split(np.arange(mesh.panels), min(_AGES, mesh.panels)):
        k, weights = run[mesh.widths[run].argmax()], mesh.weights[run]
        shift = 1 / mesh.edges[-1] - min(transport.slowest_decay[k, 0], 0)
        matrix = transport.on_panel(k).matrices()[0, 0] - shift * np.eye(width)
        fed = np.einsum("kins,kjns->ij", operator.inputs[run] * weights[:, None, :, None], operator.inputs[run])
        seen = np.einsum("ksin,ksjn->ij", operator.outputs[run] * weights[:, None, None], operator.outputs[run])
        gramians -= solve_continuous_lyapunov(matrix, fed), solve_continuous_lyapunov(matrix.T, seen)
    return gramians


def balanced(operator: StructuredOperator) -> StructuredOperator:
    """The same K(z), with each of the `signed_groups` in its balanced coordinates."""
    backward, transport = np.eye(operator.width), operator.transport
    for part in operator.parts:
        for group in signed_groups(part.operator.transport):
            sizes, axes = np.linalg.eigh(_gramians(part.operator)[:, group[:, None], group])
            fed, seen = axes * np.sqrt(np.maximum(sizes, _WEAKEST * sizes[:, -1:]) + 1e-300)[:, None]
            columns, own = fed @ np.linalg.svd(seen.T @ fed)[2].T, part.components[group]
            backward[np.ix_(own, own)] = columns / np.linalg.norm(columns, axis=0)
    forward, rates = np.linalg.inv(backward), {}
    for own in (part.components for part in operator.parts):
        matrices = forward[np.ix_(own, own)] @ transport.matrices(own) @ backward[np.ix_(own, own)]
        for i, j in np.argwhere(matrices.any(axis=(0, 1))).tolist():
            rates[int(own[i]), int(own[j])] = matrices[..., i, j].copy()
    bare = replace(operator, transport=replace(transport, rates={})).transformed(forward, backward)
    return replace(bare, transport=replace(bare.transport, rates=rates))
