"""A warning for an epidemic that returns from less than one infected person."""

import numpy as np

from age_operators.arrays import Array
from spectral_epi.equations.problem import Problem

from .history import History
from .timetable import Interval

_NOBODY = np.log(1e-10)  # a smaller share of the world's people is less than one person


def _infections(problem: Problem) -> list[Array]:
    """The groups of infected compartments and pools that flows or forces join, such as strains. Pools come last."""
    width, infected = problem.width, problem.infected_places
    sources = {own.name: [*own.sources, *(width + i for i in own.pool_sources)] for own in problem.forces}
    flows = [(list(pair), rate) for pair, rate in problem.flows.items()]
    flows += [([width + i for i in pair if i is not None], rate) for pair, rate in problem.pool_flows.items()]
    labels = np.where(infected, np.arange(len(infected)), -1)
    for ends, rate in flows:
        joined = labels[ends + [i for name in rate.term.tree.names & sources.keys() for i in sources[name]]]
        if infected[ends].any():
            labels[infected & np.isin(labels, joined)] = joined.max()
    return [np.flatnonzero(labels == label) for label in np.unique(labels[infected])]


def _reintroduced(problem: Problem, begin: float, end: float) -> bool:
    interval, infected = Interval(problem, begin, end), problem.infected
    moves = (move for campaign in interval.campaigns for move in campaign.moves)
    return interval.importing or any(infected[target] and not infected[origin] for origin, target, _ in moves)


def deep_troughs(history: History, continued: bool) -> list[str]:
    """A run that is `continued` may begin in a trough. Any other that begins so low was given a small seed."""
    problem, times, warnings = history.problem, history.samples(8), []
    logs = history.logs(times)[0]
    # A pool has a unit of its own, so it is measured against its greatest amount.
    logs[:, problem.width :] -= logs[:, problem.width :].max(axis=0, initial=-1e300)
    for group in _infections(problem):
        hosts = group[group < problem.width]
        share, present = np.logaddexp.reduce(logs[:, hosts], axis=1), np.logaddexp.reduce(logs[:, group], axis=1)
        above = np.r_[[-1] if continued else [], np.flatnonzero(present > _NOBODY)].astype(int)
        for gap in np.flatnonzero(np.diff(above) > 1) if len(hosts) else ():
            first, back = above[gap] + 1, above[gap + 1]
            low = first + int(share[first:back].argmin())
            if np.isfinite(share[low]) and not _reintroduced(problem, times[low], times[back]):
                names = " + ".join(dict.fromkeys(problem.names[i] for i in hosts))
                warnings.append(
                    f"The share in {names} falls to a trough of about 1e{share[low] / np.log(10):.0f} at time "
                    f"{times[low]:.4g}, and then recovers. That is less than one person in any real population, where "
                    "the infection would die out. For what follows, give a force an `imported` rate, or start nearer "
                    "to the endemic state."
                )
                break
    return warnings
