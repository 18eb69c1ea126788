"""The matrices of a structured operator. Unknowns are ordered by panel, then component, then node; pools come last."""

from typing import Any

import numpy as np

from ..arrays import Array
from .operator import StructuredOperator


def _matrix(shape: tuple[int, int], *entries: tuple[Any, Any, Any]) -> Any:
    from scipy import sparse

    parts = []
    for entry in entries:
        values, rows, columns = np.broadcast_arrays(*entry)
        live = values != 0
        parts.append((values[live], rows[live], columns[live]))
    values, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def factors(operator: StructuredOperator) -> tuple[Any, Any, Any]:
    """T, B and the integrals, as sparse matrices: without `direct` the operator is T + B @ mixing @ integrals."""
    operator = operator.whole()
    element, size = operator.mesh.element, operator.size - len(operator.pools)
    index = np.arange(size).reshape(operator.field_shape)
    scale = 1 / operator.mesh.widths[:, None, None, None]
    handed, jumps = np.outer(element.lift, element.trace) * scale, operator.transport.jumps
    plain = np.setdiff1d(np.arange(1, len(index)), list(jumps))
    transport = _matrix(
        (size, size),
        (-element.derivative * scale, index[..., None], index[:, :, None, :]),
        (handed[plain], index[plain, ..., None], index[plain - 1, :, None, :]),
        *((np.kron(jump, handed[k, 0]), index[k].reshape(-1, 1), index[k - 1].ravel()) for k, jump in jumps.items()),
        *((rate, index[:, i], index[:, j]) for (i, j), rate in operator.transport.rates.items()),
    )
    feed = _matrix(
        (size, operator.rank),
        (operator.inputs, index[..., None], operator.input_index[:, None, None, :]),
        (operator.inflow[:, None, :] * element.lift[:, None] * scale[0], index[0, ..., None], np.arange(operator.rank)),
    )
    rows, outputs = operator.output_index[:, :, None, None], operator.outputs * operator.mesh.weights[:, None, None]
    return transport, feed, _matrix((operator.mixing.shape[1], size), (outputs, rows, index[:, None]))


def feedback_entries(operator: StructuredOperator) -> int:
    """A bound on the entries that the feedback adds to the sparse matrix."""
    return int(operator.inputs.any(axis=-1).sum()) * int(operator.outputs.any(axis=1).sum() + len(operator.pools))


def to_sparse(operator: StructuredOperator) -> Any:
    from scipy import sparse

    transport, feed, integrals = factors(operator)
    observed, pools = sparse.csr_array(operator.mixing) @ integrals, operator.pools
    if operator.direct is None:
        return sparse.csr_array(transport + feed @ observed)
    of_field, of_pools = operator.elimination.copy(), operator.elimination[:, pools]
    of_field[:, pools] = 0
    channels = sparse.hstack([sparse.csr_array(of_field) @ observed, sparse.csr_array(of_pools)])
    own = sparse.vstack([transport, observed[pools]], format="csr")
    own.resize(operator.size, operator.size)
    return sparse.csr_array(own + sparse.vstack([feed, sparse.csr_array(operator.direct[pools])]) @ channels)


def to_dense(operator: StructuredOperator) -> Array:
    if operator.direct is not None:
        return to_sparse(operator).toarray()
    transport, feed, integrals = factors(operator)
    return transport.toarray() + feed @ (operator.mixing @ integrals)


def bordered(operator: StructuredOperator) -> tuple[Any, Any]:
    """A sparse pencil (A, M) with the operator's eigenvalues, in which the low-rank part does not fill in.

    The unknowns are the field, the pools, the other channels and the integrals. M is the identity on the first two,
    and zero elsewhere.
    """
    from scipy import sparse

    transport, feed, integrals = factors(operator)
    channels, count = operator.mixing.shape
    order = np.concatenate([operator.pools, np.setdiff1d(np.arange(channels), operator.pools)])
    among = sparse.diags_array(-1.0 * (np.arange(channels) >= len(operator.pools)))
    if operator.direct is not None:
        among += sparse.csr_array(operator.direct[np.ix_(order, order)])
    pencil = sparse.block_array(
        [
            [transport, feed[:, order], None],
            [None, among, sparse.csr_array(operator.mixing[order])],
            [integrals, None, -sparse.eye_array(count)],
        ],
        format="csr",
    )
    return pencil, sparse.diags_array(1.0 * (np.arange(pencil.shape[0]) < operator.size), format="csr")
