"""An operator given by functions of age, and its structured form on any mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import Array, Function
from ..mesh.lowrank import Factored, Kernel, cross_approximation, projection, projection_edges
from ..mesh.panels import Mesh, grade, merge, split
from ..mesh.piecewise import Piecewise, approximate_checked
from .operator import StructuredOperator
from .transport import Transport

Entry = tuple[int, int]  # (row, column)

_PROBES = 2000  # a spike narrower than this share of the ages can be missed
_LAYER = 8.0  # the decay, in powers of e, across the first panel after a break
_PIECES = 12  # of a kernel whose rank is not low
_SAMPLES = 200  # along each age, of a kernel that may vanish above its diagonal


@dataclass(frozen=True, eq=False)
class ContinuousOperator:
    """u -> -u' + M(a) u + integral of K(a, b) u(b) db, with u(0) = integral of B(a) u(a) da.

    Entries that are absent are zero.
    """

    width: int
    local: Mapping[Entry, Function]
    kernels: Mapping[Entry, Factored]
    boundary: Mapping[Entry, Function]
    breaks: Array  # the two ends, and every age at which an entry jumps or kinks
    edges: Array  # of a mesh that resolves the entries, and the layers after the breaks
    volterra: frozenset[Entry]  # the kernels K(a, b) that vanish for b > a

    @property
    def volterra_channels(self) -> Array:
        flags = [np.full(kernel.rank, entry in self.volterra) for entry, kernel in self.kernels.items()]
        return np.concatenate([*flags, np.zeros(self.rank - sum(map(len, flags)), dtype=bool)])

    @property
    def rank(self) -> int:
        return sum(kernel.rank for kernel in self.kernels.values()) + len({row for row, _ in self.boundary})

    def on(self, mesh: Mesh, rough: bool = False) -> StructuredOperator:
        """The channels are those of each kernel in turn, and then one for each row of B.

        If `rough`, the kernels are their cruder versions, so that the difference in a result measures their error.
        """
        ages, (panels, size), start = mesh.nodes, mesh.nodes.shape, 0
        mixing, inflow = np.eye(self.rank), np.zeros((self.width, self.rank))
        inputs, outputs = [np.empty((panels, self.width, size, 0))], [np.empty((panels, 0, self.width, size))]
        ins, outs = ([np.empty((panels, 0), dtype=int)] for _ in range(2))
        for (row, column), kernel in self.kernels.items():
            (rows, row_index), (columns, column_index) = kernel.rows(ages.ravel()), kernel.columns(ages.ravel())
            inputs.append(np.zeros((panels, self.width, size, rows.shape[1])))
            outputs.append(np.zeros((panels, columns.shape[1], self.width, size)))
            inputs[-1][:, row] = rows.reshape(panels, size, -1)
            outputs[-1][:, :, column] = columns.reshape(panels, size, -1).swapaxes(1, 2)
            ins.append(start + row_index[size // 2 :: size])
            outs.append(start + column_index[size // 2 :: size])
            own = slice(start, start := start + kernel.rank)
            mixing[own, own] = kernel.rough_mixing if rough and kernel.rough_mixing is not None else kernel.mixing
        entered = sorted({row for row, _ in self.boundary})
        outputs.append(np.zeros((panels, len(entered), self.width, size)))
        outs.append(np.tile(start + np.arange(len(entered)), (panels, 1)))
        for (row, column), function in self.boundary.items():
            outputs[-1][:, entered.index(row), column] = function(ages)
            inflow[row, start + entered.index(row)] = 1
        transport = Transport(mesh, self.width, {entry: function(ages) for entry, function in self.local.items()})
        feedback = np.concatenate(inputs, axis=3), np.hstack(ins), np.hstack(outputs), np.hstack(outs)
        return StructuredOperator(transport, *feedback, inflow, mixing)


def _survey(function: Function, breaks: Array) -> Piecewise:
    return approximate_checked(function, breaks, 6, _PROBES, breaks[[0, -1]])


def _slice(kernel: Kernel, others: Array, second: bool, ages: Array) -> Array:
    """Along one age, as a mixture over a few values of the other."""
    return (kernel(others, ages[..., None]) if second else kernel(ages[..., None], others)) @ (
        1 + others / others.max()
    )


def _factored(kernel: Kernel, breaks: Array, features: Array) -> Factored:
    """Through its own slices if it is smooth; or else by projection, which allows a kink or a jump at a = b."""
    end = breaks[-1]
    smooth = cross_approximation(kernel, breaks, features, end * np.array([0.03, 0.37, 0.97]))
    return smooth or projection(kernel, projection_edges(breaks, _PIECES), [(1.0, 0.0)], features)


def _is_volterra(kernel: Kernel, edges: Array) -> bool:
    """By samples in every panel, at distances from the diagonal that fall to rounding."""
    edges = split(edges, np.ceil(np.diff(edges) * _SAMPLES / edges[-1]))
    ages = (edges[1:] + edges[:-1]) / 2
    younger, older = np.triu_indices(len(ages), 1)
    beside = ages + np.geomspace(1e-12, 1, 40)[:, None] * (edges[-1] - ages)
    return not (np.any(kernel(ages, beside)) or np.any(kernel(ages[younger], ages[older])))


def continuous_operator(
    width: int,
    local: Mapping[Entry, Function],
    kernels: Mapping[Entry, Kernel],
    boundary: Mapping[Entry, Function],
    breaks: Array,
) -> ContinuousOperator:
    """Jumps and kinks besides the `breaks` are searched for. Raises Unresolved if a function is too rough."""
    end = breaks[-1]
    others = end * (np.arange(1, 6) * 0.61803398875 % 1)
    slices = [partial(_slice, kernel, others, second) for kernel in kernels.values() for second in (False, True)]
    functions = [*local.values(), *boundary.values()]
    found = [_survey(function, breaks).singular_points(breaks) for function in functions]
    found += [_survey(along, breaks).singular_points(np.append(breaks, others)) for along in slices]
    breaks = merge(breaks, *found, end=end)
    pieces = [_survey(function, breaks).edges for function in functions]
    across = [np.setdiff1d(_survey(along, merge(breaks, others, end=end)).edges, others) for along in slices]
    factored = {
        entry: _factored(kernel, breaks, np.setdiff1d(np.concatenate(across[2 * k : 2 * k + 2]), breaks)[:200])
        for k, (entry, kernel) in enumerate(kernels.items())
    }
    breaks = merge(breaks, *(kernel.edges for kernel in factored.values()), end=end)
    edges = merge(breaks, *pieces, *across, end=end)
    middles = (edges[1:] + edges[:-1]) / 2
    rates = sum((np.abs(function(middles)) for function in local.values()), np.zeros(len(middles)))
    edges = grade(edges, breaks[:-1], _LAYER / max(rates.max(), 1 / end) * 3.0 ** np.arange(30))
    edges = split(edges, np.ceil(np.diff(edges) * 8 / end))
    volterra = frozenset(entry for entry, kernel in kernels.items() if _is_volterra(kernel, edges))
    return ContinuousOperator(width, local, factored, boundary, breaks, edges, volterra)
