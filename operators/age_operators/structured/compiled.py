"""The solve through the ages by the C kernel. `reference` has the same functions, and says what they do."""

from functools import cache
from typing import Any

import numpy as np

from ..arrays import Array
from ..mesh.elements import Element
from . import _kernel  # type: ignore[attr-defined]
from .transport import Transport


def instructions() -> str:
    """The set of vector instructions in use."""
    return _kernel.instructions()


def _indices(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.int64)


def _reals(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=float)


@cache
def _element(element: Element) -> tuple[Any, ...]:
    return element.size, *map(_reals, (element.derivative, element.lift, element.trace, element.weights))


def _rates(transport: Transport, members: int) -> Array:
    rates = np.empty((len(transport.rates), members, *transport.mesh.nodes.shape))
    for k, rate in enumerate(transport.rates.values()):
        rates[k] = rate
    return rates


def apply(transport: Transport, fields: Array, boundary: Array) -> Array:
    mesh, members, entering = transport.mesh, len(fields), np.empty((len(fields), transport.width))
    entering[:], image, rates = boundary, np.empty(fields.shape), transport.rates
    links = [number for pair, rate in rates.items() for number in (*pair, rate.size > mesh.nodes.size)]
    _kernel.apply(
        (transport.width, len(rates), np.array(links, dtype=np.int64)),
        _element(mesh.element),
        (mesh.panels, _reals(mesh.widths)),
        np.concatenate([np.empty(0), *rates.values()], axis=None),
        members,
        _reals(fields),
        entering,
        image,
    )
    for k, jump in transport.jumps.items():
        leaving = (fields[:, k - 1] @ mesh.element.trace)[..., None]
        image[:, k] += (jump @ leaving - leaving) * (mesh.element.lift / mesh.widths[k])
    return image


class Factors:
    def __init__(self, transport: Transport, shifts: Array, members: int, keep: bool) -> None:
        mesh, pattern, width = transport.mesh, transport.pattern, transport.width
        element, varying = mesh.element, members if transport.batch else 1
        rates = _rates(transport, varying)
        jump_at = np.full(mesh.panels, -1, dtype=np.int64)
        jumps = np.empty((len(transport.jumps), varying, width, width))
        for k, (panel, jump) in enumerate(transport.jumps.items()):
            jump_at[panel], jumps[k] = k, jump
        self._shape, self._dtype = (members, mesh.panels, width), shifts.dtype
        tables = pattern.order, pattern.starts, pattern.entry, pattern.block
        self._handle = _kernel.prepare(
            (width, len(rates), pattern.blocks, len(pattern.groups), *tables),
            _element(element),
            (mesh.panels, _reals(mesh.widths)),
            (varying, rates),
            (len(shifts), np.ascontiguousarray(shifts)),
            (len(jumps), varying, jump_at, jumps),
            members,
            shifts.dtype.kind == "c",
            keep,
        )

    def solve(self, source: Array, transposed: bool) -> Array:
        field = np.empty(source.shape, dtype=self._dtype)
        _kernel.solve(self._handle, np.ascontiguousarray(source, dtype=self._dtype), field, transposed)
        return field

    def maps(self, inputs: Array, outputs: Array) -> Array:
        (members, panels, width), ins, outs = self._shape, inputs.shape[-1], outputs.shape[1]
        maps = np.empty((members, panels, width + outs, width + ins), dtype=self._dtype)
        _kernel.maps(self._handle, len(inputs), ins, _reals(inputs), outs, _reals(outputs), maps)
        return maps

    def integrals(
        self, inputs: Array, input_index: Array, outputs: Array, output_index: Array, inflow: Array, count: int
    ) -> Array:
        integrals = np.empty((self._shape[0], count, inflow.shape[1]), dtype=self._dtype)
        ins = inputs.shape[-1], _reals(inputs), _indices(input_index)
        outs = outputs.shape[1], _reals(outputs), _indices(output_index)
        _kernel.integrals(self._handle, *ins, *outs, _reals(inflow), inflow.shape[1], count, integrals)
        return integrals


def _described(maps: Array, width: int) -> tuple[Any, ...]:
    members, panels, rows, columns = maps.shape
    return members, panels, width, rows - width, columns - width, maps.dtype.kind == "c", np.ascontiguousarray(maps)


def join(maps: Array, width: int, starts: Array) -> Array:
    joined = np.empty((len(maps), len(starts), *maps.shape[2:]), dtype=maps.dtype)
    _kernel.join(_described(maps, width), len(starts), _indices(starts), joined)
    return joined


def transfer(maps: Array, input_index: Array, output_index: Array, inflow: Array, mixing: Array) -> Array:
    (width, rank), indices = inflow.shape, (_indices(input_index), _indices(output_index))
    transposed = np.empty((len(maps), rank, len(mixing)), dtype=maps.dtype)
    feedback = _reals(inflow), rank, _reals(mixing), *mixing.shape
    _kernel.transfer(_described(maps, width), *indices, *feedback, transposed)
    return transposed.swapaxes(1, 2)
