"""Counts where a stay is fixed. They use its polynomials alone, which pass an oscillation only up to some frequency.

Above that the stages damp what the true stay returns undamped, and could hide eigenvalues. By Rouché's theorem they
hide none if rho((I - K)^-1 (exact K - K)) < 1 on the line. Where that fails the count is made with more polynomials.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from age_operators.arrays import Array
from age_operators.spectrum.counting import Counter
from age_operators.spectrum.eigenpair import mode_at
from age_operators.structured.lags import Lag
from age_operators.structured.operator import StructuredOperator

from ...equations.lags import Line, polynomial_lines
from ...equations.problem import bind
from ...model.model import with_finer_clocks
from ..equilibrium import Equilibrium
from .epidemic_cycle import is_band
from .loops import Loop, Root, loops_of

_log = logging.getLogger(__name__)

_SAFE = 0.5  # the theorem needs 1; the rest covers the gaps between samples
_FADED = 0.1  # past the resonances the ratio falls steadily, and from here on is sampled no further
_RATIO = 1.3  # of neighbouring heights
_BEYOND = 2.0  # times the height at which a count closes, that to which the ratio may be sampled


@dataclass(frozen=True, eq=False, kw_only=True)
class _FinelyCounted(Loop):
    """Up to a `frequency` its counts follow the same loop with more polynomials. Its own bound closes them."""

    finer: Loop
    own: Counter
    frequency: float

    def build_counter(self) -> Counter:
        counter = self.finer.build_counter()
        counter.closed_by = self.own, self.frequency
        return counter


def _in_tail(lag: Lag, lumped: StructuredOperator, z: complex, rate: float) -> Array:
    """What a lag adds to K among the pools of an exact tail, where nothing depends on age."""
    assert lumped.direct is not None
    width, nodes = lag.exit.shape[1], lag.mesh.nodes[-1]
    loss = (lag.depth[-1, -1] - lag.depth[-1, 0]) / (nodes[-1] - nodes[0])
    inflow, added = np.zeros(lumped.rank), np.zeros((lumped.rank,) * 2, dtype=complex)
    inflow[:-width], inflow[-width:] = lag.fed[-1, :, 0] @ lumped.direct[-width:, :-width], lag.entry[-1, :, 0]
    added[-width:] = np.outer(lag.exit[-1, :, 0], inflow) * lag.symbol(z + rate + loss)
    return added


def _ratio(loop: Loop, z: complex) -> float:
    equilibrium = loop.equilibrium
    edges = (
        loop.whole(loop.counter.edges_for(z.real, z.imag)) if not loop.is_matrix else equilibrium.discretization.edges
    )
    snapshot = equilibrium.discretization.system(edges, "search", exact=True).at(equilibrium.fine.x)
    operator = loop.operator_at(snapshot)
    staged = replace(operator, transport=replace(operator.transport, lags=())).characteristic(z)
    change = staged - operator.characteristic(z)
    if loop.tail:
        lags = loop.on_all_ages.operator_at(snapshot).transport.lags
        change = change + sum(_in_tail(lag, operator, z, loop.tail.rate) for lag in lags)
    ratio = float(np.abs(np.linalg.eigvals(np.linalg.solve(staged, change))).max())
    _log.info("at %s, the exact stays change the determinant's matrix by %.2g", f"{z:.4g}", ratio)
    return ratio


def _lines_in(loop: Loop) -> list[Line]:
    owners = loop.equilibrium.owners[0][loop.block.components]
    return [own for own in polynomial_lines(loop.equilibrium.problem) if np.isin(own.places, owners).any()]


def _for_count(loop: Loop, line: float, resonances: Array) -> float:
    height = min((own.stages.frequency for own in _lines_in(loop)), default=np.inf)
    highest = _BEYOND * (loop.counter.fastest_rate if loop.is_matrix else loop.counter.highest)
    if height > highest or not np.isfinite(line):
        return 0.0
    ratios = {own: _ratio(loop, complex(line, own)) for own in resonances[resonances > height].tolist()}
    while height < highest and ratios.get(height, np.inf) > _FADED:
        height *= _RATIO
        ratios[height] = _ratio(loop, complex(line, height))
    # Between two samples the ratio is taken to fall as the square of the height.
    return max([0.0, *(own * min(_RATIO, (ratio / _SAFE) ** 0.5) for own, ratio in ratios.items() if ratio > _SAFE)])


def _for_value(root: Root) -> float:
    """The pools of an exact tail have no lags."""
    lines, size = _lines_in(root.loop) if root.loop.tail and not root.converged else [], abs(root.value)
    return max((own.stages.missing_for(size) for own in lines), default=0.0)


def missing_frequency(loops: list[Loop], line: float, resonances: Array, roots: list[Root]) -> float:
    """Up to which the polynomials must pass oscillations for the roots and the count on this line; zero if they do."""
    return max([0.0, *(_for_count(loop, line, resonances) for loop in loops), *map(_for_value, roots)])


def finer_loops(loops: list[Loop], frequency: float) -> list[Loop]:
    """With counts that hold up to this frequency. Raises ModelError if that takes too many stages."""
    equilibrium = loops[0].equilibrium
    problem, discretization = equilibrium.problem, equilibrium.discretization
    finer = bind(with_finer_clocks(problem.model, problem.effort, frequency, comparable=False), problem.effort)
    discretization = replace(discretization, problem=finer.without_imports if problem.isolated else finer)
    if problem.tail:
        levels = zip(("fine", "rough"), (equilibrium.fine, equilibrium.rough), strict=True)
        fine, rough = (discretization.system(equilibrium.edges, level).at(own.x).bare() for level, own in levels)  # type: ignore[arg-type]
        return loops_of(Equilibrium(discretization, fine, rough))
    snapshot = discretization.system(discretization.edges, "search").at(equilibrium.fine.x)
    others = loops_of(Equilibrium(discretization, snapshot, snapshot))
    return [
        _FinelyCounted(equilibrium, loop.block, finer=_same(loop, others), own=loop.counter, frequency=frequency)
        if _lines_in(loop)
        else loop
        for loop in loops
    ]


def loops_up_to(loops: list[Loop], size: float) -> list[Loop]:
    """Whose counts hold for every z up to this size."""
    needed = max((own.stages.missing_for(size) for loop in loops for own in _lines_in(loop)), default=0.0)
    return finer_loops(loops, needed) if needed else loops


def _same(loop: Loop, others: list[Loop]) -> Loop:
    return next(own for own in others if np.array_equal(own.block.channels, loop.block.channels))


def in_own_stages(root: Root, loops: list[Loop]) -> Root:
    """A root of the `finer_loops`, with the loop and the mode of the state's own stages."""
    if root.loop in loops:
        return root
    loop, mode = _same(root.loop, loops), root.mode
    if root.loop.tail or is_band(root):
        mode = mode_at(loop.operator(mode.operator.mesh.edges, "fine"), mode.z)
    return replace(root, loop=loop, mode=mode)
