"""An operator given by functions of age, and its structured form on any mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Array, Function
from ..mesh.elements import element
from ..mesh.lowrank import Factored, Kernel, cross_approximation, projection, projection_edges
from ..mesh.panels import Mesh, grade, merge, split
from ..mesh.piecewise import Piecewise, Unresolved, approximate_checked
from .coefficients import Coefficients, Entry, Refused
from .great_ages import GreatAges, great_ages
from .operator import StructuredOperator
from .transport import Transport
from .travel import Travel

_PROBES = 2000  # a spike narrower than this share of the ages can be missed
_LAYER = 8.0  # the decay, in powers of e, across the first panel after a break
_PIECES = 12  # of a kernel whose rank is not low
_SAMPLES = 200  # along each age, of a kernel that may vanish above its diagonal
_FADED = 36.0  # powers of e, after which a function on unbounded ages is as good as zero
_FURTHER = 300  # panels, at most, that carry a function beyond the last edge
_NARROW, _AT_A_POLE = 1e-9, 0.1  # of the ages, and of an integral; 1 / a has a third on such pieces
_STANDSTILL = 1e-10  # of the typical speed


@dataclass(frozen=True, eq=False)
class ContinuousOperator:
    """See `Coefficients`. With a speed it acts on the flux, and its ages are times of `travel`.

    On unbounded ages the coefficients are held constant beyond the last edge, which a mesh may pass. The integrals of
    u beyond the mesh then obey ordinary differential equations, exactly, and are pools after those of x.
    """

    given: Coefficients  # at unit speed
    kernels: Mapping[Entry, Factored]
    breaks: Array  # the two ends, and every age at which an entry jumps or kinks
    edges: Array  # of a mesh that resolves the entries, and the layers after the breaks
    volterra: frozenset[Entry]  # the kernels K(a, b) that vanish for b > a
    travel: Travel | None
    tail: GreatAges | None

    @property
    def width(self) -> int:
        return self.given.width

    @property
    def scale(self) -> float:
        """The time in which it is crossed, or on unbounded ages its main features."""
        return self.tail.scale if self.tail else float(self.edges[-1])

    @property
    def volterra_channels(self) -> Array:
        flags = [np.full(kernel.rank, entry in self.volterra) for entry, kernel in self.kernels.items()]
        return np.concatenate([*flags, np.zeros(self.rank - sum(map(len, flags)), dtype=bool)])

    @cached_property
    def _entered(self) -> list[int]:
        return sorted({row for row, _ in self.given.B})

    @property
    def pools(self) -> int:
        return len(self.given.A) + (self.width if self.tail else 0)

    @property
    def rank(self) -> int:
        return sum(kernel.rank for kernel in self.kernels.values()) + len(self._entered) + self.pools

    @cached_property
    def floor(self) -> float:
        """The right edge of the essential spectrum, as the coefficients at the last edge may have it."""
        if not self.tail:
            return -np.inf
        last = self.on(Mesh(self.edges, element("galerkin", 1))).pool_matrix[-self.width :, -self.width :]
        return max(self.tail.edge + self.tail.edge_error, float(np.linalg.eigvals(last).real.max()))

    def sizes(self, ages: Array) -> Array:
        return self.travel.size(ages) if self.travel else ages

    def speeds(self, ages: Array) -> Array:
        return self.travel.speed(ages) if self.travel else np.ones(ages.shape)

    def carried_on(self, edges: Array, z: complex) -> Array:
        """On unbounded ages, with further panels on which exp((M - z) a) fades."""
        if not self.tail:
            return edges
        decay = max(z.real - self.floor, 1e-3 / self.scale)
        width = _LAYER / abs(complex(decay, z.imag))
        return np.append(edges, edges[-1] + width * np.arange(1, min(np.ceil(_FADED / decay / width), _FURTHER) + 1))

    def on(self, mesh: Mesh, rough: bool = False) -> StructuredOperator:
        """The channels are those of each kernel in turn, then one for each row of B, and last the pools.

        If `rough`, the kernels are their cruder versions, and the coefficients of a tail are held constant from an
        earlier age, so that the difference in a result measures those errors.
        """
        given, (panels, size), start = self.given, mesh.nodes.shape, 0
        last = self.tail.settled if rough and self.tail else self.edges[-1]
        ages, rank = np.minimum(mesh.nodes, last), self.rank - self.pools
        mixing, inflow = np.eye(rank), np.zeros((self.width, rank))
        inputs, outputs = [np.empty((panels, self.width, size, 0))], [np.empty((panels, 0, self.width, size))]
        ins, outs = ([np.empty((panels, 0), dtype=int)] for _ in range(2))
        of_tail = np.zeros((self.rank, self.width))  # what a unit in each pool of a tail gives to each channel
        lasting, end = self.tail.lasting if self.tail else frozenset(), np.array([last])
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
            if ("K", (row, column)) in lasting:
                of_tail[own, column] = mixing[own, own] @ kernel.column_matrix(end)[0]
        outputs.append(np.zeros((panels, len(self._entered), self.width, size)))
        outs.append(np.tile(start + np.arange(len(self._entered)), (panels, 1)))
        inflow[self._entered, start + np.arange(len(self._entered))] = 1
        gathered = np.zeros((panels, len(given.A), self.width, size))
        for (key, (row, column)), function in given.functions.items():
            if key == "B":
                outputs[-1][:, self._entered.index(row), column] = function(ages)
            elif key == "C":
                gathered[:, row, column] = function(ages)
            if self.tail and (key == "M" or (key, (row, column)) in lasting):
                first = {"B": start, "C": rank, "M": rank + len(given.A)}[key]
                of_tail[first + (self._entered.index(row) if key == "B" else row), column] = function(end)[0]
        transport = Transport(mesh, self.width, {entry: function(ages) for entry, function in given.M.items()})
        feedback = np.concatenate(inputs, axis=3), np.hstack(ins), np.hstack(outputs), np.hstack(outs)
        operator = StructuredOperator(transport, *feedback, inflow, mixing)
        return self._with_pools(operator, gathered, of_tail) if self.pools else operator

    def _with_pools(self, operator: StructuredOperator, gathered: Array, of_tail: Array) -> StructuredOperator:
        given, channels = self.given, np.eye(self.rank)
        pools, direct = np.arange(operator.rank, self.rank), np.zeros((self.rank, self.rank))
        amounts, tail = np.split(pools, [len(given.A)])
        direct[np.ix_(amounts, amounts)], direct[:, tail] = given.A, of_tail[:, : len(tail)]
        operator = operator.extended(direct, pools)
        operator = replace(operator, inflow=operator.inflow + given.E @ channels[amounts])
        if given.C:
            operator = operator.with_integrals(gathered, channels[:, amounts])
        if not (self.tail or given.D.any()):
            return operator
        receivers, leaving = (tail, np.eye(self.width)) if self.tail else (amounts, given.D)
        weights = np.zeros((operator.mesh.panels, *leaving.shape))
        weights[-1] = leaving
        return operator.with_outflows(weights, channels[:, receivers])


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


def _others(end: float) -> Array:
    """The ages at which a kernel is sliced."""
    return end * (np.arange(1, 6) * 0.61803398875 % 1)


def _slices(given: Coefficients, end: float) -> list[Function]:
    return [partial(_slice, kernel, _others(end), second) for kernel in given.K.values() for second in (False, True)]


def _require_integrable(key: str, survey: Piecewise, losses: bool) -> None:
    """`losses` need not be: they end all lives. A pole shows as much of the integral on the narrowest pieces."""
    widths, means = np.diff(survey.edges), survey.coefficients[:, 0]
    masses = widths * (np.maximum(means, 0) if losses else np.abs(means))
    if (narrow := masses * (widths < _NARROW * survey.edges[-1])).sum() > _AT_A_POLE * masses.sum():
        age = round(survey.edges[narrow.argmax()] / survey.edges[-1], 6) * survey.edges[-1]
        raise Refused(key, f"it grows without bound near age {age:.6g}, too fast to integrate. Bound it there.")


def _all_breaks(given: Coefficients, breaks: Array) -> Array:
    end = breaks[-1]
    surveys = {key: _survey(function, breaks) for key, function in given.functions.items()}
    for (key, (row, column)), survey in surveys.items():
        _require_integrable(key, survey, losses=key == "M" and row == column)
    found = [survey.singular_points(breaks) for survey in surveys.values()]
    found += [_survey(along, breaks).singular_points(np.append(breaks, _others(end))) for along in _slices(given, end)]
    return merge(breaks, *found, end=end)


def _travel(speed: Function, breaks: Array) -> Travel:
    def slowness(sizes: Array) -> Array:
        if not (speeds := speed(sizes)).min() > least:
            place = sizes.flat[speeds.argmin()]
            raise Refused(
                "speed", f"it is not positive at {place:.6g}. Give one that is, or end the sizes before that."
            )
        return 1 / speeds

    least = _STANDSTILL * max(float(np.median(speed(split(breaks, 20)))), 0.0)
    slowness(breaks)
    try:
        return Travel(_survey(slowness, breaks), breaks)
    except Unresolved as error:
        raise Refused("speed", f"it is too rough, or too near zero, at {error.age:.6g}. Mend it there.") from None


def continuous_operator(given: Coefficients, declared: Array, end: float) -> ContinuousOperator:
    """Jumps and kinks besides the `declared` ages are searched for. The `end` may be infinite.

    Raises Unresolved if a function is too rough, and Refused if it has no meaning.
    """
    tail = great_ages(given, declared.max(initial=0.0)) if end == np.inf else None
    if tail:
        tail = replace(tail, settled=max(tail.settled, tail.scale / 2))
        declared, end = np.append(declared, tail.settled), 2 * tail.settled
    breaks = _all_breaks(given, merge(declared, end=end))
    if travel := _travel(given.speed, breaks) if given.speed else None:
        given, breaks = travel.at_unit_speed(given), travel.times_of_breaks
        if tail:
            settled, scale = travel.time(np.array([tail.settled, tail.scale]))
            tail = replace(tail, settled=settled, scale=scale)
    end, others = breaks[-1], _others(breaks[-1])
    pieces = [_survey(function, breaks).edges for function in given.functions.values()]
    pieces += [travel.time(travel.slowness.edges[1:-1])] if travel else []
    across = [np.setdiff1d(_survey(own, merge(breaks, others, end=end)).edges, others) for own in _slices(given, end)]
    factored = {
        entry: _factored(kernel, breaks, np.setdiff1d(np.concatenate(across[2 * k : 2 * k + 2]), breaks)[:200])
        for k, (entry, kernel) in enumerate(given.K.items())
    }
    breaks = merge(breaks, *(kernel.edges for kernel in factored.values()), end=end)
    edges = merge(breaks, *pieces, *across, end=end)
    middles = (edges[1:] + edges[:-1]) / 2
    rates = sum((np.abs(function(middles)) for function in given.M.values()), np.zeros(len(middles)))
    edges = grade(edges, breaks[:-1], _LAYER / max(rates.max(), 1 / end) * 3.0 ** np.arange(30))
    edges = split(edges, np.ceil(np.diff(edges) * 8 / end))
    volterra = frozenset(entry for entry, kernel in given.K.items() if _is_volterra(kernel, edges))
    return ContinuousOperator(given, factored, breaks, edges, volterra, travel, tail)
