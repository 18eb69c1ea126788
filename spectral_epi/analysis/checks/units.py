"""Warnings about a model that mixes two units of time."""

from collections.abc import Iterator

from spectral_epi.equations.problem import Problem
from spectral_epi.model.mixing import BandMatrix
from spectral_epi.model.model import compiled_of
from spectral_epi.model.parser import DAYS, names_days

from .durations import is_whole_days
from .implied import LONGEST_LIFE, Course, Life, age_weights, human_span

_PER_DAY = (0.5 / DAYS, 0.1)  # bounds on R0 that are far too low, and would be ordinary if multiplied by DAYS


def ages_not_in_years(problem: Problem, life: Life) -> Iterator[str]:
    """`per = "day"` and `days` both assume years, in a model whose people live far too long for that."""
    forces, host = compiled_of(problem.model).forces, problem.host
    bands = [force.kernel.ages[-1] for force in forces if isinstance(force.kernel, BandMatrix)]
    # On unbounded ages a long life may as well come from a mortality per day, so the bands must show the unit.
    oldest = max(bands, default=0.0) if host.unbounded else host.end
    if not host.ages or min(oldest, life.expectancy.value) <= LONGEST_LIFE:
        return
    start = f"assumes that the unit of age is a year, but ages reach {oldest:g}. Convert the model to years"
    for name, force in problem.model.forces.items():
        if force.contacts and force.contacts.per == "day":
            scale = "" if force.r0 else ", and multiply `scale` by the days in that unit (30.44 for months)"
            yield (
                f'forces.{name}.contacts: per = "day" multiplies the contacts by {DAYS}, which {start}. Or give the '
                f'bands in the model\'s unit of age, write per = "year", which leaves the matrix as it is{scale}.'
            )
    if keys := [flow.term.key for flow in problem.flows.values() if names_days(flow.term.tree)]:
        yield f"{keys[0]}: `days` is 1 / {DAYS}, which {start}, or leave `days` out."


def _bound_on_r0(problem: Problem, course: Course) -> float:
    """The infections that a case would cause if everyone had the greatest risk, by the kernels' greatest row sums."""
    ages, weights, total = problem.probes, age_weights(problem), 0.0
    for force in problem.forces:
        kernel = force.kernel
        rows = kernel.row_matrix(ages) @ (kernel.mixing @ (weights @ kernel.column_matrix(ages)))
        people = problem.host.births * problem.host.size if force.density else 1.0
        time = sum(float(weight(ages).max()) * float(course.times[k]) for k, weight in force.sources.items())
        total += force.scale * people * float(rows.max()) * time
    return total * float(course.risk.max())


def _stays_in_days(problem: Problem) -> bool:
    """Whether a stay in an infected compartment was written with `days`, in its flow or in a parameter."""
    trees = [flow.term.tree for (origin, _), flow in problem.flows.items() if problem.infected[origin]]
    values = [value for name, value in problem.model.parameters.items() if any(name in tree.names for tree in trees)]
    return any(map(names_days, trees)) or any(is_whole_days(x) or is_whole_days(1 / x) for x in values if x)


def daily_transmission(problem: Problem, course: Course) -> Iterator[str]:
    """A kernel per day beside stays in years. Contacts state their unit, and a control may make R small."""
    model = problem.model
    if problem.calibrated or model.pools or course.relapses or any(force.contacts for force in model.forces.values()):
        return
    controlled = any(model.parameters[name] != value for name, value in compiled_of(model).controls.items())
    if controlled or not (human_span(problem) and _stays_in_days(problem)):
        return
    if _PER_DAY[0] < (bound := _bound_on_r0(problem, course)) < _PER_DAY[1]:
        keys = ", ".join(f"forces.{name}" for name in model.forces)
        yield (
            f"{keys}: transmission is so weak that R0 is at most about {bound:.2g}. Is it per day? With `days` in "
            'the flows every rate is per year: 0.3 a day is "0.3 / days".'
        )
