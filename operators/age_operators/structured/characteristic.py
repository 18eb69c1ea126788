"""The characteristic determinant det(I - K(z)) at many points at once."""

from collections.abc import Iterator
from functools import cache, cached_property, partial

import numpy as np

from ..arrays import Array, Function
from ..mesh.elements import Element
from .operator import StructuredOperator
from .reference import panel_matrices

_BATCH = 200_000  # complex numbers in a working array
_REUSE = 8  # points at least that share one pass over the coefficients of interpolated maps
_PER_RUN = 0.8  # the cost of an entry of an interpolated map, in the units of `work`; measured
_INTERPOLATED = 1e-5  # the accuracy asked of each entry of an interpolated map
_STEADY = 10.0  # rates that vary by less than this over a panel's width keep its poles left of those of the least rate


def cost(operator: StructuredOperator, panels: int) -> int:
    """Of one point z in a long count, if the operator had so many panels. A unit takes about 15 ns."""
    columns, rows = (operator.width + index.shape[1] for index in (operator.input_index, operator.output_index))
    return panels * columns * (2 * operator.width + rows) + 4 * operator.rank**2


@cache
def _pole_offset(element: Element) -> float:
    """How far to the left of -rate the poles of a panel of unit width lie, less a margin for varying rates."""
    return 0.9 * float(np.linalg.eigvals(element.derivative).real.min())


def _chebyshev(x: Array, size: int) -> Array:
    return np.cos(np.arccos(np.clip(x, -1, 1))[:, None] * np.arange(size))


class Characteristic:
    """Call it with an array of points to get log det(I - K(z))."""

    def __init__(self, operator: StructuredOperator) -> None:
        self.operator = operator
        self._shape = operator.width + operator.output_index.shape[1], operator.width + operator.input_index.shape[1]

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

    def _batches(self, z: Array, panels: int, least: int = 1) -> list[Array]:
        size = max(_BATCH // (panels * self._shape[0] * self._shape[1] + self.operator.rank**2), least)
        return [z[start : start + size] for start in range(0, len(z), size)]

    def _matrices(self, z: Array) -> Iterator[Array]:
        by_channels = self.operator.by_channels(min(len(z), _REUSE))
        parts = np.split(z, range(32, len(z), 32)) if by_channels else self._batches(z, self.operator.mesh.panels)
        return map(self.operator.characteristic, parts)

    def matrices(self, z: Array) -> Array:
        """I - K(z)."""
        with np.errstate(all="ignore"):
            return np.concatenate(list(self._matrices(z)))

    def __call__(self, z: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate([log_determinant(matrices) for matrices in self._matrices(z)])

    def _worth_interpolating(self, samples: int, size: int, runs: int) -> bool:
        operator = self.operator
        if samples < 3 * size or not operator.width:
            return False
        solves = operator.mesh.panels * operator.transport.pattern.blocks / operator.width
        interpolating = operator.work(size)[0] * solves + _PER_RUN * samples * runs * operator.width
        return interpolating < operator.work(samples)[1] * solves

    def along(self, line: float, height: float, samples: int) -> Function:
        """The same function on Re z = line, up to `height`, and faster if it is to be called at many `samples`.

        A run of panels that is a few years long varies slowly with z, although their product over a lifetime does
        not. So the runs' maps are computed at a few Chebyshev points and interpolated, if their coefficients decay.
        """
        operator = self.operator
        starts = operator.runs(24 / height)
        # The Chebyshev coefficients of exp(i radians x) are Bessel functions, which are small from this degree on.
        radians = min(np.add.reduceat(operator.mesh.widths, starts).max() * height / 2, 20)
        least = int(radians + 3.5 * radians ** (1 / 3)) + 9
        for size in (least, least + 16):
            if not self._worth_interpolating(samples, size, len(starts)):
                break
            x = np.cos(np.pi * (np.arange(size) + 0.5) / size)
            values, done = np.empty((size, len(starts), *self._shape), dtype=complex), 0
            to_coefficients = _chebyshev(x, size).T * np.append(1, np.full(size - 1, 2))[:, None] / size
            peaks, tails = np.empty((2, *values.shape[1:]))
            with np.errstate(all="ignore"):
                for part in self._batches(line + 0.5j * height * (1 + x), operator.mesh.panels):
                    values[done : (done := done + len(part))] = operator.joined(operator.maps(part), starts)
                for runs in np.array_split(np.arange(len(starts)), min(values.size // _BATCH + 1, len(starts))):
                    own = values[:, runs[0] : runs[-1] + 1]
                    own[:] = (to_coefficients @ own.reshape(size, -1).view(float)).view(complex).reshape(own.shape)
                    peaks[runs], tails[runs] = np.abs(own).max(axis=0), np.abs(own[-3:]).max(axis=0)
            if (tails <= _INTERPOLATED * peaks + 1e-12 * peaks.max(axis=0)).all():
                return partial(self._interpolated, height, starts, values.reshape(size, -1).view(float))
        return self

    def _interpolated(self, height: float, starts: Array, coefficients: Array, z: Array) -> Array:
        logs = []
        for part in self._batches(z, len(starts), least=_REUSE):
            maps = _chebyshev(2 * part.imag / height - 1, len(coefficients)) @ coefficients
            with np.errstate(all="ignore"):
                maps = maps.view(complex).reshape(len(part), len(starts), *self._shape)
                logs.append(log_determinant(self.operator.closing(self.operator.transfer_from(maps, starts), part)))
        return np.concatenate(logs)


def log_determinant(matrices: Array) -> Array:
    """Of a stack, with the principal argument."""
    with np.errstate(all="ignore"):
        sign, size = np.linalg.slogdet(matrices)
        return np.maximum(size, -1e4) + 1j * np.angle(sign + 0j)
