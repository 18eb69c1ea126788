"""The problem that a simulation solves, and the scales of its forces.

A contact matrix is divided by the bands' shares of a reference population, and an `r0` is calibrated in it. That is the
model's own host, except in a continued run, which keeps the host of the first.
"""

from dataclasses import replace

from spectral_epi.equations.discretization import Settings
from spectral_epi.equations.problem import Problem
from spectral_epi.equations.schedule import bind_in_time, problem_at
from spectral_epi.model.mixing import BandMatrix
from spectral_epi.model.model import Model, compiled_of, recompiled, varies_in_time
from spectral_epi.periodic.reproduction import scales_in_time
from spectral_epi.steady.generations import controlled_scales
from spectral_epi.steady.threshold import Threshold, threshold_at_scales, thresholds

from .resuming import require_alike


def _with_contacts_of(first: Problem, model: Model) -> Model:
    """With its contact matrices divided by the shares in the first run's host."""
    compiled = compiled_of(model)
    forces = tuple(
        replace(force, kernel=replace(force.kernel, reference=first.host.shares))
        if isinstance(force.kernel, BandMatrix)
        else force
        for force in compiled.forces
    )
    return recompiled(model, replace(compiled, forces=forces), model.parameters)


def _with_host_of(first: Model, model: Model) -> Model:
    """With the first run's births and deaths, and the parameters that they name."""
    old, new = compiled_of(first), compiled_of(model)
    host = old.demography
    terms = (host.mortality, host.survival, host.fertility, host.births, *old.fertility.values())
    kept = {
        name: first.parameters[name] for term in terms if term for name in term.tree.names & first.parameters.keys()
    }
    shares = old.shares if new.fertility and not old.fertility else new.shares  # without fertility there is no mother
    compiled = replace(new, demography=host, fertility=old.fertility, shares=shares, vital=old.vital or new.vital)
    return recompiled(model, compiled, {**first.parameters, **model.parameters, **kept})


def _scales(problem: Problem, settings: Settings) -> tuple[float, ...]:
    if varies_in_time(problem.model):
        return scales_in_time(problem, settings)
    return thresholds(problem.model, settings, problem.effort)[1].discretization.scales


def prepared(
    model: Model, settings: Settings, effort: int, span: tuple[float, float], first: Problem | None = None
) -> tuple[Problem, Threshold]:
    """The problem over a span of time, and the threshold of its first rates, whose scales hold throughout.

    `first` is the problem of the first run, if this one continues it.
    """
    if first is None and not varies_in_time(model):
        threshold = thresholds(model, settings, effort)[1]
        return threshold.problem, threshold
    if first is None:
        problem = reference = bind_in_time(model, effort, span)
    else:
        require_alike(first, bind_in_time(model, effort, span))
        problem = bind_in_time(_with_contacts_of(first, model), effort, span)
        reference = bind_in_time(_with_host_of(first.model, model), effort, span) if problem.calibrated else problem
    scales = controlled_scales(problem, _scales(reference, settings)) if problem.calibrated else problem.scales
    return problem, threshold_at_scales(problem_at(problem, span[0]), settings, scales, scales)
