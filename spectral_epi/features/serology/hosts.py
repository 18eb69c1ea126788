"""Which model the data are compared with: one that has ages if they do, and whose rates hold still or repeat."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from spectral_epi.base.errors import ModelError
from spectral_epi.equations.coefficients.rates import scalar
from spectral_epi.equations.coefficients.time_checks import sample_in_time
from spectral_epi.equations.problem import bind
from spectral_epi.model.compiled import Term
from spectral_epi.model.model import Model, compiled_of, frozen_at, require_ages
from spectral_epi.model.timing import timed_terms

_TIMES = 400  # at which rates are compared with those of time zero
_MOMENT = 1e-3  # the span of data that have no times


def at_rest(model: Model) -> Model:
    """With the rates of time zero and no campaigns, unless it has a period."""
    return frozen_at(model, 0.0) if model.period is None else model


def with_ages(model: Model) -> Model:
    """People who die at a constant rate have ages, even if no rate depends on them."""
    host = model.population
    if not host.ages and (compiled_of(model).by_tau or not host.mortality):
        require_ages(model, "a fit to data by age", "Give it a max_age in place of ages = false.")
    return model if host.ages else replace(model, population=replace(host, ages=True, max_age=math.inf))


def require_at_rest(model: Model, fitted: Collection[str], first: float, last: float) -> None:
    """Refuse a model without a period that changes before the data end, or could with other `fitted` parameters."""
    if model.period is not None or not compiled_of(model).timed:
        return
    problem, compiled = bind(at_rest(model)), compiled_of(model)
    values = {**dict.fromkeys(model.forces, 1 / problem.host.end), **problem.model.parameters}
    changed = values | {name: 0.9 * values[name] + 0.01 for name in fitted}

    def samples(term: Term, times: np.ndarray) -> np.ndarray:
        ages = np.r_[problem.probes, np.arange(0.05, min(problem.host.end, 120), 0.1)]
        return np.vstack([sample_in_time(term, own, ages, times) for own in (values, changed)])

    def refuse(cause: str, term: Term) -> None:
        raise ModelError(
            f"`fit` needs a state that is steady or repeats until the data end, at time {last:g}, but {cause}. "
            "Switch that off or move it after the data; or, if it repeats, give the model's `period`.",
            term.key,
            model.file,
        )

    times = np.r_[0.0, np.linspace(min(first, 0.0), max(last, _MOMENT), _TIMES, endpoint=False)]
    for term in timed_terms(compiled):
        if not term.key.startswith("campaigns") and np.ptp(samples(term, times), axis=1).any():
            refuse("this rate changes with the time t before then", term)
    for campaign in compiled.campaigns:
        if (time := scalar(campaign.time, values)) < last and samples(campaign.share, np.array([time])).any():
            refuse(f"a campaign is held at time {time:g}", campaign.share)


def acting_later(model: Model) -> frozenset[str]:
    """The names that only campaigns and rates that change with time use, in a model without a period."""
    compiled = compiled_of(model)
    if model.period is not None:
        return frozenset()
    later = {*timed_terms(compiled), *(term for own in compiled.campaigns for term in (own.time, own.share))}
    now = (term for term in compiled.terms + compiled.targets if term not in later)
    return compiled.names.difference(*(tree.names for term in now for tree in term.trees))
