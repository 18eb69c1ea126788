"""The start of a run that goes on from an earlier one, perhaps with other parameters."""

from dataclasses import replace

import numpy as np

from age_operators.arrays import Array, Function
from spectral_epi.base.errors import ModelError
from spectral_epi.equations.clocks import carried_places, require_same_clocks, resolution_of
from spectral_epi.equations.problem import Problem

from .cohorts import cohorts
from .history import Ending, History
from .initial import form_of
from .start import Start


def require_alike(old: Problem, new: Problem) -> None:
    for kind in ("compartments", "pools", "infected"):
        was, now = (list(getattr(problem.model, kind)) for problem in (old, new))
        if (set(was) != set(now)) if kind == "infected" else (was != now):
            raise ModelError(f"the start's `{kind}` are {was}, but this model's {now}. Make them the same.", "start")
    require_same_clocks(old, new)
    if carried_places(old, new) is None and carried_places(old, new, campaigns=False) is not None:
        raise ModelError("the start's campaigns led into a fixed stay. Keep their times in this model.", "start")
    if carried_places(old, new) is None or len(old.infected_pools) != len(new.infected_pools):
        raise ModelError("the start's durations have other shapes. Keep those as they were.", "start")
    if old.host.ages != new.host.ages:
        raise ModelError("only one of the start and this model has ages. Make them the same.", "start")
    ends = [np.inf if problem.host.open_ended else problem.host.end for problem in (old, new)]
    if not np.isclose(ends[0], ends[1]):
        raise ModelError(
            f"the start's ages end at {ends[0]:g}, but the model's at {ends[1]:g}. Give both the same max_age.",
            "start",
        )


def start_at(problem: Problem, old: Problem, last: Ending, exact: Function, account: str) -> Start:
    """From a state of the `old` problem. `exact` gives its field at any ages, where its mesh has only the means of a
    tail, and with no jump smeared."""
    require_alike(old, problem)
    start: Start = form_of(problem).carried_on(problem, old, last, exact, account)
    return start


def resumed(problem: Problem, history: History, start: Start, own: History) -> Start:
    """From the end of `own`: the earlier run, which has this `history` and `start`, or the cruder one beside it."""
    fine, infected, old, last = history.ending, history.problem.infected, own.problem, own.ending
    if own is not history and (was := resolution_of(old.model)).comparable and was != resolution_of(problem.model):
        # Its last polynomials acted on nothing. Among more they would, and hide the earlier run's error.
        kept = carried_places(old, old, rough=True)
        assert kept is not None
        last = replace(last, field=np.einsum("kin,ij->kjn", last.field, kept), masses=last.masses @ kept)
    places = carried_places(history.problem, old)
    factors = np.exp(np.minimum(fine.depth - last.depth, 700) * infected + fine.log_size - last.log_size)

    def exact(ages: Array) -> Array:
        inside = np.minimum(ages, history.problem.host.end * (1 - 1e-14))
        values = cohorts(history, start, inside, np.full(len(ages), fine.time), fine.depth, fine.log_size)
        return (values * factors) @ places

    return start_at(problem, old, last, exact, f"the end of an earlier run, at time {fine.time:g}")
