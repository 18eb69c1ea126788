"""The problem that a simulation solves, and the scales of its forces."""

from __future__ import annotations

from spectral_epi.model.model import Model, varies_in_time
from spectral_epi.solver.discretization import Settings
from spectral_epi.solver.problem import Problem
from spectral_epi.solver.reproduction import scales_in_time
from spectral_epi.solver.schedule import bind_in_time, problem_at
from spectral_epi.solver.threshold import Threshold, threshold_at_scales, thresholds


def prepared(model: Model, settings: Settings, effort: int, span: tuple[float, float]) -> tuple[Problem, Threshold]:
    """The problem over a span of time, and the threshold of its first rates, whose scales hold throughout."""
    if not varies_in_time(model):
        threshold = thresholds(model, settings, effort)[1]
        return threshold.problem, threshold
    problem = bind_in_time(model, effort, span)
    scales = scales_in_time(problem, settings)
    return problem, threshold_at_scales(problem_at(problem, span[0]), settings, scales, scales)
