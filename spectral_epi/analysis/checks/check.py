"""Show what was read from a model and its data."""

import math

from spectral_epi.base.arithmetic import checked_arithmetic
from spectral_epi.base.errors import located
from spectral_epi.base.estimate import Estimate
from spectral_epi.equations.problem import bind
from spectral_epi.equations.schedule import bind_in_time
from spectral_epi.model.model import Model, compiled_of, frozen_at, require_model

from .cautions import cautions
from .implied import LONGEST_LIFE, course_of, life_of, mixing_of
from .levels import level_sizes, unbalanced
from .reach import reach_of, without_disease
from .result import Check


@checked_arithmetic()
def check(model: Model) -> Check:
    """The life expectancy, growth rate, infectious period and mixing that the inputs imply, and any warnings.

    No epidemic is solved for, so it is quick. docs/checks.md defines the numbers and lists the warnings.
    """
    require_model(model)
    with located(file=model.file):
        problem, notes = bind(frozen_at(model, 0.0)), []
        if compiled_of(model).timed:
            bind_in_time(model, span=(0.0, problem.host.mean_age))
            notes.append("The model changes with time. These numbers are for its rates at t = 0, without campaigns.")
        host, course = problem.host, course_of(problem)
        free = without_disease(problem, course)
        life, observed = life_of(host), compiled_of(model).demography.observed
        mixing = {
            force.name: mixing_of(problem, force, problem.model.parameters)
            for force in compiled_of(model).forces
            if model.forces
        }
        return Check(
            model,
            Estimate(math.nan, math.nan) if observed else life.expectancy,
            None if observed or problem.density_dependent else life.net_reproduction,
            Estimate(host.growth_rate, host.growth_error),
            host.mean_age if host.ages else life.expectancy.value,
            host.births * host.size if problem.has_size and not problem.density_dependent else None,
            course.infectious_period,
            course.latent_period,
            mixing,
            (*notes, *cautions(problem), *(unbalanced(free, course) if free else ())),
            life.expectancy.value < LONGEST_LIFE or (not host.ages and course.infectious_period < 0.2),
            reach=reach_of(free, course) if free else (),
            levels=level_sizes(free) if free else {},
        )
