"""Warnings about a model that need no solving. docs/checks.md lists them."""

from spectral_epi.equations.problem import Problem

from .dates import misdated
from .implied import course_of
from .interventions import miscalibrated
from .plausibility import implausible
from .reach import coverage_as_rate
from .slips import slips, unused_functions
from .tables import about_tables


def cautions(problem: Problem, verdicts: bool = True, run: tuple[float, float] | None = None) -> list[str]:
    """`verdicts` is whether the result has any, so that a warning about them belongs to it.

    `run` is the span of time that is simulated, if any is.
    """
    course = course_of(problem)
    found = slips(problem) + about_tables(problem) + implausible(problem, course) + miscalibrated(problem, course)
    found += coverage_as_rate(problem, course)
    found += misdated(problem, run)
    found += unused_functions(problem.model)
    for rate in problem.rates:
        if ages := ", ".join(f"{age:.10g}" for age in rate.undeclared[:8]):
            where = "age" if problem.host.ages else "tau ="
            more = f" and {len(rate.undeclared) - 8} more" if len(rate.undeclared) > 8 else ""
            found.append(
                f"{rate.term.key} has a jump or kink that it did not declare, located at {where} {ages}{more}."
            )
    host = problem.host
    renews = host.fertility and problem.model.population.pyramid is None
    if verdicts and problem.conserved and renews and host.growth_rate <= host.growth_error:
        found.append(
            "The host does not grow. The verdicts hold for a host at its stable age profile; that they carry over to "
            "other age profiles (the stability principle) is proved only for a growing host."
        )
    return list(dict.fromkeys(found))
