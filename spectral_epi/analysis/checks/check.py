"""Show what was read from a model and its data."""

from __future__ import annotations

from spectral_epi.base.errors import located
from spectral_epi.base.estimate import Estimate
from spectral_epi.base.frozen import FrozenDict
from spectral_epi.model.model import Model, compiled_of, require_model
from spectral_epi.solver.problem import bind

from .cautions import cautions
from .implied import course_of, life_of, mixing_of
from .result import Check


def check(model: Model) -> Check:
    """The life expectancy, growth rate, infectious period and mixing that the inputs imply, and any warnings.

    Nothing is solved, so it is quick. docs/checks.md defines the numbers and lists the warnings.
    """
    require_model(model)
    with located(file=model.file):
        problem = bind(model)
        host, course = problem.host, course_of(problem)
        life = life_of(host)
        return Check(
            model,
            life.expectancy,
            life.net_reproduction,
            Estimate(host.growth_rate, host.growth_error),
            host.mean_age,
            None if host.fertility else host.births * host.size,
            course.infectious_period,
            course.latent_period,
            FrozenDict(
                {force.name: mixing_of(problem, force, model.parameters) for force in compiled_of(model).forces}
            ),
            tuple(cautions(problem)),
            life.expectancy.value < 150,
        )
