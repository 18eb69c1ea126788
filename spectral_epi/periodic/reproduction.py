"""The reproduction number of a model with or without a period, and the scales of its forces."""

from ..base.estimate import Estimate
from ..equations.discretization import Settings
from ..equations.problem import Problem
from ..equations.schedule import problem_at
from ..model.model import Model, frozen_at, without_controls
from ..steady.threshold import thresholds
from .family import Calibrated
from .threshold import PeriodicThreshold, bind_periodic, calibrated, periodic_thresholds, threshold_of


def scales_in_time(problem: Problem, settings: Settings) -> tuple[float, ...]:
    """Of the forces. An `r0` is the periodic R0 or, with no period, that of the rates at t = 0."""
    if not problem.calibrated:
        return problem.scales
    if problem.model.period is not None:
        return calibrated(problem, max(settings.tol, 1e-10)).scales
    return thresholds(frozen_at(problem.model, 0.0), settings, problem.effort)[1].discretization.scales


class Reproduction:
    """With the controls in force. A periodic calibration is kept while only the controls change."""

    def __init__(self, model: Model, parameter: str) -> None:
        self.model, self.parameter = model, parameter
        self._calibrations: dict[float, Calibrated] = {}

    def periodic(self, value: float, tol: float) -> PeriodicThreshold:
        model = self.model.with_parameters({self.parameter: value})
        if self.parameter not in model.controls:
            return periodic_thresholds(model, tol)[1]
        if tol not in self._calibrations:
            self._calibrations[tol] = calibrated(bind_periodic(without_controls(model)), tol)
        return threshold_of(self._calibrations[tol].under_control(bind_periodic(model)), tol)

    def at(self, value: float, settings: Settings) -> tuple[Estimate, Problem]:
        """The number, and a problem that has the rates of one time."""
        if self.model.period is not None:
            found = self.periodic(value, settings.tol)
            return found.number, problem_at(found.problem, 0.0)
        threshold = thresholds(self.model.with_parameters({self.parameter: value}), settings)[1]
        return threshold.number, threshold.problem
