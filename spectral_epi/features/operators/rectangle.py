"""All the eigenvalues of a state or an operator in a rectangle."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from age_operators.spectrum.clusters import finder
from age_operators.spectrum.refinement import LoopRoot, LoopType, converge_roots, listed_once
from age_operators.spectrum.roots import Box, zeros_in_box
from spectral_epi.analysis import tables
from spectral_epi.analysis.arguments import interval
from spectral_epi.analysis.conversion import eigenvalue_of
from spectral_epi.analysis.result import Eigenvalue, State, equilibrium_of
from spectral_epi.analysis.selection import require_state
from spectral_epi.base.errors import ModelError
from spectral_epi.base.progress import computation
from spectral_epi.base.result import Result, Table
from spectral_epi.base.summary import Part, Section, counted
from spectral_epi.steady.spectrum.fixed_stays import in_own_stages, loops_up_to
from spectral_epi.steady.spectrum.loops import loops_of

from .operator import AgeOperator, operator_eigenvalue, operator_loops

_PADDING = 0.0213  # of a sampling step: the search goes this far beyond the edges, on which a root may well lie
_MAX_OSCILLATIONS = 1500  # of an eigenfunction over the ages at which it contributes


@dataclass(frozen=True, eq=False)
class Rectangle(Result):
    """`eigenvalues` has one of each conjugate pair; `roots` counts those that lie in the rectangle, edges included."""

    real: tuple[float, float]
    imag: tuple[float, float]
    eigenvalues: tuple[Eigenvalue, ...]
    roots: int
    complete: bool  # whether the winding number confirms that none is missing

    def _table(self) -> Table:
        return tables.eigenvalues(self.eigenvalues)

    def _summary(self) -> list[Part]:
        caveat = "" if self.complete else "; the count does not confirm that these are all"
        finding = f"Found {counted(self.roots, 'eigenvalue')} in {list(self.real)} x {list(self.imag)}i{caveat}."
        return [finding, Section("", [[z] for z in self.eigenvalues])]


def _roots_of(
    loop: LoopType, real: tuple[float, float], heights: tuple[float, float]
) -> tuple[list[LoopRoot[LoopType]], bool]:
    counter, floor = loop.counter, loop.floor
    if real[0] < floor:
        raise ModelError(
            f"eigenvalues can be counted only to the right of {floor:.4g}. Move the left edge there.",
            "real",
        )
    step = counter.step(real[0])
    if counter.amplification(real[0]) > 250:
        raise ModelError(
            f"the determinant overflows to the left of {counter.line_at(250):.4g}. Move the left edge there.",
            "real",
        )
    if heights[1] / step > 2.6 * _MAX_OSCILLATIONS:
        raise ModelError(
            f"modes oscillate too fast above {2.6 * _MAX_OSCILLATIONS * step:.4g}. Lower the top edge.",
            "imag",
        )
    pad = _PADDING * min(step, real[1] - real[0])
    box = Box(real[0] - pad, real[1] + pad, heights[0] - pad, heights[1] + pad)
    function = counter.function(box.left, box.top)
    found, complete = zeros_in_box(function, box, step, np.empty(0, dtype=complex), 4000, finder(function))
    roots = converge_roots(loop, found[box.holds(found) & (found.real > floor)])
    stayed = all(abs(root.value - z) < 0.1 * step + 0.01 * abs(z) for z, root in roots)
    return [root for _, root in roots], complete and stayed


def _rectangle(
    loops: list[LoopType],
    result_of: Callable[[LoopRoot[LoopType]], Eigenvalue],
    real: tuple[float, float],
    imag: tuple[float, float],
) -> Rectangle:
    heights = max(imag[0], -imag[1], 0.0), max(abs(imag[0]), abs(imag[1]))
    found = [_roots_of(loop, real, heights) for loop in loops]

    def copies(z: complex) -> int:
        return sum(real[0] <= w.real <= real[1] and imag[0] <= w.imag <= imag[1] for w in {z, z.conjugate()})

    roots = listed_once([root for some, _ in found for root in some if copies(root.value)])
    return Rectangle(
        real,
        imag,
        tuple(map(result_of, roots)),
        int(sum(copies(root.value) * root.multiplicity for root in roots)),
        all(done for _, done in found),
    )


def eigenvalues_in(state: State | AgeOperator, real: Any, imag: Any) -> Rectangle:
    """Every eigenvalue whose real part is in the range `real` and whose imaginary part is in the range `imag`."""
    if not isinstance(state, AgeOperator):
        require_state(state, "Take one from analyze(model).states, or give an AgeOperator.")
    ranges = interval(real, "real"), interval(imag, "imag")
    with computation("eigenvalues"):
        if isinstance(state, AgeOperator):
            return _rectangle(operator_loops(state), operator_eigenvalue, *ranges)
        loops = loops_of(equilibrium_of(state))
        finer = loops_up_to(loops, float(np.hypot(*np.abs(ranges).max(axis=1))))
        return _rectangle(finer, lambda root: eigenvalue_of(in_own_stages(root, loops)), *ranges)
