"""The characteristic determinant det(I - K(z)) at many points at once."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from ..arrays import Array, Function
from ..mesh.elements import Element
from .matrices import Matrices
from .operator import StructuredOperator
from .reference import panel_matrices

Transfer = Callable[..., Array]  # `through_ages` at an array of points, and optionally with another mixing

_BATCH = 200_000  # complex numbers in a working array
_REUSE = 8  # points at least that share one pass over the coefficients of interpolated maps
_PER_RUN = 0.8  # the cost of an entry of an interpolated map, in the units of `work`; measured
_INTERPOLATED = 1e-5  # the accuracy asked of each entry of an interpolated map
_STEADY = 10.0  # rates that vary by less than this over a panel's width keep its poles left of those of the least rate


def cost(operator: StructuredOperator, panels: int) -> int:
    """Of one point z in a long count, if the operator had so many panels. A unit takes about 15 ns."""
    parts = [(part.operator, *_map_shape(part.operator)) for part in operator.parts]
    entries = operator.rank**2 if operator.is_dense else sum(part.rank**2 for part, _, _ in parts)
    return sum(panels * columns * (2 * part.width + rows) for part, rows, columns in parts) + 4 * entries


@cache
def _pole_offset(element: Element) -> float:
    """How far to the left of -rate the poles of a panel of unit width lie, less a margin for varying rates."""
    return 0.9 * float(np.linalg.eigvals(element.derivative).real.min())


def _chebyshev(x: Array, size: int) -> Array:
    return np.cos(np.arccos(np.clip(x, -1, 1))[:, None] * np.arange(size))


class Characteristic:
    """Call it with an array of points to get log det(I - K(z))."""

    def __init__(self, operator: StructuredOperator) -> None:
        self.operator, self._parts = operator, operator.parts

    @cached_property
    def rightmost_pole(self) -> float:
        """Of the mesh's K(z), or a little more. The true K(z) has none."""
        transport, mesh = self.operator.transport, self.operator.mesh
        growth, variation = -transport.slowest_decay.min(axis=1), np.zeros(mesh.panels)
        for rate in transport.rates.values():
            variation = np.maximum(variation, rate.max(axis=1) - rate.min(axis=1))
        steep = variation * mesh.widths > _STEADY
        pole = float((growth - _pole_offset(mesh.element) / mesh.widths)[~steep].max(initial=-np.inf))
        for k in np.flatnonzero(steep & (growth > pole)).tolist():
            panel = transport.on_panel(k)
            for group in panel.pattern.groups:
                pole = max(pole, -float(np.linalg.eigvals(panel_matrices(panel, group)).real.min()))
        return pole

    def batches(self, z: Array, transfers: Sequence[Function] | None = None) -> Iterator[Matrices]:
        """I - K, for some of the points at a time. `transfers` stand in for `through_ages` of the parts."""
        operator = self.operator
        entries = sum(len(part.integrals) * len(part.channels) for part in self._parts)
        entries = max(operator.rank**2 if operator.is_dense else entries, 1)
        size = max(_BATCH // entries, min(_REUSE, 10 * _BATCH // entries), 1)
        transfers = transfers or [partial(_through_ages, part.operator) for part in self._parts]
        for own in _split(z, size):
            with np.errstate(all="ignore"):
                matrices = operator.closed([transfer(own) for transfer in transfers], own)
            yield matrices

    def matrices(self, z: Array) -> Array:
        """I - K(z)."""
        return np.concatenate([matrices.array for matrices in self.batches(z)])

    def solve(self, z: Array, columns: Array) -> Array:
        """(I - K(z))^-1 columns, as (point, channel, column)."""
        with np.errstate(all="ignore"):
            return np.concatenate([matrices.solve(columns) for matrices in self.batches(z)])

    def __call__(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate([matrices.log_determinant() for matrices in self.batches(z)])

    def log_factors(self, z: Array, transfers: Sequence[Function]) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate([matrices.log_factors() for matrices in self.batches(z, transfers)])

    def along(self, line: float, height: float, samples: int) -> list[Transfer]:
        """`through_ages` of each part on Re z = line, up to `height`, made faster for so many `samples`."""
        return [_along(part.operator, line, height, samples) for part in self._parts]

    def combined(self, rows: Array, transfers: Sequence[Transfer]) -> Function:
        """The function rows @ `through_ages`, which for a few rows costs less than the whole."""
        mixed = self.operator.mixed(rows)
        if self._parts[0].operator is self.operator:
            return partial(transfers[0], mixing=mixed.mixing)
        return lambda z: mixed.gathered([transfer(z) for transfer in transfers], z)


def _split(z: Array, size: int) -> list[Array]:
    return [z[start : start + size] for start in range(0, len(z), size)]


def _map_shape(operator: StructuredOperator) -> tuple[int, int]:
    return operator.width + operator.output_index.shape[1], operator.width + operator.input_index.shape[1]


def _for_maps(operator: StructuredOperator, z: Array, panels: int, least: int = 1) -> list[Array]:
    return _split(z, max(_BATCH // max(panels * math.prod(_map_shape(operator)), 1), least))


def _joined(arrays: list[Array]) -> Array:
    return np.concatenate(arrays) if len(arrays) > 1 else arrays[0]


def _through_ages(operator: StructuredOperator, z: Array, mixing: Array | None = None) -> Array:
    own = operator if mixing is None else replace(operator, mixing=mixing)
    batches = _split(z, 32) if own.by_channels(min(len(z), _REUSE)) else _for_maps(own, z, own.mesh.panels)
    return _joined([own.through_ages(batch) for batch in batches])


def _worth_interpolating(operator: StructuredOperator, samples: int, size: int, runs: int) -> bool:
    if samples < 3 * size or not operator.width:
        return False
    solves = operator.mesh.panels * operator.transport.pattern.blocks / operator.width
    interpolating = operator.work(size)[0] * solves + _PER_RUN * samples * runs * operator.width
    return interpolating < operator.work(samples)[1] * solves


def _along(operator: StructuredOperator, line: float, height: float, samples: int) -> Transfer:
    """A run of panels that is a few years long varies slowly with z, although their product over a lifetime does
    not. So the runs' maps are computed at a few Chebyshev points and interpolated, if their coefficients decay."""
    starts = operator.runs(24 / height)
    # The Chebyshev coefficients of exp(i radians x) are Bessel functions, which are small from this degree on.
    radians = min(np.add.reduceat(operator.mesh.widths, starts).max() * height / 2, 20)
    least = int(radians + 3.5 * radians ** (1 / 3)) + 9
    for size in (least, least + 16):
        if not _worth_interpolating(operator, samples, size, len(starts)):
            break
        x = np.cos(np.pi * (np.arange(size) + 0.5) / size)
        values, done = np.empty((size, len(starts), *_map_shape(operator)), dtype=complex), 0
        to_coefficients = _chebyshev(x, size).T * np.append(1, np.full(size - 1, 2))[:, None] / size
        peaks, tails = np.empty((2, *values.shape[1:]))
        with np.errstate(all="ignore"):
            for batch in _for_maps(operator, line + 0.5j * height * (1 + x), operator.mesh.panels):
                values[done : (done := done + len(batch))] = operator.joined(operator.maps(batch), starts)
            for runs in np.array_split(np.arange(len(starts)), min(values.size // _BATCH + 1, len(starts))):
                own = values[:, runs[0] : runs[-1] + 1]
                own[:] = (to_coefficients @ own.reshape(size, -1).view(float)).view(complex).reshape(own.shape)
                peaks[runs], tails[runs] = np.abs(own).max(axis=0), np.abs(own[-3:]).max(axis=0)
        if (tails <= _INTERPOLATED * peaks + 1e-12 * peaks.max(axis=0)).all():
            return partial(_interpolated, operator, height, starts, values.reshape(size, -1).view(float))
    return partial(_through_ages, operator)


def _interpolated(
    operator: StructuredOperator,
    height: float,
    starts: Array,
    coefficients: Array,
    z: Array,
    mixing: Array | None = None,
) -> Array:
    own, transfers = operator if mixing is None else replace(operator, mixing=mixing), []
    for batch in _for_maps(own, z, len(starts), least=_REUSE):
        maps = _chebyshev(2 * batch.imag / height - 1, len(coefficients)) @ coefficients
        transfers.append(
            own.transfer_from(maps.view(complex).reshape(len(batch), len(starts), *_map_shape(own)), starts)
        )
    return _joined(transfers)
