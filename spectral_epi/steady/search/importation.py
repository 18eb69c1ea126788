"""The curves of steady states that appear when infection is imported into every loop of a face.

With strong imports there is one state. As they vanish, a curve can end only at a state that no loop of the face can
invade, and each such state is the end of exactly one curve. So the curves join these states in pairs, and one of them
to strong imports. This is the proof of the index theorem, and following the curves finds the states that it demands.

A point has the logarithms of the face's forces and births, any shift of the growth rate, and the logarithm of the
imports, which are measured against the greatest forces.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from age_operators.arrays import Array
from age_operators.newton import CurvePoint, advance, correct

from ...equations.system import System
from ..coordinates import FLOOR
from ..newton import under_forces

_WEAKEST = 1e-30  # imports; far below the square of the least invasion rate that rounding can tell from zero
_IMPORTED = 1e-14  # a loop that still owes this share of its force to the weakest imports is absent without them
_TOLERANCE = 0.02  # of a point, relative to a step of at most unit length
_MOST_STEPS = 400  # a curve takes about twenty for each loop


class Importation:
    """`bounds` are the greatest forces, at the kernels' own ages. `loops` are sets of channels."""

    def __init__(self, system: System, bounds: Array, loops: Sequence[Array], face: Array) -> None:
        self._system, layout = system, system.layout
        self._channels = np.flatnonzero(face)
        self._unknowns = np.append(self._channels, layout.indices[layout.shift])
        self._loops = [np.flatnonzero(np.isin(self._channels, loop)) for loop in loops]
        to_values, imports = np.eye(len(face)), np.zeros(len(face))
        for force in system.problem.forces:
            to_values[force.channels, force.channels] = force.to_values
        for number, loop in enumerate(loops):
            to_values[loop] += FLOOR * to_values[loop].mean(axis=0)  # a force may vanish at some ages
            # Unequal imports keep the curves of loops that are alike from branching.
            imports[loop] = (bounds[loop] + FLOOR * bounds[loop].mean()) * (0.6 + 0.3 * np.sin(number))
        self._to_values, self._imports = to_values[np.ix_(face, face)], imports[face]
        self._from_values, self._time = np.linalg.inv(self._to_values), system.problem.host.mean_age
        # If the host is conserved, the shift is only a slack, and no part of a state or of a length.
        self._effective = (self._unknowns < len(face)) | system.shifts
        self._metric = np.append(self._effective / len(self._unknowns), 1.0)

    def _state(self, values: Array, point: Array) -> Array:
        x = np.zeros(self._system.size)
        x[self._unknowns] = (
            np.append(self._from_values @ values, point[len(values) : -1] / self._time) * self._effective
        )
        return x

    def _equations(self, point: Array) -> tuple[Array, Array]:
        count, values = len(self._channels), np.exp(point[: len(self._channels)])
        snapshot, imports = self._system.at(self._state(values, point)), np.exp(point[-1]) * self._imports
        residual, jacobian = snapshot.equations()
        jacobian[self._system.layout.reproduced] = snapshot.image_slope
        slopes = jacobian[np.ix_(self._unknowns, self._unknowns)]
        slopes = np.c_[slopes[:, :count] @ self._from_values * values, slopes[:, count:] / self._time]
        exerted = self._to_values @ snapshot.image[self._channels]
        produced = np.maximum(exerted, 0) + imports  # a coarse mesh can leave a vanishing force negative
        slopes[:count] = ((exerted > 0) / produced)[:, None] * (self._to_values @ slopes[:count])
        slopes[:count, :count] -= np.eye(count)
        residual = np.append(np.log(produced / values), residual[self._system.layout.shift])
        return residual, np.c_[slopes, np.append(imports / produced, np.zeros(len(slopes) - count))]

    def _start(self, x: Array, imports: float, heading: float) -> CurvePoint | None:
        values = np.maximum(self._to_values @ x[self._channels], imports * self._imports + 1e-300)
        guess = np.r_[np.log(values), x[self._system.layout.shift] * self._time, np.log(imports)]
        return correct(self._equations, guess, heading * np.eye(len(guess))[-1], self._metric, _TOLERANCE / 10) or None

    def _end(self, point: CurvePoint | None) -> Array | None:
        """The state at the end of a curve; None if the curve is lost, or ends at strong imports."""
        last, length = np.log(_WEAKEST), np.inf if point and point.tangent[-1] > 0 else 1.0
        for _ in range(_MOST_STEPS):
            if point is None or point.x[-1] > 0:
                return None
            if point.x[-1] < last and point.tangent[-1] < 0:
                return self._without_imports(point.x)
            # A force follows both weak and strong imports, so a long step could pass over all that lies between.
            length = min(length, max(1.0, -point.x[-1] / 2)) if point.tangent[-1] > 0 else length
            step = advance(self._equations, point, length, _TOLERANCE * min(length, 1.0), regular=True)
            point, length = (step[0], step[2]) if step else (None, 0.0)
        return None

    def _without_imports(self, point: Array) -> Array:
        values, imports = np.exp(point[: len(self._channels)]), np.exp(point[-1]) * self._imports
        absent = (imports == 0) & (values < _WEAKEST / _IMPORTED)  # births
        for loop in self._loops:
            absent[loop] = (imports[loop] > _IMPORTED * values[loop]).all()
        x = self._state(values, point)
        x[self._channels[absent]] = 0
        return x

    def from_strong_imports(self) -> Array | None:
        system, x = self._system, np.zeros(self._system.size)
        x[self._channels] = imported = self._from_values @ self._imports
        if (start := under_forces(system, x[system.layout.forces])) is None:
            return None
        start[self._channels] = system.at(start).image[self._channels] + imported
        return self._end(self._start(start, 1.0, -1.0))

    def from_state(self, x: Array, jacobian: Array, absent: Array) -> Array | None:
        """From one that no loop of the face can invade. `absent` flags the channels that it lacks."""
        x, lacking = x.copy(), absent[self._channels]
        channels, imports = self._channels[lacking], _WEAKEST * (self._from_values @ self._imports)
        x[channels] = np.linalg.solve(-jacobian[np.ix_(channels, channels)], imports[lacking])
        return self._end(self._start(x, _WEAKEST, 1.0))
