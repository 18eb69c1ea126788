"""The determinant along a line from a small matrix, where K is large but nearly of low rank.

In an orthonormal basis that begins with the dominant directions of the balanced K, and with H its four blocks,

    det(I - K) = det(I - H22) det(I - H11 - E),    E = H12 (I - H22)^-1 H21.

While H22 is small the first factor is about exp(-trace H22), and has no zero. While (I - H11)^-1 E is small, Rouche's
theorem lets det(I - H11) stand in for the second. H22 and E are measured at heights in a geometric series, which falls
in step with no oscillation, and (I - H11)^-1 at every point. Wherever they are not small the whole matrix is used.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array, Function
from ..structured.characteristic import Characteristic, Transfer
from ..structured.matrices import log_determinant

_LEAST_RANK, _LEAST_SAMPLES = 100, 100  # below which the whole matrix costs less
_LEFT_OUT = 0.07  # the Frobenius norm of what the basis misses; E is of the order of its square
_SMALL = 0.15  # the theorem needs 1; the rest covers the gaps between heights, and keeps the argument within as much
_RATIO = 1.31  # of neighbouring heights
_BATCH = 400_000  # entries of the rows of K that are held at once


def _basis(transfers: Array) -> tuple[Array, Array]:
    """From K at a few points: the factors that balance its rows and columns, and its dominant directions then."""
    squares, scales = (np.abs(transfers) ** 2).sum(axis=0), np.ones(transfers.shape[-1])
    for _ in range(2):
        rows, columns = squares @ scales**2 / scales**2, scales**-2 @ squares * scales**2
        scales *= ((rows + 1e-100) / (columns + 1e-100)) ** 0.25
    gram = np.zeros(squares.shape)
    for part in (part * scales / scales[:, None] for matrix in transfers for part in (matrix.real, matrix.imag)):
        gram += part @ part.T + part.T @ part
    values, vectors = np.linalg.eigh(gram / (2 * len(transfers)))
    return scales, np.ascontiguousarray(
        vectors[:, min(np.cumsum(values).searchsorted(_LEFT_OUT**2), len(values) - 1) :]
    )


def _left_out(balanced: Array, basis: Array) -> tuple[complex, float]:
    """The trace of H22, and a bound on the norm of E, which is infinite unless H22 is small."""
    rows, columns = basis.T @ balanced, balanced @ basis
    kept = rows @ basis
    whole, first, h12, h21 = (float(np.vdot(part, part).real) for part in (balanced, kept, rows, columns))
    h12, h21, h22 = np.sqrt(np.abs([h12 - first, h21 - first, whole - h12 - h21 + first]))
    bound = np.linalg.norm(rows @ columns - kept @ kept) + h12 * h21 * h22 / (1 - h22)
    return np.trace(balanced) - np.trace(kept), bound if h22 < 2 * _SMALL else np.inf


@dataclass(frozen=True, eq=False)
class _Projection:
    whole: Function  # the logarithms of the factors of det(I - K)
    rows: Function  # of the first block, in the original columns
    columns: Array  # from those to its own
    heights: Array
    traces: Array  # of H22
    errors: Array  # between each height and the next: the most that E is at those two and their neighbours

    def __call__(self, z: Array) -> Array:
        logs, safe = [], []
        for batch in np.array_split(z, min(len(z) * self.columns.size // _BATCH + 1, len(z))):
            matrices = np.eye(self.columns.shape[1]) - self.rows(batch) @ self.columns
            errors = self.errors[self.heights[1:-1].searchsorted(batch.imag)]
            logs.append(log_determinant(matrices))
            try:
                safe.append(np.linalg.norm(np.linalg.inv(matrices), axis=(1, 2)) * errors < _SMALL)
            except np.linalg.LinAlgError:
                safe.append(np.zeros(len(batch), dtype=bool))
        found, doubtful = np.concatenate(logs) - np.interp(z.imag, self.heights, self.traces), ~np.concatenate(safe)
        if doubtful.any():
            found[doubtful] = self.whole(z[doubtful]).reshape(doubtful.sum(), -1).sum(axis=1)
        return found


def _projected(function: Characteristic, transfers: Sequence[Transfer], points: Array) -> Function | None:
    operator, line, lowest, top = function.operator, points[0].real, points[1].imag, points[-1].imag
    heights = np.r_[0.0, np.geomspace(lowest, top, int(np.log(top / lowest) / np.log(_RATIO)) + 2)]

    def transfer(heights: Array) -> Array:
        return operator.gathered([own(line + 1j * heights) for own in transfers], heights)

    if not np.isfinite(samples := transfer(heights[np.arange(1, 4) * len(heights) // 4])).all():
        return None
    scales, basis = _basis(samples)
    if 4 * basis.shape[1] > operator.rank:
        return None
    balance, directions = scales / scales[:, None], basis.astype(complex)
    traces, errors = np.array([_left_out(transfer(h)[0] * balance, directions) for h in heights[:, None]]).T
    errors = np.lib.stride_tricks.sliding_window_view(np.pad(errors.real, 1), 4).max(axis=1)
    rows = function.combined(basis.T / scales, transfers)
    return _Projection(
        partial(function.log_factors, transfers=transfers), rows, directions * scales[:, None], heights, traces, errors
    )


def along(function: Characteristic, points: Array) -> Function:
    """log det(I - K), as accurately as a count needs it, on the line through points that rise from the real axis."""
    operator, transfers = function.operator, function.along(points[0].real, points[-1].imag, len(points))
    large = operator.is_dense and operator.rank >= _LEAST_RANK and len(points) >= _LEAST_SAMPLES
    projected = _projected(function, transfers, points) if large and operator.direct is None else None
    return projected or partial(function.log_factors, transfers=transfers)
