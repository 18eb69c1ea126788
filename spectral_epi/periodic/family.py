"""Problems along the axis of one parameter, with meshes that move with their breakpoints."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from age_operators.mesh.panels import Mesh, merge

from ..equations.problem import Problem
from ..steady.generations import controlled_scales
from ..steady.nearby import moved_edges
from .cycle import Cycle, switches
from .dynamics import Dynamics, Use

Scales = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A problem and the scales of its forces. Rough meshes have their own, so that errors include the calibration's."""

    problem: Problem
    scales: Scales
    rough_scales: Scales
    _last: dict[object, Dynamics] = field(default_factory=dict, init=False)

    @property
    def without_imports(self) -> Calibrated:
        return replace(self, problem=self.problem.without_imports) if self.problem.imports else self

    def under_control(self, problem: Problem) -> Calibrated:
        """The same problem with its controls in force, which do not change the calibration."""
        return Calibrated(problem, *(controlled_scales(problem, own) for own in (self.scales, self.rough_scales)))

    def dynamics(self, edges: np.ndarray, size: int, use: Use) -> Dynamics:
        if (found := self._last.get(key := (edges.tobytes(), size, use))) is None:
            found = Dynamics(self.problem, self.rough_scales if use == "rough" else self.scales, edges, size, use)
            self._last.clear()
            self._last[key] = found
        return found

    def carried(self, cycle: Cycle) -> Cycle:
        """The same values on the same meshes, under these scales."""
        return cycle.on(self.dynamics(cycle.dynamics.edges, cycle.dynamics.size, cycle.dynamics.use))


@dataclass(frozen=True, eq=False)
class Family:
    """`bound` gives the problem at a position, and raises ModelError where the model is not valid."""

    bound: Callable[[float], Calibrated]
    ends: tuple[float, float]  # of the positions that matter
    weight: float = 1.0  # of an error in the position, which is small where the range is narrow
    _known: dict[float, Calibrated] = field(default_factory=dict)

    @classmethod
    def of_one(cls, calibrated: Calibrated) -> Family:
        return cls(lambda _: calibrated, (0.0, 0.0))

    def at(self, position: float) -> Calibrated:
        if position not in self._known:
            if len(self._known) > 30:
                del self._known[next(iter(self._known))]
            self._known[position] = self.bound(position)
        return self._known[position]

    def moved(self, cycle: Cycle, position: float) -> Cycle:
        """The same values at another position. They are interpolated only if the number of breakpoints changes."""
        if position == cycle.position:
            return cycle
        own, old, times = self.at(position), cycle.problem, cycle.times
        edges = moved_edges(cycle.dynamics.edges, old, own.problem)
        dynamics = own.dynamics(edges, cycle.dynamics.size, cycle.dynamics.use)
        if own.problem.schedule and own.problem is not old:
            period = cycle.multiple * (own.problem.schedule.period or 0.0)
            before, after = switches(old, cycle.period), switches(own.problem, period)
            if len(before) != len(after):
                times = Mesh(merge(after, times.edges * period / cycle.period, end=period), times.element)
            elif (before != after).any():
                times = Mesh(np.interp(times.edges, before, after), times.element)
        if times.panels == cycle.times.panels and dynamics.field_shape == cycle.dynamics.field_shape:
            return Cycle(dynamics, times, cycle.states, position)
        return replace(cycle.on(dynamics, times), position=position)
