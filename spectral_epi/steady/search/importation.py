"""The curves of steady states that appear when infection is imported into every loop of a face.

With strong imports there is one state. As they vanish, a curve can end only at a state that no loop of the face can
invade, and each such state is the end of exactly one curve. So the curves join these states in pairs, and one of them
to strong imports. This is the proof of the index theorem, and following the curves finds the states that it demands.

A point has the logarithms of the face's forces and births, any shift of the growth rate, and the logarithm of the
imports, which are measured against the greatest forces.
"""

import logging
from collections.abc import Sequence

import numpy as np

from age_operators.arrays import Array
from age_operators.failure import Cause, Failure
from age_operators.newton import CurvePoint, Equations, correct

from ...curves.arclength import Arclength
from ...curves.curve import Limit, Trial
from ...curves.follow import follow
from ...curves.steps import StepControl
from ...equations.system import System
from ..coordinates import FLOOR
from ..newton import under_forces

_log = logging.getLogger(__name__)

_WEAKEST = 1e-30  # imports; far below the square of the least invasion rate that rounding can tell from zero
_IMPORTED = 1e-14  # a loop that still owes this share of its force to the weakest imports is absent without them
_TOLERANCE = 0.02  # of a point, relative to a step of at most unit length


class _Curve(Arclength[CurvePoint]):
    control = StepControl(shortest=1e-7, most=400)  # a curve takes about twenty steps for each loop

    def __init__(self, equations: Equations) -> None:
        self._equations = equations

    def equations(self, here: CurvePoint) -> Equations:
        return self._equations

    def on_curve(self, here: CurvePoint) -> CurvePoint:
        return here

    def tolerance(self, here: CurvePoint, length: float) -> float:
        return _TOLERANCE * min(length, 1.0)

    def converge(self, here: CurvePoint, trial: Trial[CurvePoint]) -> CurvePoint | Failure:
        """These curves have no branch points, so a step that changes the orientation has jumped to a neighbour."""
        return trial.solution if trial.solution.orientation == here.orientation else Failure(Cause.STRAYED)


def _below_strong(path: Sequence[CurvePoint]) -> float:
    """A force follows both weak and strong imports, so a long step could pass over all that lies between."""
    imports, rising = path[-1].x[-1], path[-1].tangent[-1] > 0
    if imports > 0:
        return 0.0
    return max(1.0, -imports / 2) if rising else np.inf


def _above_weakest(path: Sequence[CurvePoint]) -> float:
    return 0.0 if path[-1].x[-1] < np.log(_WEAKEST) and path[-1].tangent[-1] < 0 else np.inf


_STRONG, _NONE = Limit("strong imports", _below_strong), Limit("no imports", _above_weakest)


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
        self._time = 1.0 if system.problem.density_dependent else self._time
        # If the host is conserved, the shift is only a slack, and no part of a state or of a length.
        self._effective = (self._unknowns < len(face)) | system.shifts | system.problem.density_dependent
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

    def _start(self, x: Array, imports: float, heading: float) -> CurvePoint | Failure:
        values = np.maximum(self._to_values @ x[self._channels], imports * self._imports + 1e-300)
        guess = np.r_[np.log(values), x[self._system.layout.shift] * self._time, np.log(imports)]
        return correct(self._equations, guess, heading * np.eye(len(guess))[-1], self._metric, _TOLERANCE / 10)

    def _end(self, start: CurvePoint | Failure) -> Array | None:
        """The state at the end of a curve; None if the curve is lost, or ends at strong imports."""
        if not start:
            _log.info("A curve of importation could not be started: %s", start)
            return None
        length = np.inf if start.tangent[-1] > 0 else 1.0
        *_, last, stop = start, *follow(_Curve(self._equations), start, length, limits=[_STRONG, _NONE])
        if stop.failed:
            _log.info("A curve of importation was lost: %s", stop)
        return self._without_imports(last.x) if stop.reason is _NONE else None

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
