"""The one solve through the ages: z - T, in time linear in the unknowns. All other solves are built on it."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from . import reference
from .marching import Marching
from .transport import Transport

implementation: Any
try:
    from . import compiled as implementation
except ImportError:  # installed without a C compiler
    implementation = reference


def description() -> str:
    """Which implementation is in use, and how to get the faster one."""
    if implementation is not reference:
        return f"compiled kernel, {implementation.instructions()}"
    needs = "the gcc of MinGW-w64 (not Visual C++)" if sys.platform == "win32" else "GCC or Clang, and Python's headers"
    return (
        f"NumPy solve, which is slower than the C kernel. Compiling that needs {needs}. "
        "Then, in the source folder, run: pip install -v --force-reinstall --no-deps ."
    )


def applied(transport: Transport, fields: Array, boundary: Array) -> Array:
    """`Transport.apply`, by the kernel for a batch of real fields, such as the stages of a step in time."""
    if fields.ndim == 4 and fields.size and np.isrealobj(fields) and np.isrealobj(boundary):
        return implementation.apply(transport, fields, boundary)
    return transport.apply(fields, boundary)


class _NoFactors:
    """Of a transport with no components."""

    def __init__(self, transport: Transport, shifts: Array, members: int, keep: bool) -> None:
        self._shape, self._dtype = (members, transport.mesh.panels), shifts.dtype

    def solve(self, source: Array, transposed: bool) -> Array:
        return source.astype(self._dtype)

    def maps(self, inputs: Array, outputs: Array) -> Array:
        return np.zeros((*self._shape, outputs.shape[1], inputs.shape[-1]), dtype=self._dtype)


class TransportSolver:
    """(z - T)^-1. With an array of z, or a batch of transports, fields and maps have a leading axis for the members.

    Without `keep` the factors are not stored, and only `maps` may be called.
    """

    def __init__(self, transport: Transport, z: complex | Array = 0.0, keep: bool = True) -> None:
        shifts = np.asarray(z)
        self.transport, self.z, self._keep = transport, z, keep
        self.batch = shifts.shape or transport.batch
        self.is_complex = shifts.dtype.kind == "c" and bool(shifts.imag.any())
        shifts = shifts.astype(complex) if self.is_complex else shifts.real.astype(float)
        self.marching = None
        if transport.lags:
            self.marching = Marching(TransportSolver(replace(transport, lags=()), z, keep), transport.lags)
            return
        factors = implementation.Factors if transport.width else _NoFactors
        self._factors: Any = factors(transport, shifts.ravel(), (*self.batch, 1)[0], keep)

    def __reduce__(self) -> tuple[Any, ...]:
        return TransportSolver, (self.transport, self.z, self._keep)

    def solve(self, source: Array, transposed: bool = False) -> Array:
        if self.marching:
            return self.marching.solve(source, transposed)
        if source.dtype.kind == "c" and not self.is_complex:
            return self.solve(source.real, transposed) + 1j * self.solve(source.imag, transposed)
        if not self.batch:
            return self._factors.solve(source[None], transposed)[0]
        return self._factors.solve(np.broadcast_to(source, (*self.batch, *source.shape[-3:])), transposed)

    def propagate(self, boundary: Array) -> Array:
        """The field that has no sources, and a given value at age zero."""
        return self.solve(self.transport.lifted(boundary))

    def maps(self, inputs: Array | None = None, outputs: Array | None = None) -> Array:
        """Each panel as a matrix from (the outflow before it, input slots) to (its outflow, output slots).

        `inputs` (panel, component, node, slot) are sources, and `outputs` (panel, slot, component, node) densities.
        """
        panels, width, size = self.transport.field_shape
        inputs = np.empty((panels, width, size, 0)) if inputs is None else inputs
        outputs = np.empty((panels, 0, width, size)) if outputs is None else outputs
        if self.marching:
            return self.marching.maps(inputs, outputs)  # type: ignore[return-value]
        maps = self._factors.maps(inputs if inputs.ndim > 4 else inputs[None], outputs)
        for k, jump in self.transport.jumps.items():
            maps[:, k, :, :width] = maps[:, k, :, :width] @ jump
        return maps if self.batch else maps[0]

    def integrals(self, inputs: tuple[Array, Array], outputs: tuple[Array, Array], inflow: Array, count: int) -> Array:
        """The `count` integrals of the response to each channel, for an array of z: (member, integral, channel).

        `inputs` and `outputs` are as for `maps`, each with its index (panel, slot). No map need be formed.
        """
        return self._factors.integrals(*inputs, *outputs, inflow, count)
